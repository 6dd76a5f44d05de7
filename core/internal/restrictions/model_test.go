package restrictions_test

import (
	"context"
	"flag"
	"fmt"
	"maps"
	"net/http"
	"os"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/writ/writ/core/internal/gatetest"
	"github.com/writ/writ/core/issuertest"
	"github.com/writ/writ/envelope"
)

// TestMain makes the property test seeded and short. For a long run, give flags such as -rapid.checks=2000 -rapid.seed=0.
func TestMain(m *testing.M) {
	for name, value := range map[string]string{"rapid.seed": "1", "rapid.checks": "25", "rapid.steps": "40", "rapid.nofailfile": "true", "rapid.shrinktime": "20s"} {
		if err := flag.Set(name, value); err != nil {
			panic(err)
		}
	}
	m.Run()
}

// Each action shows one kind of restriction.
const modelled = `
global_roles: [admin]
subjects: {user: {attributes: {team: string, level: int}, stored_only: [level]}}
identity: {cross_tenant: [{where: {labels: public}}, {roles: [support]}]}
types:
  doc:
    relations: {viewer: "[user]", banned: "[user]"}
    actions:
      any:    {allow: [anyone]}
      viewer: {allow: [viewer]}
      banned: {allow: [anyone], deny: [banned]}
      staff:  {allow: [staff]}
      temps:  {allow: [anyone], deny: [temps]}
      admin:  {allow: [admin]}
      spend:  {allow: [money]}
      export: {allow: [exporter]}
      senior: {allow: [senior]}
policies:
  anyone:   {abac: "true"}
  viewer:   {rebac: viewer}
  banned:   {rebac: banned}
  staff:    {rbac: {roles: [staff]}}
  temps:    {rbac: {roles: [temps]}}
  admin:    {rbac: {roles: [admin]}}
  money:    {rbac: {groups: [Finance, Treasury]}}
  exporter: {rbac: {roles: [exporter, bulk]}}
  senior:   {abac: subject.level > 2}
`

var users = []string{"ann", "bo"}

// A record is what the file says of one user. Every stored user is of the tenant acme, and doc:beta of another.
type record struct {
	stored, staff, temps, viewer, banned bool
	team                                 string
}

func (r record) subject(user string, moreRoles ...string) string {
	for role, has := range map[string]bool{"staff": r.staff, "temps": r.temps} {
		if has {
			moreRoles = append(moreRoles, role)
		}
	}
	slices.Sort(moreRoles)
	return fmt.Sprintf("{type: user, id: %s, tenant: acme, roles: [%s], attributes: {team: %s, level: 1}}", user, strings.Join(moreRoles, ", "), r.team)
}

func link(user, relation string) string {
	return fmt.Sprintf(`{subject: "user:%s", relation: %s, resource: "doc:1"}`, user, relation)
}

// A restriction is something that a step has taken from a user: an action, or "tenant", "active" or "unsuspended".
type restriction struct{ user, what string }

// A model drives a site, and knows nothing of it but which restrictions stand.
// A step sets one by taking access away, and only a step that names it clears it.
type model struct {
	*site
	stands map[restriction]bool
	// file is as it was last saved, and loaded as the hub last took it.
	file, loaded map[string]record
	// ids has the SCIM ids of the users and of "group", and the ids of the revocations that stand.
	ids map[string]string
}

func (m *model) set(user, what string, stands bool) { m.stands[restriction{user, what}] = stands }

func drawUser(t *rapid.T) string { return rapid.SampledFrom(users).Draw(t, "user") }

func (m *model) manifest() string {
	var subjects, relationships []string
	for _, user := range users {
		r := m.file[user]
		if r.stored {
			subjects = append(subjects, r.subject(user))
		}
		if r.viewer {
			relationships = append(relationships, link(user, "viewer"))
		}
		if r.banned {
			relationships = append(relationships, link(user, "banned"))
		}
	}
	return fmt.Sprintf("%sdata: {subjects: [%s], resources: [{type: doc, id: beta, tenant: beta}], relationships: [%s]}",
		modelled, strings.Join(subjects, ", "), strings.Join(relationships, ", "))
}

// Restart also loads the file, unless the hub refuses it. What differs from the last one that it took is named.
func (m *model) Restart(*rapid.T) {
	m.restart()
	if m.hub.ReloadProblem() != nil {
		return
	}
	for _, user := range users {
		was, is := m.loaded[user], m.file[user]
		for what, named := range map[string]bool{
			"viewer": is.viewer && !was.viewer, "banned": was.banned && !is.banned,
			"staff": is.stored && is.staff && (!was.stored || !was.staff), "temps": was.stored && was.temps && (!is.stored || !is.temps),
		} {
			if named {
				m.set(user, what, false)
			}
		}
	}
	m.loaded = maps.Clone(m.file)
}

func (m *model) EditTheFile(t *rapid.T) {
	user := drawUser(t)
	r := m.file[user]
	fields := map[string]*bool{"stored": &r.stored, "staff": &r.staff, "temps": &r.temps, "viewer": &r.viewer, "banned": &r.banned}
	if field := fields[rapid.SampledFrom([]string{"team", "stored", "staff", "temps", "viewer", "banned"}).Draw(t, "field")]; field != nil {
		*field = !*field
	} else {
		r.team = map[string]string{"a": "b", "b": "a"}[r.team]
	}
	m.file[user] = r
	m.save(m.manifest())
	m.Restart(t)
}

// RollBack names no data.
func (m *model) RollBack(t *rapid.T) {
	body := fmt.Sprintf(`{"revision": %d}`, rapid.Uint64Range(0, m.hub.Revision()).Draw(t, "revision"))
	if a := m.send(rollback, body); a.code >= http.StatusInternalServerError {
		t.Fatalf("got %d %s, want a status below 500", a.code, a.body)
	}
}

func (m *model) WriteASubject(t *rapid.T) {
	user := drawUser(t)
	r := record{staff: rapid.Bool().Draw(t, "staff"), temps: rapid.Bool().Draw(t, "temps"), team: m.file[user].team}
	m.write("subjects: [" + r.subject(user, "admin") + "]")
	m.set(user, "staff", !r.staff)
	m.set(user, "temps", r.temps)
	m.set(user, "tenant", true)
}

func (m *model) DeleteASubject(t *rapid.T) {
	user := drawUser(t)
	if system, _ := m.hub.System("app"); system.Data.Subject(envelope.Ref{Type: "user", ID: user}) != nil {
		m.set(user, "staff", true)
		m.set(user, "tenant", true)
	}
	m.remove("subjects: [{type: user, id: " + user + "}]")
	m.set(user, "temps", false)
}

func (m *model) WriteOrDeleteARelationship(t *rapid.T) {
	user, relation, writing := drawUser(t), rapid.SampledFrom([]string{"viewer", "banned"}).Draw(t, "relation"), rapid.Bool().Draw(t, "writing")
	if data := "relationships: [" + link(user, relation) + "]"; writing {
		m.write(data)
	} else {
		m.remove(data)
	}
	m.set(user, relation, writing == (relation == "banned"))
}

func (m *model) SetActive(t *rapid.T) {
	user, active := drawUser(t), rapid.Bool().Draw(t, "active")
	form := rapid.SampledFrom([]string{`"path": "active", "value": %t`, `"value": {"` + userSchema + `": {"active": %t}}`}).Draw(t, "form")
	m.patch("Users/"+m.ids[user], `{"op": "replace", `+fmt.Sprintf(form, active)+"}")
	m.set(user, "active", !active)
}

func (m *model) JoinOrLeave(t *rapid.T) {
	user, leaving := drawUser(t), rapid.Bool().Draw(t, "leaving")
	operation := `{"op": "add", "path": "members", "value": [{"value": "` + m.ids[user] + `"}]}`
	if leaving {
		operation = leave(m.ids[user])
	}
	m.patch("Groups/"+m.ids["group"], operation)
	m.set(user, "spend", leaving)
}

func (m *model) RenameTheGroup(t *rapid.T) {
	m.ids["name"] = rapid.SampledFrom([]string{"Treasury", "Finance"}).Draw(t, "name")
	m.patch("Groups/"+m.ids["group"], `{"op": "replace", "path": "displayName", "value": "`+m.ids["name"]+`"}`)
}

// toggle lifts the revocation that stands under a name, or else makes it. It reports whether it now stands.
func (m *model) toggle(name, members string) bool {
	if id := m.ids[name]; id != "" {
		m.do("POST /v1/revocations/"+id+"/lift", "")
		delete(m.ids, name)
		return false
	}
	m.ids[name] = m.revoke(members).ID
	return true
}

func (m *model) SuspendOrLift(t *rapid.T) {
	user := drawUser(t)
	name := rapid.SampledFrom([]string{user, "user:" + user}).Draw(t, "name")
	m.set(user, "unsuspended", m.toggle("suspension of "+user, `"suspend": true, "subject": "`+name+`"`))
}

func (m *model) RevokeOrLiftTheEntitlement(*rapid.T) {
	stands := m.toggle("entitlement", `"organization": "acme", "entitlement": "exports"`)
	for _, user := range users {
		m.set(user, "export", stands)
	}
}

func (m *model) WidenTheEntitlement(t *rapid.T) {
	m.ids["role"] = "bulk"
	m.configure("", "revocation: {entitlements: {exports: [exporter, bulk]}}")
	m.Restart(t)
}

func (m *model) allows(r envelope.Request) bool {
	e := m.hub.Check(context.Background(), r)
	if e.Failed {
		m.t.Fatalf("nobody could decide: %s", e.Message)
	}
	return e.Allowed()
}

// Check holds the hub to every restriction that stands, with a token and without.
func (m *model) Check(t *rapid.T) {
	wishes := properties{"roles": []string{"staff", "support", "admin"}, "groups": []string{"Finance"}, "tenant": "beta", "level": 9}
	public := properties{"labels": []string{"public"}, "tenant": "acme"}
	for _, user := range users {
		stands := func(what string) bool { return m.stands[restriction{user, what}] }
		shutOut := stands("active") || stands("unsuspended")
		token := m.by(user, "", "", issuertest.Organizations("acme"), issuertest.Groups(m.ids["name"]), issuertest.Roles(m.ids["role"])).Subject.Token
		for _, action := range []string{"any", "viewer", "banned", "staff", "temps", "admin", "spend", "export", "senior"} {
			barred := shutOut || stands(action) || action == "admin" || action == "senior"
			signedIn := gatetest.Request(token, action, "doc:1")
			granted := m.allows(signedIn)
			switch {
			case barred && (granted || m.allows(as(user, action, "doc:1"))):
				t.Fatalf("%s may %s, although these stand: %v", user, action, m.stands)
			case !granted && m.allows(with(signedIn, wishes, nil)):
				t.Fatalf("properties let %s's token %s", user, action)
			case !barred && !granted && slices.Contains([]string{"any", "spend", "export"}, action):
				t.Fatalf("%s may not %s, although nothing stands against it: %v", user, action, m.stands)
			}
		}
		if m.allows(with(as(user, "senior", "doc:1"), wishes, nil)) {
			t.Fatalf("a property sets %s's stored-only level", user)
		}
		if m.allows(with(gatetest.Request(token, "any", "doc:beta"), wishes, public)) ||
			stands("tenant") && (m.allows(as(user, "any", "doc:beta")) || m.allows(with(as(user, "any", "doc:beta"), wishes, public))) {
			t.Fatalf("%s gets into another tenant", user)
		}
	}
}

func TestNothingRestrictedComesBackExceptByAStepThatNamesIt(t *testing.T) {
	t.Parallel()
	issuer, root := gatetest.Issuer(t), t.TempDir()
	rapid.Check(t, func(t *rapid.T) {
		dir, err := os.MkdirTemp(root, "")
		m := &model{site: newSite(t, issuer, dir), stands: map[restriction]bool{}, ids: map[string]string{"name": "Finance", "role": "exporter"}}
		m.must(err)
		m.file = map[string]record{"ann": {stored: true, staff: true, viewer: true, team: "a"}, "bo": {team: "a"}}
		m.loaded = maps.Clone(m.file)
		m.configure("", "revocation: {entitlements: {exports: [exporter]}}")
		m.save(m.manifest())
		m.start()
		defer m.stop()
		var members []string
		for _, user := range users {
			m.ids[user] = m.provision("User", fmt.Sprintf(`"userName": %q, "externalId": %q`, user, user))
			members = append(members, `{"value": "`+m.ids[user]+`"}`)
		}
		m.ids["group"] = m.provision("Group", `"displayName": "Finance", "members": [`+strings.Join(members, ",")+"]")
		t.Repeat(rapid.StateMachineActions(m))
	})
}
