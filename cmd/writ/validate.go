package main

import (
	"fmt"
	"os"
	"slices"

	"github.com/spf13/cobra"

	"github.com/writ/writ/core"
	"github.com/writ/writ/manifests/document"
)

func validateCommand() *cobra.Command {
	var f hubFlags
	var strict bool
	cmd := &cobra.Command{
		Use: "validate", Short: "Report every problem in the manifests and writ.yaml", Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if _, err := os.ReadDir(f.dir); err != nil {
				return err
			}
			systems, problems := core.Validate(cmd.Context(), f.options())
			if len(systems) == 0 && problems.Err() == nil {
				problems = append(problems, document.Problem{Message: errNoManifests(f.dir).Error()})
			}
			errs := len(slices.DeleteFunc(slices.Clone(problems), func(p document.Problem) bool { return p.Warning }))
			valid := errs == 0 && (!strict || len(problems) == 0)
			w := cmd.OutOrStdout()
			if f.json {
				if err := printJSON(w, struct {
					Valid    bool              `json:"valid"`
					Problems document.Problems `json:"problems"`
				}{valid, append(document.Problems{}, problems...)}); err != nil {
					return err
				}
			} else {
				for _, p := range problems {
					fmt.Fprintln(w, oneLine(p.String()))
				}
				if len(problems) == 0 {
					fmt.Fprintf(w, "ok: %s\n", plural(len(systems), "system"))
				} else {
					fmt.Fprintf(w, "%s, %s\n", plural(errs, "error"), plural(len(problems)-errs, "warning"))
				}
			}
			if !valid {
				return errDeniedOrFailed
			}
			return nil
		},
	}
	f.register(cmd)
	cmd.Flags().BoolVar(&strict, "strict", false, "fail on warnings too")
	return cmd
}
