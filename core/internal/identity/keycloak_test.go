package identity_test

import (
	"fmt"
	"net/http"
	"testing"
	"time"

	"github.com/writ/writ/core/internal/gatetest"
	"github.com/writ/writ/internal/testenv"
)

func TestKeycloak(t *testing.T) {
	realm := testenv.NewRealm(t)
	client := realm.Client("app")
	ann := realm.User(testenv.User{Name: "ann", Roles: []string{"reader"}, Groups: []string{"Finance"}})
	organization := realm.Admin(http.MethodPost, "organizations", map[string]any{"name": "acme", "domains": []any{map[string]string{"name": "acme.example"}}}, nil)
	realm.Admin(http.MethodPost, "organizations/"+organization+"/members", ann, nil)
	const manifest = `
types: {doc: {actions: {read: {allow: [reader, finance, profile, account]}}}}
policies:
  reader:  {rbac: {roles: [reader]}}
  account: {rbac: {roles: ["account:view-profile"]}}
  finance: {rbac: {groups: [Finance]}}
  profile: {sbac: {scopes: [profile]}}
data: {resources: [{type: doc, id: acme, tenant: acme}]}
`
	tokens := realm.SignIn(client, "ann", "organization")

	t.Run("a realm's access token gives its facts, and its other tokens nothing", func(t *testing.T) {
		hub := gatetest.Open(t, gatetest.Options(t, manifest, fmt.Sprintf("issuers: [{url: '%s', audience: app, timeout: 1m}]", realm.Issuer)))
		if e := hub.Expect("access", gatetest.Request(tokens.Access, "read", "doc:acme"), allowed); e.Subject.ID != ann {
			t.Errorf("the subject is %q", e.Subject.ID)
		}
		hub.Expect("without the organization", gatetest.Request(realm.SignIn(client, "ann").Access, "read", "doc:acme"), "cross_tenant")
		hub.Expect("ID", read(tokens.ID), invalid)
		hub.Expect("refresh", read(tokens.Refresh), invalid)

		realm.Admin(http.MethodPost, "components", map[string]any{
			"name": "next", "providerId": "ecdsa-generated", "providerType": "org.keycloak.keys.KeyProvider", "config": map[string][]string{"priority": {"200"}},
		}, nil)
		realm.Admin(http.MethodPut, "", map[string]string{"defaultSignatureAlgorithm": "ES256"}, nil)
		hub.Await("a new key", read(realm.SignIn(client, "ann").Access), allowed)
	})

	t.Run("a discovered realm is one tenant, and stops being an issuer when it is disabled or deleted", func(t *testing.T) {
		entry := fmt.Sprintf("issuers: [{keycloak: '%s', realms: 'test-{tenant}', audience: app, timeout: 1m", realm.URL)
		probing := gatetest.Open(t, gatetest.Options(t, manifest, entry+"}]"))
		listing := gatetest.Open(t, gatetest.Options(t, manifest, fmt.Sprintf("%s, key_ttl: 1h, refresh: 500ms, admin: {username: %s, password: %s}}]",
			entry, testenv.KeycloakAdmin, testenv.KeycloakPassword)))
		own := read(tokens.Access)
		own.Resource.Properties = map[string]any{"tenant": realm.Name[len("test-"):]}
		for _, hub := range []*gatetest.Hub{probing, listing} {
			hub.Await("its own tenant", own, allowed)
			if e := hub.Expect("an organization within it", gatetest.Request(tokens.Access, "read", "doc:acme"), "cross_tenant"); e.Subject.ID != realm.Name+"|"+ann {
				t.Errorf("the subject is %q", e.Subject.ID)
			}
		}
		realm.Admin(http.MethodPut, "", map[string]bool{"enabled": false}, nil)
		listing.Await("disabled", own, invalid)
		realm.Admin(http.MethodPut, "", map[string]bool{"enabled": true}, nil)
		listing.Await("enabled again", own, allowed)

		realm.Admin(http.MethodDelete, "", nil, nil)
		listing.Await("deleted", own, invalid)
		probing.Advance(5 * time.Minute)
		probing.Expect("deleted", own, invalid)
	})
}
