package core

import (
	"context"
	"errors"
	"slices"

	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
)

// TestResult is how one of a manifest's tests came out.
type TestResult struct {
	Test     manifests.Test
	Decision envelope.DecisionEnvelope
}

// Passed reports whether the test got its effect, and its reason if it names
// one. A check that nobody could decide passes no test, not even one that expects
// a deny. A deny for an undeclared name passes only a test that names that reason,
// since any misspelling gets one.
func (r *TestResult) Passed() bool {
	switch e := &r.Decision; {
	case e.Effect != r.Test.Expect || e.Failed:
		return false
	case r.Test.Reason != "":
		return e.Reason == r.Test.Reason
	default:
		return !slices.Contains([]string{envelope.ReasonUnknownType, envelope.ReasonUnknownAction, envelope.ReasonUnknownSubjectType}, e.Reason)
	}
}

// RunTests runs the tests of the registered manifests. A test's own data is
// written and then taken back, so the hub must be one that serves no deployment
// and keeps no state.
func (h *Hub) RunTests(ctx context.Context) (results []TestResult, err error) {
	if h.options.Deployed || h.options.State != "" {
		return nil, errors.New("tests write data, so they need a hub that is not deployed and has no state")
	}
	for _, system := range h.Systems() {
		var undo manifests.Change
		for _, test := range append(slices.Clip(system.Manifest.Tests), manifests.Test{}) {
			add := manifests.Change{Write: test.Data}
			if change := system.Data.Apply(add).Net(undo, add); change.Write.Len()+change.Delete.Len() > 0 {
				if _, err := h.Write(ctx, system.Manifest.Name, change); err != nil {
					return results, err
				}
			}
			h.catalog.Pretend(system.Manifest.Name, system.Data.Apply(add), nil)
			// The test that was appended has no request, and only takes back the last one's data.
			undo = add
			if test.Expect != "" {
				test.Request.Explain = true
				results = append(results, TestResult{test, h.CheckWith(ctx, CheckOptions{Now: test.Now}, []envelope.Request{test.Request})[0]})
			}
		}
	}
	return results, ctx.Err()
}
