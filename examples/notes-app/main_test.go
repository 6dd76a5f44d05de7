package main

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/native"
	"github.com/writ/writ/core"
	"github.com/writ/writ/core/issuertest"
	"github.com/writ/writ/core/server"
)

func TestTheAppRegistersItselfAndGuardsItsRoutes(t *testing.T) {
	const key = "an-admin-key-for-this-test-only"
	issuer := issuertest.New("notes")
	defer issuer.Close()
	hub, err := core.Open(t.Context(), core.Options{Config: issuer.Config(), Engines: []adapters.Engine{native.Engine()}})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = hub.Close() })
	handler, err := server.New(hub, server.Options{Loopback: true, AdminKey: key})
	if err != nil {
		t.Fatal(err)
	}
	remote := httptest.NewServer(handler)
	defer remote.Close()

	if _, err := start(t.Context(), remote.URL, "wrong"); err == nil {
		t.Error("the app started with a wrong key")
	}
	app, err := start(t.Context(), remote.URL, key)
	if err != nil {
		t.Fatal(err)
	}
	expect := func(path, token string, status int, body string) {
		t.Helper()
		r, w := httptest.NewRequestWithContext(t.Context(), http.MethodGet, path, nil), httptest.NewRecorder()
		r.Header.Set("Authorization", "Bearer "+token)
		app.ServeHTTP(w, r)
		if w.Code != status || !strings.HasPrefix(w.Body.String(), body) {
			t.Errorf("%s: got %d %s, want %d %s", path, w.Code, w.Body, status, body)
		}
	}
	ann, admin := issuer.Token("ann"), issuer.Token("bo", issuertest.Roles("admin"))
	expect("/notes/welcome", ann, 200, "the note, for ann")
	expect("/notes/salaries", ann, 403, `{"error":"forbidden","decision_id":"`)
	expect("/notes/salaries", admin, 200, "the note, for bo")
	expect("/admin", ann, 403, `{"error":"forbidden"`)
	expect("/admin", admin, 200, "the settings")
	expect("/admin", "", 401, `{"error":"unauthorized"`)
	expect("/admin", admin+"x", 401, `{"error":"unauthorized"`)
	remote.Close()
	expect("/notes/welcome", ann, 403, `{"error":"forbidden"`)
}
