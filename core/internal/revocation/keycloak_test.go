package revocation_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/writ/writ/core"
	"github.com/writ/writ/core/internal/gatetest"
	"github.com/writ/writ/internal/testenv"
)

type object = map[string]any

// A platform is the example's realm. Hubs reach its admin API by a link that can be cut.
type platform struct {
	*testenv.Realm
	link        *testenv.Link
	app, writ   testenv.Client
	acme, other string
}

func newPlatform(t *testing.T) *platform {
	p := &platform{Realm: testenv.NewRealm(t)}
	p.link = testenv.NewLink(t, p.URL)
	p.app, p.writ = p.Client("archive"), p.Client("writ", "manage-realm", "manage-users", "view-clients")
	p.acme = p.Admin(http.MethodPost, "organizations", object{
		"name": "Zenith Acme", "alias": "acme", "domains": []object{{"name": "acme.example"}},
		"attributes": object{"entitlements": []string{"exports", "search"}, "plan": []string{"gold"}},
	}, nil)
	p.other = p.User(testenv.User{Name: "other", Roles: []string{"reader", "exporter"}})
	return p
}

func (p *platform) member(name string) (id string) {
	id = p.User(testenv.User{Name: name, Roles: []string{"reader", "exporter"}})
	p.Admin(http.MethodPost, "organizations/"+p.acme+"/members", id, nil)
	return id
}

// example copies the example, pointed at the platform and at a Redis. more is further keys for the issuer.
func (p *platform) example(t *testing.T, cache *ownRedis, more string) string {
	dir := t.TempDir()
	point := strings.NewReplacer(
		"# admin", "admin", "# redis", "redis", "https://keycloak.example/realms/platform", p.Issuer,
		"realm: platform", "url: '"+p.link.URL+"', realm: "+p.Name, "change-me", p.writ.Secret,
		"rediss://redis.example:6379", cache.url, "    audience:", "    timeout: 1m\n    key_ttl: 1h\n    "+more+"\n    audience:")
	for _, name := range []string{"writ.yaml", "archive.yaml"} {
		text, err := os.ReadFile(testenv.Root("examples", "revocation", name))
		if err == nil {
			err = os.WriteFile(filepath.Join(dir, name), []byte(point.Replace(string(text))), 0o600)
		}
		if err != nil {
			t.Fatal(err)
		}
	}
	return dir
}

// ids returns the sorted values of one field of a list in the admin API.
func (p *platform) ids(at, field string) (values []string) {
	var items []object
	p.Admin(http.MethodGet, at, nil, &items)
	for _, item := range items {
		values = append(values, fmt.Sprint(item[field]))
	}
	slices.Sort(values)
	return values
}

func (p *platform) refresh(tokens testenv.Tokens) testenv.Tokens {
	return p.Grant(p.app, url.Values{"grant_type": {"refresh_token"}, "refresh_token": {tokens.Refresh}})
}

func awaitNextSecond(r core.Revocation) { time.Sleep(time.Until(r.IssuedUntil.Add(time.Second))) }

func TestKeycloakFollowsRevocations(t *testing.T) {
	t.Parallel()
	p, cache := newPlatform(t), startRedis(t)
	open := func(more string) *gatetest.Hub {
		o := gatetest.Options(t, "")
		o.Dir, o.Config, o.State = p.example(t, cache, more), nil, t.TempDir()
		return gatetest.Open(t, o)
	}
	hub := open("")
	expect := func(what string, tokens testenv.Tokens, action, reason string) {
		t.Helper()
		hub.Expect(what, gatetest.Request(tokens.Access, action, "record:1"), reason)
	}
	sessions := func(what, user string, want ...string) {
		t.Helper()
		got := slices.Concat(p.ids("users/"+user+"/sessions", "id"), p.ids("users/"+user+"/offline-sessions/"+p.app.UUID, "id"))
		if !slices.Equal(got, want) {
			t.Errorf("%s: the sessions are %q, want %q", what, got, want)
		}
	}
	enabled := func(what, id string, want bool) {
		t.Helper()
		var user struct {
			Enabled bool
			Email   string
		}
		p.Admin(http.MethodGet, "users/"+id, nil, &user)
		if user.Enabled != want || user.Email == "" {
			t.Errorf("%s: the user is %+v, want enabled %t and an email", what, user, want)
		}
	}

	ann := p.member("ann")
	ended, kept := p.SignIn(p.app, "ann"), p.SignIn(p.app, "ann")
	delivered(t, hub, revoke(t, hub, request{Issuer: p.Issuer, Session: ended.Session}), "done")
	sessions("a session", ann, kept.Session)

	// While the hub cannot reach it, Keycloak goes on refreshing what is revoked.
	offline := p.SignIn(p.app, "ann", "offline_access")
	p.link.Cut()
	r := revoke(t, hub, request{Issuer: p.Issuer, Subject: ann})
	awaitNextSecond(r)
	refreshed, refreshedOffline, later := p.refresh(kept), p.refresh(offline), p.SignIn(p.app, "ann")
	p.link.Mend()
	delivered(t, hub, r, "done")
	sessions("a subject", ann, later.Session)
	enabled("a subject", ann, true)
	expect("refreshed meanwhile", refreshed, "read", revoked)
	expect("refreshed offline meanwhile", refreshedOffline, "read", revoked)
	expect("a later session", later, "read", allowed)

	r = revoke(t, hub, request{Issuer: p.Issuer, Subject: ann, Suspend: true})
	delivered(t, hub, r, "done")
	sessions("a suspension", ann)
	enabled("a suspension", ann, false)
	lift(t, hub, r)
	delivered(t, hub, r, "done")
	enabled("a lift", ann, true)
	awaitNextSecond(r)
	expect("after a lift", p.SignIn(p.app, "ann", "organization"), "export", allowed)

	bob := p.member("bob")
	p.Admin(http.MethodPut, "users/"+bob, object{"enabled": false}, nil)
	r = revoke(t, hub, request{Issuer: p.Issuer, Subject: bob, Suspend: true})
	delivered(t, hub, r, "done")
	lift(t, hub, r)
	delivered(t, hub, r, "done")
	enabled("one whom another disabled", bob, false)

	var role object
	clientRole := "clients/" + p.app.UUID + "/roles"
	p.Admin(http.MethodPost, clientRole, object{"name": "bulk"}, nil)
	p.Admin(http.MethodGet, clientRole+"/bulk", nil, &role)
	p.Admin(http.MethodPost, "users/"+ann+"/role-mappings/clients/"+p.app.UUID, []object{role}, nil)
	delivered(t, hub, revoke(t, hub, request{Issuer: p.Issuer, Organization: "acme", Entitlement: "exports", Roles: []string{"archive:bulk", "absent"}}), "done")
	var organization struct{ Attributes map[string][]string }
	p.Admin(http.MethodGet, "organizations/"+p.acme, nil, &organization)
	got := fmt.Sprint(organization.Attributes, p.ids("roles/exporter/users", "username"), p.ids("roles/reader/users", "username"), p.ids(clientRole+"/bulk/users", "username"))
	if want := "map[entitlements:[search] plan:[gold]] [other] [ann bob other] []"; got != want {
		t.Errorf("an entitlement left %s, want %s", got, want)
	}

	for _, absent := range []request{{Subject: "nobody"}, {Subject: "count"}, {Organization: "nobody"}} {
		absent.Issuer = p.Issuer
		delivered(t, hub, revoke(t, hub, absent), "skipped")
	}

	site := httptest.NewServer(handler(t, hub))
	defer site.Close()
	p.Admin(http.MethodPut, "clients/"+p.app.UUID, object{"attributes": object{
		"backchannel.logout.url": site.URL + "/v1/backchannel-logout", "backchannel.logout.session.required": "true",
	}, "serviceAccountsEnabled": true, "authorizationServicesEnabled": true}, nil)
	out := p.SignIn(p.app, "other")
	expect("signed in", out, "read", allowed)
	logout, err := http.PostForm(p.Issuer+"/protocol/openid-connect/logout",
		url.Values{"client_id": {p.app.ID}, "client_secret": {p.app.Secret}, "refresh_token": {out.Refresh}})
	if err != nil {
		t.Fatal(err)
	}
	_ = logout.Body.Close()
	hub.Await("logged out", gatetest.Request(out.Access, "read", "record:1"), revoked)

	hub = open("tenant: whole")
	p.SignIn(p.app, "other")
	p.Admin(http.MethodPut, "", object{"attributes": object{"entitlements": "exports,search", "plan": "gold"}}, nil)
	revoke(t, hub, request{Issuer: p.Issuer, Organization: "whole", Entitlement: "exports"})
	delivered(t, hub, revoke(t, hub, request{Issuer: p.Issuer, Organization: "whole"}), "done")
	sessions("a realm that is one tenant", p.other)
	sessions("a realm that is one tenant", ann)
	var realm struct{ Attributes map[string]string }
	p.Admin(http.MethodGet, "", nil, &realm)
	if holders := p.ids("roles/exporter/users", "username"); realm.Attributes["entitlements"] != "search" || realm.Attributes["plan"] != "gold" || len(holders) > 0 {
		t.Errorf("the realm has %v, and the exporters %q, want the entitlement search, the plan gold and no exporter", realm.Attributes, holders)
	}
}
