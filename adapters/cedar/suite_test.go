package cedar_test

import (
	"bytes"
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/writ/writ/envelope"
	"github.com/writ/writ/internal/testenv"
)

// A suiteFile is one file of Cedar's integration tests.
type suiteFile struct {
	Policies, Entities, Schema string
	Requests                   []struct {
		Description                 string
		Principal, Action, Resource envelope.Ref
		Context                     json.RawMessage
		Decision                    envelope.Effect
		Reason, Errors              []string
	}
}

func writ(t *testing.T, input []byte, args ...string) []byte {
	t.Helper()
	var stderr bytes.Buffer
	command := exec.CommandContext(t.Context(), testenv.Binary(t), args...)
	command.Stdin, command.Stderr = bytes.NewReader(input), &stderr
	output, err := command.Output()
	if err != nil {
		t.Fatalf("writ %s: %v\n%s%s", args[0], err, output, &stderr)
	}
	return output
}

func TestCedarsIntegrationTestsPassThroughThePlugin(t *testing.T) {
	root := testenv.Suite(t, "cedar")
	paths := must(filepath.Glob(filepath.Join(root, "tests", "*", "*.json")))(t)
	if len(paths) == 0 {
		t.Fatalf("%s has no tests", root)
	}
	for _, path := range paths {
		t.Run(filepath.Base(filepath.Dir(path))+"/"+filepath.Base(path), func(t *testing.T) {
			var file suiteFile
			must(0, json.Unmarshal(must(os.ReadFile(path))(t), &file))(t)
			var input bytes.Buffer
			types, actions := object{}, object{}
			for _, r := range file.Requests {
				types[r.Resource.Type], actions[r.Action.ID] = object{"actions": actions}, object{}
				must(0, json.NewEncoder(&input).Encode(object{"subject": r.Principal, "action": r.Action.ID, "resource": r.Resource, "context": r.Context}))(t)
			}
			dir := t.TempDir()
			writeDeployment(t, dir, string(must(json.Marshal(object{"version": 1, "system": "suite", "types": types}))(t)), object{
				"policies": filepath.Join(root, file.Policies), "entities": filepath.Join(root, file.Entities), "schema": filepath.Join(root, file.Schema),
			})
			lines := slices.Collect(bytes.Lines(writ(t, input.Bytes(), "check", "-d", dir, "--requests", "-")))
			if len(lines) != len(file.Requests) {
				t.Fatalf("got %d answers, want %d", len(lines), len(file.Requests))
			}
			for i, r := range file.Requests {
				got := testenv.Envelope(t, lines[i])
				slices.Sort(r.Reason)
				if got.Failed || got.Effect != r.Decision || got.Provenance.Evaluator != "cedar" ||
					got.Diagnostics["cedar_policies"] != strings.Join(r.Reason, ", ") || (got.Diagnostics["cedar_errors"] == "") != (len(r.Errors) == 0) {
					t.Errorf("%s: want %s by %q, got %s", r.Description, r.Decision, r.Reason, lines[i])
				}
			}
		})
	}
}

func TestTheExamplePassesItsOwnTests(t *testing.T) {
	var counts struct{ Passed, Failed int }
	must(0, json.Unmarshal(writ(t, nil, "test", "-d", testenv.Root("examples", "cedar-policies"), "--json"), &counts))(t)
	if counts.Passed == 0 || counts.Failed > 0 {
		t.Errorf("got %+v, want some passes and no failure", counts)
	}
}
