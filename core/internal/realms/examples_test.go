package realms_test

import (
	"bytes"
	"crypto/rand"
	"errors"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/native"
	"github.com/writ/writ/core"
	"github.com/writ/writ/core/internal/gatetest"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/internal/keycloak"
	"github.com/writ/writ/internal/testenv"
)

type object = map[string]any

// example returns the options of an example, with its Keycloak and admin account replaced.
func example(t *testing.T, name string, realm *testenv.Realm, account string) core.Options {
	config, err := os.ReadFile(testenv.Root("examples", name, "writ.yaml"))
	if err != nil {
		t.Fatal(err)
	}
	config = []byte(strings.NewReplacer(
		"https://keycloak.example/realms/platform", realm.Issuer, "https://keycloak.example", realm.URL, "    audience:", "    timeout: 1m\n    audience:",
		"client_id: writ, client_secret: change-me", account,
	).Replace(string(config)))
	return core.Options{Dir: testenv.Root("examples", name), Config: config, Engines: []adapters.Engine{native.Engine()}}
}

func provision(t *testing.T, o core.Options, realm string) []string {
	t.Helper()
	done, err := core.ProvisionRealm(t.Context(), o, realm)
	if err != nil {
		t.Fatalf("after %q: %v", done.Changes, err)
	}
	return done.Changes
}

// application makes a client that users sign in to, with the provisioned scope.
func application(realm *testenv.Realm) testenv.Client {
	c := testenv.Client{ID: "web", Secret: rand.Text()}
	realm.Admin(http.MethodPost, "clients", object{
		"clientId": c.ID, "secret": c.Secret, "directAccessGrantsEnabled": true, "defaultClientScopes": []string{"basic", "roles", "writ"},
	}, nil)
	return c
}

func TestTheTokensExampleServesARealmProvisionedWhileItRuns(t *testing.T) {
	// The handle is pointed at a realm that provisioning has yet to make, and removes that one in the end.
	realm := testenv.NewRealm(t)
	realm.Admin(http.MethodDelete, "", nil, nil)
	o := example(t, "tokens", realm, "username: "+testenv.KeycloakAdmin+", password: "+testenv.KeycloakPassword)
	prefix := "org" + strings.TrimPrefix(realm.Name, "test") + "-"
	o.Config = bytes.ReplaceAll(o.Config, []byte("org-{"), []byte(prefix+"{"))
	realm.Name = prefix + "acme"
	realm.Issuer = realm.URL + "/realms/" + realm.Name
	hub := gatetest.Open(t, o)

	if changes := provision(t, o, realm.Name); !slices.Contains(changes, "create realm "+realm.Name) || !slices.Contains(changes, "create role auditor") {
		t.Errorf("the changes are %q, want the realm and the role auditor created", changes)
	}
	if changes := provision(t, o, realm.Issuer); len(changes) > 0 {
		t.Errorf("the second run changed %q, want nothing", changes)
	}
	realm.Admin(http.MethodDelete, "roles/analyst", nil, nil)
	realm.Admin(http.MethodPut, "", object{"attributes": object{"plan": "trial", "owner": "sales"}}, nil)
	if changes := provision(t, o, realm.Name); !slices.Equal(changes, []string{"set realm attributes plan", "create role analyst"}) {
		t.Errorf("mending changed %q, want the attribute plan and the role analyst", changes)
	}
	var settings struct{ Attributes map[string]string }
	realm.Admin(http.MethodGet, "", nil, &settings)
	if settings.Attributes["plan"] != "standard" || settings.Attributes["owner"] != "sales" {
		t.Errorf("the realm's attributes are %v, want the plan standard and the owner sales", settings.Attributes)
	}

	ann := realm.User(testenv.User{Name: "ann", Roles: []string{"analyst", "project-atlas-developer"}})
	var user object
	var clients, roles []object
	realm.Admin(http.MethodGet, "users/"+ann, nil, &user)
	user["attributes"] = object{"department": []string{"finance"}}
	realm.Admin(http.MethodPut, "users/"+ann, user, nil)
	realm.Admin(http.MethodGet, "clients?clientId=reports", nil, &clients)
	realm.Admin(http.MethodGet, fmt.Sprint("clients/", clients[0]["id"], "/roles"), nil, &roles)
	realm.Admin(http.MethodPost, fmt.Sprint("users/", ann, "/role-mappings/clients/", clients[0]["id"]), roles, nil)

	token := realm.SignIn(application(realm), "ann").Access
	for _, action := range []string{"read", "approve", "publish"} {
		hub.Await(action, gatetest.Request(token, action, "report:q3"), envelope.ReasonAllowed)
	}
	foreign := gatetest.Request(token, "read", "report:other")
	foreign.Resource.Properties = object{"tenant": "globex"}
	hub.Expect("another tenant's report", foreign, "cross_tenant")

	if audits, err := core.AuditKeycloak(t.Context(), o); err != nil || len(audits) != 1 || audits[0].Issuer != realm.Issuer {
		t.Errorf("an audit of every realm gave %v, %v, want one audit, of this realm", audits, err)
	}
}

func TestTheCeilingExampleDropsAndReportsWhatWasGrantedByHand(t *testing.T) {
	realm := testenv.NewRealm(t)
	as := func(c testenv.Client) core.Options {
		return example(t, "ceiling", realm, fmt.Sprintf("realm: %s, client_id: %s, client_secret: %s", realm.Name, c.ID, c.Secret))
	}
	o := as(realm.Client("provisioner", "manage-realm", "manage-clients", "manage-users"))
	auditor := realm.Client("auditor", "view-realm", "view-clients", "view-users", "view-authorization")
	provision(t, o, realm.Name)
	if changes := provision(t, o, realm.Name); len(changes) > 0 {
		t.Errorf("the second run changed %q, want nothing", changes)
	}
	audit := func() (found []string) {
		audits, err := core.AuditKeycloak(t.Context(), as(auditor), realm.Name)
		if err != nil {
			t.Fatal(err)
		}
		for _, f := range audits[0].Findings {
			found = append(found, strings.TrimSpace(f.Code+" "+f.Role+" "+f.User))
		}
		return found
	}
	if found := audit(); len(found) > 0 {
		t.Errorf("a provisioned realm has the findings %q, want none", found)
	}

	realm.User(testenv.User{Name: "ann", Groups: []string{"Platform-Admins", "Team-Payments-Members"}})
	realm.User(testenv.User{Name: "bob", Roles: []string{"developer"}, Groups: []string{"Sales"}})
	hub, web := gatetest.Open(t, o), application(realm)
	ann, bob := realm.SignIn(web, "ann").Access, realm.SignIn(web, "bob").Access
	hub.Expect("a realm role from a group", gatetest.Request(ann, "deploy", "service:ledger-staging"), envelope.ReasonAllowed)
	hub.Expect("a client role from a group", gatetest.Request(ann, "restart", "service:sandbox"), envelope.ReasonAllowed)
	hub.Expect("production", gatetest.Request(ann, "deploy", "service:ledger"), "ceiling_exceeded")
	hub.Expect("a role assigned by hand", gatetest.Request(bob, "deploy", "service:sandbox"), envelope.ReasonDenied)

	realm.Role("loose/one")
	realm.Admin(http.MethodPost, "roles/developer/composites", []object{{"id": realm.Role("within")}}, nil)
	realm.Admin(http.MethodDelete, "roles/responder", nil, nil)
	gone := realm.Role("gone")
	realm.Admin(http.MethodPost, "clients/"+auditor.UUID+"/authz/resource-server/policy/role", object{
		"name": "old", "roles": []object{{"id": gone}, {"id": realm.Role("developer")}},
	}, nil)
	realm.Admin(http.MethodDelete, "roles/gone", nil, nil)
	// Both a policy and the ceiling name the responder.
	want := []string{"role_assigned_directly developer bob", "role_without_group loose/one", "role_missing responder", "role_missing responder", "role_missing " + gone}
	if found := audit(); !slices.Equal(found, want) {
		t.Errorf("got %q, want %q", found, want)
	}

	t.Run("the commands print what they found and did", func(t *testing.T) {
		dir := t.TempDir()
		if err := errors.Join(os.CopyFS(dir, os.DirFS(o.Dir)), os.WriteFile(filepath.Join(dir, "writ.yaml"), o.Config, 0o600)); err != nil {
			t.Fatal(err)
		}
		for _, c := range []struct {
			args, prints string
			exit         int
		}{
			{"audit keycloak --json", `{"code":"role_assigned_directly","role":"developer","user":"bob",`, 1},
			{"realm provision " + realm.Name, "  create role responder\n" + realm.Issuer + ": 1 change made\n", 0},
			{"realm provision another", "no issuer with an admin account covers", 2},
		} {
			cmd := exec.CommandContext(t.Context(), testenv.Binary(t), append(strings.Fields(c.args), "-d", dir)...)
			if output, _ := cmd.CombinedOutput(); cmd.ProcessState.ExitCode() != c.exit || !strings.Contains(string(output), c.prints) {
				t.Errorf("writ %s exited %d and printed %s, want %d and %s", c.args, cmd.ProcessState.ExitCode(), output, c.exit, c.prints)
			}
		}
	})
	t.Run("a list is read past its first page", func(t *testing.T) {
		var users []object
		for i := range 101 {
			users = append(users, object{"username": fmt.Sprint("user", i), "realmRoles": []string{"within"}})
		}
		realm.Admin(http.MethodPost, "partialImport", object{"users": users}, nil)
		if found := slices.DeleteFunc(audit(), func(f string) bool { return !strings.Contains(f, " within user") }); len(found) != len(users) {
			t.Errorf("got %d findings, want %d", len(found), len(users))
		}
	})
	t.Run("a wrong password is reported and not repeated", func(t *testing.T) {
		_, err := keycloak.New(keycloak.Config{URL: realm.URL, Realm: realm.Name, Username: "ann", Password: "not-this"}).Realms(t.Context())
		if err == nil || !strings.Contains(err.Error(), "check admin in writ.yaml") || strings.Contains(err.Error(), "not-this") {
			t.Errorf("got %v, want an error that says \"check admin in writ.yaml\", without the secret", err)
		}
	})
}

func TestTheExamplesPassTheirOwnTests(t *testing.T) {
	for _, name := range []string{"tokens", "ceiling"} {
		hub := gatetest.Open(t, core.Options{Dir: testenv.Root("examples", name), Engines: []adapters.Engine{native.Engine()}})
		results, err := hub.RunTests(t.Context())
		if err != nil || len(results) == 0 {
			t.Fatalf("%s: %d tests, %v", name, len(results), err)
		}
		for _, result := range results {
			testenv.Valid(t, result.Decision)
			if !result.Passed() {
				t.Errorf("%s: got %s, want the test to pass: %+v", name, result.Decision.Reason, result.Test)
			}
		}
	}
}

func TestARealmThatNoEntryCoversIsNotProvisioned(t *testing.T) {
	server := gatetest.Issuer(t)
	o := gatetest.Options(t, "", fmt.Sprintf("issuers: [{keycloak: '%s', audience: app, admin: {client_id: a, client_secret: b}}]", server.URL))
	for _, realm := range []string{"master", "..", "a/b", "", server.URL + "/other/realms/a"} {
		if _, err := core.ProvisionRealm(t.Context(), o, realm); err == nil || server.Requests() > 0 {
			t.Errorf("%q: %v, after %d requests, want an error and no request", realm, err, server.Requests())
		}
	}
}
