package identity

import (
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/writ/writ/core/issuertest"
)

func newVerifier(t testing.TB, change func(*Issuer)) (*Verifier, *issuertest.Issuer) {
	issuer := issuertest.New("app")
	t.Cleanup(issuer.Close)
	entry := &Issuer{URL: issuer.URL, Audiences: []string{"app"}, KeyTTL: time.Hour, Timeout: time.Minute}
	if change != nil {
		change(entry)
	}
	v := New([]*Issuer{entry}, time.Now, slog.New(slog.DiscardHandler))
	t.Cleanup(v.Close)
	return v, issuer
}

func TestAPrincipalHasWhatRevocationGoesBy(t *testing.T) {
	v, issuer := newVerifier(t, func(i *Issuer) { i.Claims = ClaimNames{Subject: "oid", Organization: "tid"} })
	issued := time.Now().Add(-time.Minute).Truncate(time.Second)
	p, err := v.Verify(t.Context(), issuer.Token("pairwise", issuertest.Lifetime(issued, time.Hour), issuertest.Claims{
		"oid": "ann", "sid": "s1", "tid": "acme", "email": "ann@example.org", "preferred_username": "annie",
	}))
	if err != nil {
		t.Fatal(err)
	}
	got := slices.Concat([]string{p.Issuer, p.Subject, p.ID, p.Session, p.Email, p.Username}, p.Organizations)
	if want := []string{issuer.URL, "pairwise", "ann", "s1", "ann@example.org", "annie", "acme"}; !slices.Equal(got, want) || !p.IssuedAt.Equal(issued) {
		t.Errorf("got %q at %v, want %q at %v", got, p.IssuedAt, want, issued)
	}
}

func TestEachKindOfTokenServesOnlyItsOwnPurpose(t *testing.T) {
	v, issuer := newVerifier(t, nil)
	stranger := issuertest.New("app")
	defer stranger.Close()
	for _, c := range []struct{ token, kind string }{
		{issuer.Token("ann", issuertest.Claims{"nonce": "n"}), "access"},
		{issuer.LogoutToken("ann", "s1"), "logout"},
		{issuer.Token("ann", issuertest.Claims{"typ": "ID", "nonce": "n"}), "id"},
		{issuer.Token("ann", issuertest.Claims{"typ": "ID", "nonce": "another"}), ""},
		{issuer.LogoutToken("ann", "s1", issuertest.Claims{"nonce": "n"}), ""},
		{issuer.LogoutToken("ann", "s1", issuertest.Claims{"aud": "crm"}), ""},
		{stranger.LogoutToken("ann", "s1", issuertest.Claims{"iss": issuer.URL}), ""},
	} {
		_, access := v.Verify(t.Context(), c.token)
		_, id := v.VerifyID(t.Context(), c.token, "app", "n")
		ended, logout := v.VerifyLogout(t.Context(), c.token)
		for kind, err := range map[string]error{"access": access, "id": id, "logout": logout} {
			if (err == nil) != (kind == c.kind) {
				t.Errorf("a token of kind %q, as %s: %v", c.kind, kind, err)
			}
		}
		if logout == nil && (ended.Issuer != issuer.URL || ended.Subject != "ann" || ended.Session != "s1") {
			t.Errorf("the logout is %+v", ended)
		}
	}
}

func TestMadeUpRealmsCannotFloodAKeycloak(t *testing.T) {
	v, server := newVerifier(t, func(i *Issuer) { i.Realms = &RealmPattern{Prefix: "org-"} })
	verify := func(realm string) error {
		_, err := v.Verify(t.Context(), server.Token("ann", issuertest.Claims{"iss": server.URL + "/realms/" + realm}))
		return err
	}
	for _, realm := range []string{"master", "other", "org-", "org-a/../master", "org-a%2Fb", "org-a?b", "org-a|b"} {
		if err := verify(realm); !errors.Is(err, ErrUnlisted) || server.Requests() > 0 {
			t.Errorf("%s: %v, after %d requests", realm, err, server.Requests())
		}
	}
	start := time.Now()
	for i := range 3 * probeBurst {
		if err := verify(fmt.Sprint("org-", i)); !errors.Is(err, errNoRealm) && !errors.Is(err, ErrUnavailable) {
			t.Fatalf("realm %d: %v", i, err)
		}
	}
	if most := probeBurst + 1 + int(time.Since(start).Seconds()*probesPerSecond); server.Requests() > most {
		t.Errorf("the server had %d requests, want at most %d", server.Requests(), most)
	}
}

func TestTheCacheIsBoundedAndShedsExpiredTokens(t *testing.T) {
	v, _ := newVerifier(t, nil)
	now, padding := time.Now(), strings.Repeat("x", 1000)
	// Tokens that end alike share a shard.
	shard, live := v.cache.shard(padding), &Principal{validity: validity{Expiry: now.Add(time.Hour)}}
	for i := range 3000 {
		v.cache.put(fmt.Sprint(i, padding), live, now)
	}
	held := 0
	for token := range shard.entries {
		held += len(token)
	}
	if held != shard.bytes || held > shardBytes || held < shardBytes/2 {
		t.Errorf("the shard holds %d bytes and counts %d", held, shard.bytes)
	}
	for range 3000 {
		v.cache.put(padding, live, now.Add(time.Hour))
	}
	if len(shard.entries) != 1 {
		t.Errorf("%d expired tokens remain", len(shard.entries)-1)
	}
}

func FuzzSignedClaims(f *testing.F) {
	v, issuer := newVerifier(f, nil)
	for _, seed := range []string{
		`{"groups": ["/a", "b"], "scope": "a b"}`, `{"organization": [{"acme": {}}, "globex"]}`, `{"resource_access": {"a": {"roles": 1}}}`,
		`{"exp": 1e30, "nbf": -1}`, `{"_claim_names": {"groups": "src1"}}`, `{"sub": ""}`, `{"typ": 5}`,
	} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		var claims issuertest.Claims
		if json.Unmarshal([]byte(text), &claims) != nil {
			return
		}
		p, err := v.Verify(t.Context(), issuer.Token("ann", claims))
		if err == nil && (p.ID == "" || !p.Expiry.After(p.notBefore) || !slices.IsSorted(p.Groups) || !slices.IsSorted(p.Roles)) {
			t.Errorf("accepted as %+v", p)
		}
		if _, err := v.Verify(t.Context(), text); err == nil {
			t.Error("unsigned text was accepted")
		}
	})
}
