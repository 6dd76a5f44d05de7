package keycloak_test

import (
	"bytes"
	"fmt"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/core"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/internal/testenv"
	"github.com/writ/writ/manifests"
)

func withState(o core.Options, place string) core.Options {
	o.State = place
	return o
}

func invoice(id string) manifests.Data {
	return manifests.Data{Resources: []manifests.Entity{{Ref: envelope.Ref{Type: "invoice", ID: id}}}}
}

func write(t *testing.T, hub *core.Hub, change manifests.Change) {
	t.Helper()
	if _, err := hub.Write(t.Context(), "billing", change); err != nil {
		t.Fatal(err)
	}
}

func stop(t *testing.T, hub *core.Hub) {
	t.Helper()
	if err := hub.Close(); err != nil {
		t.Fatal(err)
	}
}

func rewrite(t *testing.T, o core.Options, manifest string) {
	t.Helper()
	if err := os.WriteFile(filepath.Join(o.Dir, "system.yaml"), []byte(manifest), 0o600); err != nil {
		t.Fatal(err)
	}
}

func takeOver(t *testing.T, o core.Options) {
	t.Helper()
	if _, err := core.SyncWith(t.Context(), o, core.SyncOptions{TakeOver: []string{"billing"}}); err != nil {
		t.Fatal(err)
	}
}

// invoices returns the ids of those that Keycloak holds.
func (s *server) invoices() (ids []string) {
	for _, name := range slices.Sorted(maps.Keys(s.all("resource"))) {
		if id, ok := strings.CutPrefix(name, "invoice:"); ok {
			ids = append(ids, id)
		}
	}
	return ids
}

func onlyWarns(t *testing.T, changes []string, about string) {
	t.Helper()
	if len(changes) != 1 || !strings.HasPrefix(changes[0], "warning: ") || !strings.Contains(changes[0], about) || !strings.Contains(changes[0], "--take-over billing") {
		t.Errorf("sync said %q, want one warning that offers --take-over billing", changes)
	}
}

func (realm tenant) foreignMirror(t *testing.T) {
	t.Setenv("XDG_STATE_HOME", t.TempDir())
	s, backend := realm.server(t, "foreign"), object{"source": "backend", "confirm_every": "50ms"}
	read := func(id string) envelope.Request { return request(realm.ann, "read", "invoice:"+id) }
	copied := func(manifest string) core.Options { return s.options(t, manifest, backend) }
	bare := strings.Split(invoices, "data:")[0]
	o := withState(copied(invoices), testenv.Database(t))
	synced(t, copied(invoices), false)
	hub := open(t, o, true)
	write(t, hub, manifests.Change{Write: invoice("written")})
	s.authz(http.MethodPost, "/permission/resource", object{"name": "by hand", "resources": []any{s.all("resource")["invoice:written"]["_id"]}, "policies": []string{"accountant"}}, nil)
	intact := func(t *testing.T) {
		t.Helper()
		same(t, s.invoices(), "42", "written")
		if s.all("policy")["by hand"] == nil {
			t.Fatal("the permission is gone")
		}
		expect(t, hub, read("written"), allowed)
		expect(t, hub, read("42"), allowed)
	}

	t.Run("a sync from a copy leaves what was written to the hub", func(t *testing.T) {
		for _, dryRun := range []bool{true, false} {
			onlyWarns(t, synced(t, copied(invoices), dryRun), "invoice:written")
		}
		intact(t)
	})
	t.Run("and what the hub's folder lists, though a sync made it", func(t *testing.T) {
		onlyWarns(t, synced(t, copied(bare), false), "invoice:42, invoice:written")
		intact(t)
	})
	for name, place := range map[string]string{"no state": "", "a new state": t.TempDir()} {
		t.Run("a hub with "+name+" allows nothing by what it leaves", func(t *testing.T) {
			other := open(t, withState(copied(invoices), place), true)
			expect(t, other, read("42"), allowed)
			expect(t, other, read("written"), denied)
			write(t, other, manifests.Change{Write: invoice("written")})
			write(t, other, manifests.Change{Delete: invoice("written")})
			write(t, other, manifests.Change{Delete: invoice("42")})
			expect(t, other, read("42"), denied)
			if _, err := other.Remove(t.Context(), "billing"); err != nil {
				t.Fatal(err)
			}
			stop(t, other)
			intact(t)
		})
	}
	t.Run("a resource that a copy has otherwise is not overwritten, and its checks fail there", func(t *testing.T) {
		other := copied(strings.Replace(invoices, "pay: {}", "", 1) + "    - {type: invoice, id: written}\n")
		before := s.writes.Load()
		if changes := synced(t, other, false); len(changes) != 2 || s.writes.Load() != before {
			t.Errorf("sync said %q, want two lines and no write", changes)
		}
		expect(t, open(t, other, true), read("42"), stale)
		intact(t)
	})
	t.Run("nor by a write under another name", func(t *testing.T) {
		other := open(t, s.options(t, bare, object{"source": "backend", "resource_name": "{system}/{id}"}), true)
		write(t, other, manifests.Change{Write: invoice("written")})
		intact(t)
	})
	t.Run("a replica and a restarted hub remove what the first wrote", func(t *testing.T) {
		write(t, hub, manifests.Change{Write: invoice("brief")})
		replica := open(t, withState(copied(invoices), o.State), true)
		write(t, replica, manifests.Change{Delete: invoice("brief")})
		eventually(t, "the resource has gone", func() bool { return !slices.Contains(s.invoices(), "brief") })
		intact(t)
	})
	t.Run("an imported state owns what its export had, and nothing later", func(t *testing.T) {
		write(t, hub, manifests.Change{Write: invoice("early")})
		var export bytes.Buffer
		if _, err := core.ExportState(t.Context(), o.State, &export); err != nil {
			t.Fatal(err)
		}
		write(t, hub, manifests.Change{Write: invoice("late")})
		stop(t, hub)
		moved := withState(copied(invoices), t.TempDir())
		if _, err := core.ImportState(t.Context(), moved.State, &export); err != nil {
			t.Fatal(err)
		}
		restored := open(t, moved, true)
		write(t, restored, manifests.Change{Delete: invoice("early")})
		expect(t, restored, read("late"), denied)
		stop(t, restored)
		onlyWarns(t, synced(t, moved, false), "invoice:late")
		same(t, s.invoices(), "42", "late", "written")
	})
	t.Run("taking over removes the rest", func(t *testing.T) {
		if _, err := core.SyncWith(t.Context(), copied(bare), core.SyncOptions{TakeOver: []string{"biling"}}); err == nil {
			t.Error("a system that does not exist was taken over")
		}
		takeOver(t, copied(invoices))
		same(t, s.invoices(), "42")
		same(t, synced(t, copied(bare), false), "delete resource invoice:42")
	})
	t.Run("hubs with new states follow the edits of one folder", func(t *testing.T) {
		folder := s.options(t, invoices+"    - {type: invoice, id: old}\n", object{"source": "backend", "resync": "100ms"})
		stop(t, open(t, withState(folder, t.TempDir()), true))
		rewrite(t, folder, strings.Replace(invoices, "owner: ann", "owner: bo", 1))
		expect(t, open(t, withState(folder, t.TempDir()), true), read("42"), allowed)
		eventually(t, "the old resource has gone", func() bool { return slices.Equal(s.invoices(), []string{"42"}) })
	})
}

func (realm tenant) unmarkedMirror(t *testing.T) {
	s := realm.server(t, "unmarked")
	system := parse(t, invoices+"    - {type: invoice, id: written}\n    - {type: invoice, id: deleted}\n")
	apply(t, s.adapter(t, adapters.Backend, true, nil), update(system, adapters.Push))
	for _, r := range s.all("resource") {
		if attributes, _ := r["attributes"].(object); attributes["written_by"] != nil {
			attributes["written_by"] = []string{}
			s.authz(http.MethodPut, "/resource/"+r["_id"].(string), r, nil)
		}
	}
	follower := update(system, adapters.Follow)
	follower.Writer = adapters.Writer{State: "upgraded", Heir: true}
	apply(t, s.adapter(t, adapters.Backend, true, nil), follower)

	// A sync with no state cannot tell who wrote the others, or who needs the scope that it lacks.
	changes := synced(t, s.options(t, strings.Replace(invoices, "pay: {}", "", 1), object{"source": "backend"}), false)
	onlyWarns(t, changes[1:], "invoice:deleted, invoice:written")
	if scopes := fmt.Sprint(s.all("resource")["invoice:42"]["scopes"]); !strings.Contains(scopes, "pay") {
		t.Errorf("the resource has %s, want pay among them", scopes)
	}

	u := update(system, adapters.Push)
	u.Writer, u.Data = follower.Writer, u.Data.Apply(manifests.Change{Delete: invoice("deleted")})
	a := s.adapter(t, adapters.Backend, true, nil)
	same(t, apply(t, a, u), "delete resource invoice:deleted", "update resource invoice:42: attributes", "mark resource invoice:written")
	same(t, apply(t, a, u))
}

func (realm tenant) foreignPolicies(t *testing.T) {
	s := newServer(t, realm.Realm, "foreign-compiled", testenv.AuthorizationRoles()...)
	s.configure("ENFORCING", "UNANIMOUS", false)
	strict, lax := parse(t, guarded), parse(t, strings.Replace(guarded, ", deny: [frozen]", "", 1))
	payFrozen := request(envelope.Subject{Type: "user", ID: "ann", Properties: object{"roles": []string{"accountant"}}}, "pay", "invoice:43")
	push := func(w adapters.Writer, system *manifests.System) (adapters.Adapter, []string) {
		t.Helper()
		a, u := s.adapter(t, adapters.Manifest, true, nil), adapters.Update{Name: "billing", Mode: adapters.Push}
		if system != nil {
			u = update(system, adapters.Push)
		}
		u.Writer = w
		return a, apply(t, a, u)
	}
	copies := func(want int) {
		t.Helper()
		if got := len(s.all("resource")); got != 2*want {
			t.Fatalf("Keycloak holds %d resources, want those of %d copies", got, want)
		}
	}
	one, two, none := adapters.Writer{State: "one"}, adapters.Writer{State: "two"}, adapters.Writer{}

	push(none, lax)
	first, _ := push(one, lax)
	other, changes := push(none, strict)
	onlyWarns(t, changes[1:], "writ1:billing:")
	copies(2)
	if !ask(t, first, lax, payFrozen).Allow || ask(t, other, strict, payFrozen).Allow {
		t.Error("the two states are mixed")
	}
	push(two, lax)
	copies(1)
	push(one, nil)
	copies(1)
	push(two, nil)
	copies(0)

	push(one, lax)
	for _, r := range s.all("resource") {
		r["attributes"] = object{"written_by": []string{}}
		s.authz(http.MethodPut, "/resource/"+r["_id"].(string), r, nil)
	}
	push(none, nil)
	copies(1)
	push(adapters.Writer{State: "one", Heir: true}, strict)
	copies(1)
	push(adapters.Writer{TakeOver: true}, nil)
	copies(0)
}
