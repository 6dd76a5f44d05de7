package manifests_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/writ/writ/manifests"
)

const (
	ban  = `{subject: "user:eve", relation: viewer, resource: "doc:1"}`
	bans = "version: 1\nsystem: s\ndata:\n  relationships:\n    - " + ban + "\n"
)

// warnedOf loads a folder, and returns the files that it warns of.
func warnedOf(t *testing.T, dir string, skip ...string) string {
	t.Helper()
	systems, problems := manifests.Load(dir, append(skip, filepath.Join(dir, "writ.yaml"))...)
	if len(systems) != 1 {
		t.Fatal(problems)
	}
	var files []string
	for _, p := range problems {
		name, _ := filepath.Rel(dir, p.File)
		files = append(files, filepath.ToSlash(name))
	}
	return strings.Join(files, " ")
}

func link(t *testing.T, dir string, targets map[string]string) {
	t.Helper()
	for name, target := range targets {
		if err := os.Symlink(target, filepath.Join(dir, name)); err != nil {
			t.Fatal(err)
		}
	}
}

func TestAManifestThatIsNotReadIsNamed(t *testing.T) {
	for name, text := range map[string]string{
		"data/bans.yaml": bans, "a/b/c/bans.YML": bans, "bans.yaml/more.yaml": bans, "data/bans.txt": bans,
		"bans.yaml.txt": bans, "bans.yam": bans, "bans.ymal": bans, "bans": bans, "bans.yaml ": bans, "bans_yaml": bans,
		"bans.jsonc":          "// Bans.\n" + `{"system": "s", /* all */ "data": {}}`,
		"data/bans.json":      `{"system": "s", "data": {"subjects": []}}`,
		"data/no-system.yaml": "data: {relationships: [" + ban + "]}",
		"data/section.yaml":   "subjects: [{type: user, id: eve}]",
		"data/list.yaml":      "- " + ban,
		"data/policies.yaml":  "policies: {p: {abac: 'true'}}",
		"data/second.yaml":    "title: notes\n---\n" + bans,
		"data/broken.yaml":    bans + "  - [",
		"data/large.yaml":     bans + strings.Repeat("    - "+ban+"\n", 5000),
		"data/utf16.yaml":     "\xff\xfe" + strings.Join(strings.Split(bans, ""), "\x00") + "\x00",
		"writ.yaml.txt":       "version: 1\nissuers: []\n",
	} {
		if got := warnedOf(t, folder(t, map[string]string{"s.yaml": withPolicy("{rebac: viewer}"), name: text})); got != name {
			t.Errorf("%q: got warnings of %q, want of that file alone", name, got)
		}
	}
}

func TestWhatElseAFolderHoldsGetsNoWarning(t *testing.T) {
	dir := folder(t, map[string]string{
		"s.yaml": withPolicy("{rebac: viewer}"), "upper.YAML": bans, "writ.yaml": "version: 1", "writ.yaml.txt": "version: 1",
		"s.yaml~": bans, "s.yaml.bak": bans, "s.yaml.orig": bans, "#s.yaml#": bans, ".s.yaml.swp": bans, "s.yaml.disabled": bans, "s.yaml.example": bans,
		"README.md": bans, "LICENSE": "The system: is provided as is.", "notes.txt": "To ban someone, write this.\n\n" + bans,
		".git/s.yaml": bans, "node_modules/x/s.yaml": bans, "app/testdata/s.yaml": bans, "policies.old/s.yaml": bans,
		"staging/writ.yaml": "version: 1", "staging/s.yaml": bans, "staging/more/s.yaml": bans,
		"cedar/schema.cedar": "// permit (a)\nentity User;", "cedar/entities.json": `[{"uid": {"type": "User", "id": "a"}}]`, "cedar/named.json": bans,
		"requests/read.json": `{"system": "s", "subject": {"type": "user", "id": "a"}, "action": "read", "resource": {}, "context": {}}`,
		"requests/ban.json":  `{"write": {"relationships": [` + ban + `]}}`,
		"k8s/map.yaml":       "kind: ConfigMap\ndata:\n  s.yaml: |\n    system: s\n    types: {}\n",
		"k8s/binding.yaml":   "kind: RoleBinding\nsubjects: [{kind: User, name: a}]\n",
		"ci/other.yaml":      "version: 1\ntypes: {a: b}\npolicies: {p: {effect: allow}}\n",
		"src/linked.yaml":    bans, "empty/none.yaml": "",
	})
	link(t, dir, map[string]string{"linked.yaml": "src/linked.yaml", "loop": ".", "src/up": "..", "nowhere": "gone"})
	if got := warnedOf(t, dir, filepath.Join(dir, "cedar", "named.json")); got != "" {
		t.Errorf("got warnings of %s, want none", got)
	}
}

func TestACedarFileThatNothingNamesIsReported(t *testing.T) {
	const policy = "// Bans.\n\n@id(\"a\") forbid (principal, action, resource);"
	dir := folder(t, map[string]string{
		"s.yaml": withPolicy("{rebac: viewer}"), "named.cedar": policy, "src/target.cedar": policy, "old.cedar.disabled": policy,
		"bans.cedar": policy, "sub/named.cedar": policy,
	})
	link(t, dir, map[string]string{"linked.cedar": "src/target.cedar"})
	skip := []string{filepath.Join(dir, "named.cedar"), filepath.Join(dir, "linked.cedar")}
	if got, want := warnedOf(t, dir, skip...), "bans.cedar sub/named.cedar"; got != want {
		t.Errorf("got warnings of %q, want %q", got, want)
	}
	for _, p := range manifests.Unread(dir, skip...) {
		if p.Line != 3 || !strings.Contains(p.Suggestion, "list it under policies") {
			t.Errorf("got %v, want line 3 and a fix", p)
		}
	}
}

func TestAConfigMapIsSearchedAsItsLinksShowIt(t *testing.T) {
	dir := folder(t, map[string]string{"..2026_01_01/s.yaml": withPolicy("{rebac: viewer}"), "..2026_01_01/data/bans.yaml": bans})
	link(t, dir, map[string]string{"..data": "..2026_01_01", "s.yaml": "..data/s.yaml"})
	if got := warnedOf(t, dir); got != "" {
		t.Errorf("got warnings of %s, want none", got)
	}
	link(t, dir, map[string]string{"data": "..data/data"})
	if got := warnedOf(t, dir); got != "data/bans.yaml" {
		t.Errorf("got warnings of %q, want data/bans.yaml", got)
	}
}

func TestTheSearchForUnreadFilesIsBounded(t *testing.T) {
	deep := map[string]string{strings.Repeat("d/", 9) + "bans.yaml": bans}
	if got := manifests.Unread(folder(t, deep)); len(got) > 0 {
		t.Errorf("got %v, want no warnings", got)
	}
	many := map[string]string{}
	for i := range 150 {
		many[fmt.Sprintf("d/%d.yaml", i)] = bans
	}
	if got := manifests.Unread(folder(t, many)); len(got) != 100 {
		t.Errorf("got %d warnings, want 100", len(got))
	}
}
