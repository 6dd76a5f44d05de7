package keycloak_test

import (
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"testing"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
)

func (realm tenant) mirror(t *testing.T) {
	s := realm.server(t, "mirrored")
	backend := object{"source": "backend", "confirm_every": "50ms"}
	o, read := s.options(t, invoices, backend), request(realm.ann, "read", "invoice:42")
	scopes := []object{{"name": "read"}, {"name": "pay"}, {"name": "export"}}
	s.authz(http.MethodPost, "/resource", object{"name": "invoice:by-hand", "type": "invoice", "scopes": scopes}, nil)
	s.authz(http.MethodPost, "/resource", object{"name": "invoice:untyped", "scopes": scopes}, nil)
	edit := func(name string, change object) {
		r := s.all("resource")[name]
		for key, value := range change {
			r[key] = value
		}
		s.authz(http.MethodPut, "/resource/"+r["_id"].(string), r, nil)
	}

	t.Run("only a push writes", func(t *testing.T) {
		expect(t, open(t, o, false), read, stale)
		same(t, synced(t, o, true), "create resource writ-canary", "create resource invoice:42")
		system := parse(t, invoices)
		apply(t, s.adapter(t, adapters.Backend, false, nil), update(system, adapters.Push))
		if _, err := s.adapter(t, adapters.Backend, true, nil).Apply(t.Context(), update(system, adapters.Follow)); !errors.Is(err, adapters.PolicyStale) {
			t.Errorf("a follower got %v, want a stale policy", err)
		}
		if n := s.writes.Load(); n > 0 {
			t.Errorf("%d writes, want none", n)
		}
	})
	t.Run("a resource becomes a registration, once", func(t *testing.T) {
		same(t, synced(t, o, false), "create resource writ-canary", "create resource invoice:42")
		r := s.all("resource")["invoice:42"]
		got := fmt.Sprintln(r["type"], r["uris"], len(r["scopes"].([]any)), r["attributes"])
		if want := "invoice [/invoices/42] 3 map[labels:[a b] owner:[ann] parent:[folder:q3] system:[billing] trust_zone:[eu] type:[invoice] written_by:[v1..0.]]\n"; got != want {
			t.Errorf("got %s, want %s", got, want)
		}
		same(t, synced(t, o, false))
		apply(t, s.adapter(t, adapters.Backend, true, nil), update(parse(t, invoices), adapters.Follow))
		expect(t, open(t, o, false), read, allowed)
	})
	id := s.all("resource")["invoice:42"]["_id"]
	s.authz(http.MethodPost, "/permission/scope", object{"name": "by hand", "resources": []any{id}, "scopes": []string{"read"}, "policies": []string{"accountant"}}, nil)
	for _, drift := range []struct {
		field  string
		change object
	}{
		{"name", object{"name": "renamed"}},
		{"type", object{"type": "other"}},
		{"scopes", object{"scopes": scopes[:2]}},
		{"URI", object{"uris": []string{"/*"}}},
		{"attributes", object{"attributes": object{"trust_zone": []string{"us"}, "extra": []string{"x"}}}},
		{"user-managed access", object{"ownerManagedAccess": true}},
	} {
		t.Run("drift in the "+drift.field+" is stale, and is repaired in place", func(t *testing.T) {
			edit("invoice:42", drift.change)
			expect(t, open(t, o, false), read, stale)
			same(t, synced(t, o, false), "update resource invoice:42: "+drift.field)
			expect(t, open(t, o, false), read, allowed)
			if s.all("policy")["by hand"] == nil || s.all("resource")["invoice:42"]["_id"] != id {
				t.Error("the resource was replaced")
			}
		})
	}
	t.Run("a hub that serves notices drift, and repairs it", func(t *testing.T) {
		hub := open(t, s.options(t, invoices, object{"source": "backend", "confirm_every": "50ms", "resync": "1h"}), true)
		expect(t, hub, read, allowed)
		edit("invoice:42", object{"type": "other"})
		becomes(t, hub, read, stale)
		becomes(t, hub, read, allowed)
	})
	t.Run("a check sees the write before it", func(t *testing.T) {
		hub, ref := open(t, o, true), manifests.Data{Resources: []manifests.Entity{{Ref: envelope.Ref{Type: "invoice", ID: "42#new"}}}}
		for _, step := range []struct {
			change manifests.Change
			reason string
		}{{manifests.Change{}, denied}, {manifests.Change{Write: ref}, allowed}, {manifests.Change{Delete: ref}, denied}} {
			if _, err := hub.Write(t.Context(), "billing", step.change); err != nil {
				t.Fatal(err)
			}
			expect(t, hub, request(realm.ann, "read", "invoice:42#new"), step.reason)
			if all := s.all("resource"); (all["invoice:42#new"] != nil) != (step.reason == allowed) || all["invoice:42"] == nil {
				t.Errorf("after %+v Keycloak holds %v, want invoice:42, and the new one only while it is written", step.change, all)
			}
		}
	})
	t.Run("a replica follows a change once another has pushed it", func(t *testing.T) {
		system, leader, follower := parse(t, invoices), s.adapter(t, adapters.Backend, true, nil), s.adapter(t, adapters.Backend, true, nil)
		apply(t, leader, update(system, adapters.Push))
		apply(t, follower, update(system, adapters.Follow))
		u := update(system, adapters.Follow)
		u.Since, u.Revision, u.Change = 1, 2, &manifests.Change{Write: manifests.Data{Resources: []manifests.Entity{{Ref: envelope.Ref{Type: "invoice", ID: "42"}}}}}
		u.Data = u.Data.Apply(*u.Change)
		s.inject(t, forbidFullReads(t))
		if _, err := follower.Apply(t.Context(), u); !errors.Is(err, adapters.PolicyStale) {
			t.Errorf("before the push it got %v, want a stale policy", err)
		}
		push := u
		push.Mode = adapters.Push
		same(t, apply(t, leader, push), "update resource invoice:42: URI, attributes")
		apply(t, follower, u)
		s.fault.Store(nil)
		if answer := ask(t, follower, system, read); !answer.Allow || answer.Revision != 2 {
			t.Errorf("after the push it got %+v, want an allow at revision 2", answer)
		}
		synced(t, o, false)
	})
	t.Run("a version that may not go live deletes nothing", func(t *testing.T) {
		a, live, staged := s.adapter(t, adapters.Backend, true, nil), parse(t, invoices), parse(t, strings.Split(invoices, "data:")[0])
		apply(t, a, update(live, adapters.Push))
		same(t, apply(t, a, update(staged, adapters.Push, live.Version)))
		if answer := ask(t, a, staged, read); answer.Allow || answer.Failure != "" {
			t.Errorf("the new version got %+v, want a plain deny", answer)
		}
		same(t, apply(t, s.adapter(t, adapters.Backend, true, nil), update(staged, adapters.Push, live.Version))) // it never held the live one
		same(t, apply(t, a, update(staged, adapters.DryRun)), "delete resource invoice:42")
		same(t, apply(t, a, adapters.Update{Name: "billing", Mode: adapters.Push}))
	})

	long, longer := strings.Repeat("é", 300), strings.Repeat("é", 301)
	odd := []string{"a", "A", "a#read", "a,b", "a b ", "a%3Ab", "*", "../x", "😀", "nul\x00", long, longer}
	more := invoices + `    - {type: invoice, id: by-hand, labels: [x]}
    - {type: invoice, id: untyped}
    - {type: invoice, id: spaced, path: " /A/b ", labels: [" a ", A, a]}
    - {type: invoice, id: braces, path: "/a/{"}
    - {type: invoice, id: wordy, owner: ` + long + "}\n"
	for _, id := range odd {
		more += fmt.Sprintf("    - {type: invoice, id: %q}\n", id)
	}
	t.Run("any id is mirrored, and what cannot be holds up nothing else", func(t *testing.T) {
		o := s.options(t, more, backend)
		synced(t, o, false)
		if again := synced(t, o, false); len(again) != 3 || slices.ContainsFunc(again, func(line string) bool { return !strings.HasPrefix(line, "warning: ") }) {
			t.Errorf("a second sync said %q, want three warnings", again)
		}
		hub := open(t, o, false)
		for _, id := range append(odd, "by-hand", "braces", "spaced") {
			expect(t, hub, request(realm.ann, "read", "invoice:"+id), allowed)
			expect(t, hub, request(realm.ann, "pay", "invoice:"+id), denied)
		}
		expect(t, hub, request(realm.ann, "read", "invoice:"+long+"x"), denied)
		expect(t, hub, request(realm.ann, "read", "invoice:untyped"), stale)
		expect(t, hub, request(realm.ann, "read", "invoice:wordy"), incomplete)
	})
	t.Run("another system neither takes nor deletes a resource", func(t *testing.T) {
		o := s.options(t, strings.Replace(invoices, "billing", "other", 1), backend)
		if changes := synced(t, o, false); len(changes) != 1 || !strings.Contains(changes[0], "resource_name") {
			t.Errorf("sync said %q, want one line about resource_name", changes)
		}
		expect(t, open(t, o, false), read, stale)
	})
	t.Run("only what Writ made is deleted", func(t *testing.T) {
		expect(t, open(t, o, false), request(realm.ann, "read", "invoice:a"), stale)
		if changes := synced(t, o, false); len(changes) != len(odd)+2 {
			t.Errorf("sync said %q, want a line for each odd resource, and two more", changes)
		}
		all := s.all("resource")
		if len(all) != 4 || len(all["invoice:by-hand"]["attributes"].(object)) > 0 || all["invoice:untyped"]["type"] != nil {
			t.Errorf("Keycloak holds %v, want four resources, with those that are not Writ's unchanged", all)
		}
	})
}

// Keycloak takes a scope that a resource loses out of the resource's permissions too, and for good.
func (realm tenant) abandonedVersion(t *testing.T) {
	s := realm.server(t, "staging")
	a := s.adapter(t, adapters.Backend, true, nil)
	live, staged := parse(t, invoices), parse(t, strings.Replace(invoices, "export:", "print:", 1))
	apply(t, a, update(live, adapters.Push))
	s.authz(http.MethodPost, "/permission/scope", object{
		"name": "only accountants export this one", "resources": []any{s.all("resource")["invoice:42"]["_id"]}, "scopes": []string{"export", "read"}, "policies": []string{"accountant"},
	}, nil)
	s.authz(http.MethodPut, "/permission/scope/"+s.all("policy")["export"]["id"].(string), object{"name": "export", "scopes": []string{"export"}, "policies": []string{"the invoice"}}, nil)
	onlyAnnExports := func(when string) {
		t.Helper()
		for _, user := range []envelope.Subject{realm.ann, realm.bob} {
			if answer := ask(t, a, live, request(user, "export", "invoice:42")); answer.Failure != "" || answer.Allow != (user.ID == realm.ann.ID) {
				t.Errorf("%s, got %+v, want an allow for ann and a deny for bob", when, answer)
			}
		}
	}
	onlyAnnExports("before")
	apply(t, a, update(staged, adapters.Push, live.Version))
	onlyAnnExports("beside the new version")
	same(t, apply(t, a, update(live, adapters.Push)), "update resource invoice:42: scopes")
	onlyAnnExports("afterwards")

	apply(t, a, update(staged, adapters.Push, live.Version))
	same(t, apply(t, a, update(staged, adapters.Push)), "update resource invoice:42: scopes")
	if scopes := fmt.Sprint(s.all("resource")["invoice:42"]["scopes"]); strings.Contains(scopes, "export") {
		t.Errorf("once the old version is gone, the resource has %s, want no export", scopes)
	}
}

// untouched has a client with only its default role, and one that was never synced.
func (realm tenant) untouched(t *testing.T) {
	s := realm.server(t, "untouched")
	s.authz(http.MethodPost, "/resource", object{"name": "invoice:42", "scopes": []object{{"name": "read"}}}, nil)
	o := s.options(t, invoices, object{"source": "backend", "mirror": false, "confirm_every": "50ms"})
	hub, read := open(t, o, false), request(realm.ann, "read", "invoice:42")
	expect(t, hub, read, allowed)
	expect(t, hub, request(realm.bob, "read", "invoice:42"), denied)
	s.configure("PERMISSIVE", "UNANIMOUS", true)
	becomes(t, hub, read, stale)
	if err := hub.Close(); err != nil {
		t.Fatal(err)
	}
	if all := s.all("resource"); len(all) != 1 {
		t.Errorf("Keycloak holds %v, want one resource", all)
	}
}

func (realm tenant) largeMirror(t *testing.T) {
	const n = 110
	s, manifest := realm.server(t, "large"), invoices
	var byHand []object
	for i := range n {
		manifest += fmt.Sprintf("    - {type: invoice, id: m%d}\n", i)
		byHand = append(byHand, object{"name": fmt.Sprint("invoice:h", i), "type": "invoice", "scopes": []object{{"name": "read"}}})
	}
	s.authz(http.MethodPost, "/import", object{"policyEnforcementMode": "ENFORCING", "allowRemoteResourceManagement": true, "resources": byHand}, nil)
	o := s.options(t, manifest, object{"source": "backend"})
	if changes := synced(t, o, false); len(changes) != n+2 {
		t.Fatalf("sync said %q, want a line for each resource, and two more", changes)
	}
	if requests := s.requests.Load(); requests > 2*n+30 {
		t.Errorf("writing and reading back %d resources took %d requests, want about two for each", n, requests)
	}
	same(t, synced(t, o, false))

	t.Run("one check reads one resource", func(t *testing.T) {
		s.inject(t, forbidFullReads(t))
		expect(t, open(t, o, false), request(realm.ann, "read", "invoice:m99"), allowed)
	})
	a, system := s.adapter(t, adapters.Backend, false, nil), parse(t, manifest)
	apply(t, a, update(system, adapters.Follow))
	listing := adapters.Listing{Version: system.Version, Scope: manifests.ScopeResource, Type: "invoice"}
	t.Run("a list is whole", func(t *testing.T) {
		if ids, err := a.List(t.Context(), listing); err != nil || len(ids) != n {
			t.Errorf("got %d ids, %v, want every id", len(ids), err)
		}
	})
	t.Run("or an error, if it shifts between pages", func(t *testing.T) {
		s.inject(t, func(w http.ResponseWriter, r *http.Request, _ url.Values, forward http.Handler) {
			r.URL.RawQuery = strings.Replace(r.URL.RawQuery, "first=95", "first=120", 1)
			forward.ServeHTTP(w, r)
		})
		if _, err := a.List(t.Context(), listing); !errors.Is(err, adapters.PartialResult) {
			t.Errorf("got %v, want a partial result", err)
		}
	})
}

func forbidFullReads(t *testing.T) fault {
	return func(w http.ResponseWriter, r *http.Request, _ url.Values, forward http.Handler) {
		if query := r.URL.Query(); query.Has("first") && !query.Has("name") && !query.Has("_id") {
			t.Errorf("it read the whole mirror: %s", r.URL)
		}
		forward.ServeHTTP(w, r)
	}
}

func (realm tenant) returningAction(t *testing.T) {
	s := realm.server(t, "returning", "view-authorization")
	with, without := parse(t, invoices), parse(t, strings.NewReplacer("export:", "print:", "pay: {}", "").Replace(invoices))
	// Each push is by a new process, as with writ sync.
	push := func(system *manifests.System) (adapters.Adapter, []string) {
		t.Helper()
		a := s.adapter(t, adapters.Backend, true, nil)
		return a, apply(t, a, update(system, adapters.Push))
	}
	scopes := func(want ...string) {
		t.Helper()
		var got []string
		for _, scope := range s.all("resource")["invoice:42"]["scopes"].([]any) {
			got = append(got, scope.(object)["name"].(string))
		}
		slices.Sort(got)
		if !slices.Equal(got, want) {
			t.Errorf("the resource has the scopes %v, want %v", got, want)
		}
	}
	push(with)
	s.authz(http.MethodPost, "/permission/scope", object{
		"name": "only accountants", "resources": []any{s.all("resource")["invoice:42"]["_id"]}, "scopes": []string{"export", "read"}, "policies": []string{"accountant"},
	}, nil)
	s.authz(http.MethodPut, "/permission/scope/"+s.all("policy")["export"]["id"].(string), object{"name": "export", "scopes": []string{"export"}, "policies": []string{"the invoice"}}, nil)

	push(without)
	scopes("export", "print", "read")
	a, changes := push(without)
	same(t, changes)
	if answer := ask(t, a, without, request(realm.ann, "read", "invoice:42")); !answer.Allow {
		t.Errorf("beside the retired scope, got %+v, want an allow", answer)
	}
	apply(t, s.adapter(t, adapters.Backend, true, nil), update(without, adapters.Follow))

	a, _ = push(with)
	for _, user := range []envelope.Subject{realm.ann, realm.bob} {
		if answer := ask(t, a, with, request(user, "export", "invoice:42")); answer.Failure != "" || answer.Allow != (user.ID == realm.ann.ID) {
			t.Errorf("once the action is back, got %+v, want an allow for ann and a deny for bob", answer)
		}
	}

	push(without)
	s.authz(http.MethodDelete, "/permission/scope/"+s.all("policy")["only accountants"]["id"].(string), nil, nil)
	push(without)
	scopes("print", "read")
}
