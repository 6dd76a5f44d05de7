package keycloak_test

import (
	"context"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/keycloak"
	"github.com/writ/writ/manifests"
)

// Compiling asks Keycloak nothing, and says which actions it could not decide.
func Example() {
	system, err := manifests.ParseSystem("docs.yaml", []byte(`
version: 1
system: docs
types:
  doc:
    relations: {viewer: "[user]"}
    actions:
      edit: {allow: [owner]}
      view: {allow: [shared]}
policies:
  owner: {abac: resource.owner == subject.id}
  shared: {rebac: viewer}
`))
	if err != nil {
		log.Fatal(err)
	}
	adapter, err := keycloak.Open(context.Background(), adapters.Config{
		Source:   adapters.Manifest,
		Settings: json.RawMessage(`{"url": "https://id.example.org", "realm": "acme", "client_id": "docs", "client_secret": "..."}`),
	})
	if err != nil {
		log.Fatal(err)
	}
	plan, err := adapter.Compile(context.Background(), system)
	fmt.Println(plan.Refused, err, adapter.Close())
	// Output: [cannot express action "view" of doc, for its policy "shared": Keycloak holds no relationships] <nil> <nil>
}

func config(t *testing.T, source adapters.Source, more object) adapters.Config {
	settings := object{"url": "https://id.example.org", "realm": "acme", "client_id": "app", "client_secret": "hunter2"}
	for key, value := range more {
		settings[key] = value
	}
	return adapters.Config{Source: source, Dir: t.TempDir(), Settings: marshal(t, settings), Deployed: true}
}

func TestABadSettingIsNamed(t *testing.T) {
	for _, c := range []struct {
		key   string
		value any
	}{
		{"url", "id.example.org"}, {"url", "https://app:hunter2@id.example.org"}, {"url", "https://id.example.org/realms/acme/"},
		{"realm", ""}, {"client_secret", ""}, {"ca_file", "missing.pem"},
		{"confirm_every", "soon"}, {"confirm_every", "1h"}, {"max_unconfirmed", "0s"},
		{"resource_name", "{type}"}, {"resource_name", "{kind}:{id}"}, {"resource_name", "{id}{id}"},
	} {
		_, err := keycloak.Open(t.Context(), config(t, adapters.Backend, object{c.key: c.value}))
		if err == nil || !strings.HasPrefix(err.Error(), c.key) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%s: %v gave %v, want an error that starts with the key and holds no secret", c.key, c.value, err)
		}
	}
	if _, err := keycloak.Open(t.Context(), config(t, adapters.Manifest, object{"mirror": false})); err == nil {
		t.Error("mirror was taken without source: backend")
	}
}

func TestOnlyTheGivenAuthorityIsTrusted(t *testing.T) {
	server := httptest.NewUnstartedServer(http.NotFoundHandler())
	server.Config.ErrorLog = log.New(io.Discard, "", 0)
	server.StartTLS()
	defer server.Close()
	for want, more := range map[string]object{"certificate": {"url": server.URL}, "check url and realm": {"url": server.URL, "ca_file": "ca.pem"}} {
		c := config(t, adapters.Backend, more)
		text := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw})
		if err := os.WriteFile(filepath.Join(c.Dir, "ca.pem"), append([]byte("\ufeff"), text...), 0o600); err != nil {
			t.Fatal(err)
		}
		a, err := keycloak.Open(t.Context(), c)
		if err != nil {
			t.Fatal(err)
		}
		if _, err := a.Apply(t.Context(), update(parse(t, invoices), adapters.Push)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func TestAnActionThatWouldSplitAPermissionIsRefused(t *testing.T) {
	a, err := keycloak.Open(t.Context(), config(t, adapters.Backend, nil))
	if err != nil {
		t.Fatal(err)
	}
	plan, err := a.Compile(t.Context(), parse(t, strings.Replace(invoices, "pay: {}", `"read,pay": {}`+"\n      \"read#pay\": {}", 1)))
	if err != nil || len(plan.Refused) != 2 || strings.Contains(plan.Text, "pay") || !strings.Contains(plan.Text, `"invoice:42"`) {
		t.Errorf("got %+v, %v, want two refusals, and invoice:42 without their scopes", plan, err)
	}
}
