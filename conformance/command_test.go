package conformance_test

import (
	"bytes"
	"encoding/json"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/writ/writ/conformance"
	"github.com/writ/writ/internal/testenv"
)

// folder makes one with the given files.
func folder(t *testing.T, files map[string]string) string {
	t.Helper()
	dir := t.TempDir()
	for name, text := range files {
		path := filepath.Join(dir, name)
		if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
			t.Fatal(err)
		}
		if err := os.WriteFile(path, []byte(text), 0o755); err != nil {
			t.Fatal(err)
		}
	}
	return dir
}

func writ(t *testing.T, dir, args string) (code int, stdout, stderr string) {
	t.Helper()
	var out, errs bytes.Buffer
	cmd := exec.CommandContext(t.Context(), testenv.Binary(t), strings.Fields(args)...)
	cmd.Dir, cmd.Stdout, cmd.Stderr = dir, &out, &errs
	if err := cmd.Run(); cmd.ProcessState == nil {
		t.Fatal(err)
	}
	return cmd.ProcessState.ExitCode(), out.String(), errs.String()
}

func TestConformWritesJSONAndJUnitFromAFolderOfOtherFiles(t *testing.T) {
	t.Parallel()
	dir := folder(t, map[string]string{"broken.yaml": "system: [", "mine": "#!/bin/sh\nexec '" + testenv.Binary(t) + "' plugin native\n"})
	code, stdout, stderr := writ(t, dir, "conform --backend native,cedar --plugin mine --run ^sbac/|killed --json --junit out.xml")
	var report conformance.Report
	if err := json.Unmarshal([]byte(stdout), &report); err != nil || code != 0 || !strings.Contains(stderr, "cedar 1/10 sbac") {
		t.Fatalf("exit %d, %v\n%s%s", code, err, stdout, stderr)
	}
	if report.Version != 1 || report.Counts != (conformance.Counts{Passed: 30}) || report.Backends[2].Evaluator != "plugin:mine" {
		t.Errorf("got %s, want version 1, 30 passed cases and no others, and plugin:mine as the third evaluator", stdout)
	}
	if junit, err := os.ReadFile(filepath.Join(dir, "out.xml")); err != nil || bytes.Count(junit, []byte("<testcase ")) != 30 {
		t.Errorf("want 30 test cases, got the error %v and:\n%s", err, junit)
	}
}

func TestCommandsExitAndSayWhy(t *testing.T) {
	t.Parallel()
	gone := httptest.NewServer(nil)
	gone.Close()
	dir := folder(t, map[string]string{
		"writ.yaml": "version: 1\nbackends:\n  own: {adapter: cedar, source: backend, policies: p.cedar}\n" +
			"  down: {adapter: openfga, url: " + gone.URL + "}\n  patient: {adapter: cedar, timeout: 1m}\n",
		"p.cedar": "permit(principal, action, resource);", "m.yaml": libraryOf(2),
		"next/m.yaml": strings.Replace(libraryOf(2), "user:u1,", "user:u0,", 1),
		"two.jsonl": `{"subject": {"type": "user", "id": "u0"}, "action": "read", "resource": {"type": "book", "id": "0"}}` + "\n" +
			`{"id": "r-2", "subject": {"type": "user", "id": "u0"}, "action": "read", "resource": {"type": "book", "id": "1"}}`,
		"bad.jsonl": "\n{",
	})
	for _, test := range []struct {
		args string
		code int
		says string
	}{
		{"conform --backend native,patient --run ^sbac/", 0, "sbac       9/9      9/9"},
		{"conform --backend patient --random 70 --seed 3", 0, "patient: 70 checks from seed 3, 0 disagreements"},
		{"conform --backend cedar --run regular.expression", 1, "0 passed, 0 failed, 1 unsupported"},
		{"conform --backend down --json", 2, `"passed":0`},
		{"conform --backend own", 2, "backend own has source: backend"},
		{"conform --backend cedra", 2, `undefined backend "cedra"`},
		{"conform --plugin ./absent", 2, "cannot run"},
		{"conform -d absent", 2, "absent"},
		{"conform --run nothing-like-it", 2, "no case matches"},
		{"conform --random 0", 2, "at least 1"},
		{"conform --seed 1", 2, "with --random"},
		{"diff --backend native,patient", 0, "0 differences"},
		{"diff --backend native,own --requests two.jsonl", 1, "user:u0 read book:1  (r-2)\n  native: DENY\n  own: ALLOW\n"},
		{"diff --against next", 1, "user:u1 read book:1\n  .: ALLOW\n  next: DENY\n"},
		{"diff --against next --requests two.jsonl --json", 1, `"different":1,"compared":2`},
		{"diff --backend native,down", 2, "openfga_unavailable"},
		{"diff --backend native,patient --requests bad.jsonl", 2, "bad.jsonl:2"},
		{"diff --backend native", 2, "give two backends"},
	} {
		if code, stdout, stderr := writ(t, dir, test.args); code != test.code || !strings.Contains(stdout+stderr, test.says) {
			t.Errorf("writ %s: exit %d, want %d and %q\n%s%s", test.args, code, test.code, test.says, stdout, stderr)
		}
	}
}
