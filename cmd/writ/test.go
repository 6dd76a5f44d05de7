package main

import (
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/writ/writ/core"
	"github.com/writ/writ/envelope"
)

type testReport struct {
	Passed   int           `json:"passed"`
	Failed   int           `json:"failed"`
	Failures []testFailure `json:"failures"`
}

type testFailure struct {
	Name     string                    `json:"name"`
	File     string                    `json:"file"`
	Line     int                       `json:"line"`
	Expected envelope.Effect           `json:"expected"`
	Reason   string                    `json:"expected_reason,omitempty"`
	Decision envelope.DecisionEnvelope `json:"decision"`
}

func testCommand() *cobra.Command {
	var f hubFlags
	cmd := &cobra.Command{
		Use: "test", Short: "Run the manifests' tests", Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return withHub(cmd, f.options(), func(hub *core.Hub) error {
				f.warn(cmd, hub)
				results, err := hub.RunTests(cmd.Context())
				if err != nil {
					return err
				}
				report := testReport{Failures: []testFailure{}}
				for _, r := range results {
					if r.Passed() {
						report.Passed++
						continue
					}
					report.Failed++
					report.Failures = append(report.Failures, testFailure{r.Test.Name, r.Test.Position.File, r.Test.Position.Line, r.Test.Expect, r.Test.Reason, r.Decision})
				}
				if f.json {
					err = printJSON(cmd.OutOrStdout(), report)
				} else {
					report.print(cmd.OutOrStdout())
				}
				if err == nil && report.Failed > 0 {
					return errDeniedOrFailed
				}
				return err
			})
		},
	}
	f.register(cmd)
	return cmd
}

func (r *testReport) print(w io.Writer) {
	for _, f := range r.Failures {
		e, expected := &f.Decision, string(f.Expected)
		if f.Reason != "" {
			expected += " with the reason " + oneLine(f.Reason)
		}
		fmt.Fprintf(w, "FAIL %s:%d: %s\n  %s: expected %s, got %s\n", f.File, f.Line, oneLine(f.Name), formatCheck(e), expected, formatEffect(e))
		if e.Message != "" {
			fmt.Fprintln(w, "  "+oneLine(e.Message))
		}
		if e.Effect == f.Expected && !e.Failed && f.Reason == "" {
			fmt.Fprintf(w, "  no policy was asked, so this proves nothing: fix the name, or add \"reason: %s\" to the test\n", e.Reason)
		}
		if e.Explanation != nil {
			for _, line := range decidingPolicies(e.Explanation) {
				fmt.Fprintln(w, "  "+line)
			}
		}
	}
	fmt.Fprintf(w, "%d passed, %d failed\n", r.Passed, r.Failed)
}
