package keycloak_test

import (
	"encoding/base64"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/core"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/internal/testenv"
)

const invoices = `
version: 1
system: billing
types:
  invoice:
    actions:
      read: {}
      pay: {}
      export: {caring: {capabilities: [Export]}}
data:
  resources:
    - {type: invoice, id: "42", path: /invoices/42, labels: [b, a], trust_zone: eu, owner: ann, parent: "folder:q3"}
`

// A tenant is a realm with an accountant, ann, and another user, bob.
type tenant struct {
	*testenv.Realm
	ann, bob envelope.Subject
}

// TestKeycloak shares one realm, which is costly to make, among clients.
func TestKeycloak(t *testing.T) {
	realm := tenant{Realm: testenv.NewRealm(t)}
	app := realm.Client("app")
	user := func(u testenv.User) envelope.Subject {
		return envelope.Subject{Type: "user", ID: realm.User(u), Token: realm.SignIn(app, u.Name).Access}
	}
	realm.ann, realm.bob = user(testenv.User{Name: "ann", Roles: []string{"accountant"}}), user(testenv.User{Name: "bob"})
	t.Run("own policies", realm.ownPolicies)
	t.Run("failures", realm.failures)
	t.Run("mirror", realm.mirror)
	t.Run("large mirror", realm.largeMirror)
	t.Run("existing resources", realm.existingResources)
	t.Run("a version that never goes live", realm.abandonedVersion)
	t.Run("an action that leaves and returns", realm.returningAction)
	t.Run("an untouched realm", realm.untouched)
	t.Run("another state's mirror", realm.foreignMirror)
	t.Run("the first release's mirror", realm.unmarkedMirror)
	t.Run("another state's compiled policies", realm.foreignPolicies)
	t.Run("a proxy's answers", realm.proxyAnswers)
	t.Run("compiled policies", realm.compiledPolicies)
	t.Run("compiled policies agree with native", realm.agreement)
}

// server makes a client on which accountants read, anybody pays from the web, and
// anybody exports if CARING calls it that. These scope permissions name no resource.
func (realm tenant) server(t *testing.T, id string, roles ...string) *server {
	s := newServer(t, realm.Realm, id, roles...)
	regex := func(name, claim, pattern string) object {
		return object{"name": name, "type": "regex", "config": object{"targetClaim": claim, "pattern": pattern, "targetContextAttributes": "true"}}
	}
	permit := func(scope, policies string) object {
		return object{"name": scope, "type": "scope", "config": object{"scopes": `["` + scope + `"]`, "applyPolicies": policies}}
	}
	s.authz(http.MethodPost, "/import", object{
		"policyEnforcementMode": "ENFORCING", "allowRemoteResourceManagement": true,
		"scopes": []object{{"name": "read"}, {"name": "pay"}, {"name": "export"}},
		"policies": []object{
			{"name": "accountant", "type": "role", "config": object{"roles": `[{"id": "accountant"}]`}},
			regex("web", "channel", "web"), regex("safe", "risk.device", "[0-3]"),
			regex("an export", "caring.capabilities[0]", "Export"), regex("the invoice", "writ.resource.id", "42"),
			permit("read", `["accountant"]`), permit("pay", `["web", "safe"]`), permit("export", `["an export", "the invoice"]`),
		},
	}, nil)
	return s
}

func (realm tenant) ownPolicies(t *testing.T) {
	s := realm.server(t, "own")
	// Keycloak decodes the secret as if it came from a form.
	s.client.Secret = "a+b%20:c and more"
	realm.Admin(http.MethodPut, "clients/"+s.client.UUID, object{"secret": s.client.Secret, "authorizationServicesEnabled": true}, nil)
	o := s.options(t, invoices, object{"source": "backend", "confirm_every": "10m", "max_unconfirmed": "1h", "resync": "1h"})
	hub, read := open(t, o, true), request(realm.ann, "read", "invoice:42")

	t.Run("a grant names the permission and the RPT", func(t *testing.T) {
		e := expect(t, hub, read, allowed)
		if e.Provenance.Evaluator != "keycloak-authz" || e.Provenance.Mode != "delegated" || e.Diagnostics["permission"] != "invoice:42#read" || e.Diagnostics["rpt_token_id"] == "" {
			t.Errorf("got %+v, want a delegated decision of keycloak-authz, with the permission and an RPT id", e)
		}
	})
	t.Run("a denial has no RPT", func(t *testing.T) {
		e := expect(t, hub, request(realm.bob, "read", "invoice:42"), denied)
		if e.Diagnostics["permission"] != "invoice:42#read" || e.Diagnostics["rpt_token_id"] != "" {
			t.Errorf("got %+v, want the permission and no RPT id", e)
		}
	})
	t.Run("policies read the context, CARING and the resource", func(t *testing.T) {
		pay := request(realm.bob, "pay", "invoice:42")
		expect(t, hub, pay, denied)
		pay.Context = object{"channel": "web", "risk": object{"device": 3}, "count": 7, "none": []any{}}
		expect(t, hub, pay, allowed)
		pay.Context["risk"] = object{"device": 4}
		expect(t, hub, pay, denied)
		expect(t, hub, request(realm.bob, "export", "invoice:42"), allowed)
	})
	t.Run("a caller sets none of Keycloak's or Writ's claims", func(t *testing.T) {
		var pushed atomic.Value
		s.inject(t, onUserAsk(rewritten(func(form url.Values) { pushed.Store(form.Get("claim_token")) })))
		r := read
		r.Context = object{"kc.time.date_time": "forged", "kc": "forged", "caring": "forged", "writ.system": "forged", "kcal": "kept"}
		e := expect(t, hub, r, allowed)
		claims, _ := base64.RawURLEncoding.DecodeString(pushed.Load().(string))
		if strings.Contains(string(claims), "forged") || !strings.Contains(string(claims), "kept") || e.Diagnostics["dropped_claims"] != "caring, kc, kc.time.date_time, writ.system" {
			t.Errorf("pushed %s, with %v, want kcal kept and the forged claims dropped", claims, e.Diagnostics)
		}
	})
	t.Run("claims that are too large are not cut", func(t *testing.T) {
		r := read
		r.Context = object{"note": strings.Repeat("?", 14_000)}
		expect(t, hub, r, allowed)
		r.Context = object{"note": strings.Repeat("?", 15_000)}
		expect(t, hub, r, incomplete)
	})
	t.Run("only the subject's own live access token is judged", func(t *testing.T) {
		account := realm.Grant(s.client, url.Values{"grant_type": {"client_credentials"}}).Access
		var own struct{ ID string }
		realm.Admin(http.MethodGet, "clients/"+s.client.UUID+"/service-account-user", nil, &own)
		realm.Admin(http.MethodPost, "users/"+own.ID+"/role-mappings/realm", []object{{"id": realm.Role("accountant"), "name": "accountant"}}, nil)
		ended := realm.SignIn(s.client, "ann")
		realm.Admin(http.MethodDelete, "sessions/"+ended.Session, nil, nil)
		for name, subject := range map[string]envelope.Subject{
			"no token":        {ID: realm.ann.ID},
			"a blank":         {ID: realm.ann.ID, Token: " "},
			"another's token": {ID: realm.bob.ID, Token: realm.ann.Token},
			"a bad signature": {ID: realm.ann.ID, Token: realm.ann.Token[:len(realm.ann.Token)-6] + "AAAAAA"},
			"an ID token":     {ID: realm.ann.ID, Token: realm.SignIn(s.client, "ann").ID},
			"signed out":      {ID: realm.ann.ID, Token: ended.Access},
			"the hub itself":  {ID: own.ID, Token: account},
		} {
			t.Run(name, func(t *testing.T) {
				subject.Type = "user"
				if e := expect(t, hub, request(subject, "read", "invoice:42"), incomplete); e.Diagnostics["permission"] != "invoice:42#read" {
					t.Errorf("got %v, want the permission invoice:42#read", e.Diagnostics)
				}
			})
		}
		t.Run("even if the token is lost on the way", func(t *testing.T) {
			s.inject(t, onUserAsk(rewritten(func(form url.Values) { form.Del("subject_token") })))
			expect(t, hub, request(realm.bob, "read", "invoice:42"), partial)
		})
	})
	t.Run("an id is never read as a permission", func(t *testing.T) {
		for _, id := range []string{"42#read", "42#", "42,43", "4", "*", "42 ", "%"} {
			expect(t, hub, request(realm.ann, "read", "invoice:"+id), denied)
		}
	})
	t.Run("a check takes one request", func(t *testing.T) {
		expect(t, hub, read, allowed)
		before := s.requests.Load()
		for i, e := range hub.CheckBatch(t.Context(), slices.Repeat([]envelope.Request{read, request(realm.bob, "read", "invoice:42")}, 20)) {
			if testenv.Valid(t, e).Failed || e.Allowed() != (i%2 == 0) {
				t.Errorf("answer %d: %s %s, want allow and deny in turn", i, e.Reason, e.Message)
			}
		}
		if n := s.requests.Load() - before; n != 40 {
			t.Errorf("40 checks took %d requests, want 40", n)
		}
	})
	t.Run("subjects cannot be searched", func(t *testing.T) {
		a, system := s.adapter(t, adapters.Backend, false, nil), parse(t, invoices)
		apply(t, a, update(system, adapters.Follow))
		if _, err := a.List(t.Context(), adapters.Listing{Version: system.Version, Scope: "subject", Type: "user"}); adapters.Failed(err).Failure != adapters.RequestIncomplete {
			t.Errorf("got %v, want an incomplete request", err)
		}
	})
}

func (realm tenant) failures(t *testing.T) {
	s := realm.server(t, "failing")
	o := s.options(t, invoices, object{"source": "backend", "confirm_every": "50ms", "max_unconfirmed": "500ms"})
	synced(t, o, false)
	hub, read := open(t, o, false), request(realm.ann, "read", "invoice:42")
	read.Context = object{"channel": "web", "risk": object{"device": 0}} // so that she may also pay
	patient := open(t, s.options(t, invoices, object{"source": "backend"}), false)
	cut := func(w http.ResponseWriter, r *http.Request, _ url.Values, forward http.Handler) {
		whole := httptest.NewRecorder()
		forward.ServeHTTP(whole, r)
		w.Header().Set("Content-Length", fmt.Sprint(whole.Body.Len()))
		w.WriteHeader(whole.Code)
		_, _ = w.Write(whole.Body.Bytes()[:whole.Body.Len()/2])
	}
	for name, c := range map[string]struct {
		fault  fault
		reason string
	}{
		"a 503":                 {answering(http.StatusServiceUnavailable, "down"), unavailable},
		"a dropped connection":  {func(http.ResponseWriter, *http.Request, url.Values, http.Handler) { panic(http.ErrAbortHandler) }, unavailable},
		"an error with a token": {answering(http.StatusInternalServerError, `{"error": "x", "error_description": "`+realm.ann.Token+`"}`), unavailable},
		"half an answer":        {cut, partial},
		"a page of HTML":        {answering(http.StatusOK, "<html>"), partial},
		"a bare decision":       {answering(http.StatusOK, `{"result": true}`), partial},
		"somebody else's 403":   {answering(http.StatusForbidden, "<html>"), partial},
		"another scope granted": {rewritten(func(f url.Values) { f.Set("permission", strings.Replace(f.Get("permission"), "#read", "#pay", 1)) }), partial},
		"a redirect": {func(w http.ResponseWriter, r *http.Request, _ url.Values, _ http.Handler) {
			http.Redirect(w, r, realm.URL+r.URL.Path, http.StatusTemporaryRedirect)
		}, unavailable},
	} {
		t.Run(name+" gives "+c.reason, func(t *testing.T) {
			s.inject(t, onUserAsk(c.fault))
			expect(t, patient, read, c.reason)
		})
	}
	t.Run("a Keycloak that is wholly down is unavailable, not stale", func(t *testing.T) {
		s.inject(t, answering(http.StatusBadGateway, ""))
		expect(t, open(t, o, false), read, unavailable)
		expect(t, open(t, o, true), read, unavailable)
	})
	t.Run("a Keycloak that hangs is unavailable", func(t *testing.T) {
		s.inject(t, func(_ http.ResponseWriter, r *http.Request, _ url.Values, _ http.Handler) { <-r.Context().Done() })
		expect(t, open(t, s.options(t, invoices, object{"source": "backend", "timeout": "100ms"}), false), read, unavailable)
	})
	t.Run("a wrong secret is named, and not shown", func(t *testing.T) {
		e := expect(t, open(t, s.options(t, invoices, object{"source": "backend", "client_secret": "not-the-one"}), false), read, unavailable)
		if !strings.Contains(e.Message, "client_secret") || strings.Contains(e.Message, "not-the-one") {
			t.Errorf("got %s, want client_secret named and its value left out", e.Message)
		}
	})
	t.Run("credentials that an error repeats are not shown", func(t *testing.T) {
		var sent atomic.Value
		s.inject(t, onUserAsk(func(w http.ResponseWriter, r *http.Request, form url.Values, forward http.Handler) {
			sent.Store(strings.TrimPrefix(r.Header.Get("Authorization"), "Basic "))
			answering(http.StatusBadGateway, `{"error": "x", "error_description": "`+r.Header.Get("Authorization")+`"}`)(w, r, form, forward)
		}))
		if e := expect(t, patient, read, unavailable); strings.Contains(e.Message, sent.Load().(string)) {
			t.Errorf("got %s, want the credentials left out", e.Message)
		}
	})
	t.Run("state that cannot be read is believed only for a while", func(t *testing.T) {
		expect(t, patient, read, allowed)
		s.inject(t, func(w http.ResponseWriter, r *http.Request, _ url.Values, forward http.Handler) {
			if r.Method == http.MethodGet {
				w.WriteHeader(http.StatusInternalServerError)
			} else {
				forward.ServeHTTP(w, r)
			}
		})
		becomes(t, hub, read, stale)
		expect(t, patient, read, allowed)
	})
	for _, mode := range []string{"PERMISSIVE", "DISABLED"} {
		t.Run("the canary shows "+mode, func(t *testing.T) {
			becomes(t, hub, read, allowed)
			s.configure(mode, "UNANIMOUS", true)
			expect(t, open(t, o, false), request(realm.bob, "read", "invoice:42"), stale)
			becomes(t, hub, read, stale)
			if changes := synced(t, o, false); len(changes) != 1 || !strings.Contains(changes[0], "ENFORCING") {
				t.Errorf("sync said %q, want one line about ENFORCING", changes)
			}
			s.configure("ENFORCING", "UNANIMOUS", true)
		})
	}
	t.Run("a canary that is gone shows nothing", func(t *testing.T) {
		s.authz(http.MethodDelete, "/resource/"+s.all("resource")["writ-canary"]["_id"].(string), nil, nil)
		expect(t, open(t, o, false), read, stale)
		same(t, synced(t, o, false), "create resource writ-canary")
		becomes(t, hub, read, allowed)
	})
}

func (realm tenant) existingResources(t *testing.T) {
	s := realm.server(t, "existing", testenv.AuthorizationRoles()...)
	scopes := []object{{"name": "read"}, {"name": "pay"}}
	s.authz(http.MethodPost, "/resource", object{"name": "Invoice 7#a,b", "scopes": scopes}, nil)
	s.authz(http.MethodPost, "/resource", object{"name": "Invoice 8", "scopes": scopes, "owner": realm.ann.ID}, nil)
	// With the Protection API off, the admin API serves.
	s.configure("ENFORCING", "UNANIMOUS", false)
	o := s.options(t, invoices, object{"source": "backend", "mirror": false, "resource_name": "Invoice {id}", "confirm_every": "50ms"})
	hub, read := open(t, o, true), request(realm.ann, "read", "invoice:7#a,b")

	expect(t, hub, read, allowed)
	expect(t, hub, request(realm.bob, "read", "invoice:7#a,b"), denied)
	expect(t, hub, request(realm.ann, "export", "invoice:7#a,b"), denied)
	expect(t, hub, request(realm.ann, "read", "invoice:7#A,B"), denied)
	expect(t, hub, request(realm.ann, "read", "invoice:8"), denied) // a user's own resource never answers
	page, err := hub.Search(t.Context(), core.Search{Open: "resource", Request: request(realm.ann, "read", "invoice:")})
	if text := string(marshal(t, page)); err != nil || !strings.Contains(text, "7#a,b") || strings.Contains(text, `"42"`) {
		t.Errorf("found %s, %v, want 7#a,b and not 42", text, err)
	}
	same(t, synced(t, o, false))
	if n := s.writes.Load(); n > 0 {
		t.Errorf("%d writes with the mirror off, want none", n)
	}

	// So it does for an account that lacks uma_protection.
	s.configure("ENFORCING", "UNANIMOUS", true)
	var account struct{ ID string }
	var protection []object
	realm.Admin(http.MethodGet, "clients/"+s.client.UUID+"/service-account-user", nil, &account)
	realm.Admin(http.MethodGet, "clients/"+s.client.UUID+"/roles", nil, &protection)
	realm.Admin(http.MethodDelete, "users/"+account.ID+"/role-mappings/clients/"+s.client.UUID, protection, nil)
	expect(t, open(t, o, false), read, allowed)

	s.configure("PERMISSIVE", "UNANIMOUS", false)
	becomes(t, hub, read, stale)
}
