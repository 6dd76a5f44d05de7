package revocation_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/writ/writ/core"
	"github.com/writ/writ/core/internal/gatetest"
	"github.com/writ/writ/core/issuertest"
)

// deactivate has the directory deactivate a user whom only preferred_username ties to a token.
func deactivate(t *testing.T, hub *gatetest.Hub, name string) {
	t.Helper()
	scim, err := hub.SCIM("", "http://hub")
	if err != nil {
		t.Fatal(err)
	}
	w, body := httptest.NewRecorder(), fmt.Sprintf(`{"userName": %q, "externalId": "upstream", "active": false}`, name)
	scim.ServeHTTP(w, httptest.NewRequestWithContext(t.Context(), http.MethodPost, "/Users", strings.NewReader(body)))
	if w.Code != http.StatusCreated {
		t.Fatalf("got %d: %s; want 201", w.Code, w.Body)
	}
}

func TestADeactivatedUserIsRevokedWhereThereIsNoRequest(t *testing.T) {
	hub, issuer := open(t)
	deactivate(t, hub, "ann")
	r := read(issuer.Token("a", claims{"preferred_username": "ann"}))
	if e := hub.Reject(t.Context(), r, errors.New("no route")); e.Reason != revoked {
		t.Errorf("got %s, want %s", e.Reason, revoked)
	}
}

func TestADeactivatedUserIsOutOfTheConsole(t *testing.T) {
	issuer := gatetest.Issuer(t)
	hub := gatetest.Open(t, gatetest.Options(t, manifest, gatetest.Listing(", timeout: 1m", issuer),
		fmt.Sprintf("console: {oidc: {issuer: '%s', client_id: console, role: admin}}", issuer.URL)))
	published, err := http.Get(issuer.URL + "/keys")
	if err != nil {
		t.Fatal(err)
	}
	defer published.Body.Close()
	keys, _ := io.ReadAll(published.Body)
	var id atomic.Value
	issuer.Intercept(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/keys" {
			_, _ = w.Write(keys)
			return
		}
		_ = json.NewEncoder(w).Encode(object{
			"issuer": issuer.URL, "jwks_uri": issuer.URL + "/keys", "authorization_endpoint": issuer.URL + "/auth", "token_endpoint": issuer.URL + "/token",
			"id_token": id.Load(), "access_token": "opaque", "token_type": "Bearer",
		})
	}))
	signIns := hub.SignIns("")
	signIn := func(sub, name string) (core.Session, error) {
		id.Store(issuer.Sign(nil, claims{"sub": sub, "preferred_username": name, "aud": "console", "nonce": "n"}, issuertest.Roles("admin")))
		return signIns.ByCode(t.Context(), core.SignInAttempt{Nonce: "n", Verifier: "v"}, "code")
	}
	session, err := signIn("a", "ann")
	if err != nil {
		t.Fatal(err)
	}
	deactivate(t, hub, "ann")
	if _, err := signIns.Resume(t.Context(), session.Cookie); !errors.Is(err, core.ErrSignIn) {
		t.Errorf("the session goes on: %v", err)
	}
	if _, err := signIn("a", "ann"); !errors.Is(err, core.ErrSignIn) {
		t.Errorf("another began: %v", err)
	}
	if _, err := signIn("b", "bob"); err != nil {
		t.Errorf("somebody else: %v", err)
	}
}
