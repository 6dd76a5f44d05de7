package restrictions_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/writ/writ/core"
	"github.com/writ/writ/core/issuertest"
	"github.com/writ/writ/internal/testenv"
)

const ownCedar = "backends: {own: {adapter: cedar, source: backend, policies: own.cedar, entities: own.json, timeout: 1m}}\nroutes: [{backend: own}]"

func (s *site) file(name, text string) {
	s.t.Helper()
	path := filepath.Join(s.options.Dir, name)
	s.must(os.MkdirAll(filepath.Dir(path), 0o700))
	s.must(os.WriteFile(path, []byte(text), 0o600))
}

func TestWhatWasTakenAwayDoesNotComeBackFromCedarsEntities(t *testing.T) {
	t.Parallel()
	s := open(t, "types: {doc: {actions: [export, spend]}}", "")
	s.file("own.cedar", `permit (principal, action == Action::"export", resource) when { principal.roles.contains("exporter") };
		permit (principal, action == Action::"spend", resource) when { principal.groups.contains("Finance") };`)
	s.file("own.json", `[{"uid": {"type": "user", "id": "ann"}, "attrs": {"roles": ["exporter"], "groups": ["Finance"]}, "parents": []}]`)
	s.configure("", ownCedar)
	s.restart()
	expect := func(reason string) {
		for _, action := range []string{"export", "spend"} {
			s.expect(action, s.by("ann", action, "doc:1", issuertest.Organizations("acme"), issuertest.Roles("staff")), reason)
			s.expect(action+", with no token", with(as("ann", action, "doc:1"), properties{"tenant": "acme"}, nil), reason)
		}
	}
	expect(allowed)
	s.revoke(`"organization": "acme", "entitlement": "exports", "roles": ["exporter"]`)
	s.patch("Groups/"+s.provision("Group", `"displayName": "Finance"`), leave(s.provision("User", `"userName": "ann"`)))
	expect(denied)
}

func TestARunningHubWarnsOfWhatCanNeverApply(t *testing.T) {
	t.Parallel()
	s := open(t, written, "")
	s.file("own.cedar", "permit (principal, action, resource);")
	s.file("own.json", "[]")
	s.configure("", ownCedar)
	s.options.Watch = true
	s.restart()
	warns := func(text string) func() bool {
		return func() bool { return strings.Contains(fmt.Sprint(s.hub.Warnings()), text) }
	}
	s.says("health", s.do(health, "").body, "does not bind backend own")
	s.file("data/bans.yaml", heading+"data: {"+annIsBanned+"}")
	testenv.Eventually(t, "the file in a subfolder is warned of", warns("bans.yaml"))
	s.must(os.RemoveAll(filepath.Join(s.options.Dir, "data")))
	testenv.Eventually(t, "the warning is gone", func() bool { return !warns("bans.yaml")() })
}

// The first release wrote this export: it deleted ann, of the tenant acme, and suspended "user:bo" in a revocation of format 1.
func TestAStateOfTheFirstReleaseKeepsItsRestrictions(t *testing.T) {
	t.Parallel()
	s := newSite(t, nil, t.TempDir())
	export, err := os.Open(filepath.Join("testdata", "export-1.jsonl"))
	s.must(err)
	defer export.Close()
	_, err = core.ImportState(t.Context(), s.options.State, export)
	s.must(err)
	s.options.Config = []byte("{version: 1, issuers: [{url: 'https://id.example.org', audience: app}]}")
	s.start()
	defer s.stop()
	s.expect("deleted", as("ann", "open", "doc:1"), crossing)
	s.expect("suspended", as("bo", "open", "doc:1"), revoked)
	s.expect("neither", as("cy", "open", "doc:1"), allowed)
}

func TestTheExamplesHaveNoWarnings(t *testing.T) {
	t.Parallel()
	for _, example := range []string{"billing", "cedar-policies", "ceiling", "project-roles", "revocation", "tokens"} {
		o := newSite(t, nil, testenv.Root("examples", example)).options
		if _, problems := core.Validate(t.Context(), o); len(problems) > 0 {
			t.Errorf("%s: got %v, want no problems", example, problems)
		}
	}
}
