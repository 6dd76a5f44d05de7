// Package testenv gives tests what they share: the real services that "make
// test" starts, the built binary, and a check of envelopes against their schema.
package testenv

import (
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"sync"
	"testing"

	"github.com/santhosh-tekuri/jsonschema/v5"

	"github.com/writ/writ/envelope"
)

// Keycloak's administrator, in the master realm.
const (
	KeycloakAdmin    = "admin"
	KeycloakPassword = "admin"
)

// need returns a variable that .ci/services sets. Without it the test is
// skipped, unless WRIT_TEST_SERVICES says that every service should be there.
func need(t testing.TB, variable string) string {
	t.Helper()
	value := os.Getenv(variable)
	if value == "" && os.Getenv("WRIT_TEST_SERVICES") != "" {
		t.Fatalf("%s is not set, and this run needs every service", variable)
	}
	if value == "" {
		t.Skipf("%s is not set: run make test", variable)
	}
	return value
}

// Keycloak returns the URL of a shared Keycloak. Make a realm of your own in it.
func Keycloak(t testing.TB) string { t.Helper(); return need(t, "WRIT_TEST_KEYCLOAK") }

// OpenFGA returns the URL of a shared OpenFGA. Make stores of your own in it.
func OpenFGA(t testing.TB) string { t.Helper(); return need(t, "WRIT_TEST_OPENFGA") }

// Postgres returns a superuser's URL for a shared PostgreSQL. Make a database of your own in it.
func Postgres(t testing.TB) string { t.Helper(); return need(t, "WRIT_TEST_POSTGRES") }

// Tool returns the path of a program that .ci/services installs, for a test to
// start itself: openfga, initdb, pg_ctl, redis-server, nginx, caddy, envoy,
// chromium or scim2.
func Tool(t testing.TB, name string) string {
	t.Helper()
	path, err := filepath.EvalSymlinks(filepath.Join(need(t, "WRIT_TEST_TOOLS"), name))
	if err != nil {
		t.Fatalf("%s is not installed: %v", name, err)
	}
	return path
}

// Suite returns a folder of public cases, and skips the test when WRIT_SUITES is unset.
func Suite(t testing.TB, name string) string {
	t.Helper()
	root := os.Getenv("WRIT_SUITES")
	if root == "" {
		t.Skip("WRIT_SUITES is not set, so the public suites are not run")
	}
	return filepath.Join(root, name)
}

// Root returns a path within the repository.
func Root(path ...string) string {
	_, file, _, _ := runtime.Caller(0)
	return filepath.Join(append([]string{filepath.Dir(file), "..", ".."}, path...)...)
}

var build = sync.OnceValues(func() (string, []byte) {
	// The go command leaves an up-to-date binary alone, and replaces any other whole.
	path := Root("bin", "writ-test")
	if output, err := exec.Command("go", "build", "-ldflags=-s -w", "-o", path, Root("cmd", "writ")).CombinedOutput(); err != nil {
		return "", append(output, err.Error()...)
	}
	return path, nil
})

// Binary returns the path of the writ binary: WRIT_TEST_BINARY, or else one that it builds.
func Binary(t testing.TB) string {
	t.Helper()
	if path := os.Getenv("WRIT_TEST_BINARY"); path != "" {
		return path
	}
	path, failure := build()
	if failure != nil {
		t.Fatalf("build writ: %s", failure)
	}
	return path
}

var decisionSchema = sync.OnceValue(func() *jsonschema.Schema {
	return jsonschema.MustCompileString("decision.schema.json", envelope.DecisionSchema)
})

// Valid fails the test unless the envelope fits the published schema, and returns it.
func Valid(t testing.TB, e envelope.DecisionEnvelope) envelope.DecisionEnvelope {
	t.Helper()
	text, err := json.Marshal(e)
	if err != nil {
		t.Fatalf("marshal the envelope: %v", err)
	}
	Envelope(t, text)
	return e
}

// Envelope reads an envelope, and fails the test unless it fits the published schema.
func Envelope(t testing.TB, text []byte) (e envelope.DecisionEnvelope) {
	t.Helper()
	var value any
	err := json.Unmarshal(text, &value)
	if err == nil {
		err = decisionSchema().Validate(value)
	}
	if err == nil {
		err = json.Unmarshal(text, &e)
	}
	if err != nil {
		t.Errorf("not a valid envelope: %#v\n%s", err, text)
	}
	return e
}
