package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/writ/writ/core"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
)

func schemaCommand() *cobra.Command {
	return &cobra.Command{
		Use: "schema manifest|writ|request|decision", Short: "Print a JSON Schema, for an editor or a validator",
		ValidArgs: []string{"manifest", "writ", "request", "decision"}, Args: cobra.MatchAll(cobra.ExactArgs(1), cobra.OnlyValidArgs),
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			var text string
			switch args[0] {
			case "manifest":
				text = manifests.Schema().String()
			case "writ":
				text, err = core.Schema(engines())
			case "request":
				text = envelope.RequestSchema
			default:
				text = envelope.DecisionSchema
			}
			fmt.Fprint(cmd.OutOrStdout(), text)
			return err
		},
	}
}
