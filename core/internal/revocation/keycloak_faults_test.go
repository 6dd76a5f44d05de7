package revocation_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/writ/writ/core/internal/gatetest"
	"github.com/writ/writ/core/internal/revocation"
	"github.com/writ/writ/internal/keycloak"
	"github.com/writ/writ/internal/testenv"
)

func TestAUserWhomKeycloakWillNotDisableLosesEverySession(t *testing.T) {
	t.Parallel()
	p := newPlatform(t)
	o := gatetest.Options(t, "")
	o.Dir, o.Config, o.State = p.example(t, startRedis(t), ""), nil, t.TempDir()
	hub, ann := gatetest.Open(t, o), p.member("ann")
	p.SignIn(p.app, "ann")
	var profile object
	p.Admin(http.MethodGet, "users/profile", nil, &profile)
	department := object{"name": "department", "required": object{"roles": []string{"admin"}}, "permissions": object{"edit": []string{"admin"}}}
	profile["attributes"] = append(profile["attributes"].([]any), department)
	p.Admin(http.MethodPut, "users/profile", profile, nil)

	r := revoke(t, hub, request{Issuer: p.Issuer, Subject: ann, Suspend: true})
	signedOut := func() bool { return len(p.ids("users/"+ann+"/sessions", "id")) == 0 }
	testenv.Eventually(t, "the session is ended", signedOut)
	testenv.Eventually(t, "the step names the attribute", func() bool {
		r, _ = hub.Revocation(r.ID)
		return r.Steps[0].Pending() && strings.Contains(r.Steps[0].Problem, "department")
	})
	awaitNextSecond(r)
	p.SignIn(p.app, "ann")
	testenv.Eventually(t, "a later session is ended", signedOut)

	delete(department, "required")
	p.Admin(http.MethodPut, "users/profile", profile, nil)
	delivered(t, hub, r, "done")
	var user struct{ Enabled bool }
	p.Admin(http.MethodGet, "users/"+ann, nil, &user)
	if user.Enabled {
		t.Error("the user is still enabled")
	}
}

// A fault is what a proxy answers, in Keycloak's place, to the admin calls whose method and path hold a text.
type fault struct {
	call   string
	status int
	body   string
}

// deliver makes one attempt at a request, through a proxy with a fault.
func (p *platform) deliver(t *testing.T, f fault, r request) error {
	t.Helper()
	target, err := url.Parse(p.URL)
	if err != nil {
		t.Fatal(err)
	}
	forward := httputil.NewSingleHostReverseProxy(target)
	proxy := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		method, part, _ := strings.Cut(f.call, " ")
		if r.Method != method || !strings.HasPrefix(r.URL.Path, "/admin/") || !strings.Contains(r.URL.Path, part) {
			forward.ServeHTTP(w, r)
			return
		}
		w.WriteHeader(f.status)
		_, _ = io.WriteString(w, f.body)
	}))
	defer proxy.Close()
	admin := keycloak.New(keycloak.Config{URL: proxy.URL, Realm: p.Name, ClientID: p.writ.ID, ClientSecret: p.writ.Secret})
	delivery := revocation.Delivery{
		Realm: revocation.Realm{Admin: admin, Name: p.Name, Tenant: "whole"}, Suspended: r.Suspend,
		Entry: &revocation.Entry{Revocation: revocation.Revocation{Request: r, IssuedUntil: time.Now()}},
		Note:  func(context.Context, func(*revocation.Entry)) error { return nil },
	}
	return delivery.Run(t.Context())
}

func TestAProxysAnswerFinishesNoStep(t *testing.T) {
	t.Parallel()
	p := newPlatform(t)
	ann := p.member("ann")
	p.SignIn(p.app, "ann", "offline_access")
	subject, organization := request{Subject: ann}, request{Organization: "acme"}
	entitlement := request{Organization: "acme", Entitlement: "search", Roles: []string{"exporter", "archive:bulk"}}
	for _, c := range []struct {
		call string
		request
	}{
		{"DELETE /sessions/", request{Session: "s"}},
		{"DELETE /sessions/", subject},
		{"GET /offline-sessions", subject},
		{"GET /users/", subject},
		{"GET /client-session-stats", subject},
		{"GET /organizations", organization},
		{"GET /members", organization},
		{"GET /", request{Organization: "whole"}},
		{"GET /roles/", entitlement},
		{"DELETE /role-mappings/", entitlement},
		{"GET /clients", entitlement},
		{"PUT /users/", request{Subject: ann, Suspend: true}},
	} {
		for _, f := range []fault{
			{c.call, http.StatusNotFound, "<h1>Not Found</h1>"}, {c.call, http.StatusNotFound, `{"error": "Not Found"}`},
			{c.call, http.StatusOK, "{}"}, {c.call, http.StatusOK, "null"},
		} {
			if c.call == "GET /offline-sessions" {
				p.SignIn(p.app, "ann", "offline_access")
			}
			if err := p.deliver(t, f, c.request); err == nil || errors.Is(err, revocation.ErrAbsent) {
				t.Errorf("%+v with %v gave %v, want a failure", c.request, f, err)
			}
		}
	}
}

func TestACallThatFailsHoldsUpNoOther(t *testing.T) {
	t.Parallel()
	p := newPlatform(t)
	ann := p.member("ann")
	fail := func(call string, r request) {
		t.Helper()
		if err := p.deliver(t, fault{call: call, status: http.StatusBadGateway}, r); err == nil {
			t.Errorf("with %s failing, the step is done", call)
		}
	}
	sessions := func() []string { return p.ids("users/"+ann+"/sessions", "id") }

	p.SignIn(p.app, "other", "offline_access")
	for _, call := range []string{"PUT /users/", "GET /client-session-stats", "GET /offline-sessions"} {
		p.Admin(http.MethodPut, "users/"+ann, object{"enabled": true}, nil)
		p.SignIn(p.app, "ann")
		fail(call, request{Subject: ann, Suspend: true})
		if len(sessions()) > 0 {
			t.Errorf("with %s failing, the session is left", call)
		}
	}

	p.Admin(http.MethodPut, "users/"+ann, object{"enabled": true}, nil)
	for range 20 {
		p.SignIn(p.app, "ann")
	}
	stuck := sessions()[:1]
	fail("DELETE /sessions/"+stuck[0], request{Organization: "acme"})
	if !slices.Equal(sessions(), stuck) {
		t.Errorf("the sessions left are %q, want %q", sessions(), stuck)
	}

	fail("GET /members", request{Organization: "acme", Entitlement: "search", Roles: []string{"reader"}})
	fail("PUT /organizations/", request{Organization: "acme", Entitlement: "exports", Roles: []string{"exporter"}})
	var organization struct{ Attributes map[string][]string }
	p.Admin(http.MethodGet, "organizations/"+p.acme, nil, &organization)
	got := fmt.Sprint(organization.Attributes["entitlements"], p.ids("roles/reader/users", "username"), p.ids("roles/exporter/users", "username"))
	if want := "[exports] [ann other] [other]"; got != want {
		t.Errorf("the entitlements, readers and exporters are %s, want %s", got, want)
	}
	fail("GET /roles/absent", request{Organization: "acme", Entitlement: "exports", Roles: []string{"absent", "reader"}})
	if readers := p.ids("roles/reader/users", "username"); !slices.Equal(readers, []string{"other"}) {
		t.Errorf("after a role that failed, the readers are %q, want only other", readers)
	}
}
