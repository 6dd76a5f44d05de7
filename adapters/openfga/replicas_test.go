package openfga_test

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/openfga/internal/api"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
)

const library = `
version: 1
system: library
types:
  doc:
    relations: {viewer: "[user]", banned: "[user]", reader: viewer but not banned}
    actions: {read: {allow: [reader]}}
policies: {reader: {rebac: reader}}
data:
  relationships: [{subject: "user:ann", relation: viewer, resource: "doc:1"}]
`

func related(relation string, users ...string) (data manifests.Data) {
	for _, user := range users {
		data.Relationships = append(data.Relationships, manifests.Relationship{
			Subject: envelope.Ref{Type: "user", ID: user}, Relation: relation, Resource: envelope.Ref{Type: "doc", ID: "1"},
		})
	}
	return data
}

// trap is a change too large for one request. Half way through it eve can read, but not before or after.
func trap() manifests.Data {
	users := []string{"eve"}
	for i := range 150 {
		users = append(users, fmt.Sprint("u", i))
	}
	return manifests.Data{Relationships: append(related("viewer", users...).Relationships, related("banned", "eve").Relationships...)}
}

func reads(system *manifests.System, user string) adapters.Query {
	return query(system, "user:"+user, "read", "doc:1", nil)
}

func expectStale(t *testing.T, a adapters.Adapter, u adapters.Update) {
	t.Helper()
	if _, err := a.Apply(t.Context(), u); !errors.Is(err, adapters.PolicyStale) {
		t.Fatalf("apply revision %d in mode %q: got %v, want policy_stale", u.Revision, u.Mode, err)
	}
}

func TestAFollowerNeverWritesAndIsStaleUntilThePush(t *testing.T) {
	s, system := realSite(t), parse(t, library)
	pusher, follower, u := s.replica(t), s.replica(t), first(system, adapters.Follow)
	expectStale(t, follower, u)
	expect(t, follower, reads(system, "ann"), "policy_stale")
	if stores := s.stores(); len(stores) != 0 {
		t.Fatalf("the follower made %v, want no stores", stores)
	}
	apply(t, pusher, in(adapters.Push, u))
	apply(t, follower, u)
	expect(t, follower, reads(system, "ann"), "allow")

	u = after(u, manifests.Change{Delete: related("viewer", "ann")})
	expectStale(t, follower, u)
	apply(t, pusher, in(adapters.Push, u))
	expect(t, follower, reads(system, "ann"), "policy_stale")
	apply(t, follower, u)
	if answer := expect(t, follower, reads(system, "ann"), "deny"); answer.Revision != u.Revision || answer.Version != system.Version {
		t.Errorf("decided by %s at %d, want %s at %d", answer.Version, answer.Revision, system.Version, u.Revision)
	}
}

func TestReplicasTakeTurnsToPushAtTheCostOfTheChange(t *testing.T) {
	s, system := realSite(t), parse(t, library)
	replicas, u := []adapters.Adapter{s.replica(t), s.replica(t)}, after(first(system, adapters.Push), manifests.Change{Write: trap()})
	apply(t, replicas[0], whole(u))
	apply(t, replicas[1], whole(in(adapters.Follow, u)))
	for i := range 6 {
		user := fmt.Sprint("new", i)
		u = after(u, manifests.Change{Write: related("viewer", user)})
		s.calls.Store(0)
		apply(t, replicas[i%2], u)
		apply(t, replicas[1-i%2], in([]adapters.Mode{adapters.Follow, adapters.Push, adapters.Follow}[i%3], u))
		if calls := s.calls.Load(); calls > 8 {
			t.Errorf("one small change took %d requests, want at most 8", calls)
		}
		for _, replica := range replicas {
			expect(t, replica, reads(system, user), "allow")
		}
	}
}

func TestAFollowerThatStartsBehindAMovingStoreCatchesUpByStepsAlone(t *testing.T) {
	s, system := realSite(t), parse(t, library)
	pusher, follower, u := s.replica(t), s.replica(t), first(system, adapters.Push)
	next := after(u, manifests.Change{Write: related("banned", "ann")})
	apply(t, pusher, u)
	apply(t, pusher, next)
	apply(t, follower, in(adapters.Follow, u))
	expect(t, follower, reads(system, "ann"), "policy_stale")
	apply(t, follower, in(adapters.Follow, next))
	expect(t, follower, reads(system, "ann"), "deny")
}

func TestAPushThatIsCutShortIsNeverServed(t *testing.T) {
	for _, changelog := range []bool{true, false} {
		s, system, setting := realSite(t), parse(t, library), object{"changelog": changelog}
		pusher, follower, u := s.replica(t, setting), s.replica(t, setting), first(system, adapters.Push)
		apply(t, pusher, u)
		apply(t, follower, in(adapters.Follow, u))

		var writes atomic.Int64
		s.on("/write", func(w http.ResponseWriter, _ *http.Request, pass func()) {
			if writes.Add(1) == 1 {
				pass()
			} else {
				w.WriteHeader(http.StatusServiceUnavailable)
			}
		})
		u = after(u, manifests.Change{Write: trap()})
		if _, err := pusher.Apply(t.Context(), u); !errors.Is(err, adapters.Unavailable) {
			t.Fatalf("got %v, want unavailable", err)
		}
		expect(t, pusher, reads(system, "eve"), "policy_stale")
		expect(t, follower, reads(system, "eve"), "policy_stale")
		expectStale(t, follower, in(adapters.Follow, u))

		s.heal()
		apply(t, follower, u)
		expect(t, follower, reads(system, "eve"), "deny")
		expect(t, follower, reads(system, "u149"), "allow")
	}
}

func TestACheckUnderWhichTheStoreChangedAndChangedBackIsNotBelieved(t *testing.T) {
	s, system := realSite(t), parse(t, library)
	setting := object{"changelog": false}
	pusher, follower, u := s.replica(t, setting), s.replica(t, setting), first(system, adapters.Push)
	apply(t, pusher, u)
	apply(t, follower, in(adapters.Follow, u))
	granted := after(u, manifests.Change{Write: related("viewer", "eve")})
	s.on("/check", func(_ http.ResponseWriter, _ *http.Request, pass func()) {
		must(pusher.Apply(t.Context(), granted))
		pass()
		must(pusher.Apply(t.Context(), after(granted, manifests.Change{Delete: related("viewer", "eve")})))
	})
	expect(t, follower, reads(system, "eve"), "policy_stale")
}

func TestChecksDuringWritesSeeNoHalfOfAChange(t *testing.T) {
	s, system := realSite(t), parse(t, library)
	pusher, follower, local, u := s.replica(t), s.replica(t), open(t, adapters.Config{}), first(system, adapters.Push)
	step := func() {
		apply(t, pusher, u)
		apply(t, local, u)
		apply(t, follower, in(adapters.Follow, u))
	}
	step()
	var done atomic.Bool
	var all sync.WaitGroup
	for _, a := range []adapters.Adapter{pusher, follower, follower, local} {
		all.Go(func() {
			for !done.Load() {
				answer := a.Check(t.Context(), []adapters.Query{reads(system, "eve")})[0]
				if got := outcome(answer); got != "deny" && (a != follower || got != "policy_stale") {
					t.Errorf("got %s: %s, want a deny, or policy_stale from the follower", got, answer.Message)
					return
				}
				time.Sleep(time.Millisecond) // leaves the writer some of the processor
			}
		})
	}
	defer all.Wait()
	defer done.Store(true)
	backwards := trap()
	slices.Reverse(backwards.Relationships)
	for range 3 {
		for _, change := range []manifests.Change{{Write: trap()}, {Delete: backwards}} {
			u = after(u, change)
			step()
		}
	}
}

func TestAnEditOfTheStoreIsStaleAtOnceUntilAPushRepairsIt(t *testing.T) {
	s, system := realSite(t), parse(t, library)
	pusher, follower, u := s.replica(t), s.replica(t), first(system, adapters.Push)
	apply(t, pusher, u)
	apply(t, follower, in(adapters.Follow, u))
	where := expect(t, pusher, reads(system, "ann"), "allow").Diagnostics
	if err := s.client.Write(t.Context(), where["store_id"], nil, []api.Tuple{{Key: api.Key{User: "user:eve", Relation: "viewer", Object: "doc:1"}}}); err != nil {
		t.Fatal(err)
	}
	expect(t, pusher, reads(system, "eve"), "policy_stale")
	expect(t, follower, reads(system, "eve"), "policy_stale")
	expectStale(t, follower, in(adapters.Follow, u))
	expectStale(t, s.replica(t), in(adapters.Follow, u))

	want := []string{"delete the tuple user:eve viewer doc:1"}
	for _, mode := range []adapters.Mode{adapters.DryRun, adapters.Push} {
		if changes := apply(t, pusher, in(mode, u)); !slices.Equal(changes, want) {
			t.Errorf("%s: got %q, want %q", mode, changes, want)
		}
	}
	apply(t, follower, in(adapters.Follow, u))
	expect(t, follower, reads(system, "eve"), "deny")
}

func TestAModelThatSomebodyAddsIsNotUsed(t *testing.T) {
	s, system := realSite(t), parse(t, library)
	u := first(system, adapters.Push)
	apply(t, s.replica(t), u)
	store := s.stores()[0].ID
	must(s.client.WriteModel(t.Context(), store, model(t, "model\n  schema 1.1\ntype user\ntype doc\n  relations\n    define can_read: [user]")))
	restarted := s.replica(t)
	if changes := apply(t, restarted, u); len(changes) != 0 {
		t.Errorf("a second push changed %q, want no changes", changes)
	}
	expect(t, restarted, reads(system, "ann"), "allow")
}

func TestTheSameRevisionOfAnotherHubIsComparedByItsContents(t *testing.T) {
	s, system := realSite(t), parse(t, library)
	u := first(system, adapters.Push)
	apply(t, s.replica(t), u)
	other := s.replica(t)
	u.Data = u.Data.Apply(manifests.Change{Delete: related("viewer", "ann")})
	expectStale(t, other, in(adapters.Follow, u))
	apply(t, other, u)
	expect(t, other, reads(system, "ann"), "deny")
}

func TestAServerThatRestartsEmptyIsFilledAgain(t *testing.T) {
	s, system, setting := newSite(t), parse(t, library), object{"changelog": false}
	s.restart(t)
	pusher, follower, u := s.replica(t, setting), s.replica(t, setting), first(system, adapters.Push)
	apply(t, pusher, u)
	apply(t, follower, in(adapters.Follow, u))
	s.restart(t)
	expect(t, follower, reads(system, "ann"), "policy_stale")
	u = after(u, manifests.Change{Write: related("viewer", "bo")})
	apply(t, pusher, u)
	apply(t, follower, in(adapters.Follow, u))
	expect(t, follower, reads(system, "ann"), "allow")
}

func TestADryRunListsWhatAPushDoesAndDoesNone(t *testing.T) {
	s, system := realSite(t), parse(t, library)
	a := s.replica(t)
	planned := apply(t, a, first(system, adapters.DryRun))
	expect(t, a, reads(system, "ann"), "policy_stale")
	if len(s.stores()) != 0 || len(planned) != 3 {
		t.Fatalf("stores %v, changes %q, want no stores and 3 changes", s.stores(), planned)
	}
	if made := apply(t, a, first(system, adapters.Push)); !slices.Equal(made, planned) {
		t.Errorf("planned %q, made %q, want the same", planned, made)
	}
}

func TestStoresLastAsLongAsTheirVersionsAndOutliveTheAdapter(t *testing.T) {
	s, old, next := realSite(t), parse(t, library), parse(t, strings.Replace(library, "user:ann", "user:bo", 1))
	a, u := s.replica(t), first(next, adapters.Push)
	count := func(want int) {
		t.Helper()
		if stores := s.stores(); len(stores) != want {
			t.Fatalf("got %v, want %d stores", stores, want)
		}
	}
	apply(t, a, first(old, adapters.Push))
	u.Keep = []string{old.Version}
	apply(t, a, u)
	expect(t, a, reads(old, "ann"), "allow")
	expect(t, a, reads(next, "ann"), "deny")
	if err := a.Close(); err != nil {
		t.Fatal(err)
	}
	count(2)
	a, u.Keep = s.replica(t), nil
	apply(t, a, u)
	count(1)
	apply(t, a, adapters.Update{Name: next.Name, Mode: adapters.Push})
	count(0)
}

func TestAnAdapterThatIsNotDeployedWorksInScratchStoresAndRemovesThem(t *testing.T) {
	s, system := realSite(t), parse(t, library)
	deployed, u := s.replica(t), first(system, adapters.Push)
	apply(t, deployed, u)
	laptop := open(t, adapters.Config{}, object{"url": s.url, "store_prefix": s.prefix})
	apply(t, laptop, in(adapters.Follow, u))
	apply(t, laptop, after(u, manifests.Change{Delete: related("viewer", "ann")}))
	scratch := expect(t, laptop, reads(system, "ann"), "deny").Diagnostics["store_id"]
	if err := laptop.Close(); err != nil || must(s.client.HasStore(t.Context(), scratch)) {
		t.Errorf("the scratch store is still there: %v", err)
	}
	expect(t, deployed, reads(system, "ann"), "allow")
}

func TestTheNextProcessOfAnInstanceRemovesTheScratchStoresOfTheLast(t *testing.T) {
	s, system := realSite(t), parse(t, library)
	config, settings := adapters.Config{Instance: s.prefix}, object{"url": s.url}
	killed, next := open(t, config, settings), open(t, config, settings)
	apply(t, killed, first(system, adapters.Push))
	apply(t, next, first(system, adapters.Follow))
	left := expect(t, killed, reads(system, "ann"), "allow").Diagnostics["store_id"]
	if err := next.Close(); err != nil || must(s.client.HasStore(t.Context(), left)) {
		t.Errorf("the scratch store is still there: %v", err)
	}
}

func TestAnAllowDoesNotStandWithoutItsConfirmation(t *testing.T) {
	s, system := realSite(t), parse(t, library)
	a := s.replica(t)
	apply(t, a, first(system, adapters.Push))
	for _, path := range []string{"/read", "/changes"} {
		s.on(path, answering(http.StatusOK, "application/json", "{}"))
		expect(t, a, reads(system, "ann"), "partial_result")

		ctx, cancel := context.WithCancel(t.Context())
		s.on(path, func(_ http.ResponseWriter, r *http.Request, _ func()) {
			cancel()
			<-r.Context().Done()
		})
		if got := outcome(a.Check(ctx, []adapters.Query{reads(system, "ann")})[0]); got != "unavailable" {
			t.Errorf("with %s hung: got %s, want unavailable", path, got)
		}
		s.heal()
		expect(t, a, reads(system, "ann"), "allow")
	}
}
