package main

import "github.com/spf13/cobra"

func logCommands() []*cobra.Command { return nil }
