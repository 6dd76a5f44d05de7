package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/writ/writ/internal/testenv"
)

// importRun runs the binary, and returns its exit code and output.
func importRun(t *testing.T, args ...string) (code int, stdout, stderr string) {
	t.Helper()
	var out, errOut bytes.Buffer
	cmd := exec.CommandContext(t.Context(), testenv.Binary(t), args...)
	cmd.Stdout, cmd.Stderr = &out, &errOut
	if err := cmd.Run(); cmd.ProcessState == nil {
		t.Fatal(err)
	}
	return cmd.ProcessState.ExitCode(), out.String(), errOut.String()
}

func importSample() string {
	return testenv.Root("manifests", "openfga", "testdata", "library.fga.yaml")
}

func TestImportWritesAManifestThatValidatesAndPassesAndNeverReplacesOne(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "new", "folder")
	if code, out, errOut := importRun(t, "import", "openfga", importSample(), "-o", dir); code != exitOK ||
		!strings.Contains(out, "3 relationships and 6 tests") || !strings.Contains(out, "1 list assertion") {
		t.Fatalf("exit %d: %s%s", code, out, errOut)
	}
	for _, args := range [][]string{
		{"import", "openfga", importSample(), "-o", dir, "--system", "writ"}, {"validate", "--strict", "-d", dir}, {"test", "-d", dir},
	} {
		if code, out, errOut := importRun(t, args...); code != exitOK || args[0] == "test" && !strings.Contains(out, "12 passed") {
			t.Errorf("%v: exit %d: %s%s", args, code, out, errOut)
		}
	}
	path := filepath.Join(dir, "library.yaml")
	if err := os.WriteFile(path, []byte("edited"), 0o644); err != nil {
		t.Fatal(err)
	}
	code, _, errOut := importRun(t, "import", "openfga", importSample(), "-o", dir)
	if text, _ := os.ReadFile(path); code != exitCannotRun || string(text) != "edited" {
		t.Errorf("exit %d: %s", code, errOut)
	}
}

func TestImportWarnsOfWhatItDropsAndWritesNothingForABadStore(t *testing.T) {
	dir := t.TempDir()
	store, to := filepath.Join(dir, "s.fga.yaml"), filepath.Join(dir, "out")
	attempt := func(text string, flags ...string) (int, string, string) {
		if err := os.WriteFile(store, []byte(`model: "model\n  schema 1.1\ntype user"`+"\n"+text), 0o644); err != nil {
			t.Fatal(err)
		}
		return importRun(t, append([]string{"import", "openfga", store, "-o", to}, flags...)...)
	}
	code, _, errOut := attempt("tupels: []")
	if _, err := os.Stat(to); code != exitCannotRun || !strings.Contains(errOut, "s.fga.yaml:2") || !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("exit %d: %s", code, errOut)
	}
	const stray = `tuples: [{user: "user:a", relation: r, object: "doc:1"}]`
	if code, _, errOut := attempt(stray); code != exitOK || !strings.Contains(errOut, "dropped") {
		t.Errorf("exit %d: %s", code, errOut)
	}
	var report importReport
	_, out, _ := attempt(stray, "--json", "--system", "second")
	if err := json.Unmarshal([]byte(out), &report); err != nil || report.System != "second" || len(report.Warnings) != 1 {
		t.Errorf("got %s: %v; want a report on the system second, with one warning", out, err)
	}
}

func TestImportedStoresPassOnOpenFGAAndOnCedarPassOrAreRefused(t *testing.T) {
	check := func(t *testing.T, store string) {
		dir := t.TempDir()
		if code, out, errOut := importRun(t, "import", "openfga", store, "-o", dir); code != exitOK {
			t.Fatalf("exit %d: %s%s", code, out, errOut)
		}
		for _, backend := range []string{"openfga", "cedar"} {
			code, out, errOut := importRun(t, "test", "-d", dir, "--backend", backend)
			if refused := backend == "cedar" && code == exitCannotRun && strings.Contains(errOut, "cannot express"); refused {
				t.Log("cedar refuses it")
			} else if code != exitOK {
				t.Errorf("%s: exit %d: %s%s", backend, code, out, errOut)
			}
		}
	}
	t.Run("library", func(t *testing.T) { check(t, importSample()) })
	t.Run("upstream", func(t *testing.T) {
		err := filepath.WalkDir(testenv.Suite(t, "openfga"), func(path string, _ fs.DirEntry, err error) error {
			if strings.HasSuffix(path, ".fga.yaml") {
				t.Run(filepath.Base(filepath.Dir(path))+"/"+filepath.Base(path), func(t *testing.T) { check(t, path) })
			}
			return err
		})
		if err != nil {
			t.Error(err)
		}
	})
}
