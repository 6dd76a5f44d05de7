package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/writ/writ/core"
)

func syncCommand() *cobra.Command {
	var f hubFlags
	var state string
	var dryRun bool
	cmd := &cobra.Command{
		Use: "sync", Short: "Bring remote engines in line with the manifests", Args: cobra.NoArgs,
		Long: "Bring remote engines in line with the manifests, and with the data that was written to the hub.\n\n" +
			"Give the --state that writ serve has, unless that runs from this same folder: with no state,\nthe engines are left with the manifests' own data alone.",
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			o := f.options()
			if o.State, err = statePlace(state, f.dir); err != nil {
				return err
			}
			synced, err := core.Sync(cmd.Context(), o, dryRun)
			w := cmd.OutOrStdout()
			if f.json {
				return errors.Join(err, printJSON(w, struct {
					DryRun bool          `json:"dry_run"`
					Synced []core.Synced `json:"synced"`
				}{dryRun, append([]core.Synced{}, synced...)}))
			}
			for _, s := range synced {
				for _, change := range s.Changes {
					fmt.Fprintln(w, "  "+oneLine(change))
				}
				outcome := plural(len(s.Changes), "change") + " made"
				if len(s.Changes) == 0 {
					outcome = "up to date"
				} else if dryRun {
					outcome = plural(len(s.Changes), "change") + " to make"
				}
				fmt.Fprintf(w, "%s on %s: %s\n", s.System, oneLine(s.Backend), outcome)
			}
			if err == nil && len(synced) == 0 {
				fmt.Fprintln(w, "Nothing to sync: no route uses a backend that writ.yaml lists.")
			}
			return err
		},
	}
	f.register(cmd)
	registerState(cmd, &state)
	cmd.Flags().BoolVar(&dryRun, "dry-run", false, "list the changes, and make none")
	return cmd
}
