package console_test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/oauth2"

	"github.com/writ/writ/core"
	"github.com/writ/writ/core/issuertest"
	"github.com/writ/writ/internal/testenv"
)

var (
	sections = []string{"", "systems", "log", "backends", "shadows", "conformance", "revocations"}
	forms    = []string{"", "conformance", "revocations", "revocations/lift", "sign-out"}
)

func (s site) newKey(scope core.Scope, system string) core.IssuedKey {
	s.t.Helper()
	key, err := s.hub.Keys().Create(s.t.Context(), "", scope, system)
	if err != nil {
		s.t.Fatal(err)
	}
	return key
}

func TestEveryPageNeedsASessionEvenOnLoopback(t *testing.T) {
	u := billing(t, "").visitor()
	u.get("/console/sign-in")
	var pages []page
	for _, path := range append(sections, "systems/billing", "log/x", "absent") {
		pages = append(pages, u.get("/console/"+path))
	}
	for _, path := range forms {
		pages = append(pages, u.post("/console/"+path, nil))
	}
	for _, p := range pages {
		if p.StatusCode != http.StatusSeeOther || !strings.HasPrefix(p.Header.Get("Location"), "/console/sign-in") || p.body != "" {
			t.Errorf("%s: %d to %q", p.Request.URL, p.StatusCode, p.Header.Get("Location"))
		}
		if policy := p.Header.Get("Content-Security-Policy"); !strings.Contains(policy, "default-src 'none'") || !strings.Contains(policy, "frame-ancestors 'none'") {
			t.Errorf("%s has the policy %q", p.Request.URL, policy)
		}
	}
}

func TestOnlyAnAdminKeyForAllSystemsSignsIn(t *testing.T) {
	s := billing(t, "")
	for name, key := range map[string]string{
		"none": "", "wrong": adminKey + "x", "check": s.newKey(core.ScopeCheck, "").Text,
		"write": s.newKey(core.ScopeWrite, "").Text, "one system": s.newKey(core.ScopeAdmin, "billing").Text,
	} {
		u := s.visitor()
		if p := u.signIn(key); p.StatusCode != http.StatusForbidden || u.signedIn() || key != "" && strings.Contains(p.body, key) {
			t.Errorf("%s: status %d", name, p.StatusCode)
		}
	}
	s.holder(s.newKey(core.ScopeAdmin, "").Text)
}

func TestTheCookieIsSignedAndKeptFromScripts(t *testing.T) {
	s := billing(t, "")
	cookie := s.visitor().signIn(adminKey).session()
	if !cookie.HttpOnly || cookie.SameSite != http.SameSiteLaxMode || cookie.MaxAge > 8*3600 || cookie.MaxAge < 7*3600 || !s.takes(cookie.Value) {
		t.Fatalf("got %v, want a working cookie that is HttpOnly and SameSite=Lax, and lasts 7 to 8 hours", cookie)
	}
	other := s.visitor().signIn(adminKey).session().Value
	cut, last := strings.LastIndex(other, "."), len(other)-1
	for _, forged := range []string{other[:cut], other[:cut] + cookie.Value[cut:], other[:last] + string(other[last]+1), other + "A"} {
		if s.takes(forged) {
			t.Errorf("%q passed for %q", forged, other)
		}
	}
}

func TestBehindTLSCookiesAreSecureAndBoundToTheHost(t *testing.T) {
	u := billing(t, "console: {url: https://writ.example.org}").visitor()
	form := u.get("/console/sign-in", "Host", "writ.example.org").shows(t, http.StatusOK).Cookies()[0]
	cookie := u.post("/console/sign-in", url.Values{"key": {adminKey}}, "Cookie", form.Name+"="+form.Value).session()
	if cookie == nil || !cookie.Secure || cookie.Name != "__Host-writ_session" || cookie.Path != "/" {
		t.Errorf("got %v, want a Secure cookie __Host-writ_session for the path /", cookie)
	}
}

func TestASessionEndsWithItsKeyOrItsTime(t *testing.T) {
	var ahead atomic.Int64
	s := open(t, core.Options{Clock: func() time.Time { return time.Now().Add(time.Duration(ahead.Load())) }}, "")
	revoked, rotated := s.newKey(core.ScopeAdmin, ""), s.newKey(core.ScopeAdmin, "")
	first, second, third := s.holder(revoked.Text), s.holder(rotated.Text), s.visitor().signIn(adminKey).session().Value
	if _, err := s.hub.Keys().Revoke(t.Context(), revoked.ID); err != nil || first.signedIn() || !second.signedIn() {
		t.Errorf("revoking a key must end its sessions alone: %v", err)
	}
	if _, err := s.hub.Keys().Rotate(t.Context(), rotated.ID, time.Minute); err != nil || second.signedIn() {
		t.Errorf("rotating a key must end its sessions: %v", err)
	}
	if serve(t, s.hub, "another-key").takes(third) || serve(t, s.hub, "").takes(third) {
		t.Error("a session outlived the first admin key")
	}
	overlapping := s.holder(rotated.Text)
	ahead.Store(int64(2 * time.Minute))
	if overlapping.signedIn() || !s.takes(third) {
		t.Error("a session must end with the overlap of its key's old text")
	}
	ahead.Store(int64(8 * time.Hour))
	if s.takes(third) {
		t.Error("a session outlived its time")
	}
}

func TestASessionAndItsEndReachEveryReplica(t *testing.T) {
	o := core.Options{State: testenv.Database(t)}
	one, two := open(t, o, ""), open(t, o, "")
	u := one.visitor()
	cookie := u.signIn(adminKey).session().Value
	testenv.Eventually(t, "the other replica takes the session", func() bool { return two.takes(cookie) })
	u.get("/console/")
	u.post("/console/sign-out", nil)
	if one.takes(cookie) {
		t.Error("a copy of the cookie outlived the sign-out")
	}
	testenv.Eventually(t, "the other replica ends it", func() bool { return !two.takes(cookie) })
}

func TestAFormNeedsItsOwnTokenAndSite(t *testing.T) {
	s := billing(t, "")
	u, other, stranger := s.holder(adminKey), s.holder(adminKey), s.visitor()
	stranger.get("/console/sign-in")
	refused := func(u *user, path string) {
		for name, p := range map[string]page{
			"no token":          u.post(path, url.Values{"key": {adminKey}, "csrf": {""}}),
			"another's token":   u.post(path, url.Values{"key": {adminKey}, "csrf": {other.csrf}}),
			"another origin":    u.post(path, url.Values{"key": {adminKey}}, "Origin", "http://127.0.0.1:1"),
			"a sibling's page":  u.post(path, url.Values{"key": {adminKey}}, "Sec-Fetch-Site", "same-site"),
			"a rebound address": u.post(path, url.Values{"key": {adminKey}}, "Host", "rebound.example"),
		} {
			if p.StatusCode != http.StatusForbidden {
				t.Errorf("%s with %s: status %d", path, name, p.StatusCode)
			}
		}
	}
	for _, path := range forms {
		refused(u, "/console/"+path)
	}
	refused(stranger, "/console/sign-in")
	refused(stranger, "/console/sign-in/oidc")
	u.post("/console/", url.Values{"context": {strings.Repeat(" ", 256<<10)}}).shows(t, http.StatusRequestEntityTooLarge)
	if !u.signedIn() || stranger.signedIn() {
		t.Error("a refused form had its effect")
	}
}

func TestASignInLeadsOnlyIntoTheConsole(t *testing.T) {
	u := open(t, core.Options{}, "").visitor()
	u.get("/console/sign-in")
	for next, want := range map[string]string{
		"/console/log?effect=deny": "/console/log?effect=deny", "//example.org": "/console/", "https://example.org/console/": "/console/",
		"/console/%2e%2e//example.org": "/console/", `/console/..\..\example.org`: "/console/",
	} {
		if got := u.post("/console/sign-in", url.Values{"key": {adminKey}, "next": {next}}).Header.Get("Location"); got != want {
			t.Errorf("%q led to %q", next, got)
		}
	}
}

func TestBadSettingsAreRefusedByLine(t *testing.T) {
	for config, want := range map[string]string{
		"console: {url: https://example.org/writ}":                                 "with no path",
		"console: {oidc: {issuer: https://id.example.org, client_id: c, role: r}}": "is not listed",
		"console: {oidc: {issuer: https://id.example.org, client_id: c}}":          "role",
	} {
		if _, problems := core.Validate(t.Context(), hubOptions(core.Options{}, config)); !strings.Contains(fmt.Sprint(problems.Err()), want) || !strings.Contains(problems.Error(), "writ.yaml:2") {
			t.Errorf("%s: got %v, want %q at writ.yaml:2", config, problems, want)
		}
	}
	open(t, core.Options{}, "console: {enabled: false}").visitor().get("/console/sign-in").shows(t, http.StatusNotFound)
}

// TestAFaultySignInAtTheIssuerStartsNoSession has an issuer say what a real one would not.
func TestAFaultySignInAtTheIssuerStartsNoSession(t *testing.T) {
	issuer := issuertest.New("api")
	defer issuer.Close()
	var keys json.RawMessage
	if err := json.Unmarshal([]byte(site{t: t, url: issuer.URL}.visitor().get("/keys").body), &keys); err != nil {
		t.Fatal(err)
	}
	type grant struct{ challenge, id, access string }
	var granted atomic.Pointer[grant]
	issuer.Intercept(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		answer := map[string]string{"issuer": issuer.URL, "jwks_uri": issuer.URL + "/keys", "authorization_endpoint": issuer.URL + "/auth", "token_endpoint": issuer.URL + "/token"}
		if g := granted.Load(); r.URL.Path == "/keys" {
			_, _ = w.Write(keys)
			return
		} else if r.URL.Path == "/token" && oauth2.S256ChallengeFromVerifier(r.PostFormValue("code_verifier")) == g.challenge {
			answer = map[string]string{"id_token": g.id, "access_token": g.access, "token_type": "Bearer"}
		}
		_ = json.NewEncoder(w).Encode(answer)
	}))
	s := open(t, core.Options{}, fmt.Sprintf("issuers: [{url: %q, audience: api, timeout: 1m}]\nconsole: {oidc: {issuer: %[1]q, client_id: console, role: admin}}", issuer.URL))

	type claims = issuertest.Claims
	admin := claims{"realm_access": claims{"roles": []string{"admin"}}}
	signIn := func(id claims, access, state string) (*user, page) {
		u := s.visitor()
		u.get("/console/sign-in")
		address, _ := url.Parse(strings.TrimPrefix(u.post("/console/sign-in/oidc", url.Values{"next": {"/console/log"}}).Header.Get("Refresh"), "0; url="))
		asked := address.Query()
		granted.Store(&grant{asked.Get("code_challenge"), issuer.Sign(nil, claims{"sub": "ann", "aud": "console", "nonce": asked.Get("nonce")}, id), access})
		return u, u.get("/console/callback?code=c&state=" + asked.Get("state") + state)
	}
	for name, c := range map[string]struct {
		id            claims
		access, state string
	}{
		"another state":         {access: issuer.Token("ann", admin), state: "x"},
		"another nonce":         {id: claims{"nonce": "other"}, access: issuer.Token("ann", admin)},
		"another client":        {id: claims{"aud": "api"}, access: issuer.Token("ann", admin)},
		"an expired token":      {id: claims{"exp": time.Now().Add(-time.Minute).Unix()}, access: issuer.Token("ann", admin)},
		"no role":               {access: issuer.Token("ann")},
		"somebody else's roles": {access: issuer.Token("bo", admin)},
	} {
		if u, p := signIn(c.id, c.access, c.state); p.StatusCode != http.StatusForbidden || u.signedIn() || strings.Contains(p.body, c.access) {
			t.Errorf("%s: status %d", name, p.StatusCode)
		}
	}

	if u, p := signIn(admin, "opaque", ""); !u.signedIn() || p.Header.Get("Location") != "/console/log" {
		t.Errorf("a role in the ID token must do: %s", p.text())
	}
	byOID, _ := signIn(claims{"oid": "object-7"}, issuer.Token("ann", admin), "")
	if !byOID.signedIn() {
		t.Fatal("got no session, want one")
	}
	if _, err := s.hub.Revoke(t.Context(), core.RevocationRequest{Issuer: issuer.URL, Subject: "object-7"}); err != nil || byOID.signedIn() {
		t.Errorf("got a session after its oid was revoked, want none: %v", err)
	}
	brief := issuer.Token("ann", admin, issuertest.Lifetime(time.Now(), 5*time.Minute), claims{"organization": []string{"acme"}})
	u, p := signIn(nil, brief, "")
	if !u.signedIn() || p.session().MaxAge > 300 {
		t.Fatalf("the session must last as long as the shorter token: %v %s", p.session(), p.text())
	}
	if _, err := s.hub.Revoke(t.Context(), core.RevocationRequest{Issuer: issuer.URL, Organization: "acme", Entitlement: "ops", Roles: []string{"admin"}}); err != nil || u.signedIn() {
		t.Errorf("the session outlived its role: %v", err)
	}
	_, p = signIn(nil, brief, "")
	p.shows(t, http.StatusForbidden, "revoked")
}
