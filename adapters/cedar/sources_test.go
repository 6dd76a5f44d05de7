package cedar_test

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/cedar"
	"github.com/writ/writ/adapters/native"
	"github.com/writ/writ/core"
	"github.com/writ/writ/core/issuertest"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
)

// withIssuer opens a hub that takes an issuer's tokens.
func (f folder) withIssuer(t *testing.T, manifest string) (*core.Hub, *issuertest.Issuer) {
	t.Helper()
	issuer, dir := issuertest.New("app"), t.TempDir()
	t.Cleanup(issuer.Close)
	settings := f.write(t, dir)
	settings["adapter"], settings["source"], settings["timeout"] = "cedar", "backend", "1m"
	config := must(json.Marshal(object{
		"version": 1, "backends": object{"own": settings}, "routes": []object{{"backend": "own"}},
		"issuers": []object{{"url": issuer.URL, "audience": "app", "timeout": "1m"}},
	}))(t)
	folder{"writ.yaml": string(config), "app.yaml": manifest}.write(t, dir)
	hub := must(core.Open(t.Context(), core.Options{Dir: dir, Engines: []adapters.Engine{native.Engine(), cedar.Engine()}}))(t)
	t.Cleanup(func() { must(0, hub.Close())(t) })
	return hub, issuer
}

// annWith is an entities file that gives ann some attributes.
func annWith(attributes string) string {
	return `[{"uid": {"type": "User", "id": "ann"}, "attrs": {` + attributes + `}}]`
}

func forbidWhen(condition string) string {
	return permitAll + "forbid (principal, action, resource) when { " + condition + " };"
}

// expect is given an effect, or else a part of the failure's message.
func expect(t *testing.T, got envelope.DecisionEnvelope, want string) {
	t.Helper()
	if want == allow || want == deny {
		if got.Failed || string(got.Effect) != want {
			t.Errorf("want %s, got %+v", want, got)
		}
	} else if got.Reason != "cedar_request_incomplete" || !strings.Contains(got.Message, want) {
		t.Errorf("want a failure that says %q, got %+v", want, got)
	}
}

func TestOneSidesPropertiesAreNotTheOthersAttributes(t *testing.T) {
	const (
		isAdmin = `principal has roles && principal.roles.contains("admin")`
		level   = "attributes: {level: int},"
	)
	for name, c := range map[string]struct {
		// The first three are parts of the manifest, and filed is in the entities.
		subjectType, resourceType, data, filed string
		token                                  issuertest.Claims
		policies, subject, resource, want      string
	}{
		"a resource property gives no role that the token lacks": {
			resourceType: "attributes: {roles: list<string>},", token: issuertest.Claims{}, policies: when(isAdmin), resource: `"roles": ["admin"]`, want: deny,
		},
		"nor does a stored resource": {
			resourceType: "attributes: {roles: list<string>},", data: "resources: [{type: User, id: ann, attributes: {roles: [admin]}}]",
			token: issuertest.Claims{}, policies: when(isAdmin), want: deny,
		},
		"a stored_only list of the resource hides none of the token's": {
			resourceType: "attributes: {roles: list<string>}, stored_only: [roles],", token: issuertest.Roles("admin"), policies: forbidWhen(isAdmin), want: deny,
		},
		"a resource property adds no attribute to the subject": {policies: when("principal has admin"), resource: `"admin": true`, want: deny},
		"a subject property adds none to the resource":         {policies: when("resource has public"), subject: `"public": true`, want: deny},
		"a resource property lifts no ban in the entities": {
			filed: `"banned": true`, policies: forbidWhen("principal.banned"), resource: `"banned": false`, want: deny,
		},
		"even a declared one": {
			resourceType: level, filed: `"level": 1`, policies: when("principal.level > 1"), resource: `"level": 2`, want: deny,
		},
		"a subject property lifts no lock in the entities": {
			filed: `"locked": true`, policies: forbidWhen("resource.locked"), subject: `"locked": false`, want: deny,
		},
		"wherever the policy reads it": {
			filed: `"locked": true`, policies: forbidWhen("[{a: (if true then resource else action).locked}].contains({a: true})"), subject: `"locked": false`, want: deny,
		},
		"a subject property hides no stored attribute of the resource": {
			resourceType: level, data: "resources: [{type: User, id: ann, attributes: {level: 1}}]", policies: when("principal.level > 1"), subject: `"level": 2`, want: deny,
		},
		"a property that contradicts the other side's stored value fails": {
			subjectType: level, resourceType: level, data: "subjects: [{type: User, id: ann, attributes: {level: 1}}]",
			policies: when("resource.level > 1"), resource: `"level": 2`, want: "correct resource.properties.level",
		},
		"the subject's stored_only binds the resource": {
			subjectType: level + "stored_only: [level]", resourceType: level, filed: `"level": 1`, policies: when("resource.level > 1"), resource: `"level": 2`, want: deny,
		},
		"the resource's stored_only binds the subject": {
			resourceType: level + "stored_only: [level],", filed: `"level": 1`, policies: when("principal.level > 1"), subject: `"level": 2`, want: deny,
		},
		"the token's facts are the resource's too": {token: issuertest.Roles("admin"), policies: when(`resource.roles.contains("admin")`), want: allow},
		"and so is its tenant":                     {token: issuertest.Organizations("acme"), policies: when(`resource.tenant == "acme"`), want: allow},
		"each side keeps its own properties": {
			filed: `"a": 1, "b": 1`, policies: when("principal.a == 2 && principal.b == 1 && resource.a == 1 && resource.b == 2"), subject: `"a": 2`, resource: `"b": 2`, want: allow,
		},
		"and they are still one entity": {policies: when(`principal == resource && resource in principal && resource is User && resource.a`), resource: `"a": true`, want: allow},
	} {
		t.Run(name, func(t *testing.T) {
			manifest := fmt.Sprintf("{version: 1, system: app, subjects: {User: {%s}}, types: {User: {%s actions: [read]}}, data: {%s}}", c.subjectType, c.resourceType, c.data)
			hub, issuer := folder{"policies.cedar": c.policies, "entities.json": annWith(c.filed)}.withIssuer(t, manifest)
			token := ""
			if c.token != nil {
				token = fmt.Sprintf(`"token": %q,`, issuer.Token("ann", c.token))
			}
			expect(t, ask(t, hub, fmt.Sprintf(`"subject": {"type": "User", "id": "ann", %s "properties": {%s}}, "resource": {"type": "User", "id": "ann", "properties": {%s}}`,
				token, c.subject, c.resource)), c.want)
		})
	}
}

func TestCompiledPoliciesKeepASubjectApartFromItselfAsAResource(t *testing.T) {
	dir := t.TempDir()
	folder{"app.yaml": `{version: 1, system: app, subjects: {Subject: {attributes: {level: int}}},
  types: {Subject: {attributes: {level: int}, actions: {read: {allow: [apart]}}}},
  policies: {apart: {abac: subject.level == 1 && resource.level == 2}}}`}.write(t, dir)
	hub := must(core.Open(t.Context(), core.Options{Dir: dir, Backend: "cedar", Engines: []adapters.Engine{native.Engine(), cedar.Engine()}}))(t)
	t.Cleanup(func() { must(0, hub.Close())(t) })
	const both = `"subject": {"type": "Subject", "id": "ann", "properties": {%s}}, "resource": {"type": "Subject", "id": "ann", "properties": {"level": 2}}`
	expect(t, ask(t, hub, fmt.Sprintf(both, `"level": 1`)), allow)
	expect(t, ask(t, hub, fmt.Sprintf(both, ``)), deny)
}

func TestATokensListsAddToThoseInTheEntities(t *testing.T) {
	const (
		ceiling = "ceiling: {mappings: [{groups: [Admins], roles: [admin]}]}"
		mapped  = "identity: {claims: {teams: teams}}"
		stored  = "data: {subjects: [{type: User, id: ann, roles: [viewer]}]}"
		admin   = `"roles": ["admin", "editor"]`
	)
	has := func(list, item string) string { return fmt.Sprintf("principal.%s.contains(%q)", list, item) }
	claims := func(layers ...issuertest.Claims) []issuertest.Claims { return layers }
	for name, c := range map[string]struct {
		manifest, filed, policies string
		token                     []issuertest.Claims
		// revoked is a role whose entitlement is revoked.
		revoked, want string
	}{
		"groups":        {filed: `"groups": ["a"]`, policies: when(`principal.groups == ["a", "b"]`), token: claims(issuertest.Groups("b")), want: allow},
		"roles":         {filed: `"roles": ["a"]`, policies: when(`principal.roles == ["a", "b"]`), token: claims(issuertest.Roles("b")), want: allow},
		"scopes":        {filed: `"scopes": ["a"]`, policies: when(`principal.scopes == ["a", "b"]`), token: claims(issuertest.Scopes("b")), want: allow},
		"a mapped list": {manifest: mapped, filed: `"teams": ["a"]`, policies: when(`principal.teams == ["a", "b"]`), token: claims(issuertest.Claims{"teams": []string{"b"}}), want: allow},
		"a ban stays":   {filed: `"groups": ["away"]`, policies: forbidWhen(has("groups", "away")), token: claims(issuertest.Groups("b")), want: deny},
		"a single value is no list to add to": {
			filed: `"groups": "away"`, policies: forbidWhen(`principal.groups == "away"`), token: claims(issuertest.Groups("b")), want: "subject.groups is a list",
		},
		"a role that the ceiling dropped stays dropped": {manifest: ceiling, filed: admin, policies: when(has("roles", "admin")), token: claims(issuertest.Roles("admin")), want: deny},
		"while the other roles stay":                    {manifest: ceiling, filed: admin, policies: when(has("roles", "editor")), token: claims(issuertest.Roles("admin")), want: allow},
		"a role that the ceiling derives counts": {
			manifest: ceiling, filed: admin, policies: when(has("roles", "admin")), token: claims(issuertest.Roles("admin"), issuertest.Groups("Admins")), want: allow,
		},
		"the entities give no role that the ceiling governs": {manifest: ceiling, filed: admin, policies: when(has("roles", "admin")), token: claims(issuertest.Roles("b")), want: deny},
		"even to a token with no roles":                      {manifest: ceiling, filed: admin, policies: when(has("roles", "admin")), want: deny},
		"but a forbid sees it":                               {manifest: ceiling, filed: admin, policies: forbidWhen(has("roles", "admin")), token: claims(issuertest.Roles("b")), want: deny},
		"a revoked entitlement stays revoked": {
			filed: admin, policies: when(has("roles", "admin")), token: claims(issuertest.Roles("admin"), issuertest.Organizations("acme")), revoked: "admin", want: deny,
		},
		"and takes no other role": {
			filed: admin, policies: when(has("roles", "editor")), token: claims(issuertest.Roles("admin"), issuertest.Organizations("acme")), revoked: "admin", want: allow,
		},
		"a token brings back no role that the store replaced": {manifest: stored, filed: admin, policies: when(has("roles", "admin")), token: claims(issuertest.Roles("b")), want: deny},
		"though a forbid sees that too":                       {manifest: stored, filed: admin, policies: forbidWhen(has("roles", "admin")), token: claims(issuertest.Roles("b")), want: deny},
	} {
		t.Run(name, func(t *testing.T) {
			manifest := "{version: 1, system: app, subjects: {User: {attributes: {teams: list<string>}}}, types: {Doc: {actions: [read]}}, " + c.manifest + "}"
			hub, issuer := folder{"policies.cedar": c.policies, "entities.json": annWith(c.filed)}.withIssuer(t, manifest)
			if c.revoked != "" {
				must(hub.Revoke(t.Context(), core.RevocationRequest{Issuer: issuer.URL, Organization: "acme", Entitlement: "plan", Roles: []string{c.revoked}}))(t)
			}
			expect(t, ask(t, hub, fmt.Sprintf(`"subject": {"type": "User", "token": %q}`, issuer.Token("ann", c.token...))), c.want)
		})
	}
}

func TestTheEntitiesGiveBackNoGroupThatWasNarrowedAway(t *testing.T) {
	system := must(manifests.ParseSystem("app.yaml", []byte(
		"{version: 1, system: app, subjects: {User: {attributes: {team: string}}}, identity: {claims: {team: groups}}, types: {Doc: {actions: [read]}}}")))(t)
	for _, condition := range []string{`principal.groups.contains("ops")`, `principal has team && principal.team == "ops"`} {
		a, _, err := folder{"policies.cedar": when(condition), "entities.json": annWith(`"groups": ["ops"], "team": "ops"`)}.adapter(t, t.TempDir())
		must(0, err)(t)
		must(a.Apply(t.Context(), adapters.Update{Name: "app", System: system}))(t)
		query := func(token string, subject object) adapters.Query {
			q := readQuery(system.Version, nil)[0]
			q.Passed.Token, q.Passed.Subject = token, subject
			return q
		}
		wide, narrow := object{"groups": []any{"ops"}, "team": "ops"}, object{"groups": []any{}}
		got := a.Check(t.Context(), []adapters.Query{query("one", wide), query("one", narrow), query("one", wide), query("two", narrow)})
		for i, want := range []bool{true, false, true, true} {
			if got[i].Allow != want || got[i].Failure != "" {
				t.Errorf("%s: query %d got %+v, want Allow to be %t", condition, i, got[i], want)
			}
		}
	}
}

func TestPlainJSONGetsPastNoForbidThatComparesItWithATypedValue(t *testing.T) {
	const ann = `{"type": "User", "id": "ann"}`
	doc := func(properties string) string {
		return `"resource": {"type": "Doc", "id": "1", "properties": {` + properties + `}}`
	}
	for name, c := range map[string]struct{ condition, request, want string }{
		"a bare reference":                       {"resource.packer == principal", doc(`"packer": ` + ann), "resource.properties.packer is plain JSON, and the forbid at policies.cedar:2"},
		"an id":                                  {"principal == resource.owner", doc(`"owner": "ann"`), "resource.properties.owner is plain"},
		"a list":                                 {"resource.barred.contains(principal)", doc(`"barred": [` + ann + `]`), "resource.properties.barred is plain"},
		"a nested value":                         {`[ip("::1")].containsAny([context.from.ip])`, `"context": {"from": {"ip": "::1"}}`, "context.from.ip is plain"},
		"an entity in a file":                    {"!(resource.packer != principal.boss)", doc(`"packer": "bo"`), "resource.properties.packer is plain"},
		"a subject on itself":                    {"resource.packer == principal", `"resource": {"type": "User", "id": "ann", "properties": {"packer": "ann"}}`, "resource.properties.packer is plain"},
		"an empty list is one":                   {"resource.barred.contains(principal)", doc(`"barred": []`), allow},
		"plain values compare":                   {"resource.team == principal.team", doc(`"team": "b"`), allow},
		"a file's values too":                    {"principal.team == resource", ``, allow},
		"another type's forbid fails nothing":    {"resource is User && resource.owner == principal", doc(`"owner": "ann"`), allow},
		"nor does one that something else lifts": {"resource.owner == principal && context.strict", doc(`"owner": "ann"`) + `, "context": {"strict": false}`, allow},
	} {
		t.Run(name, func(t *testing.T) {
			files := folder{"policies.cedar": forbidWhen(c.condition), "entities.json": annWith(`"team": "a", "boss": {"__entity": {"type": "User", "id": "bo"}}`)}
			expect(t, ask(t, must(files.open(t))(t), c.request), c.want)
		})
	}
}

func TestASubjectNamedLikeTheActionHidesNoneOfItsProperties(t *testing.T) {
	hub := must(folder{"policies.cedar": forbidWhen("action.hard")}.open(t))(t)
	expect(t, ask(t, hub, `"subject": {"type": "Action", "id": "read", "properties": {"hard": false}}, "action": {"name": "read", "properties": {"hard": true}}`), "the action is also")
}
