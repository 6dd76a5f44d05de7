// Package examples_test runs every example's own tests, with the built binary.
package examples_test

import (
	"encoding/json"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/writ/writ/internal/testenv"
	"github.com/writ/writ/manifests"
)

func TestEveryExamplesTestsPassOnEveryEngineThatAcceptsIt(t *testing.T) {
	entries, err := os.ReadDir(".")
	if err != nil {
		t.Fatal(err)
	}
	ran := map[string]int{}
	for _, entry := range entries {
		systems, _ := manifests.Load(entry.Name(), filepath.Join(entry.Name(), "writ.yaml"))
		if !entry.IsDir() || len(systems) == 0 || len(systems[0].Tests) == 0 {
			continue
		}
		for _, backend := range []string{"native", "cedar", "openfga"} {
			out, err := exec.Command(testenv.Binary(t), "test", "-d", entry.Name(), "--backend", backend, "--json").Output()
			var counts struct{ Passed, Failed int }
			exit, _ := errors.AsType[*exec.ExitError](err)
			switch {
			case exit != nil && backend != "native" && strings.Contains(string(exit.Stderr), "cannot express"):
				t.Logf("%s refuses %s", backend, entry.Name())
			case err != nil || json.Unmarshal(out, &counts) != nil || counts.Passed == 0:
				t.Errorf("%s on %s: %v\n%.2000s", entry.Name(), backend, exit, out)
			default:
				ran[backend]++
			}
		}
	}
	if len(ran) != 3 {
		t.Errorf("examples that ran: %v", ran)
	}
}
