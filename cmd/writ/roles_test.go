package main

import (
	"errors"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/native"
	"github.com/writ/writ/core"
	"github.com/writ/writ/core/issuertest"
	"github.com/writ/writ/core/server"
	"github.com/writ/writ/internal/testenv"
)

func TestRolesAreAssignedListedAndRemovedFromTheCommandLine(t *testing.T) {
	issuer := issuertest.New("research")
	defer issuer.Close()
	hub, err := core.Open(t.Context(), core.Options{
		Dir: testenv.Root("examples", "project-roles"), Config: issuer.Config(), State: t.TempDir(), Engines: []adapters.Engine{native.Engine()},
	})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = hub.Close() })
	handler, err := server.New(hub, server.Options{AdminKey: "key"})
	if err != nil {
		t.Fatal(err)
	}
	site := httptest.NewServer(handler)
	defer site.Close()
	t.Setenv("WRIT_URL", site.URL)
	t.Setenv("WRIT_KEY", "key")
	t.Setenv("WRIT_TOKEN", issuer.Token("mia", issuertest.Claims{"preferred_username": "mia.k"}))
	for _, step := range []struct {
		args, want string
		err        error
	}{
		{"assign research user:bo researcher project:asthma --dry-run", "would be made", nil},
		{"assign research user:bo researcher project:asthma --username bo.b", "done at revision", nil},
		{"assign research user:bo researcher project:asthma", "nothing to change", nil},
		{"assign research user:bo output_checker project:asthma", "refused: separation of duty", errDeniedOrFailed},
		{"assign research user:bo manager project:asthma", "refused: not allowed", errDeniedOrFailed},
		{"list research --resource project:asthma", "researcher group:lab#member - project:asthma researcher user:bo bo.b", nil},
		{"remove research user:bo researcher project:asthma --json", `"deleted"`, nil},
		{"history research --subject user:bo", "removed mia.k project:asthma researcher user:bo bo.b", nil},
	} {
		var output strings.Builder
		root := rootCommand()
		root.SetArgs(strings.Fields("roles " + step.args))
		root.SetOut(&output)
		root.SetErr(&output)
		if err := root.ExecuteContext(t.Context()); !errors.Is(err, step.err) || !strings.Contains(strings.Join(strings.Fields(output.String()), " "), step.want) {
			t.Errorf("%s: got %v and %s, want %v and %q", step.args, err, &output, step.err, step.want)
		}
	}
}
