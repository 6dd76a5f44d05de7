package manifests_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/writ/writ/manifests"
)

const withUnusedPolicy = "version: 1\nsystem: s\ntypes: {doc: {}}\npolicies:\n  idle: {rbac: {roles: [a]}}\n"

func TestEveryWayOfReadingKeepsASystemsWarnings(t *testing.T) {
	dir := t.TempDir()
	for name, text := range map[string]string{"s.yaml": withUnusedPolicy, "notes.yaml": "title: notes\n"} {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	loaded, problems := manifests.Load(dir)
	if len(loaded) != 1 || len(problems) != 2 || !problems[0].Skipped || problems[1].Skipped {
		t.Fatalf("got %+v, want the skipped file, marked, and the unused policy", problems)
	}
	one, err := manifests.ParseSystem("s.yaml", []byte(withUnusedPolicy))
	if err != nil {
		t.Fatal(err)
	}
	stored, err := manifests.ParseDefinition("s", one.Definition())
	if err != nil {
		t.Fatal(err)
	}
	for way, system := range map[string]*manifests.System{"Load": loaded[0], "ParseSystem": one, "ParseDefinition": stored} {
		if len(system.Warnings) != 1 || !strings.Contains(system.Warnings[0].Message, `"idle"`) {
			t.Errorf("%s: got %v, want one warning, of the unused policy", way, system.Warnings)
		}
	}
}

func TestASystemsWarningsAreBounded(t *testing.T) {
	text := []byte(withUnusedPolicy)
	for i := range 500 {
		text = fmt.Appendf(text, "  idle%d: {rbac: {roles: [a]}}\n", i)
	}
	system, err := manifests.ParseSystem("s.yaml", text)
	if err != nil {
		t.Fatal(err)
	}
	if len(system.Warnings) != 101 || !strings.Contains(system.Warnings[100].Message, "more warnings") {
		t.Errorf("got %d warnings, want 100 and one that stands for the rest", len(system.Warnings))
	}
}
