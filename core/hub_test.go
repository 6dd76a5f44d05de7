package core_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/native"
	"github.com/writ/writ/core"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/internal/testenv"
	"github.com/writ/writ/manifests"
)

func Example() {
	ctx := context.Background()
	hub, err := core.Open(ctx, core.Options{Dir: "../examples/billing", Engines: []adapters.Engine{native.Engine()}})
	if err != nil {
		log.Fatal(err)
	}
	defer hub.Close() //nolint:errcheck // nothing is left to do about it
	decision := hub.Check(ctx, envelope.Request{
		Subject:  envelope.Subject{Type: "user", ID: "bo"},
		Action:   envelope.Action{Name: "view"},
		Resource: envelope.Resource{Type: "invoice", ID: "42"},
	})
	fmt.Println(decision.Allowed(), decision.MatchedPolicies, decision.Provenance.Evaluator)
	// Output: true [shared] native
}

// A puppet is the native evaluator under another name, with strings for a test to pull.
type puppet struct {
	adapters.Adapter
	name    string
	refuses string
	onCheck atomic.Pointer[func(context.Context, []adapters.Query, []adapters.Answer) []adapters.Answer]
	onApply atomic.Pointer[func(adapters.Update) error]
	checks  atomic.Int64
}

func newPuppet(name string) *puppet {
	inner, _ := native.Open(context.Background(), adapters.Config{})
	return &puppet{Adapter: inner, name: name}
}

func (p *puppet) engine() adapters.Engine {
	open := func(context.Context, adapters.Config) (adapters.Adapter, error) { return p, nil }
	return adapters.Engine{Name: p.name, Evaluator: p.name, Implicit: true, Open: open}
}

func (p *puppet) Compile(context.Context, *manifests.System) (adapters.Plan, error) {
	return adapters.Plan{Refused: []adapters.Refusal{{Type: "doc", Action: p.refuses, Policy: "staff", Reason: "it is a puppet"}}}, nil
}

func (p *puppet) Apply(ctx context.Context, u adapters.Update) (adapters.Report, error) {
	if hook := p.onApply.Load(); hook != nil {
		if err := (*hook)(u); err != nil {
			return adapters.Report{}, err
		}
	}
	return p.Adapter.Apply(ctx, u)
}

func (p *puppet) Check(ctx context.Context, queries []adapters.Query) []adapters.Answer {
	p.checks.Add(1)
	runtime.Gosched() // lets a change land between the hub's snapshot and the engine's
	answers := p.Adapter.Check(ctx, queries)
	if hook := p.onCheck.Load(); hook != nil {
		return (*hook)(ctx, queries, answers)
	}
	return answers
}

// twist changes each answer from now on.
func (p *puppet) twist(change func(*adapters.Answer)) {
	p.onCheck.Store(new(func(_ context.Context, _ []adapters.Query, answers []adapters.Answer) []adapters.Answer {
		for i := range answers {
			change(&answers[i])
		}
		return answers
	}))
}

const docsManifest = `version: 1
system: docs
subjects: {user: {attributes: {level: int}}}
types:
  doc:
    relations: {viewer: "[user]"}
    actions:
      read: {allow: [staff]}
      export: {allow: [staff]}
      print: {allow: [staff], caring: {capabilities: [Export], restrictions: [ExportBlocked]}}
      share: {allow: [staff, viewer]}
policies:
  staff: {rbac: {roles: [staff]}}
  viewer: {rebac: viewer}
caring: {roles: {staff: Operator}}
data: {subjects: [{type: user, id: ann, roles: [staff]}]}
`

func mustParse(t testing.TB, text string) *manifests.System {
	t.Helper()
	system, err := manifests.ParseSystem("m.yaml", []byte(text))
	if err != nil {
		t.Fatal(err)
	}
	return system
}

// puppetHub opens a hub on the rest of a writ.yaml, and registers nothing.
func puppetHub(t testing.TB, config string, puppets ...*puppet) *core.Hub {
	t.Helper()
	o := core.Options{Config: []byte("version: 1\n" + config), Engines: []adapters.Engine{native.Engine()}}
	for _, p := range puppets {
		o.Engines = append(o.Engines, p.engine())
	}
	hub, err := core.Open(t.Context(), o)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = hub.Close() })
	return hub
}

func docsHub(t testing.TB, config string, puppets ...*puppet) *core.Hub {
	t.Helper()
	hub := puppetHub(t, config, puppets...)
	if _, err := hub.Register(t.Context(), mustParse(t, docsManifest)); err != nil {
		t.Fatal(err)
	}
	return hub
}

func onDoc(user, action string) envelope.Request {
	return envelope.Request{Subject: envelope.Subject{Type: "user", ID: user}, Action: envelope.Action{Name: action}, Resource: envelope.Resource{Type: "doc", ID: "1"}}
}

func decided(t testing.TB, hub *core.Hub, r envelope.Request) envelope.DecisionEnvelope {
	t.Helper()
	return testenv.Valid(t, hub.Check(t.Context(), r))
}

func soon(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("never happened: %s", what)
		}
	}
}

func TestNoCheckSeesAMixOfVersionsOrOfRevisions(t *testing.T) {
	hub := docsHub(t, "backends: {p: {adapter: p, timeout: 1m}}\nroutes: [{action: share, backends: [p, native]}, {backend: p}]", newPuppet("p"))
	open := mustParse(t, docsManifest)
	closed := mustParse(t, strings.Replace(docsManifest, "read: {allow: [staff]}", "read: {deny: [staff]}", 1))
	// Bo has the role or the relation, never both, so no revision lets him share.
	var swaps [2]manifests.Change
	for i, text := range []string{
		`{write: {subjects: [{type: user, id: bo, roles: [staff]}]}, delete: {relationships: [&r {subject: "user:bo", relation: viewer, resource: "doc:1"}]}}`,
		`{write: {subjects: [{type: user, id: bo}], relationships: [{subject: "user:bo", relation: viewer, resource: "doc:1"}]}}`,
	} {
		var err error
		if swaps[i], err = open.ParseChange("change", []byte(text)); err != nil {
			t.Fatal(err)
		}
	}

	var done atomic.Bool
	var checkers sync.WaitGroup
	for range 4 {
		checkers.Go(func() {
			for !done.Load() {
				read, share := hub.Check(t.Context(), onDoc("ann", "read")), hub.Check(t.Context(), onDoc("bo", "share"))
				if share.Allowed() || !read.Failed && read.Allowed() != (read.Provenance.PolicyVersion == open.Version) {
					t.Errorf("a mix: %+v\n%+v", read, share)
					return
				}
			}
		})
	}
	for i := range 200 {
		receipt, err := hub.Write(t.Context(), "docs", swaps[i%2])
		if e := decided(t, hub, onDoc("bo", "export")); err != nil || e.Allowed() != (i%2 == 0) || e.Failed || e.Provenance.DataRevision != receipt.Revision {
			t.Errorf("after write %d: %v, %+v", i, err, e)
		}
		if i%5 == 0 {
			if _, err := hub.Register(t.Context(), []*manifests.System{closed, open}[i/5%2]); err != nil {
				t.Error(err)
			}
		}
	}
	done.Store(true)
	checkers.Wait()
}

func TestABackendThatMissedAWriteDeniesUntilItHasCaughtUp(t *testing.T) {
	p := newPuppet("p")
	hub := docsHub(t, "routes: [{action: read, backend: p}]", p)
	p.onApply.Store(new(func(adapters.Update) error { return adapters.Unavailable }))
	fired := manifests.Change{Delete: manifests.Data{Subjects: []manifests.Entity{{Ref: envelope.Ref{Type: "user", ID: "bo"}}}}}
	if _, err := hub.Write(t.Context(), "docs", fired); err != nil {
		t.Fatal(err)
	}
	if e := decided(t, hub, onDoc("ann", "read")); e.Reason != "p_unavailable" {
		t.Errorf("got %+v, want the reason p_unavailable", e)
	}
	if e := decided(t, hub, onDoc("ann", "export")); !e.Allowed() {
		t.Errorf("the other backend is affected: %+v", e)
	}
	p.onApply.Store(nil)
	soon(t, "the backend recovers", func() bool { e := decided(t, hub, onDoc("ann", "read")); return e.Allowed() })
}

func TestAManifestThatOneBackendRefusesGoesLiveOnNone(t *testing.T) {
	p := newPuppet("p")
	hub := docsHub(t, "routes: [{action: export, backend: p}]", p)
	next := mustParse(t, strings.Replace(docsManifest, "read: {allow: [staff]}", "read: {}", 1))
	p.onApply.Store(new(func(u adapters.Update) error {
		if u.System.Version == next.Version {
			return errors.New("no room")
		}
		return nil
	}))
	if _, err := hub.Register(t.Context(), next); err == nil || !strings.Contains(err.Error(), "no room") {
		t.Errorf("got %v, want an error that says \"no room\"", err)
	}
	for _, action := range []string{"read", "export"} {
		if e := decided(t, hub, onDoc("ann", action)); !e.Allowed() {
			t.Errorf("the last good version is gone: %+v", e)
		}
	}
}

func TestAClosedHubDenies(t *testing.T) {
	hub := docsHub(t, "")
	if err := hub.Close(); err != nil {
		t.Fatal(err)
	}
	if e := decided(t, hub, onDoc("ann", "read")); e.Reason != envelope.ReasonHubUnavailable || !e.Failed {
		t.Errorf("got %+v, want a failure for hub_unavailable", e)
	}
}
