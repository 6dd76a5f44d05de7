package ceiling_test

import (
	"slices"
	"strings"
	"testing"

	"github.com/writ/writ/core"
	"github.com/writ/writ/core/internal/gatetest"
	"github.com/writ/writ/core/issuertest"
	"github.com/writ/writ/envelope"
)

const (
	allowed  = envelope.ReasonAllowed
	denied   = envelope.ReasonDenied
	exceeded = "ceiling_exceeded"
	overage  = "groups_overage"
)

// The action "has" asks whether the subject has the role that the resource's id names.
const manifest = `
subjects: {user: {attributes: {teams: list<string>}}}
identity: {claims: {teams: groups}}
types:
  role: {actions: {has: {allow: [has]}}}
  service:
    attributes: {team: string}
    actions:
      view:    {allow: [anybody]}
      deploy:  {allow: [anybody]}
      review:  {allow: [anybody], deny: [developer]}
      browse:  {allow: [anybody], deny: [nested]}
      inspect: {allow: [no-guest]}
      join:    {allow: [no-team]}
policies:
  has:        {abac: resource.id in subject.roles}
  anybody:    {abac: "true"}
  developer:  {rbac: {roles: [developer]}}
  contractor: {rbac: {groups: [Contractors]}}
  nested:     {pbac: {policies: [contractor]}}
  no-guest:   {abac: '!("Guests" in subject.groups)'}
  no-team:    {abac: '!has(subject.teams)'}
caring: {roles: {admin: Manager}}
ceiling:
  mappings:
    - {groups: [Engineering], roles: [developer]}
    - {groups: [Admins], roles: [developer, admin, "app:operator"]}
    - {groups: [Engineering, On-Call], roles: [responder]}
    - {groups: ["Team-{name}-Members"], roles: ["team-{name}-member", staff]}
    - {groups: ["Team-{name}-Members", "{name}-Approvers"], roles: [approver]}
    - {groups: ["{level}.{project}"], roles: ["project-{project}-{level}"]}
  governed: [root, "legacy-{any}"]
  boundaries:
    - {type: service, groups: ["Team-{team}-Members"]}
    - {where: {trust_zone: [production, payments]}, actions: [deploy], groups: [Production-Access]}
data:
  subjects: [{type: user, id: stored, roles: [developer], groups: [Admins, Team-X-Members]}]
  resources:
    - {type: service, id: x, attributes: {team: X}}
    - {type: service, id: live, trust_zone: production}
`

func open(t *testing.T, sections ...string) (*gatetest.Hub, *issuertest.Issuer) {
	issuer := gatetest.Issuer(t)
	return gatetest.Open(t, gatetest.Options(t, manifest, append(sections, gatetest.Listing(", timeout: 1m", issuer))...)), issuer
}

func TestAGovernedRoleCountsOnlyWhenCarriedAndDerived(t *testing.T) {
	hub, issuer := open(t)
	for _, c := range []struct {
		role, groups string
		counts       bool
	}{
		{"ungoverned", "", true},
		{"developer", "Engineering", true},
		{"developer", "/Engineering", true},
		{"developer", "Admins", true},
		{"developer", "", false},
		{"developer", "engineering /Sales/Engineering", false},
		{"app:operator", "Admins", true},
		{"app:operator", "Engineering", false},
		{"responder", "On-Call Engineering", true},
		{"responder", "On-Call", false},
		{"team-a-b-member", "Team-a-b-Members", true},
		{"team-a-member", "Team-b-Members Team-a-Members-Old", false},
		{"staff", "Team-a-Members", true},
		{"staff", "Team--Members Team-a/Guest-Members", false},
		{"approver", "Team-a-Members Team-b-Members b-Approvers", true},
		{"approver", "Team-a-Members b-Approvers", false},
		{"project-a-b-lead", "lead.a-b", true},
		{"project-a-b-lead", "lead.a", false},
		{"project-" + strings.Repeat("-", 20_000), "lead.a", false},
		{"root", "Admins", false},
		{"legacy-x", "Admins", false},
	} {
		// The resource's id cannot hold the longest role, which is there to be dropped quickly.
		r := gatetest.Request(issuer.Token("ann", issuertest.Roles(c.role), issuertest.Groups(strings.Fields(c.groups)...)), "has", "role:"+c.role[:min(len(c.role), 100)])
		e := hub.Expect(r.Resource.ID+" with "+c.groups, r, map[bool]string{true: allowed, false: denied}[c.counts])
		if slices.ContainsFunc(e.Caring.Findings, func(f envelope.Finding) bool { return f.Code == "WRIT-CEILING-ROLE-DROPPED" }) == c.counts {
			t.Errorf("%s with %s: the findings are %v", r.Resource.ID, c.groups, e.Caring.Findings)
		}
	}
	engineer := issuertest.Groups("Engineering")
	hub.Expect("derived but not carried", gatetest.Request(issuer.Token("ann", engineer), "has", "role:developer"), denied)
	hub.Expect("stored, not carried", gatetest.Request(issuer.Token("stored", engineer), "has", "role:developer"), denied)
	hub.Expect("derived from a stored group", gatetest.Request(issuer.Token("stored", issuertest.Roles("admin")), "has", "role:admin"), denied)
	hub.Expect("a deny on a dropped role", gatetest.Request(issuer.Token("ann", issuertest.Roles("developer")), "review", "service:a"), denied)
	if e := hub.Ask(gatetest.Request(issuer.Token("ann", issuertest.Roles("admin")), "view", "service:a")); e.Caring.Descriptor.CanonicalRole != "Doer" {
		t.Errorf("a dropped role gave the canonical role %s", e.Caring.Descriptor.CanonicalRole)
	}
}

func TestABoundaryNeedsItsGroupsAndSaysNothingOfOtherResources(t *testing.T) {
	hub, issuer := open(t)
	type properties = map[string]any
	for _, c := range []struct {
		name, sub, groups, action, service string
		properties                         properties
		reason                             string
	}{
		{"its own team", "ann", "Team-X-Members", "view", "x", nil, allowed},
		{"another team", "ann", "Team-Y-Members", "view", "x", nil, exceeded},
		{"a stored group", "stored", "", "view", "x", nil, exceeded},
		{"no team", "ann", "", "deploy", "other", nil, allowed},
		{"production", "ann", "", "deploy", "live", nil, exceeded},
		{"production, with access", "ann", "Production-Access", "deploy", "live", nil, allowed},
		{"production, another action", "ann", "", "view", "live", nil, allowed},
		{"both boundaries", "ann", "Production-Access", "deploy", "live", properties{"team": "X"}, exceeded},
		{"moved to her team", "ann", "Team-Y-Members", "view", "x", properties{"team": "Y"}, exceeded},
		{"moved out of production", "ann", "", "deploy", "live", properties{"trust_zone": "test"}, exceeded},
	} {
		r := gatetest.Request(issuer.Token(c.sub, issuertest.Groups(strings.Fields(c.groups)...)), c.action, "service:"+c.service)
		r.Resource.Properties = c.properties
		hub.Expect(c.name, r, c.reason)
	}
}

func TestGroupOverageDeniesWhereGroupsMatter(t *testing.T) {
	hub, issuer := open(t)
	for _, mark := range []issuertest.Claims{
		{"_claim_names": map[string]string{"groups": "src1"}, "_claim_sources": map[string]any{"src1": map[string]string{"endpoint": issuer.URL + "/groups"}}},
		{"hasgroups": true},
	} {
		for _, c := range []struct{ name, role, action, resource, reason string }{
			{"nothing reads groups", "developer", "view", "service:a", allowed},
			{"an ungoverned role", "other", "has", "role:other", allowed},
			{"a governed role", "developer", "has", "role:developer", overage},
			{"a boundary", "other", "view", "service:x", overage},
			{"a nested deny policy", "other", "browse", "service:a", overage},
			{"a mapped claim", "other", "join", "service:a", overage},
			{"a condition", "other", "inspect", "service:a", overage},
		} {
			hub.Expect(c.name, gatetest.Request(issuer.Token("ann", mark, issuertest.Roles(c.role)), c.action, c.resource), c.reason)
		}
	}
}

func TestAnEngineThatReadsTheTokenItselfCannotGetRoundTheCeiling(t *testing.T) {
	hub, issuer := open(t, gatetest.Trusting)
	view := func(claims ...issuertest.Claims) envelope.Request {
		return gatetest.Request(issuer.Token("ann", claims...), "view", "service:a")
	}
	hub.Expect("a derived role", view(issuertest.Roles("developer"), issuertest.Groups("Engineering")), allowed)
	hub.Expect("a dropped role", view(issuertest.Roles("developer")), exceeded)
	hub.Expect("overage", view(issuertest.Claims{"hasgroups": true}), overage)
}

func TestAnEngineWithItsOwnPoliciesIsAskedWithoutTheDroppedRole(t *testing.T) {
	issuer := gatetest.Issuer(t)
	o := gatetest.Options(t, manifest, gatetest.Trusting, gatetest.Listing(", timeout: 1m", issuer))
	o.Engines[1].VerifiesTokens = false
	hub := gatetest.Open(t, o)
	e := hub.Expect("a dropped role", gatetest.Request(issuer.Token("ann", issuertest.Roles("developer", "other")), "view", "service:a"), allowed)
	if got := e.Diagnostics["subject"]; got != `{"roles":["other"]}` {
		t.Errorf("the engine was last passed %s", got)
	}
	hub.Expect("one that gave the canonical role", gatetest.Request(issuer.Token("ann", issuertest.Roles("admin")), "view", "service:a"), exceeded)
}

func TestARuleThatCouldNeverApplyIsRefused(t *testing.T) {
	const types = "subjects: {user: {attributes: {level: int}}}\ntypes: {doc: {attributes: {live: bool, size: int, cost: double}, actions: [read]}}\n"
	for section, want := range map[string]string{
		"ceiling: {boundaries: [{type: dog, groups: [g]}]}":               `did you mean "doc"`,
		"ceiling: {boundaries: [{actions: [raed], groups: [g]}]}":         `did you mean "read"`,
		"ceiling: {boundaries: [{where: {trustzone: a}, groups: [g]}]}":   `did you mean "trust_zone"`,
		"ceiling: {boundaries: [{where: {live: yes}, groups: [g]}]}":      `is never "yes"`,
		"ceiling: {boundaries: [{where: {size: 007}, groups: [g]}]}":      `is never "007"`,
		"ceiling: {boundaries: [{groups: ['Team-{team}']}]}":              `undefined resource attribute "team"`,
		"ceiling: {boundaries: [{groups: ['Cost-{cost}']}]}":              "is of type double",
		"ceiling: {boundaries: [{groups: []}]}":                           "groups",
		"ceiling: {mappings: [{groups: [g], roles: ['r-{name}']}]}":       "no group gives a value",
		"ceiling: {mappings: [{groups: ['g-{name'], roles: [r]}]}":        "not a name or a pattern",
		"ceiling: {mappings: [{groups: ['{a}{b}'], roles: [r]}]}":         "nothing separates",
		"identity: {claims: {levle: level}}":                              `did you mean "level"`,
		"identity: {claims: {roles: roles}}":                              "is built in",
		"identity: {require_roles: [{roles: ['project-{project}-dev']}]}": `undefined resource attribute "project"`,
	} {
		_, problems := core.Validate(t.Context(), gatetest.Options(t, types+section))
		if text := problems.Error(); !strings.Contains(text, want) || !strings.Contains(text, "app.yaml:5:") {
			t.Errorf("%s: got %q, want %q", section, text, want)
		}
	}
}
