package main

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/writ/writ/core"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/internal/testenv"
)

// loggedState returns a state in which bo was allowed to view an invoice and eve was not, and the first one's id.
func loggedState(t *testing.T) (state, id string) {
	t.Helper()
	state = t.TempDir()
	hub, err := core.Open(t.Context(), core.Options{Dir: testenv.Root("examples", "billing"), State: state, Deployed: true, Engines: engines()})
	if err != nil {
		t.Fatal(err)
	}
	for _, user := range []string{"eve\x1b[2J", "bo"} {
		id = testenv.Valid(t, hub.Check(t.Context(), envelope.Request{
			Subject: envelope.Subject{Type: "user", ID: user}, Action: envelope.Action{Name: "view"}, Resource: envelope.Resource{Type: "invoice", ID: "42"},
		})).ID
	}
	if err := hub.Close(); err != nil {
		t.Fatal(err)
	}
	return state, id
}

// onLog runs a command on a state, and requires its exit code and some of its output.
func onLog(t *testing.T, state, command string, exit int, wanted ...string) string {
	t.Helper()
	var out bytes.Buffer
	root := rootCommand()
	root.SetOut(&out)
	root.SetArgs(append(strings.Fields(command), "--state", state))
	got := exitOK
	if err := root.ExecuteContext(t.Context()); errors.Is(err, errDeniedOrFailed) {
		got = exitDeniedOrFailed
	} else if err != nil {
		got = exitCannotRun
		out.WriteString(err.Error())
	}
	for _, want := range wanted {
		if got != exit || !strings.Contains(out.String(), want) {
			t.Errorf("writ %s: want exit %d and %q, got exit %d and\n%s", command, exit, want, got, &out)
		}
	}
	return out.String()
}

func TestLogListsWhatItsFiltersPick(t *testing.T) {
	state, id := loggedState(t)
	t.Chdir(t.TempDir())
	onLog(t, state, "log", exitOK, "billing, revision 1", id+"  ALLOW  user:bo view invoice:42", `DENY  user:eve\x1b[2J`)
	for _, filter := range []string{"--subject user:bo", "--subject bo --resource invoice:", "--effect allow --since 1h", "-n 1", "--effect allow --json"} {
		if out := onLog(t, state, "log "+filter, exitOK, id); strings.Count(out, "\n") != 1 {
			t.Errorf("%s: want one line, got:\n%s", filter, out)
		}
	}
	if out := onLog(t, state, "log --until 2020-01-01", exitOK, ""); out != "" {
		t.Errorf("got %s, want no records", out)
	}
	onLog(t, state, "log --effect permit", exitCannotRun, "allow or deny")
	onLog(t, state, "log --since yesterday", exitCannotRun, "--since must be a time")
	onLog(t, t.TempDir(), "log", exitCannotRun, "there is no decision log")
}

func TestLogVerifyTellsATornTailFromTampering(t *testing.T) {
	state, _ := loggedState(t)
	t.Chdir(t.TempDir())
	onLog(t, state, "log verify", exitOK, "is intact")
	path := filepath.Join(state, "decisions-1-000001.jsonl")
	text, err := os.ReadFile(path)
	if err = errors.Join(err, os.WriteFile(path, append(text, `{"v":1,"se`...), 0o600)); err != nil {
		t.Fatal(err)
	}
	onLog(t, state, "log verify", exitOK, "torn tail: the last 10 bytes")
	if err := os.WriteFile(path, bytes.Replace(text, []byte(`"deny"`), []byte(`"allow"`), 1), 0o600); err != nil {
		t.Fatal(err)
	}
	onLog(t, state, "log verify", exitDeniedOrFailed, "decisions-1-000001.jsonl:", "was edited")
	onLog(t, state, "log verify --json", exitDeniedOrFailed, `"intact":false`)
	onLog(t, t.TempDir(), "log verify", exitCannotRun, "there is no decision log")
}

func TestExplainAndReplayWorkFromTheStateAlone(t *testing.T) {
	state, id := loggedState(t)
	manifest, err := os.ReadFile(testenv.Root("examples", "billing", "billing.yaml"))
	t.Chdir(t.TempDir())
	onLog(t, state, "explain "+id, exitOK, "ALLOW  user:bo view invoice:42", `subject.roles = ["auditor"]`, "user:bo is member of group:audit")
	onLog(t, state, "explain 01NOSUCHID", exitCannotRun, "no such decision")
	onLog(t, state, "replay", exitOK, "2 decisions replayed, 0 would change")
	if err = errors.Join(err, os.WriteFile("billing.yaml", bytes.Replace(manifest, []byte("[accountant, shared]"), []byte("[accountant]"), 1), 0o600)); err != nil {
		t.Fatal(err)
	}
	onLog(t, state, "replay", exitDeniedOrFailed, id+"  ALLOW -> DENY", "1 would change")
	onLog(t, state, "replay --json", exitDeniedOrFailed, `"replayed":2,"changed":1`)
}
