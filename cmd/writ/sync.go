package main

import (
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/writ/writ/core"
)

func syncCommand() *cobra.Command {
	var f hubFlags
	var state string
	var how core.SyncOptions
	cmd := &cobra.Command{
		Use: "sync", Short: "Synchronize remote engines with the manifests", Args: cobra.NoArgs,
		Long: "Synchronize remote engines with the manifests, and with the data that was written to the hub.\n\n" +
			"Pass the same --state as writ serve, unless that runs from this folder. Objects that another\n" +
			"state wrote to an engine are left unchanged, unless --take-over names their system.",
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			o := f.options()
			if o.State, err = statePlace(state, f.dir); err != nil {
				return err
			}
			synced, err := core.SyncWith(cmd.Context(), o, how)
			w := cmd.OutOrStdout()
			if f.json {
				return errors.Join(err, printJSON(w, struct {
					DryRun bool          `json:"dry_run"`
					Synced []core.Synced `json:"synced"`
				}{how.DryRun, append([]core.Synced{}, synced...)}))
			}
			for _, s := range synced {
				for _, change := range s.Changes {
					fmt.Fprintln(w, "  "+oneLine(change))
				}
				fmt.Fprintf(w, "%s on %s: %s\n", s.System, oneLine(s.Backend), syncOutcome(s.Changes, how.DryRun))
			}
			if err == nil && len(synced) == 0 {
				fmt.Fprintln(w, "Nothing to sync: no route uses a backend that writ.yaml lists.")
			}
			return err
		},
	}
	f.register(cmd)
	registerState(cmd, &state)
	cmd.Flags().BoolVar(&how.DryRun, "dry-run", false, "list the changes, and make none")
	cmd.Flags().StringArrayVar(&how.TakeOver, "take-over", nil, "also remove and overwrite what other states put in the engines for this `SYSTEM`; may be repeated")
	return cmd
}

// syncOutcome counts the lines of a report.
func syncOutcome(lines []string, dryRun bool) string {
	if len(lines) == 0 {
		return "up to date"
	}
	warnings := 0
	for _, line := range lines {
		if strings.HasPrefix(line, "warning: ") {
			warnings++
		}
	}
	outcome := plural(len(lines)-warnings, "change") + " made"
	if dryRun {
		outcome = plural(len(lines)-warnings, "change") + " to make"
	}
	if warnings > 0 {
		outcome += ", " + plural(warnings, "warning")
	}
	return outcome
}
