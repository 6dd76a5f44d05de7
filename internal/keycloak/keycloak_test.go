package keycloak_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"reflect"
	"testing"

	"github.com/writ/writ/internal/keycloak"
	"github.com/writ/writ/internal/testenv"
)

type object = map[string]any

// awkward means something else in a URL, a form or Basic credentials unless it is escaped.
const awkward = "a#b?c %41+d:é"

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func errorOf[T any](_ T, err error) error { return err }

// fixture is a real realm, as the test and as the client see it.
type fixture struct {
	*testenv.Realm
	admin *keycloak.Client
	api   keycloak.Realm
}

func TestAgainstKeycloak(t *testing.T) {
	f := fixture{Realm: testenv.NewRealm(t)}
	f.admin = keycloak.New(keycloak.Config{URL: f.URL, Username: testenv.KeycloakAdmin, Password: testenv.KeycloakPassword})
	f.api = f.admin.Realm(f.Name)
	t.Run("credentials are encoded", f.credentials)
	t.Run("disabling a user changes nothing else", f.disabling)
	t.Run("setting attributes changes nothing else", f.attributes)
	t.Run("lists are read past their first page", f.paging)
	t.Run("a resource's id stays one segment", f.resources)
	t.Run("a group is found by its path", f.groups)
	t.Run("a mapper is updated in place", f.mappers)
	t.Run("a thing is absent only when Keycloak names it", f.absence)
}

func (f fixture) credentials(t *testing.T) {
	f.Admin(http.MethodPost, "clients", object{"clientId": "urn:app+1", "secret": awkward, "serviceAccountsEnabled": true}, nil)
	for _, basic := range []bool{false, true} {
		client := keycloak.New(keycloak.Config{URL: f.URL, Realm: f.Name, ClientID: "urn:app+1", ClientSecret: awkward, BasicAuth: basic})
		// The account has no roles, so only its sign-in can succeed.
		if _, err := client.Realms(t.Context()); client.Subject() == "" {
			t.Errorf("with BasicAuth %t: got %v, want a sign-in", basic, err)
		}
	}
}

func (f fixture) disabling(t *testing.T) {
	const id = "a#b?c %41"
	f.Admin(http.MethodPost, "partialImport", object{"users": []object{
		{"id": id, "username": "ann", "enabled": true, "email": "ann@example.org", "firstName": "Ann", "lastName": "Lee"},
	}}, nil)
	var got, want object
	path := "users/" + url.PathEscape(id)
	f.Admin(http.MethodGet, path, nil, &want)
	want["enabled"] = false
	must(t, f.api.SetEnabled(t.Context(), id, false))
	f.Admin(http.MethodGet, path, nil, &got)
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func (f fixture) attributes(t *testing.T) {
	var got, want object
	f.Admin(http.MethodGet, "", nil, &want)
	want["attributes"].(object)["plan"] = "trial"
	attributes, err := f.api.Attributes(t.Context())
	must(t, err)
	attributes["plan"] = "trial"
	must(t, f.api.SetAttributes(t.Context(), attributes))
	f.Admin(http.MethodGet, "", nil, &got)
	for field := range want {
		if !reflect.DeepEqual(got[field], want[field]) {
			t.Errorf("%s: got %v, want %v", field, got[field], want[field])
		}
	}
}

func (f fixture) paging(t *testing.T) {
	must(t, f.api.Roles().Create(t.Context(), awkward))
	var users []object
	for i := range 101 {
		users = append(users, object{"username": fmt.Sprint("user", i), "realmRoles": []string{awkward}})
	}
	f.Admin(http.MethodPost, "partialImport", object{"users": users}, nil)
	if got, err := f.api.Roles().Users(t.Context(), awkward); err != nil || len(got) != len(users) {
		t.Errorf("got %d users and %v, want %d", len(got), err, len(users))
	}
	const organizations = 11
	for i := range organizations {
		f.Admin(http.MethodPost, "organizations", object{"name": fmt.Sprint("org", i), "domains": []object{{"name": fmt.Sprintf("org%d.example", i)}}}, nil)
	}
	if got, err := f.api.Organizations(t.Context()); err != nil || len(got) != organizations {
		t.Errorf("got %d organizations and %v, want %d", len(got), err, organizations)
	}
}

func (f fixture) resources(t *testing.T) {
	app := f.Client("app", testenv.AuthorizationRoles()...)
	client := keycloak.New(keycloak.Config{URL: f.URL, Realm: f.Name, ClientID: app.ID, ClientSecret: app.Secret})
	for name, resources := range map[string]keycloak.Resources{"protection": client.Protection(), "admin": client.Realm(f.Name).ResourceServer(app.UUID).Resources} {
		expect := func(want ...*keycloak.Resource) {
			t.Helper()
			got, err := resources.Page(t.Context(), url.Values{"name": {name}, "deep": {"true"}})
			must(t, err)
			gotText, _ := json.Marshal(got)
			wantText, _ := json.Marshal(want)
			if string(gotText) != string(wantText) {
				t.Errorf("%s API: got %s, want %s", name, gotText, wantText)
			}
		}
		// The first id is what is left of the second when it is not escaped.
		id := name[:1] + f.Name
		plain := &keycloak.Resource{ID: id, Name: name + " a", URIs: []string{"/a"}, Scopes: []keycloak.Scope{{Name: "read"}}}
		odd := &keycloak.Resource{ID: id + "#1", Name: name + " b", URIs: []string{"/b"}, Scopes: plain.Scopes}
		must(t, errors.Join(resources.Create(t.Context(), plain), resources.Create(t.Context(), odd)))
		odd.DisplayName, odd.Icon, odd.Type, odd.UserManaged = "B", "https://example.org/b.png", "doc", true
		odd.URIs, odd.Attributes = []string{}, map[string][]string{"owner": {"ann"}}
		must(t, resources.Update(t.Context(), odd))
		expect(plain, odd)
		must(t, resources.Delete(t.Context(), odd.ID))
		expect(plain)
	}
}

func (f fixture) groups(t *testing.T) {
	var group keycloak.Named
	path := []string{"top", "a#b?c"}
	for depth, name := range path {
		must(t, f.api.CreateGroup(t.Context(), group.ID, name))
		found, err := f.api.Group(t.Context(), path[:depth+1])
		if err != nil || found.Name != name {
			t.Fatalf("got %v, %v, want the group %s", found, err, name)
		}
		group = found
	}
}

func (f fixture) mappers(t *testing.T) {
	scope := f.Admin(http.MethodPost, "client-scopes", object{"name": "claims", "protocol": "openid-connect"}, nil)
	mapper := keycloak.Mapper{Name: "groups", Protocol: "openid-connect", Kind: "oidc-group-membership-mapper"}
	for _, want := range []string{"groups", "teams"} {
		mapper.Config = map[string]string{"claim.name": want}
		must(t, f.api.SaveMapper(t.Context(), scope, mapper))
		got, err := f.api.Mappers(t.Context(), scope)
		if err != nil || len(got) != 1 || got[0].Config["claim.name"] != want {
			t.Fatalf("got %v, %v, want one mapper of the claim %s", got, err, want)
		}
		mapper.ID = got[0].ID
	}
}

func (f fixture) absence(t *testing.T) {
	ctx := t.Context()
	f.Admin(http.MethodPut, "", object{"organizationsEnabled": false}, nil)
	for thing, err := range map[string]error{
		"realm":         errorOf(f.admin.Realm("no-such-realm").Attributes(ctx)),
		"user":          errorOf(f.api.User(ctx, "x")),
		"role":          errorOf(f.api.Roles().Get(ctx, "x")),
		"client":        errorOf(f.api.Sessions(ctx, keycloak.SessionList{ClientUUID: "x"})),
		"group path":    errorOf(f.api.Group(ctx, []string{"x"})),
		"group":         errorOf(f.api.Roles().OfGroup(ctx, "x")),
		"session":       f.api.EndSession(ctx, keycloak.Session{ID: "x"}),
		"organizations": errorOf(f.api.Organizations(ctx)),
	} {
		if !errors.Is(err, keycloak.ErrNotFound) {
			t.Errorf("%s: got %v, want %v", thing, err, keycloak.ErrNotFound)
		}
	}
	misrouted := keycloak.New(keycloak.Config{
		URL: f.URL, Username: testenv.KeycloakAdmin, Password: testenv.KeycloakPassword,
		Transport: roundTripper(func(r *http.Request) (*http.Response, error) {
			if r.Method == http.MethodGet {
				r = r.Clone(r.Context())
				r.URL.Path = "/admin/realms/" + f.Name + "/no-such-route"
			}
			return http.DefaultTransport.RoundTrip(r)
		}),
	})
	_, err := misrouted.Realm(f.Name).User(ctx, "x")
	if e, ok := errors.AsType[*keycloak.Error](err); !ok || e.Status != http.StatusNotFound || errors.Is(err, keycloak.ErrNotFound) {
		t.Errorf("a route that Keycloak lacks gave %v, want a 404 that is not %v", err, keycloak.ErrNotFound)
	}
}

type roundTripper func(*http.Request) (*http.Response, error)

func (f roundTripper) RoundTrip(r *http.Request) (*http.Response, error) { return f(r) }
