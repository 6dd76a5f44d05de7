package keycloak_test

import (
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/internal/testenv"
)

// onRequests applies a fault to the requests of one method whose paths hold a text.
func onRequests(method, inPath string, f fault) fault {
	return func(w http.ResponseWriter, r *http.Request, form url.Values, forward http.Handler) {
		if r.Method == method && strings.Contains(r.URL.Path, inPath) {
			f(w, r, form, forward)
		} else {
			forward.ServeHTTP(w, r)
		}
	}
}

func (realm tenant) proxyAnswers(t *testing.T) {
	proxies := map[string]fault{
		"a 404 in JSON": answering(http.StatusNotFound, `{"error": "Not Found"}`),
		"a 404 in HTML": answering(http.StatusNotFound, "<html>"),
		"a 403":         answering(http.StatusForbidden, `{"error": "Forbidden"}`),
		"a 400":         answering(http.StatusBadRequest, "<html>"),
		"a 204":         answering(http.StatusNoContent, ""),
	}
	s := realm.server(t, "proxied", "view-authorization")
	system, a := parse(t, invoices), s.adapter(t, adapters.Backend, true, nil)
	apply(t, a, update(system, adapters.Push))
	s.authz(http.MethodPost, "/permission/scope", object{
		"name": "only accountants", "resources": []any{s.all("resource")["invoice:42"]["_id"]}, "scopes": []string{"export"}, "policies": []string{"accountant"},
	}, nil)
	c := newServer(t, realm.Realm, "proxied-compiled", testenv.AuthorizationRoles()...)
	compiled := c.adapter(t, adapters.Manifest, true, nil)
	apply(t, compiled, update(parse(t, guarded), adapters.Push))

	for name, proxy := range proxies {
		for method, manifest := range map[string]string{
			http.MethodPost:   invoices + "    - {type: invoice, id: new}\n",
			http.MethodPut:    strings.Replace(invoices, "owner: ann", "owner: bo", 1),
			http.MethodDelete: strings.Split(invoices, "data:")[0],
		} {
			t.Run(name+" is no word that a "+method+" is done", func(t *testing.T) {
				s.inject(t, onRequests(method, "/resource_set", proxy))
				if report, err := a.Apply(t.Context(), update(parse(t, manifest), adapters.Push)); err == nil || len(report.Changes) > 0 {
					t.Errorf("got %q, %v, want an error and no change", report.Changes, err)
				}
			})
		}
		t.Run(name+" is no word that no permission names a scope", func(t *testing.T) {
			s.inject(t, onRequests(http.MethodGet, "/admin/", proxy))
			apply(t, a, update(parse(t, strings.Replace(invoices, "export:", "print:", 1)), adapters.Push))
			if scopes := fmt.Sprint(s.all("resource")["invoice:42"]["scopes"]); !strings.Contains(scopes, "export") {
				t.Errorf("the resource has %s, want export among them", scopes)
			}
			s.fault.Store(nil)
			apply(t, a, update(system, adapters.Push))
		})
		t.Run(name+" does not let policies go before their resources", func(t *testing.T) {
			before := len(c.all("policy"))
			c.inject(t, onRequests(http.MethodDelete, "/resource/", proxy))
			if changes := apply(t, compiled, adapters.Update{Name: "billing", Mode: adapters.Push}); len(changes) > 0 || len(c.all("policy")) != before {
				t.Errorf("got %q, and %d of %d policies are left, want no change", changes, len(c.all("policy")), before)
			}
		})
	}
	t.Run("a proxy's denial of the canary is no word that policies are enforced", func(t *testing.T) {
		s := realm.server(t, "proxied-canary")
		o := s.options(t, invoices, object{"source": "backend"})
		synced(t, o, false)
		s.configure("DISABLED", "UNANIMOUS", true)
		s.inject(t, func(w http.ResponseWriter, r *http.Request, form url.Values, forward http.Handler) {
			if form.Has("permission") && !form.Has("subject_token") {
				answering(http.StatusForbidden, `{"error": "access_denied"}`)(w, r, form, forward)
			} else {
				forward.ServeHTTP(w, r)
			}
		})
		expect(t, open(t, o, false), request(realm.bob, "read", "invoice:42"), stale)
	})
}
