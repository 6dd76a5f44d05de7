package bench

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/url"
	"regexp"
	"testing"

	"github.com/writ/writ/internal/testenv"
)

// keycloak asks a realm's own role policy. Keycloak signs users in and takes
// resources slowly, so there are fewer of both than elsewhere.
func (r *results) keycloak(b *testing.B) {
	const users, docs = 20, 500
	realm := testenv.NewRealm(b)
	realm.Admin(http.MethodPut, "", map[string]int{"accessTokenLifespan": 3600}, nil)
	client := realm.Client("docs", "view-authorization", "view-clients")
	subjects, tokens := make([]string, users), make([]string, users)
	for i := range users {
		name := fmt.Sprint("user", i)
		subjects[i] = realm.User(testenv.User{Name: name, Roles: []string{[]string{"editor", "viewer"}[i%2]}})
		tokens[i] = realm.SignIn(client, name).Access
	}
	var resources []map[string]any
	for i := range docs {
		resources = append(resources, map[string]any{"name": fmt.Sprint("doc:d", i), "type": "doc", "scopes": []map[string]string{{"name": "edit"}}})
	}
	realm.Admin(http.MethodPost, "clients/"+client.UUID+"/authz/resource-server/import", map[string]any{
		"policyEnforcementMode": "ENFORCING", "decisionStrategy": "UNANIMOUS", "allowRemoteResourceManagement": true,
		"scopes": []map[string]string{{"name": "edit"}}, "resources": resources,
		"policies": []map[string]any{
			{"name": "editors", "type": "role", "config": map[string]string{"roles": `[{"id":"editor"}]`}},
			{"name": "editing", "type": "scope", "config": map[string]string{"scopes": `["edit"]`, "applyPolicies": `["editors"]`}},
		},
	}, nil)

	random, questions := rand.New(rand.NewPCG(3, 3)), make([]question, 5000)
	for i := range questions {
		user := random.IntN(users)
		questions[i] = question{user: user, doc: random.IntN(docs), want: user%2 == 0}
	}
	const hub, direct = "Through Writ to Keycloak", "Keycloak"
	dir := folder(b, "docs.yaml", "{version: 1, system: docs, types: {doc: {actions: [edit]}}}", "writ.yaml", fmt.Sprintf(
		"{version: 1, routes: [{backend: kc}], backends: {kc: {adapter: keycloak, source: backend, mirror: false, timeout: 10s, url: %q, realm: %q, client_id: docs, client_secret: %q}}}",
		realm.URL, realm.Name, client.Secret))
	r.compare(b,
		contender{
			name: direct, server: server{url: realm.URL}, contentType: "application/x-www-form-urlencoded", deniesByStatus: true,
			decisions: regexp.MustCompile(`("access_token")|"access_denied"`),
			calls: calls(questions, "/realms/"+realm.Name+"/protocol/openid-connect/token", func(q question) string {
				return url.Values{
					"grant_type": {"urn:ietf:params:oauth:grant-type:uma-ticket"}, "audience": {"docs"}, "permission": {fmt.Sprintf("doc:d%d#edit", q.doc)},
					"client_id": {"docs"}, "client_secret": {client.Secret}, "subject_token": {tokens[q.user]},
				}.Encode()
			}),
		},
		writ(hub, startWrit(b, dir), calls(questions, "/v1/check", func(q question) string {
			return fmt.Sprintf(`{"subject":{"type":"user","id":%q,"token":%q},"action":"edit","resource":{"type":"doc","id":"d%d"}}`, subjects[q.user], tokens[q.user], q.doc)
		})),
	)
	r.atLeast(hub, 0.7, direct)
}
