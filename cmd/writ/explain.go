package main

import (
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/writ/writ/core"
	"github.com/writ/writ/envelope"
)

func explainCommand() *cobra.Command {
	var f logFlags
	cmd := &cobra.Command{
		Use: "explain ID", Short: "Explain a logged decision", Args: cobra.ExactArgs(1),
		Long: "Explain a logged decision, from the facts that were logged and the\n" +
			"manifest and relationships of that time. ID is the envelope's id.",
		RunE: func(cmd *cobra.Command, args []string) error {
			log, err := f.open()
			if err != nil {
				return err
			}
			x, err := log.Explain(cmd.Context(), args[0])
			if err != nil {
				return err
			}
			if f.json {
				return printJSON(cmd.OutOrStdout(), x)
			}
			printExplained(cmd.OutOrStdout(), &x)
			return nil
		},
	}
	f.register(cmd)
	return cmd
}

func printExplained(w io.Writer, x *core.Explained) {
	r, e := x.Record, x.Record.Envelope
	fmt.Fprintf(w, "%s  %s\n", formatEffect(e), formatCheck(e))
	line := func(label, text string) {
		if text != "" {
			fmt.Fprintf(w, "  %-10s %s\n", label, oneLine(text))
		}
	}
	line("id", e.ID)
	line("time", e.Provenance.DecisionTime.Format(time.RFC3339Nano))
	line("asked by", r.Actor)
	line("reason", strings.TrimSuffix(e.Reason+": "+e.Message, ": "))
	line("policies", strings.Join(e.MatchedPolicies, ", "))
	line("backend", e.Provenance.Backend)
	for _, result := range e.Results {
		line("backend", fmt.Sprintf("%s: %s", result.Provenance.Backend, result.Reason))
	}
	if e.Provenance.PolicyVersion != "" {
		line("system", fmt.Sprintf("%s, at revision %d, %s", e.Resource.System, e.Provenance.DataRevision, e.Provenance.PolicyVersion))
	}
	for _, key := range slices.Sorted(maps.Keys(e.Diagnostics)) {
		line("diagnostic", key+" = "+e.Diagnostics[key])
	}
	for _, finding := range e.Caring.Findings {
		if finding.Severity != envelope.Info {
			line("finding", finding.Code+": "+finding.Message)
		}
	}
	values := func(label, scope string, all map[string]any) {
		for _, name := range slices.Sorted(maps.Keys(all)) {
			text, _ := json.Marshal(all[name]) // it was read from JSON
			line(label, fmt.Sprintf("%s.%s = %s", scope, name, text))
		}
	}
	scopes := func(label string, facts *core.LoggedFacts) {
		if facts != nil {
			values(label, "subject", facts.Subject)
			values(label, "resource", facts.Resource)
			values(label, "action", facts.Action)
			values(label, "context", facts.Context)
		}
	}
	scopes("fact", r.Facts)
	values("narrowed", "subject", r.Narrowed)
	scopes("passed", r.Passed)
	if x.Explanation != nil {
		fmt.Fprintln(w)
		printTree(w, x.Explanation)
	}
	for _, limit := range x.Limits {
		fmt.Fprintln(w, "note:", oneLine(limit))
	}
}
