package keycloak_test

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/writ/writ/internal/keycloak"
)

// A proxy issues tokens as Keycloak would, and answers every other request with a fault.
type proxy struct {
	keycloak.Realm
	signIns, requests atomic.Int64
}

func newProxy(t *testing.T, config keycloak.Config, fault http.HandlerFunc) *proxy {
	p := &proxy{}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path != "/realms/master/protocol/openid-connect/token" {
			p.requests.Add(1)
			fault(w, r)
			return
		}
		token, _ := jwt.NewWithClaims(jwt.SigningMethodHS256, jwt.MapClaims{"jti": fmt.Sprint(p.signIns.Add(1))}).SignedString([]byte("key"))
		fmt.Fprintf(w, `{"access_token": %q, "expires_in": 3600}`, token)
	}))
	t.Cleanup(server.Close)
	config.URL = server.URL
	p.Realm = keycloak.New(config).Realm("acme")
	return p
}

func answering(status int, body string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Location", "/elsewhere")
		w.WriteHeader(status)
		fmt.Fprint(w, body)
	}
}

func TestAProxysAnswerIsNeitherSuccessNorAbsence(t *testing.T) {
	for _, c := range []struct {
		status int
		body   string
	}{
		{200, "<html>"}, {200, ""}, {200, "null"}, {200, "{}"}, {200, "[null]"}, {200, "[{}]"}, {200, "[] <html>"}, {202, "[]"},
		{302, ""}, {307, ""}, {404, "<html>"}, {404, `{"error": "Not Found"}`}, {409, `{"error": "Conflict"}`},
	} {
		p := newProxy(t, keycloak.Config{}, answering(c.status, c.body))
		outcomes := map[string]error{
			"reading one": errorOf(p.User(t.Context(), "ann")), "listing": errorOf(p.Clients(t.Context())),
			"a raw list": errorOf(p.Organizations(t.Context())), "a raw write": p.SetAttributes(t.Context(), nil),
			"creating": p.Create(t.Context()), "deleting": p.EndSession(t.Context(), keycloak.Session{ID: "s"}),
		}
		for doing, err := range outcomes {
			if err == nil || errors.Is(err, keycloak.ErrNotFound) || errors.Is(err, keycloak.ErrExists) {
				t.Errorf("%s, answered %d %s: got %v, want a failure", doing, c.status, c.body, err)
			}
		}
		if got := int(p.requests.Load()); got != len(outcomes) {
			t.Errorf("answered %d %s: got %d requests, want %d", c.status, c.body, got, len(outcomes))
		}
	}
}

func TestNoContentIsNotAnEmptyList(t *testing.T) {
	p := newProxy(t, keycloak.Config{}, answering(http.StatusNoContent, ""))
	if _, err := p.Sessions(t.Context(), keycloak.SessionList{UserID: "ann"}); !errors.Is(err, keycloak.ErrMalformed) {
		t.Errorf("got %v, want %v", err, keycloak.ErrMalformed)
	}
}

func TestAFailedSignInSaysNothingOfTheThingAndRepeatsNothing(t *testing.T) {
	for _, body := range []string{`{"error": "Realm not found."}`, `{"error": "bad password pw1"}`} {
		p := newProxy(t, keycloak.Config{Realm: "other", Username: "ann", Password: "pw1"}, answering(http.StatusNotFound, body))
		if _, err := p.User(t.Context(), "ann"); err == nil || errors.Is(err, keycloak.ErrNotFound) || strings.Contains(err.Error(), "pw1") {
			t.Errorf("got %v, want a failure without the password", err)
		}
	}
}

func TestAnIDThatIsEmptyOrDotsIsNotSent(t *testing.T) {
	p := newProxy(t, keycloak.Config{}, answering(http.StatusNoContent, ""))
	for _, id := range []string{"", ".", ".."} {
		for _, err := range []error{
			p.EndSession(t.Context(), keycloak.Session{ID: id}), p.UpdateOrganization(t.Context(), id, nil),
			p.ClientRoles(id).Unassign(t.Context(), "ann", keycloak.Role{}), p.ResourceServer(id).Resources.Delete(t.Context(), "doc"),
		} {
			if err == nil || p.requests.Load() > 0 {
				t.Fatalf("%q: got %v after %d requests, want an error and no request", id, err, p.requests.Load())
			}
		}
	}
}

func TestSecretsAreMaskedInErrors(t *testing.T) {
	p := newProxy(t, keycloak.Config{ClientSecret: "the-secret"}, func(w http.ResponseWriter, r *http.Request) {
		answering(http.StatusBadGateway, `{"errorMessage": "the-secret `+r.Header.Get("Authorization")+`"}`)(w, r)
	})
	if err, want := p.Create(t.Context()), "status 502 [secret] Bearer [secret]"; err == nil || !strings.HasSuffix(err.Error(), want) {
		t.Errorf("got %v, want it to end with %s", err, want)
	}
}

func TestATokenIsReplacedOnceWhenItMayBeToBlame(t *testing.T) {
	for name, c := range map[string]struct {
		status      int
		minTokenAge time.Duration
		// signIns is the count after two calls.
		signIns int64
	}{
		"success":                   {http.StatusCreated, 0, 1},
		"a 500":                     {http.StatusInternalServerError, 0, 1},
		"a 401":                     {http.StatusUnauthorized, time.Hour, 3},
		"a 403 with an older token": {http.StatusForbidden, 0, 2},
		"a 403 with a young token":  {http.StatusForbidden, time.Hour, 1},
	} {
		p := newProxy(t, keycloak.Config{MinTokenAge: c.minTokenAge}, answering(c.status, ""))
		for range 2 {
			_ = p.Create(t.Context())
		}
		if got := p.signIns.Load(); got != c.signIns {
			t.Errorf("%s: got %d sign-ins, want %d", name, got, c.signIns)
		}
	}
}

func TestARequestThatHangsTimesOut(t *testing.T) {
	p := newProxy(t, keycloak.Config{ReadTimeout: time.Millisecond}, func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() })
	if _, err := p.User(t.Context(), "ann"); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("got %v, want %v", err, context.DeadlineExceeded)
	}
}
