package main

import "github.com/spf13/cobra"

func revocationCommands() []*cobra.Command { return nil }
