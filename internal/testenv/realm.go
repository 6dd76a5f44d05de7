package testenv

import (
	"bytes"
	"crypto/rand"
	"encoding/json"
	"io"
	"net/http"
	"net/url"
	"path"
	"strings"
	"sync"
	"testing"
	"time"
)

// UserPassword is the password of every user that Realm.User makes.
const UserPassword = "password"

// Realm is a throwaway realm on the shared Keycloak. Its methods fail the test
// that made it.
type Realm struct {
	// URL is Keycloak's base URL, and Issuer that of the realm's tokens.
	URL, Name, Issuer string

	t    testing.TB
	http *http.Client

	mu      sync.Mutex
	admin   Tokens
	renewed time.Time
}

// Client is a confidential client of a Realm.
type Client struct {
	// ID is what OAuth calls client_id, and UUID is what the admin API's paths take.
	ID, Secret, UUID string
}

// User describes a user to make. Name has three characters or more. Roles are realm
// roles, and Groups are top-level groups.
type User struct {
	Name          string
	Roles, Groups []string
}

// Tokens is the answer to a sign-in.
type Tokens struct {
	Access  string `json:"access_token"`
	Refresh string `json:"refresh_token"`
	ID      string `json:"id_token"`
	Session string `json:"session_state"`
}

// NewRealm makes a realm, and removes it when the test ends. Making one costs
// seconds on a busy machine, so share it among subtests.
func NewRealm(t testing.TB) *Realm {
	t.Helper()
	r := &Realm{URL: Keycloak(t), Name: "test-" + strings.ToLower(rand.Text()[:12]), t: t, http: &http.Client{Timeout: 3 * time.Minute}}
	r.Issuer = r.URL + "/realms/" + r.Name
	status, _, body := r.send(http.MethodPost, r.URL+"/admin/realms", map[string]any{
		"realm": r.Name, "enabled": true, "organizationsEnabled": true, "accessTokenLifespan": 1800,
		// The default hash is made to be slow.
		"passwordPolicy": "hashAlgorithm(pbkdf2-sha256) and hashIterations(1)",
	})
	if status != http.StatusCreated {
		t.Fatalf("make a realm: %d %s", status, body)
	}
	t.Cleanup(func() {
		r.Try(http.MethodDelete, "", nil, nil)
		r.http.CloseIdleConnections()
	})
	return r
}

// Admin calls the admin API at a path under /admin/realms/NAME, such as "users",
// and fails the test unless the call succeeds. It sends in as JSON and decodes the
// answer into out; either may be nil. It returns the id of what it made, if the
// answer has a Location.
func (r *Realm) Admin(method, at string, in, out any) (id string) {
	r.t.Helper()
	status, id, body := r.call(method, at, in, out)
	if status/100 != 2 {
		r.t.Fatalf("%s %s: %d %s", method, at, status, body)
	}
	return id
}

// Try is Admin for a call that may be refused. It returns the status.
func (r *Realm) Try(method, at string, in, out any) (status int) {
	r.t.Helper()
	status, _, _ = r.call(method, at, in, out)
	return status
}

func (r *Realm) call(method, at string, in, out any) (status int, id string, body []byte) {
	r.t.Helper()
	status, location, body := r.send(method, strings.TrimSuffix(r.URL+"/admin/realms/"+r.Name+"/"+strings.TrimPrefix(at, "/"), "/"), in)
	if status/100 == 2 && out != nil {
		if err := json.Unmarshal(body, out); err != nil {
			r.t.Fatalf("%s %s: %v in %s", method, at, err, body)
		}
	}
	if location != "" {
		id = path.Base(location)
	}
	return status, id, body
}

func (r *Realm) send(method, address string, in any) (status int, location string, body []byte) {
	r.t.Helper()
	var err error
	if in != nil {
		if body, err = json.Marshal(in); err != nil {
			r.t.Fatal(err)
		}
	}
	request, err := http.NewRequest(method, address, bytes.NewReader(body))
	if err != nil {
		r.t.Fatal(err)
	}
	request.Header.Set("Authorization", "Bearer "+r.adminToken())
	request.Header.Set("Content-Type", "application/json")
	response, err := r.http.Do(request)
	if err != nil {
		r.t.Fatal(err)
	}
	defer response.Body.Close()
	if body, err = io.ReadAll(response.Body); err != nil {
		r.t.Fatal(err)
	}
	return response.StatusCode, response.Header.Get("Location"), body
}

// adminToken returns a token of the master realm, where one lasts a minute.
func (r *Realm) adminToken() string {
	r.t.Helper()
	r.mu.Lock()
	defer r.mu.Unlock()
	if time.Since(r.renewed) > 30*time.Second {
		form := url.Values{"grant_type": {"password"}, "username": {KeycloakAdmin}, "password": {KeycloakPassword}}
		if time.Since(r.renewed) < 15*time.Minute {
			form = url.Values{"grant_type": {"refresh_token"}, "refresh_token": {r.admin.Refresh}}
		}
		form.Set("client_id", "admin-cli")
		r.renewed = time.Now()
		r.admin = r.grant(r.URL+"/realms/master", form)
	}
	return r.admin.Access
}

func (r *Realm) grant(issuer string, form url.Values) (tokens Tokens) {
	r.t.Helper()
	response, err := r.http.PostForm(issuer+"/protocol/openid-connect/token", form)
	if err != nil {
		r.t.Fatal(err)
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if err != nil || response.StatusCode != http.StatusOK || json.Unmarshal(body, &tokens) != nil {
		r.t.Fatalf("%s grant: %d %s %v", form.Get("grant_type"), response.StatusCode, body, err)
	}
	return tokens
}

// AuthorizationRoles are the roles that Keycloak's adapter needs to compile manifests.
func AuthorizationRoles() []string { return []string{"manage-authorization", "view-clients"} }

// Client makes a confidential client with authorization services, password sign-in
// and any redirect URI. Its access tokens name it in aud and list the user's groups
// by name. Its service account has uma_protection, and the given roles of
// realm-management, such as AuthorizationRoles or "manage-users".
func (r *Realm) Client(id string, managementRoles ...string) Client {
	r.t.Helper()
	mapper := func(kind, key, value string) map[string]any {
		return map[string]any{"name": kind, "protocol": "openid-connect", "protocolMapper": kind,
			"config": map[string]string{key: value, "access.token.claim": "true", "full.path": "false"}}
	}
	c := Client{ID: id, Secret: rand.Text()}
	c.UUID = r.Admin(http.MethodPost, "clients", map[string]any{
		"clientId": id, "secret": c.Secret, "redirectUris": []string{"*"},
		"serviceAccountsEnabled": true, "authorizationServicesEnabled": true, "directAccessGrantsEnabled": true,
		"protocolMappers": []any{
			mapper("oidc-audience-mapper", "included.client.audience", id),
			mapper("oidc-group-membership-mapper", "claim.name", "groups"),
		},
	}, nil)
	if len(managementRoles) == 0 {
		return c
	}
	var account named
	var management []named
	r.Admin(http.MethodGet, "clients/"+c.UUID+"/service-account-user", nil, &account)
	r.Admin(http.MethodGet, "clients?clientId=realm-management", nil, &management)
	roles := make([]named, len(managementRoles))
	for i, name := range managementRoles {
		r.Admin(http.MethodGet, "clients/"+management[0].ID+"/roles/"+name, nil, &roles[i])
	}
	r.Admin(http.MethodPost, "users/"+account.ID+"/role-mappings/clients/"+management[0].ID, roles, nil)
	return c
}

type named struct {
	ID   string `json:"id"`
	Name string `json:"name"`
}

// Role makes a realm role unless it is there, and returns its id.
func (r *Realm) Role(name string) (id string) {
	r.t.Helper()
	var role named
	if at := "roles/" + url.PathEscape(name); r.Try(http.MethodGet, at, nil, &role) != http.StatusOK {
		r.Admin(http.MethodPost, "roles", map[string]string{"name": name}, nil)
		r.Admin(http.MethodGet, at, nil, &role)
	}
	return role.ID
}

// Group makes a top-level group unless it is there, and returns its id.
func (r *Realm) Group(name string) (id string) {
	r.t.Helper()
	var group named
	if r.Try(http.MethodGet, "group-by-path/"+url.PathEscape(name), nil, &group) == http.StatusOK {
		return group.ID
	}
	return r.Admin(http.MethodPost, "groups", map[string]string{"name": name}, nil)
}

// User makes a user, with any roles and groups that are missing, and returns the
// id that the user's tokens have in sub. The email is NAME@example.org.
func (r *Realm) User(u User) (id string) {
	r.t.Helper()
	for _, group := range u.Groups {
		r.Group(group)
	}
	id = r.Admin(http.MethodPost, "users", map[string]any{
		"username": u.Name, "enabled": true, "groups": u.Groups,
		"email": u.Name + "@example.org", "emailVerified": true, "firstName": u.Name, "lastName": "Test",
		"credentials": []any{map[string]string{"type": "password", "value": UserPassword}},
	}, nil)
	for _, role := range u.Roles {
		r.Admin(http.MethodPost, "users/"+id+"/role-mappings/realm", []named{{r.Role(role), role}}, nil)
	}
	return id
}

// SignIn starts a session by password, with the scope openid and any others given.
func (r *Realm) SignIn(c Client, username string, scopes ...string) Tokens {
	r.t.Helper()
	return r.Grant(c, url.Values{"grant_type": {"password"}, "username": {username}, "password": {UserPassword},
		"scope": {strings.Join(append([]string{"openid"}, scopes...), " ")}})
}

// Grant asks the token endpoint as the client, as for client_credentials or refresh_token.
func (r *Realm) Grant(c Client, form url.Values) Tokens {
	r.t.Helper()
	form.Set("client_id", c.ID)
	form.Set("client_secret", c.Secret)
	return r.grant(r.Issuer, form)
}
