package core_test

import (
	"context"
	"encoding/json"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/core"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/internal/testenv"
)

func hasFinding(e envelope.DecisionEnvelope, code string) bool {
	return slices.ContainsFunc(e.Caring.Findings, func(f envelope.Finding) bool { return f.Code == code })
}

func TestTheHubRefusesBeforeAnyEngineIsAsked(t *testing.T) {
	p := newPuppet("p")
	hub := docsHub(t, "routes: [{backend: p}]", p)
	p.twist(func(a *adapters.Answer) { a.Allow = true })
	blocked := &envelope.Descriptor{Restrictions: []string{"ExportBlocked"}}
	for reason, changes := range map[string][]func(*envelope.Request){
		envelope.ReasonInvalidRequest:     {func(r *envelope.Request) { r.Subject.ID = "" }, func(r *envelope.Request) { r.Resource.ID = "\xff" }},
		envelope.ReasonUnknownSystem:      {func(r *envelope.Request) { r.System = "Docs" }},
		envelope.ReasonUnknownType:        {func(r *envelope.Request) { r.Resource.Type = "x" }, func(r *envelope.Request) { r.System, r.Resource.Type = "docs", "x" }},
		envelope.ReasonUnknownAction:      {func(r *envelope.Request) { r.Action.Name = "READ" }},
		envelope.ReasonUnknownSubjectType: {func(r *envelope.Request) { r.Subject.Type = "doc" }},
		envelope.ReasonInvalidAttribute:   {func(r *envelope.Request) { r.Subject.Properties = map[string]any{"level": "9"} }},
		envelope.ReasonInvalidDescriptor:  {func(r *envelope.Request) { r.Caring = &envelope.Descriptor{SubjectType: "Wizard"} }},
		envelope.ReasonInvalidToken:       {func(r *envelope.Request) { r.Subject.Token = "not.a.token" }},
		envelope.ReasonRevisionNotReached: {func(r *envelope.Request) { r.MinRevision = 99 }},
		envelope.ReasonRestricted: {
			func(r *envelope.Request) { r.Action.Name, r.Caring = "export", blocked },
			func(r *envelope.Request) {
				r.Action.Name, r.Caring = "print", &envelope.Descriptor{Capabilities: []string{"View"}}
			},
			func(r *envelope.Request) {
				r.Caring = &envelope.Descriptor{Capabilities: []string{"Export"}, Restrictions: blocked.Restrictions}
			},
		},
	} {
		for i, change := range changes {
			r := onDoc("ann", "read")
			change(&r)
			if e := decided(t, hub, r); e.Effect != envelope.Deny || e.Reason != reason || e.Message == "" || p.checks.Load() > 0 {
				t.Errorf("%s %d: got %+v, want a deny for that reason, with a message, and no call to the engine", reason, i, e)
			}
		}
	}
}

func TestATypeInTwoSystemsNeedsTheSystemNamed(t *testing.T) {
	hub := docsHub(t, "")
	if _, err := hub.Register(t.Context(), mustParse(t, "{version: 1, system: other, types: {doc: {actions: [read]}}}")); err != nil {
		t.Fatal(err)
	}
	for system, want := range map[string]string{"": envelope.ReasonAmbiguousSystem, "docs": envelope.ReasonAllowed, "other": envelope.ReasonDenied} {
		r := onDoc("ann", "read")
		r.System = system
		if decided(t, hub, r).Reason != want {
			t.Errorf("system %q: got %+v, want the reason %s", system, decided(t, hub, r), want)
		}
	}
}

func TestAnAllowCountsOnlyFromASoundReply(t *testing.T) {
	type hook = func(context.Context, []adapters.Query, []adapters.Answer) []adapters.Answer
	each := func(change func(*adapters.Answer)) hook {
		return func(_ context.Context, _ []adapters.Query, answers []adapters.Answer) []adapters.Answer {
			change(&answers[0])
			return answers
		}
	}
	release := make(chan struct{})
	defer close(release)
	for name, c := range map[string]struct {
		hook    hook
		failure adapters.Failure
	}{
		"no version":      {each(func(a *adapters.Answer) { a.Version = "" }), adapters.PartialResult},
		"another version": {each(func(a *adapters.Answer) { a.Version = "sha256:0" }), adapters.PolicyStale},
		"older data":      {each(func(a *adapters.Answer) { a.Revision-- }), adapters.PolicyStale},
		"future data":     {each(func(a *adapters.Answer) { a.Revision++ }), adapters.PolicyStale},
		"and a failure":   {each(func(a *adapters.Answer) { a.Failure = adapters.RequestIncomplete }), adapters.RequestIncomplete},
		"odd failure":     {each(func(a *adapters.Answer) { a.Failure = "oops" }), adapters.PartialResult},
		"panic":           {each(func(*adapters.Answer) { panic("boom") }), adapters.Unavailable},
		"hang":            {each(func(*adapters.Answer) { <-release }), adapters.Unavailable},
		"two answers": {func(_ context.Context, _ []adapters.Query, a []adapters.Answer) []adapters.Answer {
			return append(a, a...)
		}, adapters.PartialResult},
	} {
		p, timeout := newPuppet("p"), map[bool]string{true: "50ms", false: "1m"}[name == "hang"]
		hub := docsHub(t, "backends: {p: {adapter: p, timeout: "+timeout+"}}\nroutes: [{backend: p}]", p)
		p.onCheck.Store(&c.hook)
		e, reason := decided(t, hub, onDoc("ann", "read")), "p_"+string(c.failure)
		if e.Effect != envelope.Deny || !e.Failed || e.Reason != reason || e.Diagnostics["p_failure"] != reason || !hasFinding(e, envelope.FailureFinding(reason, "").Code) {
			t.Errorf("%s: got %+v, want a failed deny for %s, with its diagnostic and its finding", name, e, reason)
		}
		if e.Caring.Descriptor.CanonicalRole != "Operator" || e.Provenance.Evaluator != "p" {
			t.Errorf("%s: the failure lost its descriptor or provenance: %+v", name, e)
		}
	}
}

func TestACallerThatHangsUpIsNoFailureOfTheEngine(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if e := testenv.Valid(t, docsHub(t, "").Check(ctx, onDoc("ann", "read"))); e.Reason != envelope.ReasonCancelled || !e.Failed {
		t.Errorf("got %+v, want a failure for %s", e, envelope.ReasonCancelled)
	}
}

func TestAnEngineCannotNameItsOwnPoliciesOrForgeAFailureKey(t *testing.T) {
	p := newPuppet("p")
	hub := docsHub(t, "routes: [{backend: p}]", p)
	p.twist(func(a *adapters.Answer) {
		a.Matched, a.Diagnostics = []string{"engine-rule", "staff"}, map[string]string{"keycloak_failure": "x", "own": "y"}
	})
	if e := decided(t, hub, onDoc("ann", "read")); fmt.Sprint(e.MatchedPolicies, e.Diagnostics) != "[staff] map[own:y]" {
		t.Errorf("got %+v, want only the policy staff and the diagnostic own=y", e)
	}
}

func TestARouteOverSeveralBackendsTakesAFailureAsUnknown(t *testing.T) {
	for _, c := range []struct{ strategy, answers, want string }{
		{"unanimous", "aaa", "allow"}, {"unanimous", "aad", "deny"}, {"unanimous", "aaf", "failed"}, {"unanimous", "adf", "deny"},
		{"affirmative", "dda", "allow"}, {"affirmative", "fda", "allow"}, {"affirmative", "ddf", "failed"}, {"affirmative", "ddd", "deny"},
		{"consensus", "aaf", "allow"}, {"consensus", "adf", "failed"}, {"consensus", "ddf", "deny"}, {"consensus", "ad", "deny"},
	} {
		var puppets []*puppet
		var names []string
		for i, answer := range c.answers {
			p := newPuppet(fmt.Sprint("p", i))
			p.twist(func(a *adapters.Answer) {
				a.Allow = answer == 'a'
				if answer == 'f' {
					a.Failure = adapters.Unavailable
				}
			})
			puppets, names = append(puppets, p), append(names, p.name)
		}
		hub := docsHub(t, fmt.Sprintf("routes: [{backends: [%s], strategy: %s}]", strings.Join(names, ", "), c.strategy), puppets...)
		e := decided(t, hub, onDoc("ann", "read"))
		got := map[bool]string{true: "failed", false: string(e.Effect)}[e.Failed]
		if got != c.want || len(e.Results) != len(names) || e.Results[1].Provenance.Backend != "p1" {
			t.Errorf("%+v: got %+v, want %s, with each backend's result in order", c, e, c.want)
		}
	}
}

func TestOtherwiseTakesOnlyWhatCannotBeExpressedAndNeverAFailure(t *testing.T) {
	p := newPuppet("p")
	p.refuses = "export"
	_, err := puppetHub(t, "routes: [{backend: p}]", p).Register(t.Context(), mustParse(t, docsManifest))
	if err == nil || !strings.Contains(err.Error(), `m.yaml:9: backend p cannot express action "export" of doc, for its policy "staff": it is a puppet`) {
		t.Errorf("got %v, want an error that gives the line, backend, action and policy of the refusal", err)
	}
	hub := docsHub(t, "routes: [{backend: p, otherwise: native}]", p)
	p.twist(func(a *adapters.Answer) { a.Failure = adapters.Unavailable })
	if e := decided(t, hub, onDoc("ann", "export")); !e.Allowed() || e.Provenance.Backend != "native" || e.Provenance.InPlaceOf != "p" {
		t.Errorf("got %+v, want an allow from native in place of p", e)
	}
	if e := decided(t, hub, onDoc("ann", "read")); e.Reason != "p_unavailable" {
		t.Errorf("got %+v, want the reason p_unavailable", e)
	}
}

func TestABatchKeepsItsOrderAndAsksEachBackendOnce(t *testing.T) {
	p := newPuppet("p")
	hub := docsHub(t, "routes: [{action: read, backend: p}]", p)
	var got []string
	for _, e := range hub.CheckBatch(t.Context(), []envelope.Request{onDoc("bo", "read"), onDoc("ann", "export"), {}, onDoc("ann", "read")}) {
		got = append(got, testenv.Valid(t, e).Reason+"@"+e.Provenance.Backend)
	}
	if want := []string{"denied_by_policy@p", "allowed@native", "invalid_request@", "allowed@p"}; !slices.Equal(got, want) || p.checks.Load() != 1 {
		t.Errorf("got %v in %d calls, want %v in one", got, p.checks.Load(), want)
	}
}

func TestAGivenDescriptorIsKeptAndReviewed(t *testing.T) {
	r := onDoc("ann", "read")
	r.Caring = &envelope.Descriptor{
		Profile: envelope.CaringProfile, SubjectType: "Agent", OrganizationRelation: "Vendor", CanonicalRole: "Juggler", Scope: envelope.Scope{Level: "Field"},
		Planes: []string{"Data"}, Capabilities: []string{"View"}, Restrictions: []string{"ExportBlocked"}, Metadata: json.RawMessage(`{"n":9007199254740993}`),
	}
	e := decided(t, docsHub(t, ""), r)
	if !e.Allowed() || !reflect.DeepEqual(e.Caring.Descriptor, *r.Caring) || !slices.Equal(e.Caring.RestrictionsEvaluated, r.Caring.Restrictions) ||
		!hasFinding(e, "CARING-EXPORT-SEPARATION") || !hasFinding(e, "WRIT-CARING-UNLISTED-VALUE") {
		t.Errorf("got %+v, want an allow that echoes the descriptor and its restrictions, with findings on the export and the unlisted value", e)
	}
}

func TestOnlyAnEngineWithItsOwnPoliciesSeesUndeclaredProperties(t *testing.T) {
	for source, want := range map[string]string{"manifest": "null", "backend": `{"colour":["red"],"level":3,"roles":["staff"]}`} {
		p := newPuppet("p")
		hub := docsHub(t, "backends: {p: {adapter: p, source: "+source+"}}\nroutes: [{backend: p}]", p)
		got := []byte("null")
		p.onCheck.Store(new(func(_ context.Context, queries []adapters.Query, answers []adapters.Answer) []adapters.Answer {
			if passed := queries[0].Passed; passed != nil {
				got, _ = json.Marshal(passed.Subject)
			}
			return answers
		}))
		r := onDoc("ann", "read")
		r.Subject.Properties = map[string]any{"colour": []string{"red"}, "level": 3, "nothing": nil}
		decided(t, hub, r)
		if string(got) != want {
			t.Errorf("%s: got %s, want %s", source, got, want)
		}
	}
}

func TestARequestsDescriptorHidesNoRestrictionFromAnEngine(t *testing.T) {
	p := newPuppet("p")
	hub := puppetHub(t, "backends: {p: {adapter: p, source: backend}}\nroutes: [{backend: p}]", p)
	manifest := strings.Replace(docsManifest, "read: {", "read: {caring: {restrictions: [ExportBlocked], conditions: [Logged]}, ", 1)
	if _, err := hub.Register(t.Context(), mustParse(t, manifest)); err != nil {
		t.Fatal(err)
	}
	var seen envelope.Descriptor
	p.onCheck.Store(new(func(_ context.Context, queries []adapters.Query, answers []adapters.Answer) []adapters.Answer {
		seen = queries[0].Passed.Caring
		return answers
	}))
	r := onDoc("ann", "read")
	r.Caring = &envelope.Descriptor{Conditions: []string{"MFARequired"}}
	decided(t, hub, r)
	if fmt.Sprint(seen.Restrictions, seen.Conditions) != "[ExportBlocked] [MFARequired Logged]" {
		t.Errorf("the engine saw %+v", seen)
	}
}

func TestAShadowCountsDisagreementsAndNeverTouchesTheAnswer(t *testing.T) {
	p := newPuppet("p")
	hub := docsHub(t, "backends: {p: {adapter: p, timeout: 1m}}\nroutes: [{backend: native, shadow: p}]", p)
	p.twist(func(a *adapters.Answer) { a.Allow = true })
	decided(t, hub, onDoc("ann", "read"))
	given := decided(t, hub, onDoc("bo", "read"))
	var report core.ShadowReport
	soon(t, "both are compared", func() bool { report = hub.Shadows()[0]; return report.Agreed == 1 && report.Disagreed == 1 })
	if d := report.Recent[0]; given.Allowed() || d.Given.ID != given.ID || !d.Shadow.Allowed() || testenv.Valid(t, d.Shadow).Provenance.Backend != "p" {
		t.Errorf("got %+v, want the given deny beside an allow from the shadow p", d)
	}

	release := make(chan struct{})
	defer close(release)
	p.twist(func(*adapters.Answer) { <-release })
	for range 2000 {
		if e := hub.Check(t.Context(), onDoc("ann", "read")); !e.Allowed() {
			t.Fatalf("with the shadow hung: %+v", e)
		}
	}
	report = hub.Shadows()[0]
	if report.Skipped == 0 {
		t.Errorf("the shadow's queue is not bounded: %+v", report)
	}
}

func TestEveryProblemInWritYAMLIsNamed(t *testing.T) {
	_, problems := core.Validate(t.Context(), core.Options{Engines: []adapters.Engine{newPuppet("puppet").engine()}, Config: []byte(`version: 1
backends:
  a: {adapter: pupet}
  b: {adapter: puppet, timout: 1s}
  c: {adapter: puppet, timeout: "${WRIT_TEST_NOT_SET}"}
  d: {plugin: ./x, sha256: abc}
  e: {}
routes:
  - {backend: z}
  - {backend: a, backends: [b]}
  - {backend: a, action: ""}
`)})
	for _, want := range []string{
		`:3: unknown adapter "pupet"; did you mean "puppet"?`, `:4: unknown key "timout"`, ":5: the environment variable WRIT_TEST_NOT_SET is not set",
		":6: sha256 is not in the right form", ":7: backend \"e\" has neither", `:9: undefined backend "z"`, ":10: a route needs backend or backends", ":11: routes.2.action",
	} {
		if !strings.Contains(problems.Error(), "writ.yaml"+want) {
			t.Errorf("no %q in\n%v", want, problems)
		}
	}
}
