//go:build unix

package docs_test

import (
	"context"
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/writ/writ/internal/testenv"
)

// docs/contribute/developing.md describes these marks.
const (
	notRun   = "<!-- not run by the test -->\n"
	exitsOne = " # exits with 1"
	anyText  = "..."
)

func TestTheCommandsForNewcomersPrintWhatTheirPagesShow(t *testing.T) {
	for _, name := range []string{"README.md", "docs/start/quickstart.md", "docs/start/protect-a-service.md", "docs/start/swap-an-engine.md"} {
		t.Run(filepath.Base(name), func(t *testing.T) { runPage(t, name) })
	}
}

func TestTheKeycloakTutorialWorksOnARealKeycloak(t *testing.T) {
	// The page starts a Keycloak that imports this file. The test imports it into a realm of its own.
	var content struct {
		Roles struct{ Realm []json.RawMessage }

		Clients, Users []json.RawMessage
	}
	if err := json.Unmarshal([]byte(readPage(t, os.DirFS("."), "start/keycloak/acme-realm.json")), &content); err != nil {
		t.Fatal(err)
	}
	realm := testenv.NewRealm(t)
	for _, role := range content.Roles.Realm {
		realm.Admin(http.MethodPost, "roles", role, nil)
	}
	for _, client := range content.Clients {
		realm.Admin(http.MethodPost, "clients", client, nil)
	}
	// Only an import gives users the roles that they list.
	realm.Admin(http.MethodPost, "partialImport", map[string][]json.RawMessage{"users": content.Users}, nil)
	runPage(t, "docs/start/existing-keycloak.md", "http://127.0.0.1:8080", realm.URL, "REALM=acme", "REALM="+realm.Name)
}

// A step is a block of commands, and the output that the page shows for it.
type step struct{ commands, output string }

func steps(page string) (all []step) {
	previousEnd := -1
	for _, at := range fencedBlock.FindAllStringSubmatchIndex(page, -1) {
		language, body := page[at[2]:at[3]], page[at[4]:at[5]]
		switch {
		case language == "sh" && !strings.HasSuffix(page[:at[0]], notRun):
			all, previousEnd = append(all, step{commands: body}), at[1]
		case language == "text" && previousEnd >= 0 && strings.TrimSpace(page[previousEnd:at[0]]) == "":
			all[len(all)-1].output = body
		}
	}
	return all
}

// runPage runs a page's commands in one shell, on free ports, after replacing each old text with its new one.
func runPage(t *testing.T, name string, oldNew ...string) {
	t.Helper()
	addresses := freeAddresses(t, 2)
	hub, service := addresses[0], addresses[1]
	replacer := strings.NewReplacer(append(oldNew,
		"127.0.0.1:8181", hub, "127.0.0.1:9000", service, "go run ./cmd/writ", "writ", exitsOne, " && exit 1 || test $? = 1")...)
	all := steps(replacer.Replace(readPage(t, os.DirFS(testenv.Root()), name)))
	if len(all) == 0 {
		t.Fatalf("%s has no commands, want some", name)
	}
	outputs := t.TempDir()
	script := "set -e -o pipefail\n"
	for i, s := range all {
		script += fmt.Sprintf("exec >>'%s/%d' 2>&1\n%s", outputs, i, s.commands)
	}
	// The page must stop what it has started.
	err := runShell(t, script+"wait\n", "WRIT_URL=http://"+hub)
	for i, s := range all {
		got, _ := os.ReadFile(fmt.Sprintf("%s/%d", outputs, i))
		_, noNext := os.Stat(fmt.Sprintf("%s/%d", outputs, i+1))
		if err != nil && noNext != nil {
			t.Fatalf("these commands ended with %v, want success:\n%s\nThey printed:\n%s", err, s.commands, got)
		}
		if !shows(s.output, string(got)) {
			t.Errorf("these commands:\n%s\nprinted:\n%s\nwant:\n%s", s.commands, got, s.output)
		}
	}
}

// runShell runs a script with writ on its path, in an empty folder that has the repository's examples.
func runShell(t *testing.T, script string, env ...string) error {
	t.Helper()
	dir, bin := t.TempDir(), t.TempDir()
	if err := os.Symlink(testenv.Binary(t), filepath.Join(bin, "writ")); err != nil {
		t.Fatal(err)
	}
	if err := os.CopyFS(filepath.Join(dir, "examples", "billing"), os.DirFS(testenv.Root("examples", "billing"))); err != nil {
		t.Fatal(err)
	}
	ctx, cancel := context.WithTimeout(t.Context(), 5*time.Minute)
	defer cancel()
	shell := exec.CommandContext(ctx, "bash", "-c", script)
	shell.Dir, shell.SysProcAttr = dir, &syscall.SysProcAttr{Setpgid: true}
	inherited := slices.DeleteFunc(os.Environ(), func(variable string) bool { return strings.HasPrefix(variable, "WRIT_") })
	shell.Env = slices.Concat(inherited, env, []string{"PATH=" + bin + ":" + os.Getenv("PATH"), "XDG_STATE_HOME=" + t.TempDir()})
	err := shell.Run()
	if err != nil && shell.Process != nil {
		_ = syscall.Kill(-shell.Process.Pid, syscall.SIGKILL) // the script may have left nothing running
	}
	return err
}

func freeAddresses(t *testing.T, n int) (addresses []string) {
	t.Helper()
	for range n {
		listener, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			t.Fatal(err)
		}
		defer func() { _ = listener.Close() }()
		addresses = append(addresses, listener.Addr().String())
	}
	return addresses
}

// shows reports whether the wanted lines are among those that were printed, in order.
func shows(want, printed string) bool {
	for line := range strings.Lines(want) {
		pattern := strings.ReplaceAll(regexp.QuoteMeta(strings.TrimSuffix(line, "\n")), regexp.QuoteMeta(anyText), ".*")
		at := regexp.MustCompile("(?m)^" + pattern + "$\n?").FindStringIndex(printed)
		if at == nil {
			return false
		}
		printed = printed[at[1]:]
	}
	return true
}

func TestOutputThatDiffersFromThePageIsFound(t *testing.T) {
	const printed = "starting\nALLOW 01J9 ann\nDENY 01JA bo\n"
	for shown, want := range map[string]bool{
		"ALLOW ... ann\nDENY ... bo\n": true, "DENY ... bo\nALLOW ... ann\n": false, "ALLOW ... bo\n": false, "ALLOW\n": false,
	} {
		if got := shows(shown, printed); got != want {
			t.Errorf("shows(%q) = %t, want %t", shown, got, want)
		}
	}
}
