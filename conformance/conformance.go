// Package conformance shows that a backend decides as a manifest means. Suite
// runs the named cases and the faults, and Run does so from an adapter's own
// test. Random compares a backend with the native evaluator on generated
// manifests, and a Diff compares two hubs on the user's own.
package conformance

import (
	"context"
	"embed"
	"errors"
	"fmt"
	"regexp"
	"testing"
	"time"

	"github.com/writ/writ/conformance/internal/cases"
)

//go:embed cases/*.yaml
var caseFiles embed.FS

// Options narrow a run of the suite, and watch it.
type Options struct {
	// Match, when set, keeps the cases whose "category/name" it matches.
	Match *regexp.Regexp
	// Progress, when set, is called after each case.
	Progress func(done, total int, result Result)
}

// Run runs the whole suite, with a subtest for each case. An unsupported case
// is skipped, and a target that supports none fails.
func Run(t *testing.T, target Target) BackendReport {
	t.Helper()
	report, err := Suite(t.Context(), target, Options{})
	if err != nil {
		t.Fatal(err)
	}
	for _, r := range report.Cases {
		t.Run(r.Category+"/"+r.Name, func(t *testing.T) {
			switch r.Status {
			case Passed:
			case Unsupported:
				t.Skipf("unsupported (%s): %s", r.Capability, r.Message)
			default:
				t.Error(r.Message)
			}
		})
	}
	if report.Passed == 0 {
		t.Error("no case passed")
	}
	return report
}

// Suite runs the cases on a target. With an error it could not run, or could not
// clean up; the cases that it did not get to are reported as failed.
func Suite(ctx context.Context, target Target, o Options) (report BackendReport, err error) {
	report = BackendReport{Name: target.name(), Evaluator: target.Engine.Evaluator}
	defer report.finish(time.Now(), &err)
	total := 0
	groups, err := cases.Load(caseFiles, "cases/*.yaml", func(c *cases.Case) bool {
		keep := o.Match == nil || o.Match.MatchString(c.Category+"/"+c.Name)
		if keep {
			total++
		}
		return keep
	})
	if err != nil {
		return report, err
	}
	if total == 0 {
		return report, fmt.Errorf("no case matches %q", o.Match)
	}

	r, err := openReady(ctx, target)
	if err == nil {
		faults := faultHarnesses{target: target}
		for i := 0; i < len(groups) && ctx.Err() == nil; i++ {
			r.runGroup(ctx, groups[i], &faults, func(result Result) {
				report.add(result)
				if o.Progress != nil {
					o.Progress(len(report.Cases), total, result)
				}
			})
		}
		err = errors.Join(ctx.Err(), faults.close(), r.Close())
	}
	reached := len(report.Cases)
	for _, g := range groups {
		for _, c := range g.Cases {
			reached--
			if reached < 0 {
				report.add(Result{Category: c.Category, Name: c.Name, Status: Failed, Message: "not run"})
			}
		}
	}
	return report, err
}
