package main

import (
	"cmp"
	"fmt"
	"maps"
	"slices"

	"github.com/spf13/cobra"

	"github.com/writ/writ/core"
	"github.com/writ/writ/envelope"
)

// A replayReport is what writ replay --json prints.
type replayReport struct {
	Replayed int `json:"replayed"`
	Changed  int `json:"changed"`
	// Skipped counts the skipped decisions by cause.
	Skipped map[string]int `json:"skipped"`
	Changes []replayChange `json:"changes"`
}

type replayChange struct {
	Logged   *envelope.DecisionEnvelope `json:"logged"`
	Replayed *envelope.DecisionEnvelope `json:"replayed"`
}

func replayCommand() *cobra.Command {
	var f logFlags
	var filters queryFlags
	cmd := &cobra.Command{
		Use: "replay", Short: "Re-evaluate the logged checks with another backend or manifest, and list what would change", Args: cobra.NoArgs,
		Long: "Re-evaluate the logged checks with the manifests in -d, or with --backend, and list those\n" +
			"that would change. Neither the deployment nor its log is modified. Exits 1 if any decision would change.",
		RunE: func(cmd *cobra.Command, _ []string) error {
			q, err := filters.query()
			if err != nil {
				return err
			}
			log, err := f.open()
			if err != nil {
				return err
			}
			w, report := cmd.OutOrStdout(), replayReport{Skipped: map[string]int{}, Changes: []replayChange{}}
			err = log.Replay(cmd.Context(), q, func(r core.Replayed) {
				if r.Now == nil {
					report.Skipped[r.Skipped]++
					return
				}
				report.Replayed++
				if !r.Changed() {
					return
				}
				logged := r.Record.Envelope
				report.Changed++
				if f.json {
					report.Changes = append(report.Changes, replayChange{logged, r.Now})
				} else {
					fmt.Fprintf(w, "%s  %s -> %s  %s\n", oneLine(logged.ID), formatEffect(logged), formatEffect(r.Now), formatCheck(logged))
				}
			})
			if err != nil {
				return err
			}
			if f.json {
				err = printJSON(w, report)
			} else {
				fmt.Fprintf(w, "%s replayed, %d would change\n", plural(report.Replayed, "decision"), report.Changed)
				for _, cause := range slices.Sorted(maps.Keys(report.Skipped)) {
					fmt.Fprintf(w, "%d skipped: %s\n", report.Skipped[cause], cause)
				}
			}
			if report.Changed > 0 {
				return cmp.Or(err, errDeniedOrFailed)
			}
			return err
		},
	}
	f.register(cmd)
	filters.register(cmd)
	cmd.Flags().StringVar(&f.backend, "backend", "", "the backend that decides, overriding the routes")
	cmd.Flags().BoolVarP(&f.verbose, "verbose", "v", false, "log warnings and the causes of failures to standard error")
	return cmd
}
