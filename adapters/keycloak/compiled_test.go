package keycloak_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/oklog/ulid/v2"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/keycloak"
	"github.com/writ/writ/core"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/internal/testenv"
	"github.com/writ/writ/manifests"
)

const guarded = `
version: 1
system: billing
types:
  invoice:
    attributes: {frozen: bool}
    actions:
      pay: {allow: [accountant], deny: [frozen]}
policies:
  accountant: {rbac: {roles: [accountant]}}
  frozen: {abac: resource.frozen}
data:
  resources:
    - {type: invoice, id: "42", attributes: {frozen: false}}
    - {type: invoice, id: "43", attributes: {frozen: true}}
`

func (realm tenant) compiledPolicies(t *testing.T) {
	s := newServer(t, realm.Realm, "compiled", testenv.AuthorizationRoles()...)
	s.configure("ENFORCING", "AFFIRMATIVE", false)
	ann := envelope.Subject{Type: "user", ID: "ann", Properties: object{"roles": []string{"accountant"}}}
	pay, payFrozen := request(ann, "pay", "invoice:42"), request(ann, "pay", "invoice:43")
	o, system := s.options(t, guarded, object{"confirm_every": "50ms"}), parse(t, guarded)
	names := func() []string {
		return slices.Concat(slices.Sorted(maps.Keys(s.all("policy"))), slices.Sorted(maps.Keys(s.all("resource"))))
	}
	// policy returns the one whose name ends so, less its number.
	policy := func(name string) (path string, p object) {
		for full, p := range s.all("policy") {
			if strings.HasSuffix(strings.TrimRight(full, " 0123456789"), ":"+name) {
				return "/policy/" + p["id"].(string), p
			}
		}
		t.Fatalf("no policy is called %s", name)
		return "", nil
	}

	t.Run("without the roles, the error names them", func(t *testing.T) {
		_, err := core.Open(t.Context(), newServer(t, realm.Realm, "powerless").options(t, guarded, nil))
		if err == nil || !strings.Contains(err.Error(), "manage-authorization and view-clients") {
			t.Errorf("got %v, want an error that names the roles to grant", err)
		}
	})
	t.Run("only a push writes", func(t *testing.T) {
		if changes := synced(t, o, true); len(changes) != 1 || !strings.HasPrefix(changes[0], "create 6 policies") {
			t.Errorf("a dry run said %q, want one line that creates 6 policies", changes)
		}
		if _, err := s.adapter(t, adapters.Manifest, true, nil).Apply(t.Context(), update(system, adapters.Follow)); !errors.Is(err, adapters.PolicyStale) {
			t.Errorf("a follower got %v, want a stale policy", err)
		}
		same(t, names())
		synced(t, o, false)
		same(t, synced(t, o, false))
	})
	t.Run("an import keeps the client's settings", func(t *testing.T) {
		var got object
		s.authz(http.MethodGet, "", nil, &got)
		if got["decisionStrategy"] != "AFFIRMATIVE" || got["allowRemoteResourceManagement"] != false {
			t.Errorf("got %v, want AFFIRMATIVE, without remote management", got)
		}
	})
	t.Run("the plan is what Keycloak was given", func(t *testing.T) {
		plan, err := s.adapter(t, adapters.Manifest, false, nil).Compile(t.Context(), system)
		var given struct{ Policies []struct{ Name string } }
		if err := errors.Join(err, json.Unmarshal([]byte(plan.Text), &given)); err != nil {
			t.Fatal(err)
		}
		held := s.all("policy")
		for _, p := range given.Policies {
			delete(held, p.Name)
		}
		if len(held) > 0 {
			t.Errorf("the plan lacks %v", held)
		}
	})
	t.Run("a scratch copy decides, and goes without a trace", func(t *testing.T) {
		before := names()
		hub := open(t, s.options(t, strings.Replace(guarded, ", deny: [frozen]", "", 1), nil), false)
		if e := expect(t, hub, payFrozen, allowed); e.Diagnostics["permission"] != "invoice:43#pay" || e.Diagnostics["rpt_token_id"] == "" {
			t.Errorf("got %v, want the permission invoice:43#pay and an RPT id", e.Diagnostics)
		}
		deployed := open(t, o, true)
		expect(t, deployed, payFrozen, denied)
		expect(t, deployed, request(ann, "pay", "invoice:unknown"), denied)
		expect(t, hub, payFrozen, allowed)
		if err := hub.Close(); err != nil {
			t.Fatal(err)
		}
		same(t, names(), before...)
	})
	t.Run("the next process of an instance removes the scratch copy of the last", func(t *testing.T) {
		before := names()
		config := adapters.Config{Settings: marshal(t, s.settings(nil)), Instance: ulid.Make().String()}
		var last adapters.Adapter
		for range 2 {
			var err error
			if last, err = keycloak.Open(t.Context(), config); err != nil {
				t.Fatal(err)
			}
			apply(t, last, update(system, adapters.Follow))
		}
		if err := last.Close(); err != nil {
			t.Fatal(err)
		}
		same(t, names(), before...)
	})
	t.Run("a scratch copy that was abandoned is swept up", func(t *testing.T) {
		prefix := "writ1-scratch.1000.abc:billing:0123456789abcdef:"
		s.authz(http.MethodPost, "/resource", object{"name": prefix + "x"}, nil)
		same(t, synced(t, o, false), fmt.Sprintf("delete the policies under %q", prefix))
	})

	// This replica would not read Keycloak's state again in time to notice anything.
	slow := s.adapter(t, adapters.Manifest, true, object{"confirm_every": "30m", "max_unconfirmed": "1h"})
	quick := s.adapter(t, adapters.Manifest, true, object{"confirm_every": "20ms"})
	apply(t, slow, update(system, adapters.Follow))
	apply(t, quick, update(system, adapters.Follow))
	change := func(name string, edit func(object)) func() {
		return func() {
			path, p := policy(name)
			edit(p)
			s.authz(http.MethodPut, path, p, nil)
		}
	}
	resource := func() (found object) {
		for name, r := range s.all("resource") {
			if strings.HasSuffix(name, "allowed") {
				found = r
			}
		}
		return found
	}
	for name, edit := range map[string]func(){
		"a pattern that is widened": change("frozen", func(p object) { p["config"].(object)["pattern"] = ".*" }),
		"logic that is turned":      change("frozen", func(p object) { p["logic"] = "NEGATIVE" }),
		"a strategy that is eased":  change("invoice#pay allowed", func(p object) { p["decisionStrategy"] = "AFFIRMATIVE" }),
		"a policy that is deleted": func() {
			path, _ := policy("frozen")
			s.authz(http.MethodDelete, path, nil, nil)
		},
		"a permission that is added": func() {
			_, p := policy("accountant")
			s.authz(http.MethodPost, "/permission/resource", object{"name": "extra", "resources": []any{resource()["_id"]}, "policies": []any{p["id"]}}, nil)
		},
		"a resource that is deleted": func() { s.authz(http.MethodDelete, "/resource/"+resource()["_id"].(string), nil, nil) },
	} {
		t.Run(name+" never allows, is stale, and is repaired", func(t *testing.T) {
			edit()
			if answer := ask(t, slow, system, payFrozen); answer.Allow {
				t.Errorf("got %+v, want no allow", answer)
			}
			eventually(t, "the edit is noticed", func() bool { return ask(t, quick, system, pay).Failure == adapters.PolicyStale })
			if changes := synced(t, o, false); len(changes) != 1 || !strings.HasPrefix(changes[0], "restore") {
				t.Errorf("sync said %q, want one line that restores the policies", changes)
			}
			eventually(t, "the repair is noticed", func() bool { return ask(t, quick, system, pay).Allow })
		})
	}
	t.Run("enforcement that is switched off never allows", func(t *testing.T) {
		s.configure("DISABLED", "UNANIMOUS", true)
		if answer := ask(t, slow, system, payFrozen); answer.Failure != adapters.PolicyStale {
			t.Errorf("got %+v, want a stale policy", answer)
		}
		s.configure("PERMISSIVE", "UNANIMOUS", true)
		expect(t, open(t, o, false), pay, stale)
		s.configure("ENFORCING", "UNANIMOUS", true)
	})
	t.Run("a check takes one request, and a change of data none", func(t *testing.T) {
		before, u := s.requests.Load(), update(system, adapters.Follow)
		u.Since, u.Revision, u.Change = 1, 2, &manifests.Change{}
		apply(t, slow, u)
		if answer := ask(t, slow, system, pay); !answer.Allow || answer.Revision != 2 || s.requests.Load()-before > 2 {
			t.Errorf("got %+v, after %d requests, want an allow at revision 2 after 2 at most", answer, s.requests.Load()-before)
		}
	})
	t.Run("a token that Keycloak has disowned is replaced", func(t *testing.T) {
		s.inject(t, func(w http.ResponseWriter, r *http.Request, _ url.Values, forward http.Handler) {
			s.fault.Store(nil)
			r.Header.Set("Authorization", r.Header.Get("Authorization")+"AAAA")
			forward.ServeHTTP(w, r)
		})
		if answer := ask(t, slow, system, pay); !answer.Allow {
			t.Errorf("got %+v, want an allow", answer)
		}
	})
	t.Run("a new version stands beside the old, which then goes", func(t *testing.T) {
		next, before := parse(t, strings.Replace(guarded, "abac: resource.frozen", `abac: "!resource.frozen"`, 1)), names()
		s.inject(t, func(w http.ResponseWriter, r *http.Request, form url.Values, forward http.Handler) {
			if strings.HasSuffix(r.URL.Path, "/import") {
				answering(http.StatusOK, "<html>")(w, r, form, forward)
			} else {
				forward.ServeHTTP(w, r)
			}
		})
		if _, err := slow.Apply(t.Context(), update(next, adapters.Push, system.Version)); !errors.Is(err, adapters.PartialResult) || ask(t, slow, next, payFrozen).Allow {
			t.Fatalf("a version that Keycloak did not take got %v, want a partial result and no allow", err)
		}
		s.fault.Store(nil)
		apply(t, slow, update(next, adapters.Push, system.Version))
		if !ask(t, slow, system, pay).Allow || !ask(t, slow, next, payFrozen).Allow || ask(t, slow, next, pay).Allow {
			t.Error("the two versions are mixed")
		}
		apply(t, slow, update(next, adapters.Push))
		eventually(t, "only the new version is left", func() bool {
			after := names()
			return len(after) == len(before) && !slices.Contains(after, before[0])
		})
		apply(t, slow, adapters.Update{Name: system.Name, Mode: adapters.Push})
		same(t, names())
	})
	t.Run("a change of data does not wait for an old copy to go, which never harms a newer one", func(t *testing.T) {
		next := parse(t, strings.Replace(guarded, "abac: resource.frozen", `abac: "!resource.frozen"`, 1))
		apply(t, slow, update(system, adapters.Push))
		one := len(names())
		apply(t, slow, update(next, adapters.Push, system.Version))

		// The deletion is held once the resources have gone, as it is about to list the policies.
		var caught, resumed atomic.Bool
		held, release, lastList := make(chan struct{}), make(chan struct{}), make(chan struct{}, 1)
		s.inject(t, func(w http.ResponseWriter, r *http.Request, _ url.Values, forward http.Handler) {
			if query := r.URL.Query(); query.Get("type") == "regex" && caught.CompareAndSwap(false, true) {
				close(held)
				<-release
			} else if query.Has("name") && query.Get("type") == "" && resumed.CompareAndSwap(true, false) {
				lastList <- struct{}{}
			}
			forward.ServeHTTP(w, r)
		})
		drop := update(next, adapters.Push)
		drop.Since, drop.Revision, drop.Change = 1, 2, &manifests.Change{}
		apply(t, slow, drop)
		<-held
		if answer := ask(t, slow, next, payFrozen); !answer.Allow || answer.Revision != 2 {
			t.Errorf("during the deletion, got %+v, want an allow at revision 2", answer)
		}

		// Another replica goes back to the old version.
		apply(t, quick, update(system, adapters.Push, next.Version))
		resumed.Store(true)
		close(release)
		<-lastList
		if got := names(); len(got) != 2*one || !ask(t, quick, system, pay).Allow || ask(t, quick, system, payFrozen).Allow {
			t.Errorf("after the deletion, Keycloak holds %q, want both versions, in working order", got)
		}

		drop = update(system, adapters.Push)
		drop.Since, drop.Revision, drop.Change = 1, 2, &manifests.Change{}
		apply(t, quick, drop)
		eventually(t, "the unused copy has gone", func() bool { return len(names()) == one })
	})
}
