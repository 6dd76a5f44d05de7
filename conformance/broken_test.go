package conformance_test

import (
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/native"
	"github.com/writ/writ/conformance"
	"github.com/writ/writ/core"
	"github.com/writ/writ/manifests"
)

// A flawed adapter is the native evaluator with some of its dealings changed.
type flawed struct {
	adapters.Adapter
	refuse func(*manifests.Action, *manifests.Policy) bool
	update func(*adapters.Update) error
	query  func(*adapters.Query)
	answer func(context.Context, adapters.Config, *adapters.Answer)
	config adapters.Config
}

func (f flawed) engine() adapters.Engine {
	return adapters.Engine{Name: "flawed", Evaluator: "flawed", Implicit: true, Open: func(ctx context.Context, config adapters.Config) (_ adapters.Adapter, err error) {
		opened := f
		opened.config = config
		opened.Adapter, err = native.Open(ctx, config)
		return opened, err
	}}
}

func (f flawed) target() conformance.Target { return conformance.Target{Engine: f.engine()} }

func (f flawed) Compile(_ context.Context, system *manifests.System) (plan adapters.Plan, _ error) {
	for a := range system.Actions() {
		for _, p := range slices.Concat(a.Allow, a.Deny) {
			if f.refuse != nil && f.refuse(a, p) {
				plan.Refused = append(plan.Refused, adapters.Refusal{Type: a.Type, Action: a.Name, Policy: p.Name, Capability: "some", Reason: "it will not"})
			}
		}
	}
	return plan, nil
}

func (f flawed) Apply(ctx context.Context, u adapters.Update) (adapters.Report, error) {
	if f.update != nil && u.System != nil {
		if err := f.update(&u); err != nil {
			return adapters.Report{}, err
		}
	}
	return f.Adapter.Apply(ctx, u)
}

func (f flawed) Check(ctx context.Context, queries []adapters.Query) []adapters.Answer {
	queries = slices.Clone(queries)
	for i := 0; i < len(queries) && f.query != nil; i++ {
		f.query(&queries[i])
	}
	answers := f.Adapter.Check(ctx, queries)
	for i := 0; i < len(answers) && f.answer != nil; i++ {
		f.answer(ctx, f.config, &answers[i])
	}
	return answers
}

func alwaysAllows() flawed {
	return flawed{answer: func(_ context.Context, _ adapters.Config, a *adapters.Answer) { a.Allow = true }}
}

func ignoresDenyPolicies() flawed {
	return flawed{update: func(u *adapters.Update) error {
		u.System = new(*u.System)
		u.System.Types = maps.Clone(u.System.Types)
		for name, t := range u.System.Types {
			t = new(*t)
			u.System.Types[name], t.Actions = t, maps.Clone(t.Actions)
			for name, a := range t.Actions {
				t.Actions[name] = new(*a)
				t.Actions[name].Deny = nil
			}
		}
		return nil
	}}
}

func ignoresDeletes() flawed {
	var held sync.Map
	return flawed{update: func(u *adapters.Update) error {
		if before, ok := held.Load(u.Name); ok {
			u.Data = before.(*manifests.Dataset).Apply(manifests.Change{Write: before.(*manifests.Dataset).Diff(u.Data).Write})
		}
		held.Store(u.Name, u.Data)
		return nil
	}}
}

func foldsCase() flawed {
	return flawed{query: func(q *adapters.Query) {
		q.Facts.Subject.ID, q.Facts.Resource.ID = strings.ToLower(q.Facts.Subject.ID), strings.ToLower(q.Facts.Resource.ID)
	}}
}

func roundsIntegers() flawed {
	return flawed{query: func(q *adapters.Query) {
		for _, attributes := range []*manifests.Attributes{&q.Facts.Subject.Attributes, &q.Facts.Resource.Attributes, &q.Facts.Context} {
			for _, a := range *attributes {
				if n, ok := a.Value.(manifests.Int); ok {
					*attributes = attributes.With(a.Name, manifests.Int(min(float64(n), 1<<63-1024)))
				}
			}
		}
	}}
}

// allowsOnUnknown is an engine that skips a policy which it cannot evaluate.
func allowsOnUnknown() flawed {
	return flawed{
		query: func(q *adapters.Query) { q.Explain = true },
		answer: func(_ context.Context, _ adapters.Config, a *adapters.Answer) {
			a.Allow = a.Explanation != nil && a.Explanation.Result != "false"
		},
	}
}

// failsForDeny never allows wrongly, and never decides a deny.
func failsForDeny() flawed {
	return flawed{answer: func(_ context.Context, _ adapters.Config, a *adapters.Answer) {
		if !a.Allow {
			*a = adapters.Failed(adapters.Unavailable)
		}
	}}
}

func suite(t *testing.T, target conformance.Target, match string) conformance.BackendReport {
	t.Helper()
	report, err := conformance.Suite(t.Context(), target, conformance.Options{Match: regexp.MustCompile(match)})
	if err != nil {
		t.Fatal(err)
	}
	return report
}

func named(report conformance.BackendReport, status conformance.Status) (names []string) {
	for _, c := range report.Cases {
		if c.Status == status {
			names = append(names, c.Name)
		}
	}
	return names
}

func TestTheSuiteCatchesABrokenAdapter(t *testing.T) {
	t.Parallel()
	for _, test := range []struct {
		name             string
		adapter          flawed
		category, caught string
	}{
		{"always allows", alwaysAllows(), "sbac", "one scope"},
		{"ignores deny policies", ignoresDenyPolicies(), "deny", "a deny policy beats the allow list"},
		{"ignores deletes", ignoresDeletes(), "data-changes", "a deleted relationship ends at once, and can come back"},
		{"folds case", foldsCase(), "hostile-ids", "ids are case-sensitive"},
		{"rounds integers", roundsIntegers(), "big-integers", "a value beyond 2^53 is not rounded down to a limit"},
		{"allows on a policy's error", allowsOnUnknown(), "unknowns", "an absent boolean is not false"},
		{"fails in place of a deny", failsForDeny(), "deny", "a deny list alone allows nothing"},
	} {
		t.Run(test.name, func(t *testing.T) {
			t.Parallel()
			report := conformance.NewReport(suite(t, test.adapter.target(), "^"+test.category+"/"))
			if failed := named(report.Backends[0], conformance.Failed); report.OK() || !slices.Contains(failed, test.caught) {
				t.Errorf("the failed cases are %q, without %q", failed, test.caught)
			}
		})
	}
}

// remote asks the engine at its url whether it is there, and calls onError if not.
func remote(t *testing.T, onError func(*adapters.Answer)) conformance.Target {
	engine := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
	t.Cleanup(engine.Close)
	target := flawed{answer: func(ctx context.Context, config adapters.Config, a *adapters.Answer) {
		var settings struct{ URL string }
		_ = json.Unmarshal(config.Settings, &settings)
		request, _ := http.NewRequestWithContext(ctx, http.MethodGet, settings.URL, nil)
		response, err := engine.Client().Do(request)
		if err == nil {
			response.Body.Close()
		}
		if err != nil || response.StatusCode != http.StatusOK {
			onError(a)
		}
	}}.target()
	target.Settings = fmt.Appendf(nil, `{"url": %q}`, engine.URL)
	return target
}

func TestFaultsOnTheWireCatchAnAdapterThatMishandlesAnOutage(t *testing.T) {
	t.Parallel()
	for name, test := range map[string]struct {
		onError func(*adapters.Answer)
		want    conformance.Counts
	}{
		"it fails as unavailable": {func(a *adapters.Answer) { *a = adapters.Failed(adapters.Unavailable) }, conformance.Counts{Passed: 2}},
		"it allows":               {func(a *adapters.Answer) { a.Allow = true }, conformance.Counts{Failed: 2}},
		"it gives a plain deny":   {func(a *adapters.Answer) { a.Allow = false }, conformance.Counts{Failed: 2}},
		"it decides by itself":    {func(*adapters.Answer) {}, conformance.Counts{Failed: 2}},
		"it gives another reason": {func(a *adapters.Answer) { *a = adapters.Failed(adapters.RequestIncomplete) }, conformance.Counts{Failed: 2}},
	} {
		t.Run(name, func(t *testing.T) {
			report := suite(t, remote(t, test.onError), "^faults/the engine (is down|fails inside)")
			if report.Counts != test.want || !slices.Equal(report.Cases[0].Injected, []string{"adapter", "wire"}) {
				t.Errorf("got %+v, want %+v", report, test.want)
			}
		})
	}
}

func TestADifferentialRunShrinksADisagreementToAFailingTest(t *testing.T) {
	t.Parallel()
	for name, adapter := range map[string]flawed{
		"always allows": alwaysAllows(), "ignores deny policies": ignoresDenyPolicies(), "folds case": foldsCase(),
		"rounds integers": roundsIntegers(), "allows on a policy's error": allowsOnUnknown(), "fails in place of a deny": failsForDeny(),
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			d := disagreement(t, adapter)
			if lines := strings.Count(d.Manifest, "\n"); lines > 30 || len(d.Changes) > 0 {
				t.Errorf("the manifest has %d lines and %d changes:\n%s", lines, len(d.Changes), d.Manifest)
			}
			for backend, passes := range map[string]bool{"native": true, "flawed": false} {
				hub := open(t, core.Options{Backend: backend, Engines: []adapters.Engine{native.Engine(), adapter.engine()}}, d.Manifest)
				if results, err := hub.RunTests(t.Context()); err != nil || len(results) != 1 || results[0].Passed() != passes {
					t.Errorf("on %s the test gives %+v, %v\n%s", backend, results, err, d.Manifest)
				}
			}
		})
	}
}

func TestADisagreementKeepsTheChangeThatItNeeds(t *testing.T) {
	t.Parallel()
	if d := disagreement(t, ignoresDeletes()); len(d.Changes) != 1 || d.Changes[0].Delete.Len() != 1 || d.Changes[0].Write.Len() != 0 {
		t.Errorf("want one delete, got %+v\n%s", d.Changes, d.Manifest)
	}
}

func disagreement(t *testing.T, adapter flawed) *conformance.Disagreement {
	t.Helper()
	report, err := conformance.Random(t.Context(), adapter.target(), conformance.RandomOptions{Checks: 20_000, Seed: 1})
	if err != nil || report.Failed == 0 || report.Random.Disagreement == nil || !report.Random.Disagreement.Repeats {
		t.Fatalf("no disagreement that repeats: %+v, %v", report, err)
	}
	t.Logf("after %d checks:\n%s", report.Passed, report.Random.Disagreement.Manifest)
	return report.Random.Disagreement
}
