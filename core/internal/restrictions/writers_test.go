package restrictions_test

import (
	"fmt"
	"net/http"
	"testing"
)

const written = `
subjects: {user: {attributes: {team: string}}}
types:
  doc:
    relations: {viewer: "[user]", banned: "[user]"}
    actions: {open: {allow: [anyone], deny: [banned, temps]}, edit: {allow: [admin]}, read: {allow: [viewer]}}
policies: {anyone: {abac: "true"}, admin: {rbac: {roles: [admin]}}, temps: {rbac: {roles: [temps]}}, viewer: {rebac: viewer}, banned: {rebac: banned}}
`

const (
	annIsBanned = `relationships: [{subject: "user:ann", relation: banned, resource: "doc:1"}]`
	rollback    = "POST /v1/systems/app/rollback"
	health      = "GET /healthz"
)

func annWith(roles, team string) string {
	return fmt.Sprintf("subjects: [{type: user, id: ann, roles: [%s], attributes: {team: %s}}]", roles, team)
}

func having(data string) string { return written + "data: {" + data + "}" }

func TestEditingAManifestUndoesNoWrite(t *testing.T) {
	t.Parallel()
	s := open(t, having(annWith("admin", "a")), "")
	s.write(annWith("temps", "a"))
	s.edit(having(annWith("admin, clerk", "b")))
	s.expect("a role that was taken away", as("ann", "edit", "doc:1"), denied)
	s.expect("a role that was added", as("ann", "open", "doc:1"), denied)
	s.says("the data", s.do("GET /v1/systems/app/data", "").body, `"clerk"`)

	s.write(annWith("temps", "c"))
	s.edit(having(annWith("admin, clerk", "d")))
	s.says("health", s.do(health, "").body, "have each changed team of the subject user:ann")
	if a := s.send("PUT /v1/systems/app", heading+having(annWith("admin, clerk", "d"))); a.code != http.StatusConflict {
		t.Errorf("got %d %s, want 409", a.code, a.body)
	}

	s.edit(written)
	s.expect("removed from the file", as("ann", "open", "doc:1"), denied)
}

func TestEditingAManifestBringsBackNothingThatWasDeleted(t *testing.T) {
	t.Parallel()
	s := open(t, having(annWith("admin", "a")), "")
	s.remove(ann)
	s.edit(having(annWith("admin", "b")))
	s.expect("edited", as("ann", "edit", "doc:1"), denied)
	s.says("health", s.do(health, "").body, "stays deleted")
	s.says("the answer", s.do("PUT /v1/systems/app", heading+having(annWith("admin", "c"))).body, "stays deleted")
	s.do(rollback, "")
	s.expect("rolled back", as("ann", "edit", "doc:1"), denied)
}

func TestARollbackUndoesNoWrite(t *testing.T) {
	t.Parallel()
	s := open(t, having(annViews), "")
	s.remove(annViews)
	s.write(annIsBanned)
	s.edit(having(annIsBanned + ", " + annWith("admin", "a")))
	s.do(rollback, "")
	s.expect("a grant that was deleted", as("ann", "read", "doc:1"), denied)
	s.expect("a ban that was written", as("ann", "open", "doc:1"), denied)
	s.expect("what the newer manifest gave", as("ann", "edit", "doc:1"), denied)

	s.do("DELETE /v1/systems/app", "")
	s.do(rollback, "")
	s.expect("a grant, after a removal", as("ann", "read", "doc:1"), denied)
	s.expect("a ban, after a removal", as("ann", "open", "doc:1"), denied)
	s.do(rollback, `{"revision": 1, "data": true}`)
	s.expect("asked for by name", as("ann", "read", "doc:1"), allowed)
}

func TestTheEditAfterARollbackBringsBackNothingThatWasDeleted(t *testing.T) {
	t.Parallel()
	s := open(t, written, "")
	s.edit(having(annViews))
	s.remove(annViews)
	s.do(rollback, "")
	s.edit(having(annViews + ", " + annWith("admin", "a")))
	s.expect("what the edit adds", as("ann", "edit", "doc:1"), allowed)
	s.expect("what was in the file before", as("ann", "read", "doc:1"), denied)
}

func TestAFileThatIsRemovedAfterARollbackUnregistersItsSystem(t *testing.T) {
	t.Parallel()
	s := open(t, written, "")
	s.edit(having(annViews))
	s.do(rollback, "")
	s.edit("")
	if _, registered := s.hub.System("app"); registered {
		t.Error("it is still registered")
	}
}

func TestAFileUndoesNoRegistration(t *testing.T) {
	t.Parallel()
	s := open(t, written, "")
	s.do("PUT /v1/systems/app", heading+having(annIsBanned))
	s.edit(having(annViews))
	s.expect("edited", as("ann", "open", "doc:1"), denied)
	s.says("health", s.do(health, "").body, "run writ apply")

	s.edit("")
	s.says("health", s.do(health, "").body, "has left the folder")
	s.do("PUT /v1/systems/app", heading+having(annIsBanned))
	s.restart()
	if s.do(health, "").Status != "ok" {
		t.Errorf("registered again: %s", s.do(health, "").body)
	}

	s.do("PUT /v1/systems/app", heading+written)
	s.edit(written)
	s.edit(having(annViews))
	s.expect("edited once the file was applied", as("ann", "read", "doc:1"), allowed)
	s.do("DELETE /v1/systems/app", "")
	s.edit(written)
	if s.do(health, "").Status == "ok" || len(s.hub.Systems()) > 0 {
		t.Error("an edit brought back a deleted system")
	}
}

func TestAWarningReachesHealthAndTheAnswerToARegistration(t *testing.T) {
	t.Parallel()
	const barren, warning = "types: {doc: {actions: {read: {allow: []}}}}", "nothing can allow"
	s := open(t, written, "")
	if warnings := s.hub.Warnings(); len(warnings) > 0 {
		t.Errorf("a clean manifest: %v", warnings)
	}
	s.says("a dry run", s.do("PUT /v1/systems/app?dry_run", heading+barren).body, warning)
	s.says("the answer", s.do("PUT /v1/systems/app", heading+barren).body, warning)
	s.restart()
	s.says("health", s.do(health, "").body, warning)

	s = open(t, written, "", "log: {mask: [subject.taem, 'context.*', ssn]}", "revocation: {entitlements: {exports: ['export-*']}}")
	if warnings := s.hub.Warnings(); len(warnings) != 3 {
		t.Errorf("got %v, want 3 warnings", warnings)
	}
}

func TestWhatLeavesAManifestLiftsNoRestrictionThatTheAPIWrote(t *testing.T) {
	t.Parallel()
	const conditional = `
conditions: {until: {parameters: {end: int}, expression: "end > 5"}}
types: {doc: {relations: {banned: "[user, user with until]"}, actions: {open: {allow: [anyone], deny: [banned]}}}}
policies: {anyone: {abac: "true"}, banned: {rebac: banned}}
`
	s := open(t, conditional+`data: {relationships: [{subject: "user:ann", relation: banned, resource: "doc:1", condition: {name: until, context: {end: 1}}}]}`, "")
	s.expect("a ban that has ended", as("ann", "open", "doc:1"), allowed)
	s.write(annIsBanned)
	s.edit(conditional)
	s.expect("a ban that the API made permanent", as("ann", "open", "doc:1"), denied)

	s = open(t, having(annWith("admin, temps", "a")), "")
	s.write(annWith("admin, temps, clerk", "a"))
	s.edit(written)
	s.expect("a role that restricts", as("ann", "open", "doc:1"), denied)
	s.expect("a role that grants", as("ann", "edit", "doc:1"), denied)
}

func TestAManifestsRestrictionAppliesWhateverTheAPIDid(t *testing.T) {
	t.Parallel()
	s := open(t, having(annWith("admin", "a")), "")
	s.remove(ann)
	s.edit(having(annWith("admin, temps", "a")))
	s.expect("a restriction of a deleted subject", as("ann", "open", "doc:1"), denied)
	s.expect("what was deleted", as("ann", "edit", "doc:1"), denied)

	s = open(t, having(annWith("clerk", "a")), "")
	s.edit(having(annWith("clerk, admin", "a")))
	s.write(annWith("clerk, admin, other", "a"))
	s.says("the answer", s.do(rollback, "").body, "is not put back")
	s.edit(having(annWith("clerk", "a") + ", " + annViews))
	s.expect("a role that the file drops after a rollback", as("ann", "edit", "doc:1"), denied)
}
