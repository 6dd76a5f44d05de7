package identity_test

import (
	"fmt"
	"testing"

	"github.com/writ/writ/core/internal/gatetest"
	"github.com/writ/writ/core/issuertest"
	"github.com/writ/writ/envelope"
)

func TestFactsComeFromTheTokenAndTheStoreAndNeverFromProperties(t *testing.T) {
	issuer := gatetest.Issuer(t)
	hub := gatetest.Open(t, gatetest.Options(t, open+`
subjects: {user: {attributes: {level: int, sites: list<string>, desk: string}}}
identity: {claims: {level: hr.level, sites: "https://example.org/sites"}}
data: {subjects: [{type: user, id: stored, roles: [a, b], tenant: acme, attributes: {level: 1}}]}
`, gatetest.Listing(", timeout: 1m, claims: {roles: app_roles}", issuer), gatetest.Trusting))
	for _, c := range []struct {
		sub    string
		claims claims
		want   string
	}{
		{"ann", nil, `{"desk":"7"}`},
		{"ann", claims{"roles": []string{"unnamed"}, "tenant": "unnamed"}, `{"desk":"7"}`},
		{"ann", claims{
			"realm_access": claims{"roles": []string{"a"}}, "resource_access": claims{"crm": claims{"roles": []string{"b"}}}, "app_roles": "c",
		}, `{"desk":"7","roles":["a","c","crm:b"]}`},
		{"ann", issuertest.Groups("/x/y", "z"), `{"desk":"7","groups":["/x/y","x/y","z"]}`},
		{"ann", claims{"scope": "a  b", "scp": []string{"c"}}, `{"desk":"7","scopes":["a","b","c"]}`},
		{"ann", claims{"organization": "acme"}, `{"desk":"7","tenant":"acme"}`},
		{"ann", claims{"organization": claims{"acme": claims{"id": "1"}}}, `{"desk":"7","tenant":"acme"}`},
		{"ann", claims{"hr": claims{"level": 1<<53 + 1}, "https://example.org/sites": "oslo"}, `{"desk":"7","level":9007199254740993,"sites":["oslo"]}`},
		{"stored", nil, `{"desk":"7","level":1,"roles":["a","b"],"tenant":"acme"}`},
		{"stored", claims{"app_roles": []string{"b", "c"}, "organization": []string{"globex"}, "hr": claims{"level": 2}},
			`{"desk":"7","level":2,"roles":["b","c","a"],"tenant":"globex"}`},
		{"stored", issuertest.Organizations("globex", "initech"), `{"desk":"7","level":1,"roles":["a","b"]}`},
	} {
		r := read(issuer.Token(c.sub, c.claims))
		r.Subject.Properties = map[string]any{
			"roles": []string{"x"}, "groups": []string{"x"}, "scopes": 5, "tenant": "x", "level": 9, "sites": []string{"x"}, "desk": "7",
		}
		// The second time, the token comes from the cache.
		for range 2 {
			if got := hub.Expect(c.want, r, allowed).Diagnostics["subject"]; got != c.want || len(r.Subject.Properties) != 7 {
				t.Errorf("%v: got %s, want %s", c.claims, got, c.want)
			}
		}
	}
	hub.Expect("a claim of the wrong type", read(issuer.Token("ann", claims{"hr": claims{"level": "high"}})), envelope.ReasonInvalidAttribute)
}

func TestTheSameSubOfTwoIssuersIsTwoPeople(t *testing.T) {
	home, plain, named := gatetest.Issuer(t), gatetest.Issuer(t), gatetest.Issuer(t)
	hub := gatetest.Open(t, gatetest.Options(t, `
types: {doc: {relations: {viewer: "[user]"}, actions: {read: {allow: [viewer]}, edit: {allow: [editor]}}}}
policies: {viewer: {rebac: viewer}, editor: {rbac: {roles: [editor]}}}
data:
  subjects: [{type: user, id: ann, roles: [editor]}]
  relationships:
    - {subject: "user:ann", relation: viewer, resource: "doc:1"}
    - {subject: "user:partner|ann", relation: viewer, resource: "doc:2"}
`, gatetest.Listing(", timeout: 1m", home, plain), fmt.Sprintf("  - {url: '%s', audience: app, name: partner, timeout: 1m}", named.URL)))
	for _, c := range []struct{ token, id, edit, first, second string }{
		{home.Token("ann"), "ann", allowed, allowed, denied},
		{plain.Token("ann"), plain.URL + "|ann", denied, denied, denied},
		{named.Token("ann"), "partner|ann", denied, denied, allowed},
		{home.Token("partner|ann"), home.URL + "|partner|ann", denied, denied, denied},
		{home.Token("auth0|ann"), "auth0|ann", denied, denied, denied},
	} {
		if e := hub.Expect(c.id, gatetest.Request(c.token, "edit", "doc:1"), c.edit); e.Subject.ID != c.id {
			t.Errorf("the subject is %q, want %q", e.Subject.ID, c.id)
		}
		hub.Expect(c.id, read(c.token), c.first)
		hub.Expect(c.id, gatetest.Request(c.token, "read", "doc:2"), c.second)
	}
	r := read(named.Token("ann"))
	for id, reason := range map[string]string{"ann": denied, "partner|ann": denied, plain.URL + "|ann": invalid} {
		r.Subject.ID = id
		hub.Expect("named as "+id, r, reason)
	}
}

func TestASubjectStaysWithinItsTenantUnlessTheManifestSaysOtherwise(t *testing.T) {
	const crossing, manifest = "cross_tenant", open + `
data:
  subjects: [{type: user, id: stored, tenant: acme}]
  resources:
    - {type: doc, id: acme, tenant: acme}
    - {type: doc, id: public, tenant: acme, labels: [public]}
    - {type: doc, id: private, tenant: acme, labels: [private]}
identity:
  cross_tenant: [{where: {labels: public}}, {roles: [support], tenants: [vendor]}]
`
	issuer, pinned := gatetest.Issuer(t), gatetest.Issuer(t)
	listing := gatetest.Listing(", timeout: 1m", issuer) + fmt.Sprintf("\n  - {url: '%s', audience: app, name: p, tenant: globex, timeout: 1m}", pinned.URL)
	hub := gatetest.Open(t, gatetest.Options(t, manifest, listing))
	of, support := issuertest.Organizations, issuertest.Roles("support")
	type properties = map[string]any
	for name, c := range map[string]struct {
		token, id string
		subject   properties
		doc       string
		resource  properties
		reason    string
	}{
		"its own":                      {token: issuer.Token("ann", of("acme")), doc: "acme", reason: allowed},
		"another's":                    {token: issuer.Token("ann", of("globex")), doc: "acme", reason: crossing},
		"nobody's":                     {token: issuer.Token("ann", of("globex")), doc: "other", reason: allowed},
		"one of several":               {token: issuer.Token("ann", of("globex", "acme")), doc: "acme", reason: allowed},
		"none of several":              {token: issuer.Token("stored", of("globex", "initech")), doc: "acme", reason: crossing},
		"a token without a tenant":     {token: issuer.Token("ann"), subject: properties{"tenant": "acme"}, doc: "acme", reason: crossing},
		"a stored tenant":              {token: issuer.Token("stored"), doc: "acme", reason: allowed},
		"an issuer tied to another":    {token: pinned.Token("ann", of("acme")), doc: "acme", reason: crossing},
		"a resource's tenant, given":   {token: issuer.Token("ann", of("globex")), doc: "other", resource: properties{"tenant": "acme"}, reason: crossing},
		"a resource's tenant, moved":   {token: issuer.Token("ann", of("globex")), doc: "acme", resource: properties{"tenant": "globex"}, reason: crossing},
		"a resource's tenant, blanked": {token: issuer.Token("ann", of("globex")), doc: "acme", resource: properties{"tenant": ""}, reason: crossing},
		"a shared resource":            {token: issuer.Token("ann", of("globex")), doc: "public", reason: allowed},
		"one relabelled as shared":     {token: issuer.Token("ann", of("globex")), doc: "private", resource: properties{"labels": []string{"public"}}, reason: crossing},
		"the vendor's support":         {token: issuer.Token("ann", of("vendor"), support), doc: "acme", reason: allowed},
		"another's support":            {token: issuer.Token("ann", of("globex"), support), doc: "acme", reason: crossing},
		"the vendor's others":          {token: issuer.Token("ann", of("vendor")), doc: "acme", reason: crossing},
		"no token and no tenant":       {id: "ann", doc: "acme", reason: allowed},
		"no token and the same tenant": {id: "ann", subject: properties{"tenant": "acme"}, doc: "acme", reason: allowed},
		"no token and another tenant":  {id: "ann", subject: properties{"tenant": "globex"}, doc: "acme", reason: crossing},
		"no token and a stored tenant": {id: "stored", doc: "other", resource: properties{"tenant": "globex"}, reason: crossing},
	} {
		r := gatetest.Request(c.token, "read", "doc:"+c.doc)
		r.Subject.ID, r.Subject.Properties, r.Resource.Properties = c.id, c.subject, c.resource
		hub.Expect(name, r, c.reason)
	}
	r := gatetest.Request("", "read", "doc:acme")
	r.Subject.ID = "ann"
	gatetest.Open(t, gatetest.Options(t, manifest+"  require_tenant: true")).Expect("a required tenant", r, crossing)
}

func TestARequiredProjectRoleMustComeFromEachRequestsToken(t *testing.T) {
	const lacking = "role_required"
	issuer := gatetest.Issuer(t)
	hub := gatetest.Open(t, gatetest.Options(t, `
types:
  project: {actions: {push: {allow: [anybody]}, view: {allow: [anybody]}}}
  job: {attributes: {project: int}, actions: {push: {allow: [anybody]}}}
policies: {anybody: {abac: "true"}}
identity:
  require_roles:
    - {type: project, actions: [push], roles: ["project-{id}-developer", admin]}
    - {type: job, roles: ["project-{project}-developer"]}
ceiling: {mappings: [{groups: [Admins], roles: [admin]}]}
data:
  subjects: [{type: user, id: ann, roles: [project-2-developer]}]
  resources: [{type: job, id: a, attributes: {project: 1}}, {type: job, id: b, attributes: {project: 2}}]
`, gatetest.Listing(", timeout: 1m", issuer)))
	developer := issuer.Token("ann", issuertest.Roles("project-1-developer"))
	for _, c := range []struct{ name, token, action, resource, reason string }{
		{"her project", developer, "push", "project:1", allowed},
		{"a role that is only stored", developer, "push", "project:2", lacking},
		{"another action", developer, "view", "project:2", allowed},
		{"her project's job", developer, "push", "job:a", allowed},
		{"a job of no known project", developer, "push", "job:c", lacking},
		{"her next token", issuer.Token("ann"), "push", "project:1", lacking},
		{"the other role", issuer.Token("ann", issuertest.Roles("admin"), issuertest.Groups("Admins")), "push", "project:2", allowed},
		{"the other role, dropped", issuer.Token("ann", issuertest.Roles("admin")), "push", "project:2", lacking},
		{"no token", "", "push", "project:2", envelope.ReasonTokenRequired},
	} {
		r := gatetest.Request(c.token, c.action, c.resource)
		r.Subject.ID = "ann"
		hub.Expect(c.name, r, c.reason)
	}
	moved := gatetest.Request(developer, "push", "job:b")
	moved.Resource.Properties = map[string]any{"project": 1}
	hub.Expect("a job moved by a property", moved, lacking)
}
