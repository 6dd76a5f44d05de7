package openfga_test

import (
	"bytes"
	"encoding/json"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/native"
	"github.com/writ/writ/adapters/openfga"
	"github.com/writ/writ/adapters/openfga/internal/api"
	"github.com/writ/writ/core"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/internal/testenv"
	"github.com/writ/writ/manifests"
)

// folder returns a new one whose manifest is routed to the site.
func (s *site) folder(t *testing.T, manifest, state string) core.Options {
	o := core.Options{Dir: t.TempDir(), State: state, Deployed: true, Engines: []adapters.Engine{native.Engine(), openfga.Engine()}}
	o.Config = must(json.Marshal(object{
		"version": 1, "routes": []object{{"backend": "fga"}},
		"backends": object{"fga": object{"adapter": "openfga", "url": s.url, "store_prefix": s.prefix, "timeout": "1m"}},
	}))
	save(t, o, manifest)
	return o
}

func save(t *testing.T, o core.Options, manifest string) {
	if err := os.WriteFile(filepath.Join(o.Dir, "library.yaml"), []byte(manifest), 0o600); err != nil {
		t.Fatal(err)
	}
}

func serve(t *testing.T, o core.Options) *core.Hub {
	hub := must(core.Open(t.Context(), o))
	t.Cleanup(func() { stop(t, hub) })
	return hub
}

func stop(t *testing.T, hub *core.Hub) {
	if err := hub.Close(); err != nil {
		t.Error(err)
	}
}

// decides waits for a decision that is no failure, and returns the store that gave it.
func decides(t *testing.T, hub *core.Hub, user string, want bool) (store string) {
	t.Helper()
	var e envelope.DecisionEnvelope
	testenv.Eventually(t, "the hub decides", func() bool {
		e = hub.Check(t.Context(), envelope.Request{
			Subject: envelope.Subject{Type: "user", ID: user}, Action: envelope.Action{Name: "read"}, Resource: envelope.Resource{Type: "doc", ID: "1"},
		})
		return !e.Failed
	})
	if e.Allowed() != want {
		t.Errorf("%s: got %s, want Allowed to be %t", user, e.Reason, want)
	}
	return e.Diagnostics["store_id"]
}

func (s *site) holds(t *testing.T, store, user string) (there bool) {
	key := api.Key{User: "user:" + user, Relation: "viewer", Object: "doc:1"}
	if err := s.client.Read(t.Context(), store, &key, func(api.Tuple) { there = true }); err != nil {
		t.Fatal(err)
	}
	return there && must(s.client.HasStore(t.Context(), store))
}

func (s *site) expectStores(t *testing.T, want int) {
	t.Helper()
	if stores := s.stores(); len(stores) != want {
		t.Fatalf("got %v, want %d stores", stores, want)
	}
}

func grant(t *testing.T, hub *core.Hub, user string) {
	must(hub.Write(t.Context(), "library", manifests.Change{Write: related("viewer", user)}))
}

func TestACopyOfTheFolderLeavesAnotherStatesStoreAndAllowsNothingByIt(t *testing.T) {
	t.Setenv("XDG_STATE_HOME", t.TempDir())
	s, edited := realSite(t), strings.Replace(library, "user:ann", "user:cy", 1)
	must(core.Sync(t.Context(), s.folder(t, library, ""), false))
	hub := serve(t, s.folder(t, library, t.TempDir()))
	s.expectStores(t, 1)

	// While the two have the same data, they share the store.
	twin := serve(t, s.folder(t, library, t.TempDir()))
	store := decides(t, twin, "ann", true)
	grant(t, hub, "bo")
	decides(t, twin, "bo", false)
	grant(t, twin, "di")
	decides(t, hub, "di", false)
	stop(t, twin)

	for _, manifest := range []string{library, edited} {
		changes := must(core.Sync(t.Context(), s.folder(t, manifest, ""), false))[0].Changes
		if last := changes[len(changes)-1]; !strings.Contains(last, store) || !strings.Contains(last, "--take-over library") {
			t.Errorf("sync said %q, want the last line to name %s and --take-over library", changes, store)
		}
		for _, state := range []string{"", t.TempDir()} {
			other := serve(t, s.folder(t, manifest, state))
			decides(t, other, "bo", false)
			must(other.Write(t.Context(), "library", manifests.Change{Delete: related("viewer", "ann")}))
			decides(t, other, "ann", false)
			stop(t, other)
		}
	}
	apply(t, s.replica(t), adapters.Update{Name: "library", Mode: adapters.Push, Writer: adapters.Writer{State: "other"}})
	if !s.holds(t, store, "ann") || !s.holds(t, store, "bo") || decides(t, hub, "bo", true) != store {
		t.Fatal("the first hub's store was changed")
	}

	stop(t, hub)
	must(core.SyncWith(t.Context(), s.folder(t, library, ""), core.SyncOptions{TakeOver: []string{"library"}}))
	s.expectStores(t, 1)
	if s.holds(t, s.stores()[0].ID, "bo") {
		t.Error("taking over left a tuple")
	}
}

func TestAStateKeepsItsStoreThroughRestartsAndImports(t *testing.T) {
	t.Setenv("XDG_STATE_HOME", t.TempDir())
	s, place := realSite(t), testenv.Database(t)
	hubs := []*core.Hub{serve(t, s.folder(t, library, place)), serve(t, s.folder(t, library, place))}
	grant(t, hubs[0], "bo")
	grant(t, hubs[1], "cy")
	store := decides(t, hubs[1], "bo", true)
	stop(t, hubs[0])
	stop(t, hubs[1])
	var export bytes.Buffer
	must(core.ExportState(t.Context(), place, &export))
	imported := func() *core.Hub {
		o := s.folder(t, library, t.TempDir())
		must(core.ImportState(t.Context(), o.State, bytes.NewReader(export.Bytes())))
		return serve(t, o)
	}

	moved := imported()
	grant(t, moved, "di")
	s.expectStores(t, 1)
	if decides(t, moved, "di", true) != store {
		t.Error("the imported state moved to another store")
	}
	// The same export again is a backup, which knows nothing of di.
	decides(t, imported(), "di", false)
	if !s.holds(t, store, "di") {
		t.Error("a backup removed what was written after it")
	}
}

func TestABackupLeavesWhatItsOwnStateWroteLater(t *testing.T) {
	s, u := realSite(t), first(parse(t, library), adapters.Push)
	u.Writer = adapters.Writer{State: "live", Revision: 1}
	a := s.replica(t)
	apply(t, a, u)
	apply(t, a, after(u, manifests.Change{Write: related("viewer", "bo")}))
	u.Writer = adapters.Writer{State: "restored", Revision: 1, Former: map[string]uint64{"live": 1}}
	restored := s.replica(t)
	apply(t, restored, u)
	expect(t, restored, reads(u.System, "bo"), "deny")
	expect(t, a, reads(u.System, "bo"), "allow")
}

func TestOneEditedFolderKeepsOneStoreWithoutALastingState(t *testing.T) {
	t.Setenv("XDG_STATE_HOME", t.TempDir())
	s := realSite(t)
	o := s.folder(t, library, "")
	for i, user := range []string{"bo", "cy", "di", "ed", "flo"} {
		save(t, o, strings.Replace(library, "user:ann", "user:"+user, 1))
		if i < 2 {
			must(core.Sync(t.Context(), o, false))
		} else {
			if i > 2 {
				o.State = t.TempDir()
			}
			stop(t, serve(t, o))
		}
		s.expectStores(t, 1)
	}
}

func TestAStoreOfTheFirstReleaseGoesToTheStateThatHadTheSystem(t *testing.T) {
	s, system := realSite(t), parse(t, library)
	listed := first(system, adapters.Push)
	written := whole(after(listed, manifests.Change{Write: related("viewer", "bo")}))
	apply(t, s.replica(t), written)
	store := s.stores()[0].ID
	if err := s.client.Write(t.Context(), store, []api.Key{{User: "writ_state:by.v1..0.", Relation: "holds", Object: "writ_state:v1"}}, nil); err != nil {
		t.Fatal(err)
	}
	apply(t, s.replica(t), listed)
	if !s.holds(t, store, "bo") {
		t.Fatal("a sync with no state changed it")
	}
	apply(t, s.replica(t), adapters.Update{Name: system.Name, Mode: adapters.Push})
	s.expectStores(t, 1)

	heir, u := s.replica(t), whole(after(written, manifests.Change{Delete: related("viewer", "bo")}))
	u.Writer = adapters.Writer{State: "upgraded", Heir: true}
	if changes := apply(t, heir, u); !slices.Equal(changes, []string{"delete the tuple user:bo viewer doc:1"}) {
		t.Errorf("got %q, want only the deletion of bo's tuple", changes)
	}
}

func TestAnotherStatesStoreThatWasEditedIsNeitherUsedNorMended(t *testing.T) {
	s, u := realSite(t), first(parse(t, library), adapters.Push)
	u.Writer.State = "one"
	apply(t, s.replica(t), u)
	store := s.stores()[0].ID
	if err := s.client.Write(t.Context(), store, nil, []api.Tuple{{Key: api.Key{User: "user:eve", Relation: "viewer", Object: "doc:1"}}}); err != nil {
		t.Fatal(err)
	}
	other := s.replica(t)
	u.Writer.State = "two"
	apply(t, other, u)
	expect(t, other, reads(u.System, "eve"), "deny")
	if !s.holds(t, store, "eve") {
		t.Error("the store was changed")
	}
}

func TestAFollowerMovesWithThePusherFromAnotherStatesStore(t *testing.T) {
	s, u := realSite(t), first(parse(t, library), adapters.Push)
	u.Writer.State = "one"
	apply(t, s.replica(t), u)
	pusher, follower := s.replica(t), s.replica(t)
	u.Writer.State = "two"
	apply(t, pusher, u)
	apply(t, follower, in(adapters.Follow, u))
	s.expectStores(t, 1)
	u = after(u, manifests.Change{Delete: related("viewer", "ann")})
	apply(t, pusher, u)
	apply(t, follower, in(adapters.Follow, u))
	expect(t, follower, reads(u.System, "ann"), "deny")
}
