package server

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/native"
	"github.com/writ/writ/core"
	"github.com/writ/writ/core/issuertest"
)

// undescribed reports whether a route is left to another standard, or is for people.
func undescribed(pattern string) bool {
	_, path, _ := strings.Cut(operationOf(pattern), " ")
	return slices.ContainsFunc([]string{"/console", "/scim/", "/envoy.service.auth.v3."}, func(prefix string) bool { return strings.HasPrefix(path, prefix) })
}

// A choosyEngine refuses one system, and is away for another.
type choosyEngine struct{ adapters.Adapter }

func (choosyEngine) Apply(_ context.Context, update adapters.Update) (adapters.Report, error) {
	if update.Name == "away" {
		return adapters.Report{}, fmt.Errorf("%w: nobody is home", adapters.Unavailable)
	}
	return adapters.Report{}, errors.New("not this one")
}

func openContract(t *testing.T) (*contract, *issuertest.Issuer) {
	t.Helper()
	issuer := issuertest.New("lab")
	t.Cleanup(issuer.Close)
	choosy := adapters.Engine{Name: "choosy", Evaluator: "plugin:choosy", Implicit: true, Open: func(ctx context.Context, c adapters.Config) (adapters.Adapter, error) {
		inner, err := native.Open(ctx, c)
		return choosyEngine{inner}, err
	}}
	hub, err := core.Open(t.Context(), core.Options{
		Dir: t.TempDir(), State: t.TempDir(), Deployed: true, Engines: []adapters.Engine{native.Engine(), choosy},
		Config: append(issuer.Config(), "routes: [{system: away, backend: choosy}, {system: refused, backend: choosy}]"...),
	})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = hub.Close() })
	s, err := New(hub, Options{Loopback: true, AdminKey: contractKey})
	if err != nil {
		t.Fatal(err)
	}
	return newContract(t, s), issuer
}

func TestTheDocumentHasEveryRouteAndNoOther(t *testing.T) {
	c, _ := openContract(t)
	unserved := maps.Clone(c.operations)
	for _, pattern := range c.server.patterns {
		delete(unserved, operationOf(pattern))
		if c.operations[operationOf(pattern)] == "" && !undescribed(pattern) {
			t.Errorf("%s is served: add it to openapi.yaml", pattern)
		}
	}
	for operation := range unserved {
		t.Errorf("%s is in openapi.yaml, and is not served", operation)
	}
}

func TestTheDocumentIsWhole(t *testing.T) {
	c, _ := openContract(t)
	eachObject(c.document, func(o jsonObject) {
		if ref, ok := o["$ref"].(string); ok && (!strings.HasPrefix(ref, "#/components/") || c.at(ref) == nil) {
			t.Errorf("%s leads nowhere", ref)
		}
		for key := range o {
			if strings.HasPrefix(key, "x-") || key == "<<" {
				t.Errorf("the shorthand %s is left in", key)
			}
		}
	})
	for name := range c.at("#/components/schemas") {
		if _, err := c.compiler.Compile(contractURL + "#/components/schemas/" + name); err != nil {
			t.Error(err)
		}
	}
	ids, variable := map[any]bool{nil: true}, regexp.MustCompile(`\{(\w+)\}`)
	for operation, pointer := range c.operations {
		id := c.at(pointer)["operationId"]
		if ids[id] {
			t.Errorf("%s has no id of its own", operation)
		}
		ids[id] = true
		for _, match := range variable.FindAllStringSubmatch(operation, -1) {
			if !slices.Contains(c.parameters(operation), "path "+match[1]) {
				t.Errorf("%s does not declare %s", operation, match[0])
			}
		}
	}
}

func TestAnAnswerThatDiffersFromTheDocumentIsCaught(t *testing.T) {
	c, _ := openContract(t)
	for _, test := range []struct {
		status int
		body   string
		fits   bool
	}{
		{200, `{"revision": 1}`, true}, {201, `{"revision": 1}`, false}, {200, `{}`, false}, {200, ``, false},
		{200, `{"revision": "1"}`, false}, {200, `{"revision": 1, "more": 1}`, false},
		{404, `{"code": "c", "error": "e"}`, true}, {503, `{"code": "c", "error": "e"}`, false},
	} {
		w := httptest.NewRecorder()
		w.Header().Set("Content-Type", "application/json")
		w.WriteHeader(test.status)
		fmt.Fprint(w, test.body)
		if err := c.breach("DELETE /v1/keys/{id}", w); (err == nil) != test.fits {
			t.Errorf("%+v: got %v, want fits = %t", test, err, test.fits)
		}
	}
}

const labManifest = `version: 1
system: lab
subjects: {user: {attributes: {level: int}}}
conditions: {until: {parameters: {end: timestamp}, expression: now < end}}
types:
  project:
    relations: {viewer: "[user, user:*, user with until, project#viewer]", researcher: "[user]", checker: "[user]"}
    actions: {read: {allow: [shared]}}
policies: {shared: {rebac: viewer}}
gateway: {routes: [{method: GET, path: "/projects/{id}", action: read, resource: "project:{id}"}]}
data:
  subjects: [{type: user, id: ann, roles: [staff], attributes: {level: 2}}]
  resources: [{type: project, id: p1, owner: ann}]
  relationships:
    - {subject: "user:ann", relation: viewer, resource: "project:p1"}
    - {subject: "user:*", relation: viewer, resource: "project:open"}
    - {subject: "project:p1#viewer", relation: viewer, resource: "project:p2"}
    - {subject: "user:cy", relation: viewer, resource: "project:p2", condition: {name: until, context: {end: "2100-01-01T00:00:00Z"}}}
project_roles:
  project: {roles: [researcher, checker], separate: [[researcher, checker]], assign: [{roles: [researcher, checker], by_global: [boss]}]}
`

func (c *contract) useSystems() {
	const lab, asYAML = "/v1/systems/lab", "application/yaml"
	const bo = `{"subjects": [{"type": "user", "id": "bo", "attributes": {"level": 1}}]}`
	c.want(200, "GET /v1/systems", "")
	c.want(200, "PUT "+lab+"?dry_run=true", labManifest, "Content-Type", asYAML)
	c.want(200, "PUT "+lab, strings.Replace(labManifest, "staff", "crew", 1), "Content-Type", asYAML, "If-None-Match", "*")
	c.want(200, "PUT /v1/systems/spare", `{"version": 1, "system": "spare", "types": {"thing": {"actions": ["use"]}}}`)
	c.want(200, "GET /v1/systems?limit=1&cursor=", "")
	c.want(200, "DELETE /v1/systems/spare?dry_run=true", "")
	c.want(200, "DELETE /v1/systems/spare", "")
	c.want(200, "POST /v1/systems/spare/rollback", `{"revision": 2, "data": true}`)
	c.want(200, "PUT "+lab, labManifest, "Content-Type", asYAML)
	c.want(200, "POST "+lab+"/rollback?dry_run=true", "")
	c.want(200, "POST "+lab+"/data?dry_run=false", `{"delete": `+bo+`, "write": `+bo+`}`)
	c.want(200, "GET "+lab, "")
	c.want(200, "GET "+lab+"/data", "")
	c.want(200, "GET "+lab+"/data?limit=1&cursor=&kind=relationships&subject=user&resource=project&relation=viewer", "")
	c.want(200, "GET "+lab+"/history", "")
	c.want(200, "GET "+lab+"/history?limit=1&cursor=&manifests=true", "")

	c.want(400, "PUT "+lab, labManifest+"polices: {}\n")
	c.want(400, "POST "+lab+"/data", `{"write": {"subjects": [{"type": "robot", "id": "r"}]}}`)
	c.want(409, "PUT "+lab, strings.NewReplacer("{attributes: {level: int}}", "{}", ", attributes: {level: 2}", "").Replace(labManifest))
	c.want(404, "POST "+lab+"/rollback", `{"policy_version": "sha256:`+strings.Repeat("0", 64)+`"}`)
	c.want(422, "PUT /v1/systems/refused", `{"version": 1, "system": "refused", "types": {"one": {"actions": ["use"]}}}`)
	c.want(503, "PUT /v1/systems/away", `{"version": 1, "system": "away", "types": {"two": {"actions": ["use"]}}}`)
}

func (c *contract) useChecks(issuer *issuertest.Issuer) {
	const parts = `"subject": {"type": "user", "id": "ann"}, "action": {"name": "read"}, "resource": {"type": "project", "id": "p1"}`
	c.want(200, "POST /v1/check", `{`+parts+`, "explain": true}`)
	c.want(200, "POST /v1/check/batch", `{"requests": [{`+parts+`}, {`+parts+`, "system": "none"}]}`)
	for _, system := range []string{"", "/lab"} {
		base := strings.Replace(system, "/", "/systems/", 1)
		c.want(200, "GET /.well-known/authzen-configuration"+base, "")
		post := "POST " + base + "/access/v1/"
		c.want(200, post+"evaluation", `{`+parts+`}`, "X-Writ-Envelope", "true")
		c.want(200, post+"evaluations", `{`+parts+`}`)
		c.want(200, post+"evaluations", `{"options": {"evaluations_semantic": "execute_all"}, "evaluations": [{`+parts+`}, {}]}`)
		for _, side := range []string{"subject", "resource", "action"} {
			c.want(200, post+"search/"+side, `{`+parts+`, "page": {"limit": 1}}`)
		}
		for status, token := range map[int]string{200: issuer.Token("ann"), 401: "dead", 403: issuer.Token("bo")} {
			c.want(status, "GET /v1/gateway"+system, "", "Authorization", "Bearer "+token, "X-Forwarded-Method", "GET", "X-Forwarded-Uri", "/projects/p1")
		}
		c.want(401, "GET /v1/gateway"+system, "", "X-Writ-Key", "unknown")
	}
}

func (c *contract) useRoles(issuer *issuertest.Issuer) {
	const roles = "/v1/systems/lab/roles"
	assign := func(role string, claims ...issuertest.Claims) string {
		return fmt.Sprintf(`{"token": %q, "assign": [{"subject": "user:bo", "role": %q, "resource": "project:p1", "email": "bo@example.org"}]}`, issuer.Token("ann", claims...), role)
	}
	c.want(200, "POST "+roles+"?dry_run=false", assign("researcher", issuertest.Roles("boss")))
	c.want(403, "POST "+roles, assign("checker"))
	c.want(409, "POST "+roles, assign("checker", issuertest.Roles("boss")))
	c.want(409, "POST /v1/systems/lab/data", `{"write": {"relationships": [{"subject": "user:bo", "relation": "checker", "resource": "project:p1"}]}}`)
	for _, list := range []string{roles, roles + "/history"} {
		c.want(200, "GET "+list+"?limit=1&cursor=&subject=user:bo&resource=project:p1", "")
	}
}

func (c *contract) useRevocations(issuer *issuertest.Issuer) {
	const form = "application/x-www-form-urlencoded"
	id := c.want(200, "POST /v1/revocations", fmt.Sprintf(`{"issuer": %q, "subject": "cy", "suspend": true, "reason": "left"}`, issuer.URL))["id"]
	c.want(200, "POST /v1/backchannel-logout", "logout_token="+issuer.LogoutToken("di", "s1"), "Content-Type", form)
	c.want(400, "POST /v1/backchannel-logout", "logout_token=dead", "Content-Type", form)
	c.want(200, fmt.Sprint("POST /v1/revocations/", id, "/lift"), "")
	c.want(200, fmt.Sprint("GET /v1/revocations/", id), "")
	c.want(200, "GET /v1/revocations?limit=1", "")
	c.want(200, "GET /v1/revocations?before=1&standing=true&pending=true&session=s&subject=s&organization=o&issuer="+url.QueryEscape(issuer.URL), "")
}

func (c *contract) useKeys() {
	id := c.want(200, "POST /v1/keys", `{"name": "app", "scope": "check", "system": "lab"}`)["id"]
	c.want(200, fmt.Sprint("POST /v1/keys/", id, "/rotate"), `{"overlap": "1h"}`)
	spare := c.want(200, "POST /v1/keys", `{"name": "spare", "scope": "write"}`)["id"]
	c.want(200, fmt.Sprint("DELETE /v1/keys/", spare), "")
	c.want(200, "GET /v1/keys", "")
}

// misuse brings about, on every operation that the document gives them to, the errors that all share.
func (c *contract) misuse() {
	unknown := regexp.MustCompile(`\{\w+\}`)
	for operation, call := range maps.Clone(c.served) {
		c.again(operation, 401, "", "Authorization", "Bearer unknown")
		c.again(operation, 403, "", "Origin", "https://elsewhere.example")
		c.again(operation, 412, "", "If-Match", `"999"`)
		c.again(operation, 413, "", "Content-Length", "999999999")
		if strings.Contains(operation, "/access/") {
			c.again(operation, 400, "", "Content-Type", "text/plain")
		} else if strings.Contains(operation, "/v1/check") {
			c.want(400, call.line, "{")
		} else {
			c.again(operation, 400, "?misspelt=1")
		}
		if c.at(c.operations[operation]+"/responses/404") != nil {
			c.want(404, unknown.ReplaceAllString(operation, "no%20such"), call.body, call.headers...)
		}
	}
	for range maxConcurrent {
		c.server.slots <- struct{}{}
	}
	for operation := range c.operations {
		c.again(operation, 503, "")
	}
	for range maxConcurrent {
		<-c.server.slots
	}
}

func TestEveryOperationAnswersAsTheDocumentSays(t *testing.T) {
	c, issuer := openContract(t)
	c.useSystems()
	c.useChecks(issuer)
	c.useRoles(issuer)
	c.useRevocations(issuer)
	c.useKeys()
	for _, path := range []string{"/healthz", "/readyz", "/metrics", "/openapi.json"} {
		c.want(http.StatusOK, "GET "+path, "")
	}
	c.misuse()
	if err := c.server.hub.Close(); err != nil {
		t.Fatal(err)
	}
	c.want(503, "GET /readyz", "")
	c.want(200, "GET /healthz", "")
	c.want(500, "POST /access/v1/search/action", c.served["POST /access/v1/search/action"].body)

	// A rollback is refused by the same code as a PUT. The last, and most 500s, cannot be arranged from outside.
	unseen := []string{"POST /v1/systems/{system}/rollback 409", "POST /v1/systems/{system}/rollback 422", "GET /metrics 503"}
	for operation, pointer := range c.operations {
		for status := range c.at(pointer + "/responses") {
			if answer := operation + " " + status; !c.seen[answer] && status != "500" && !slices.Contains(unseen, answer) {
				t.Errorf("no call was answered with %s", answer)
			}
		}
	}
}
