package main

import (
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/native"
	"github.com/writ/writ/core"
	"github.com/writ/writ/internal/testenv"
)

func TestThePluginDecidesWhatItCanAndNativeTheRest(t *testing.T) {
	dir := t.TempDir()
	exe, _ := exec.Command("go", "env", "GOEXE").Output()
	if output, err := exec.Command("go", "build", "-ldflags=-s -w", "-o", filepath.Join(dir, "bin", "roles")+string(exe[:len(exe)-1])).CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, output)
	}
	for _, name := range []string{"writ.yaml", "wiki.yaml"} {
		text, err := os.ReadFile(name)
		if err := errors.Join(err, os.WriteFile(filepath.Join(dir, name), text, 0o644)); err != nil {
			t.Fatal(err)
		}
	}
	hub, err := core.Open(t.Context(), core.Options{Dir: dir, Engines: []adapters.Engine{native.Engine()}})
	if err != nil {
		t.Fatal(err)
	}
	results, err := hub.RunTests(t.Context())
	if err := errors.Join(err, hub.Close()); err != nil || len(results) == 0 {
		t.Fatalf("ran %d tests: %v", len(results), err)
	}
	for _, r := range results {
		e := testenv.Valid(t, r.Decision)
		if want := map[string]string{"edit": "roles", "delete": "native"}[e.Action]; !r.Passed() || e.Provenance.Backend != want {
			t.Errorf("%s: got %+v, want the test to pass on the backend %s", r.Test.Name, e, want)
		}
	}
}
