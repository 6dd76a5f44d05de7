package main

import (
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/writ/writ/core"
)

type compiledJSON struct {
	System  string        `json:"system"`
	Backend string        `json:"backend"`
	Text    string        `json:"text"`
	Refused []refusalJSON `json:"refused"`
}

type refusalJSON struct {
	Type       string `json:"type"`
	Action     string `json:"action"`
	Policy     string `json:"policy"`
	Capability string `json:"capability"`
	Reason     string `json:"reason"`
}

func compileCommand() *cobra.Command {
	var f hubFlags
	cmd := &cobra.Command{
		Use: "compile", Short: "Print the manifests as compiled for an engine", Args: cobra.NoArgs,
		Long: "Print each manifest as compiled for an engine. Actions that the engine cannot express are\nlisted on standard error, and make the exit code 1.",
		RunE: func(cmd *cobra.Command, _ []string) error {
			all, err := core.Compile(cmd.Context(), f.options())
			if err != nil {
				return err
			}
			if len(all) == 0 {
				return errNoManifests(f.dir)
			}
			var outcome error
			for _, c := range all {
				out := compiledJSON{System: c.System, Backend: c.Backend, Text: c.Text, Refused: []refusalJSON{}}
				for _, r := range c.Refused {
					out.Refused, outcome = append(out.Refused, refusalJSON(r)), errDeniedOrFailed
					cmd.PrintErrln(oneLine(fmt.Sprintf("backend %s %s", c.Backend, r)))
				}
				if f.json {
					if err := printJSON(cmd.OutOrStdout(), out); err != nil {
						return err
					}
					continue
				}
				if len(all) > 1 {
					cmd.PrintErrf("== %s on %s\n", c.System, oneLine(c.Backend))
				}
				fmt.Fprintln(cmd.OutOrStdout(), strings.TrimRight(c.Text, "\n"))
			}
			return outcome
		},
	}
	f.register(cmd)
	return cmd
}
