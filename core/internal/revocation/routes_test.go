package revocation_test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/writ/writ/core"
	"github.com/writ/writ/core/internal/gatetest"
	"github.com/writ/writ/core/internal/identity"
	"github.com/writ/writ/core/issuertest"
	"github.com/writ/writ/core/server"
	"github.com/writ/writ/internal/testenv"
)

func handler(t *testing.T, hub *gatetest.Hub) http.Handler {
	t.Helper()
	s, err := server.New(hub.Hub, server.Options{Loopback: true, AdminKey: testenv.AdminKey})
	if err != nil {
		t.Fatal(err)
	}
	return s
}

func send(h http.Handler, key, method, path, body string) *httptest.ResponseRecorder {
	w, r := httptest.NewRecorder(), httptest.NewRequest(method, "http://127.0.0.1"+path, strings.NewReader(body))
	// This is what curl -d says of any body.
	r.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	if key != "" {
		r.Header.Set("Authorization", "Bearer "+key)
	}
	h.ServeHTTP(w, r)
	return w
}

func decode[T any](t *testing.T, text []byte) (value T) {
	t.Helper()
	if err := json.Unmarshal(text, &value); err != nil {
		t.Fatalf("%v in %s", err, text)
	}
	return value
}

type page struct {
	Revocations []core.Revocation
	Next        uint64
}

func TestTheRoutesRevokeListAndLiftForAnAdminOfTheWholeHub(t *testing.T) {
	hub, issuer := open(t)
	h, body := handler(t, hub), fmt.Sprintf(`{"issuer": %q, "subject": "sam", "suspend": true}`, issuer.URL)
	expect := func(status int, key, method, path, body string) []byte {
		t.Helper()
		w := send(h, key, method, "/v1/revocations"+path, body)
		if w.Code != status {
			t.Fatalf("%s %s: got %d %s, want %d", method, path, w.Code, w.Body, status)
		}
		return w.Body.Bytes()
	}
	const admin, get, post = testenv.AdminKey, http.MethodGet, http.MethodPost
	expect(http.StatusUnauthorized, "", post, "", body)
	for _, bad := range []string{"", "{", "null", `{"issuer": 1}`, strings.Replace(body, "suspend", "suspended", 1)} {
		expect(http.StatusBadRequest, admin, post, "", bad)
	}
	r := decode[core.Revocation](t, expect(http.StatusOK, admin, post, "", body))
	if r.ID == "" || r.Revision != hub.Stats().Revision {
		t.Errorf("the answer is %+v", r)
	}
	for scope, system := range map[core.Scope]string{core.ScopeWrite: "", core.ScopeAdmin: "app"} {
		key, err := hub.Keys().Create(t.Context(), "", scope, system)
		if err != nil {
			t.Fatal(err)
		}
		expect(http.StatusForbidden, key.Text, post, "", body)
		expect(http.StatusForbidden, key.Text, get, "", "")
		expect(http.StatusForbidden, key.Text, get, "/"+r.ID, "")
		expect(http.StatusForbidden, key.Text, post, "/"+r.ID+"/lift", "")
	}
	hub.Expect("suspended", tokenless("sam", "read"), revoked)

	revoke(t, hub, request{Issuer: issuer.URL, Session: "s"})
	first := decode[page](t, expect(http.StatusOK, admin, get, "?limit=1", ""))
	second := decode[page](t, expect(http.StatusOK, admin, get, fmt.Sprint("?limit=1&before=", first.Next), ""))
	if len(first.Revocations) != 1 || first.Revocations[0].Session != "s" || len(second.Revocations) != 1 || second.Revocations[0].ID != r.ID || second.Next != 0 {
		t.Errorf("the pages are %+v and %+v", first, second)
	}
	expect(http.StatusNotFound, admin, post, "/nope/lift", "")
	expect(http.StatusOK, admin, post, "/"+r.ID+"/lift", "")
	if lifted := decode[core.Revocation](t, expect(http.StatusOK, admin, get, "/"+r.ID, "")); lifted.LiftedBy != "(admin)" {
		t.Errorf("it is %+v", lifted)
	}
	hub.Expect("lifted", tokenless("sam", "read"), allowed)
}

func TestBackChannelLogoutTakesOnlyALogoutToken(t *testing.T) {
	hub, issuer := open(t, "revocation: {logout_clients: [web]}")
	h, token := handler(t, hub), issuer.Token("ann", claims{"sid": "s"})
	logout := func(what, token string, status int) {
		t.Helper()
		w := send(h, "", http.MethodPost, "/v1/backchannel-logout", url.Values{"logout_token": {token}, "other": {"x"}}.Encode())
		if w.Code != status || w.Header().Get("Cache-Control") != "no-store" || token != "" && strings.Contains(w.Body.String(), token) {
			t.Errorf("%s: got %d %s, want %d with Cache-Control: no-store, and without the token", what, w.Code, w.Body, status)
		}
	}
	const event = "http://schemas.openid.net/event/backchannel-logout"
	stranger := gatetest.Issuer(t)
	for what, bad := range map[string]string{
		"nothing":                  "",
		"an access token":          token,
		"one with the event":       issuer.Token("ann", claims{"sid": "s", "events": claims{event: claims{}}}),
		"another key":              stranger.LogoutToken("ann", "s", claims{"iss": issuer.URL}),
		"another issuer":           stranger.LogoutToken("ann", "s"),
		"another audience":         issuer.LogoutToken("ann", "s", claims{"aud": "other"}),
		"a nonce":                  issuer.LogoutToken("ann", "s", claims{"nonce": "n"}),
		"no event":                 issuer.LogoutToken("ann", "s", claims{"events": claims{}}),
		"an event that is no map":  issuer.LogoutToken("ann", "s", claims{"events": claims{event: true}}),
		"no iat":                   issuer.LogoutToken("ann", "s", claims{"iat": nil}),
		"no jti":                   issuer.LogoutToken("ann", "s", claims{"jti": nil}),
		"expired":                  issuer.LogoutToken("ann", "s", issuertest.Lifetime(time.Now().Add(-time.Hour), time.Minute)),
		"neither sub nor sid":      issuer.LogoutToken("", "", claims{"sub": nil, "sid": nil}),
		"the header of other kind": issuer.Sign(claims{"typ": "at+jwt"}, claims{"sid": "s", "events": claims{event: claims{}}}),
	} {
		logout(what, bad, http.StatusBadRequest)
	}
	hub.Expect("after bad ones", read(token), allowed)

	other, ofSession, ofSubject := issuer.Token("ann"), issuer.LogoutToken("ann", "s", claims{"aud": "web"}), issuer.LogoutToken("ann", "", claims{"sid": nil})
	logout("a session", ofSession, http.StatusOK)
	hub.Expect("that session", read(token), revoked)
	hub.Expect("another session", read(other), allowed)
	logout("a subject", ofSubject, http.StatusOK)
	hub.Expect("another session", read(other), revoked)

	later := issuer.Token("ann", issuertest.Lifetime(time.Now().Add(2*time.Second), time.Hour))
	hub.Advance(time.Minute)
	logout("the session again", ofSession, http.StatusOK)
	logout("the subject again", ofSubject, http.StatusOK)
	hub.Expect("a sign-in between a logout and its replay", read(later), allowed)
	if all := hub.Revocations(core.RevocationQuery{}); len(all) != 2 {
		t.Errorf("there are %d revocations", len(all))
	}
}

func FuzzAnUnverifiedTokenIsReadOrRefused(f *testing.F) {
	issuer := gatetest.Issuer(f)
	for _, seed := range []string{"", "a.b.c", issuer.Token("ann", claims{"auth_time": 1e300}), issuer.Token("ann", claims{"organization": 1})} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, token string) {
		if p, err := identity.Claimed(token); err == nil && (p == nil || strings.Count(token, ".") != 2 || p.SignedInAt.Year() > 40_000) {
			t.Errorf("it was read as %+v", p)
		}
	})
}
