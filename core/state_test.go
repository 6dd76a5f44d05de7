package core_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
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

// A kept hub has a state.
type kept struct {
	*core.Hub
	t testing.TB
}

func keptOptions(t testing.TB, o core.Options, routes string) core.Options {
	o.Engines = append(o.Engines, native.Engine())
	o.Config = fmt.Appendf(nil, "version: 1\nlog: {dir: %q, timeout: 1m}\n%s", t.TempDir(), routes)
	return o
}

func openKept(t testing.TB, o core.Options, routes string) kept {
	t.Helper()
	hub, err := core.Open(t.Context(), keptOptions(t, o, routes))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = hub.Close() })
	return kept{hub, t}
}

func (k kept) done(receipt core.Receipt, err error) core.Receipt {
	k.t.Helper()
	if err != nil {
		k.t.Fatal(err)
	}
	return receipt
}

func (k kept) register(text string) core.Receipt {
	k.t.Helper()
	return k.done(k.Register(k.t.Context(), mustParse(k.t, text)))
}

func staffOf(users ...string) (data manifests.Data) {
	for _, user := range users {
		data.Subjects = append(data.Subjects, manifests.Entity{
			Ref: envelope.Ref{Type: "user", ID: user}, Attributes: manifests.Attributes{{Name: "roles", Value: manifests.StringList([]string{"staff"})}},
		})
	}
	return data
}

func (k kept) hire(users ...string) core.Receipt {
	k.t.Helper()
	return k.done(k.Write(k.t.Context(), "docs", manifests.Change{Write: staffOf(users...)}))
}

func (k kept) fire(users ...string) core.Receipt {
	k.t.Helper()
	return k.done(k.Write(k.t.Context(), "docs", manifests.Change{Delete: staffOf(users...)}))
}

// readers lists who, of a few, may read.
func (k kept) readers() string {
	var allowed []string
	for _, user := range []string{"ann", "bo", "cy", "di"} {
		if e := decided(k.t, k.Hub, onDoc(user, "read")); e.Allowed() {
			allowed = append(allowed, user)
		}
	}
	return strings.Join(allowed, " ")
}

func (k kept) expect(readers string) {
	k.t.Helper()
	if got := k.readers(); got != readers {
		k.t.Fatalf("%q may read, want %q", got, readers)
	}
}

// staffed is docsManifest with these in its own data.
func staffed(users ...string) string {
	var items []string
	for _, user := range users {
		items = append(items, "{type: user, id: "+user+", roles: [staff]}")
	}
	return strings.Replace(docsManifest, "{type: user, id: ann, roles: [staff]}", strings.Join(items, ", "), 1)
}

func saveFile(t testing.TB, dir, name, text string) {
	t.Helper()
	if err := errors.Join(os.MkdirAll(dir, 0o755), os.WriteFile(filepath.Join(dir, name), []byte(text), 0o644)); err != nil {
		t.Fatal(err)
	}
}

func TestARestartUndoesNothingAndAnEditAppliesItsDifference(t *testing.T) {
	testenv.EachState(t, func(t *testing.T, place func() string) {
		o := core.Options{Dir: t.TempDir(), State: place()}
		saveFile(t, o.Dir, "docs.yaml", staffed("ann", "bo"))
		hub := openKept(t, o, "")
		restart := func(readers string) {
			t.Helper()
			hub.done(core.Receipt{}, hub.Close())
			hub = openKept(t, o, "")
			hub.expect(readers)
		}
		hub.hire("cy")
		last := hub.fire("ann").Revision
		restart("bo cy")
		if hub.Revision() != last {
			t.Errorf("revision %d became %d", last, hub.Revision())
		}
		saveFile(t, o.Dir, "docs.yaml", staffed("ann", "di"))
		restart("cy di")
		hub.register(staffed("ann", "bo"))
		restart("bo cy")
		hub.done(hub.Remove(t.Context(), "docs"))
		restart("")
		hub.done(hub.Rollback(t.Context(), core.ChangeOptions{}, "docs", core.Past{Revision: last, Data: true}))
		restart("bo cy")
	})
}

func TestAManifestThatWouldOrphanDataIsRefusedAndNamesIt(t *testing.T) {
	o := core.Options{Dir: t.TempDir(), State: t.TempDir()}
	saveFile(t, o.Dir, "docs.yaml", docsManifest)
	hub := openKept(t, o, "")
	system, _ := hub.System("docs")
	change, _ := system.Manifest.ParseChange("c", []byte(`write: {subjects: [{type: user, id: zed, attributes: {level: 3}}],
  relationships: [{subject: "user:zed", relation: viewer, resource: "doc:1"}]}`))
	last := hub.done(hub.Write(t.Context(), "docs", change))
	retyped := strings.Replace(docsManifest, "level: int", "level: double", 1)
	for _, text := range []string{retyped, strings.Replace(docsManifest, "level: int", "rank: int", 1), strings.Replace(docsManifest, "[user]", "[user:*]", 1)} {
		if _, err := hub.Register(t.Context(), mustParse(t, text)); !errors.Is(err, core.ErrOrphans) || !strings.Contains(err.Error(), "user:zed") {
			t.Errorf("got %v, want %v, naming user:zed", err, core.ErrOrphans)
		}
	}
	hub.done(core.Receipt{}, hub.Close())
	saveFile(t, o.Dir, "docs.yaml", retyped)
	o.Watch = true
	hub = openKept(t, o, "")
	if !errors.Is(hub.ReloadProblem(), core.ErrOrphans) || hub.Revision() != last.Revision {
		t.Fatalf("got %v at %d, want %v at %d", hub.ReloadProblem(), hub.Revision(), core.ErrOrphans, last.Revision)
	}
	hub.fire("zed")
	testenv.Eventually(t, "the edit goes live", func() bool { return hub.ReloadProblem() == nil })
}

func TestARollbackRestoresAManifestAndOnRequestItsData(t *testing.T) {
	hub := openKept(t, core.Options{State: t.TempDir()}, "")
	first := hub.register(staffed("ann"))
	hub.register(staffed("bo"))
	hub.hire("cy")
	rollback := func(o core.ChangeOptions, to core.Past) (core.Receipt, error) {
		return hub.Rollback(t.Context(), o, "docs", to)
	}
	hub.done(rollback(core.ChangeOptions{DryRun: true}, core.Past{}))
	hub.expect("bo cy")
	if back := hub.done(rollback(core.ChangeOptions{}, core.Past{})); back.PolicyVersion != first.PolicyVersion || back.Revision != 4 {
		t.Errorf("got %+v, want version %s at revision 4", back, first.PolicyVersion)
	}
	hub.expect("ann cy")
	hub.done(rollback(core.ChangeOptions{}, core.Past{Revision: 1, Data: true}))
	hub.expect("ann")
	for _, to := range []core.Past{{Revision: 99}, {PolicyVersion: "sha256:0"}} {
		if _, err := rollback(core.ChangeOptions{}, to); !errors.Is(err, core.ErrNotFound) {
			t.Errorf("got %v, want %v", err, core.ErrNotFound)
		}
	}
}

func TestOneOfTheReplicasWinsAConditionalEdit(t *testing.T) {
	t.Parallel()
	o := core.Options{State: testenv.Database(t)}
	hubs := []kept{openKept(t, o, ""), openKept(t, o, ""), openKept(t, o, "")}
	first := hubs[0].register(docsManifest)
	var won atomic.Int32
	var all sync.WaitGroup
	for i, user := range []string{"bo", "cy", "di", "ed", "flo", "gus"} {
		next := mustParse(t, staffed(user))
		all.Go(func() {
			unchanged := func(s *core.System) bool { return s != nil && s.Manifest.Version == first.PolicyVersion }
			if _, err := hubs[i%3].RegisterWith(t.Context(), core.ChangeOptions{If: unchanged}, next); err == nil {
				won.Add(1)
			} else if !errors.Is(err, core.ErrPrecondition) {
				t.Error(err)
			}
		})
	}
	all.Wait()
	if won.Load() != 1 {
		t.Errorf("%d edits won", won.Load())
	}
}

func TestAReplicaDeniesOnceTheDatabaseHasLostWhatItSaw(t *testing.T) {
	t.Parallel()
	place := testenv.Database(t)
	hub := openKept(t, core.Options{State: place}, "")
	hub.register(docsManifest)
	hub.hire("bo")
	testenv.SQL(t, place, `DELETE FROM writ_changes WHERE revision = 2; UPDATE writ_head SET revision = 1`)
	testenv.Eventually(t, "the hub notices", func() bool { return hub.Ready() != nil })
	hub.expect("")
	if !strings.Contains(hub.Ready().Error(), "restart") {
		t.Errorf("got %v, want an error that says to restart", hub.Ready())
	}
}

// A remote is an engine that replicas share. It remembers only where it was last pushed to.
type remote struct {
	t                 *testing.T
	pushing, down     atomic.Bool
	revisions, forgot sync.Map
	latest            atomic.Uint64
}

func (r *remote) hub(place string) kept {
	p := newPuppet("remote")
	p.onApply.Store(new(r.apply))
	engine := p.engine()
	engine.Implicit = false
	return openKept(r.t, core.Options{State: place, Deployed: true, Engines: []adapters.Engine{engine}},
		"backends: {r: {adapter: remote, timeout: 1m}}\nroutes: [{backend: r}]")
}

func (r *remote) apply(u adapters.Update) error {
	switch {
	case r.down.Load():
		return adapters.Unavailable
	case u.Mode == adapters.Follow && u.System != nil:
		if at, _ := r.revisions.Load(u.System.Version); at != u.Revision {
			return adapters.PolicyStale
		}
		return nil
	case u.Mode == adapters.Follow:
		return nil
	}
	if !r.pushing.CompareAndSwap(false, true) {
		r.t.Error("two replicas push at once")
	}
	defer r.pushing.Store(false)
	time.Sleep(time.Millisecond) // leaves room for an overlap
	if u.System == nil {
		r.forgot.Store(u.Name, len(u.Keep) == 0)
		return nil
	}
	r.revisions.Store(u.System.Version, u.Revision)
	if r.latest.Swap(u.Revision) > u.Revision {
		r.t.Errorf("revision %d was pushed over a later one", u.Revision)
	}
	return nil
}

func TestReplicasTakeTurnsAtASharedEngine(t *testing.T) {
	t.Parallel()
	r, place := &remote{t: t}, testenv.Database(t)
	hubs := []kept{r.hub(place), r.hub(place), r.hub(place)}
	hubs[0].register(docsManifest)
	var all sync.WaitGroup
	for i, hub := range hubs {
		next := mustParse(t, staffed("ann", fmt.Sprint("own", i)))
		all.Go(func() {
			for n := range 8 {
				user := fmt.Sprint(i, "-", n)
				_, err := hub.Write(t.Context(), "docs", manifests.Change{Write: staffOf(user)})
				if n == 4 && err == nil {
					_, err = hub.Register(t.Context(), next)
				}
				if e := decided(t, hub.Hub, onDoc(user, "read")); err != nil || !e.Allowed() {
					t.Errorf("%s: got %v and %+v, want no error and an allow", user, err, e)
				}
			}
		})
	}
	all.Wait()
	last := hubs[1].hire("bo")
	for _, hub := range hubs {
		request := onDoc("bo", "read")
		request.MinRevision = last.Revision
		testenv.Eventually(t, "each replica allows", func() bool { e := decided(t, hub.Hub, request); return e.Allowed() })
	}
}

func TestAPushOutlivesTheHubThatOwedIt(t *testing.T) {
	testenv.EachState(t, func(t *testing.T, newPlace func() string) {
		r, place := &remote{t: t}, newPlace()
		hub := r.hub(place)
		first := hub.register(docsManifest)
		r.down.Store(true)
		if _, err := hub.Register(t.Context(), mustParse(t, staffed("bo"))); !errors.Is(err, core.ErrNotTaken) || hub.Revision() != first.Revision {
			t.Errorf("got %v, want %v and no new revision", err, core.ErrNotTaken)
		}
		hub.done(hub.Remove(t.Context(), "docs"))
		hub.done(core.Receipt{}, hub.Close())
		r.down.Store(false)
		r.hub(place)
		testenv.Eventually(t, "the engine hears that the system is gone", func() bool { gone, _ := r.forgot.Load("docs"); return gone == true })
	})
}

func TestSyncGivesAnEngineTheDataThatTheHubWasTold(t *testing.T) {
	testenv.EachState(t, func(t *testing.T, place func() string) {
		var pushed atomic.Pointer[adapters.Update]
		p := newPuppet("remote")
		p.onApply.Store(new(func(u adapters.Update) error { pushed.Store(&u); return nil }))
		o := core.Options{Dir: t.TempDir(), State: place()}
		saveFile(t, o.Dir, "docs.yaml", docsManifest)
		hub := openKept(t, o, "")
		hub.hire("bo")
		last := hub.fire("ann")
		o.Engines = []adapters.Engine{p.engine()}
		o.Engines[0].Implicit = false
		for _, edited := range []bool{false, true} {
			if edited {
				saveFile(t, o.Dir, "docs.yaml", staffed("ann", "cy"))
			}
			_, err := core.Sync(t.Context(), keptOptions(t, o, "backends: {r: {adapter: remote}}"), false)
			u := pushed.Swap(nil)
			if subjects, _, _ := u.Data.Len(); (err != nil) != edited || u.Mode != adapters.Push || u.Revision != last.Revision ||
				subjects != 1 || u.Data.Subject(envelope.Ref{Type: "user", ID: "bo"}) == nil {
				t.Errorf("got %v and %+v, want an error only if edited (%t), and a push of only bo at revision %d", err, u, edited, last.Revision)
			}
		}
	})
}

func TestAKeyWorksUntilItIsRotatedOrRevoked(t *testing.T) {
	testenv.EachState(t, func(t *testing.T, place func() string) {
		var ahead atomic.Int64
		o := core.Options{State: place(), Clock: func() time.Time { return time.Now().Add(time.Duration(ahead.Load())) }}
		hub, ctx := openKept(t, o, ""), t.Context()
		issued := func(key core.IssuedKey, err error) core.IssuedKey { hub.done(core.Receipt{}, err); return key }
		working := func(keys ...core.IssuedKey) (got string) {
			for _, key := range keys {
				_, ok := hub.Keys().Verify(ctx, key.Text)
				got += fmt.Sprint(ok, " ")
			}
			return got
		}
		a := issued(hub.Keys().Create(ctx, "app", core.ScopeCheck, "docs"))
		b := issued(hub.Keys().Rotate(ctx, a.ID, 0))
		c := issued(hub.Keys().Rotate(ctx, a.ID, time.Hour))
		hub.done(core.Receipt{}, hub.Close())
		hub = openKept(t, o, "")
		if working(a, b, c) != "false true true " {
			t.Errorf("after rotating: %s", working(a, b, c))
		}
		ahead.Store(int64(2 * time.Hour))
		if working(b, c) != "false true " {
			t.Errorf("after the overlap: %s", working(b, c))
		}
		hub.done(core.Receipt{}, core.WithKeys(ctx, o.State, false, func(keys *core.Keys) error { _, err := keys.Revoke(ctx, a.ID); return err }))
		testenv.Eventually(t, "the hub hears of the revocation", func() bool { return working(c) == "false " })
		var export strings.Builder
		if _, err := core.ExportState(ctx, o.State, &export); err != nil || strings.Contains(export.String(), c.Text[5:]) || !hub.Keys().Configured() {
			t.Errorf("got %v and %s, want an export without the key's text, and keys still configured", err, export.String())
		}
	})
}

func BenchmarkAMillionRelationships(b *testing.B) {
	const total, batch = 1_000_000, 10_000
	o := core.Options{State: b.TempDir()}
	hub := openKept(b, o, "")
	hub.register(docsManifest)
	write := func(from, to int) {
		var data manifests.Data
		for i := from; i < to; i++ {
			data.Relationships = append(data.Relationships, manifests.Relationship{
				Subject: envelope.Ref{Type: "user", ID: fmt.Sprint("user-", i%50_000)}, Relation: "viewer", Resource: envelope.Ref{Type: "doc", ID: fmt.Sprint("document-", i)},
			})
		}
		hub.done(hub.Write(context.Background(), "docs", manifests.Change{Write: data}))
	}
	for i := 0; i < total; i += batch {
		write(i, i+batch)
	}
	b.Run("write one more", func(b *testing.B) {
		for i := total; b.Loop(); i++ {
			write(i, i+1)
		}
	})
	b.Run("restart", func(b *testing.B) {
		for b.Loop() {
			hub.done(core.Receipt{}, hub.Close())
			hub = openKept(hub.t, o, "")
		}
	})
}
