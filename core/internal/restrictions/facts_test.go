package restrictions_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/writ/writ/core"
	"github.com/writ/writ/core/internal/gatetest"
	"github.com/writ/writ/core/issuertest"
)

const tenanted = `
types:
  doc:
    relations: {viewer: "[user]"}
    actions: {open: {allow: [anyone]}, read: {allow: [viewer], deny: [temps, held]}}
policies:
  anyone: {abac: "true"}
  viewer: {rebac: viewer}
  temps:  {rbac: {roles: [temps]}}
  held:   {abac: '"held" in resource.labels'}
identity:
  cross_tenant: [{where: {labels: public}}, {roles: [support]}]
`

const (
	ann      = "subjects: [{type: user, id: ann}]"
	annViews = `relationships: [{subject: "user:ann", relation: viewer, resource: "doc:1"}]`
)

func TestADeletedSubjectsTenantIsUnknown(t *testing.T) {
	t.Parallel()
	s := open(t, tenanted, "")
	s.write("subjects: [{type: user, id: ann, tenant: acme}], resources: [{type: doc, id: '1', tenant: beta}], " + annViews)
	gone := s.remove(ann)
	s.says("the answer", gone.body, "user:ann is deleted")
	if gone.Remaining != 1 {
		t.Errorf("got %s, want 1 remaining", gone.body)
	}
	check := func(when string) {
		s.expect(when, as("ann", "read", "doc:1"), crossing)
		s.expect(when+", with a property", with(as("ann", "read", "doc:1"), properties{"tenant": "beta"}, nil), crossing)
		s.expect(when+", somebody who was never stored", as("bo", "open", "doc:1"), allowed)
	}
	check("deleted")
	s.restart()
	check("restarted")

	// Enough is written and deleted again for the state to be loaded from a checkpoint.
	var many []string
	for i := range 4000 {
		many = append(many, fmt.Sprintf("{type: user, id: u%d}", i))
	}
	for range 3 {
		s.write("subjects: [" + strings.Join(many, ",") + "]")
		s.remove("subjects: [" + strings.Join(many, ",") + "]")
	}
	s.restart()
	check("after a checkpoint")

	s.write(ann)
	if gone := s.remove(ann + ", " + annViews); gone.Remaining != 0 {
		t.Errorf("got %s, want 0 remaining", gone.body)
	}
	s.expect("written with no tenant, and deleted", as("ann", "open", "doc:1"), allowed)
}

func TestWhatWasDeletedStillRestrictsWhileRelationshipsNameIt(t *testing.T) {
	t.Parallel()
	const doc = "resources: [{type: doc, id: '1'}]"
	s := open(t, tenanted, "")
	s.write("subjects: [{type: user, id: ann, roles: [temps]}], " + annViews)
	s.remove(ann)
	s.expect("a deleted subject's role", as("ann", "read", "doc:1"), denied)
	s.write("subjects: [{type: user, id: ann, roles: [staff]}]")
	s.remove(ann)
	s.expect("one that restricts nothing", as("ann", "read", "doc:1"), allowed)

	s.write("resources: [{type: doc, id: '1', labels: [held]}]")
	if gone := s.remove(doc); gone.Remaining != 1 {
		t.Errorf("got %s, want 1 remaining", gone.body)
	}
	s.expect("a deleted resource's label", as("ann", "read", "doc:1"), unknown)
	s.write("resources: [{type: doc, id: '1', tenant: beta}]")
	s.remove(doc)
	s.expect("a deleted resource's tenant", s.by("ann", "read", "doc:1", issuertest.Organizations("acme")), crossing)
	s.expect("its own tenant", s.by("ann", "read", "doc:1", issuertest.Organizations("beta")), allowed)
}

func TestASubjectThatLeavesTheFileBeforeItsRelationshipsIsRemembered(t *testing.T) {
	t.Parallel()
	const rest = "resources: [{type: doc, id: '1', tenant: beta}], " + annViews + "}"
	s := open(t, tenanted+"data: {subjects: [{type: user, id: ann, tenant: acme}], "+rest, "")
	s.edit(tenanted + "data: {" + rest)
	s.restart()
	s.expect("removed from the file", as("ann", "read", "doc:1"), crossing)
}

func TestNoPropertyOutranksAStoredFactInAGate(t *testing.T) {
	t.Parallel()
	s := open(t, tenanted+`
ceiling: {boundaries: [{where: {id: vault}, groups: [Keepers]}]}
data:
  subjects: [{type: user, id: ann, tenant: acme, groups: [Staff]}, {type: user, id: sam, tenant: acme, roles: [support]}, {type: user, id: cy, roles: [staff]}]
  resources: [{type: doc, id: "1", tenant: beta}]
`, "")
	s.expect("a tenant", with(as("ann", "open", "doc:1"), properties{"tenant": "beta"}, nil), crossing)
	s.expect("a role in an exception", with(as("ann", "open", "doc:1"), properties{"roles": []string{"support"}}, nil), crossing)
	s.expect("a role of one with no stored tenant", with(as("cy", "open", "doc:1"), properties{"tenant": "acme", "roles": []string{"support"}}, nil), crossing)
	s.expect("a label in an exception", with(s.by("ann", "open", "doc:1"), nil, properties{"labels": []string{"public"}}), crossing)
	s.expect("a group in a boundary", with(as("ann", "open", "doc:vault"), properties{"groups": []string{"Keepers"}}, nil), "ceiling_exceeded")

	s.expect("a stored role in an exception", as("sam", "open", "doc:1"), allowed)
	s.expect("an unstored subject's tenant", with(as("bo", "open", "doc:1"), properties{"tenant": "beta"}, nil), allowed)
	s.expect("an unstored resource's label", with(as("ann", "open", "doc:2"), nil, properties{"tenant": "beta", "labels": []string{"public"}}), allowed)
}

const global = `
global_roles: [admin, temps]
types: {doc: {actions: {edit: {allow: [admin]}, read: {allow: [anyone], deny: [temps]}}}}
policies: {anyone: {abac: "true"}, admin: {rbac: {roles: [admin]}}, temps: {rbac: {roles: [temps]}}}
data: {subjects: [{type: user, id: root, roles: [admin]}]}
tests:
  - {name: own, subject: "user:tess", action: edit, resource: "doc:1", expect: allow, data: {subjects: [{type: user, id: tess, roles: [admin]}]}}
`

func TestAGlobalRoleNeverComesFromADataWrite(t *testing.T) {
	t.Parallel()
	s := open(t, global, "")
	s.says("the answer", s.write("subjects: [{type: user, id: eve, roles: [admin, temps]}]").body, "admin is a global role")
	s.expect("asked about", s.by("eve", "role:admin", "writ.roles:app"), denied)
	s.expect("in a policy", s.by("eve", "edit", "doc:1"), denied)
	s.expect("with no token", as("eve", "edit", "doc:1"), denied)
	s.expect("in a deny", s.by("eve", "read", "doc:1"), denied)
	s.expect("in the token too", s.by("eve", "edit", "doc:1", issuertest.Roles("admin")), allowed)
	s.expect("in the manifest", as("root", "edit", "doc:1"), allowed)

	scratch, err := core.Open(t.Context(), gatetest.Options(t, global))
	s.must(err)
	t.Cleanup(func() { _ = scratch.Close() })
	if results, err := scratch.RunTests(t.Context()); err != nil || len(results) != 1 || !results[0].Passed() {
		t.Errorf("a test's own data: %+v, %v", results, err)
	}
}

func TestWhatWasDeletedIsRememberedThroughEditsAndRollbacks(t *testing.T) {
	t.Parallel()
	s := open(t, tenanted+"data: {resources: [{type: doc, id: '1', tenant: beta}]}", "")
	s.edit(tenanted)
	acme := s.by("bo", "open", "doc:1", issuertest.Organizations("acme"))
	s.expect("dropped from the file", acme, crossing)
	s.expect("with a property for an exception", with(acme, nil, properties{"labels": []string{"public"}}), crossing)
	s.remove("resources: [{type: doc, id: '1', tenant: acme}]")
	s.expect("deleted again, with another tenant", acme, crossing)

	s.write("resources: [{type: doc, id: '1'}], subjects: [{type: user, id: ann, roles: [temps]}], " + annViews)
	s.remove(ann)
	then := s.hub.Revision()
	s.do("DELETE /v1/systems/app", "")
	s.do(rollback, "")
	s.restart()
	s.expect("after the system came back", as("ann", "read", "doc:1"), denied)
	s.write("subjects: [{type: user, id: ann, roles: [staff]}]")
	s.do(rollback, fmt.Sprintf(`{"revision": %d, "data": true}`, then))
	s.restart()
	s.expect("after a rollback of the data", as("ann", "read", "doc:1"), denied)
}
