package main

import (
	"fmt"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/writ/writ/manifests/document"
	"github.com/writ/writ/manifests/openfga"
)

func importCommands() []*cobra.Command {
	cmd := &cobra.Command{
		Use: "import", Short: "Turn another engine's files into a manifest",
		RunE: func(cmd *cobra.Command, _ []string) error {
			return fmt.Errorf("name the format first: %s openfga STORE.fga.yaml", cmd.CommandPath())
		},
	}
	cmd.AddCommand(importOpenFGACommand())
	return []*cobra.Command{cmd}
}

func importOpenFGACommand() *cobra.Command {
	var dir, system string
	var asJSON bool
	cmd := &cobra.Command{
		Use: "openfga STORE.fga.yaml", Short: "Turn an OpenFGA store's model, tuples and assertions into a manifest with tests", Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			imported, err := openfga.Import(args[0], system)
			if err != nil {
				return err
			}
			name := imported.System.Name
			if strings.EqualFold(name, "writ") { // writ.yaml is the deployment's file
				name += "-system"
			}
			path := filepath.Join(dir, name+".yaml")
			if err := writeNew(path, imported.Text); err != nil {
				return err
			}
			_, _, relationships := imported.System.Data.Len()
			w := cmd.OutOrStdout()
			if asJSON {
				return printJSON(w, importReport{
					path, imported.System.Name, relationships, len(imported.System.Tests), imported.ListAssertions, append(document.Problems{}, imported.Warnings...),
				})
			}
			for _, warning := range imported.Warnings {
				cmd.PrintErrln(oneLine(warning.String()))
			}
			fmt.Fprintf(w, "Wrote %s, with %s and %s.\n", oneLine(path), plural(relationships, "relationship"), plural(len(imported.System.Tests), "test"))
			if imported.ListAssertions > 0 {
				fmt.Fprintf(w, "Left out %s: a manifest's tests are checks.\n", plural(imported.ListAssertions, "list assertion"))
			}
			fmt.Fprintf(w, "Next: writ test -d %s\n", oneLine(dir))
			return nil
		},
	}
	cmd.Flags().StringVarP(&dir, "output", "o", ".", "the folder to write the manifest in")
	cmd.Flags().StringVar(&system, "system", "", "the system's name, if not the store's")
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON, for programs")
	return cmd
}

type importReport struct {
	File           string            `json:"file"`
	System         string            `json:"system"`
	Relationships  int               `json:"relationships"`
	Tests          int               `json:"tests"`
	ListAssertions int               `json:"list_assertions_left_out"`
	Warnings       document.Problems `json:"warnings"`
}
