// Package compose_test runs the commands of the Dockerfile and of compose.yaml
// with the built binary. It needs no container engine, and so builds no image.
package compose_test

import (
	"bufio"
	"context"
	"crypto/rand"
	"encoding/json"
	"io"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"
	"go.yaml.in/yaml/v3"

	"github.com/writ/writ/internal/testenv"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func read(t *testing.T, path ...string) string {
	t.Helper()
	text, err := os.ReadFile(testenv.Root(path...))
	must(t, err)
	return string(text)
}

// serve runs a container's command with this machine's paths, and asks it what the docs ask.
func serve(t *testing.T, command, env []string, replacements ...string) {
	t.Helper()
	local := strings.NewReplacer(append(replacements, "/etc/writ", testenv.Root("examples", "billing"), "0.0.0.0:8181", "127.0.0.1:0")...)
	cmd, key := exec.Command(testenv.Binary(t)), rand.Text()+rand.Text()
	for _, arg := range command {
		cmd.Args = append(cmd.Args, local.Replace(arg))
	}
	cmd.Env, cmd.Stderr = slices.Concat(os.Environ(), env, []string{"WRIT_ADMIN_KEY=" + key}), t.Output()
	stdout, err := cmd.StdoutPipe()
	must(t, err)
	must(t, cmd.Start())
	t.Cleanup(func() { _ = cmd.Process.Signal(os.Interrupt); _ = cmd.Wait() })
	line, err := bufio.NewReader(stdout).ReadString('\n')
	must(t, err)
	address := regexp.MustCompile(`http://[0-9.:]+`).FindString(line)

	ask := func(method, path, body string) []byte {
		r, err := http.NewRequestWithContext(t.Context(), method, address+path, strings.NewReader(body))
		must(t, err)
		r.Header = http.Header{"Authorization": {"Bearer " + key}, "Content-Type": {"application/json"}}
		response, err := http.DefaultClient.Do(r)
		must(t, err)
		defer response.Body.Close()
		answer, err := io.ReadAll(response.Body)
		must(t, err)
		if response.StatusCode != http.StatusOK {
			t.Fatalf("%s: got %s %s, want 200", path, response.Status, answer)
		}
		return answer
	}
	ask("GET", regexp.MustCompile(`HEALTHCHECK.*:8181(/\w+)`).FindStringSubmatch(read(t, "Dockerfile"))[1], "")
	e := testenv.Envelope(t, ask("POST", "/v1/check", `{"subject": {"type": "user", "id": "bo"}, "action": "view", "resource": {"type": "invoice", "id": "42"}}`))
	if !e.Allowed() {
		t.Errorf("got %+v, want an allow", e)
	}
}

func TestTheImagesCommandServes(t *testing.T) {
	var command []string
	must(t, json.Unmarshal([]byte(regexp.MustCompile(`(?m)^CMD (.*)`).FindStringSubmatch(read(t, "Dockerfile"))[1]), &command))
	serve(t, command, nil, "/var/lib/writ", t.TempDir())
}

func TestTheBuildContextHoldsEveryPackageOfTheBinary(t *testing.T) {
	listed, err := exec.Command("go", "list", "-deps", testenv.Root("cmd", "writ")).Output()
	must(t, err)
	kept := strings.Fields(read(t, ".dockerignore"))
	own := regexp.MustCompile(`(?m)^github.com/writ/writ/([^/\s]+)`).FindAllStringSubmatch(string(listed), -1)
	for _, match := range own {
		if !slices.Contains(kept, "!"+match[1]) {
			t.Errorf(".dockerignore leaves out %s", match[1])
		}
	}
	if len(own) == 0 {
		t.Error("no package was listed")
	}
}

func TestTheReplicasShareADatabaseAndALogThatVerifies(t *testing.T) {
	database, err := url.Parse(testenv.Postgres(t))
	must(t, err)
	admin, err := pgx.Connect(t.Context(), database.String())
	must(t, err)
	name := "compose_" + strings.ToLower(rand.Text())
	_, err = admin.Exec(t.Context(), "CREATE DATABASE "+name)
	must(t, err)
	t.Cleanup(func() {
		_, _ = admin.Exec(context.Background(), "DROP DATABASE "+name+" WITH (FORCE)")
		_ = admin.Close(context.Background())
	})
	database.Path = "/" + name

	var compose struct {
		Services map[string]struct{ Command []string }
	}
	must(t, yaml.Unmarshal([]byte(read(t, "examples", "compose", "compose.yaml")), &compose))
	env := []string{"WRIT_LOG_DIR=" + filepath.Join(t.TempDir(), "log")}
	for _, replica := range []string{"one", "two"} {
		serve(t, compose.Services[replica].Command, env, "postgres://writ@postgres:5432/writ?sslmode=disable", database.String())
	}
	verify := exec.Command(testenv.Binary(t), "log", "verify", "--state", database.String())
	verify.Env = append(os.Environ(), env...)
	if output, err := verify.CombinedOutput(); err != nil || !strings.Contains(string(output), "chain 2: ok") {
		t.Errorf("got %v: %s; want chain 2 to be ok", err, output)
	}
}
