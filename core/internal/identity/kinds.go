package identity

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/coreos/go-oidc/v3/oidc"
	"github.com/go-jose/go-jose/v4"
	"golang.org/x/oauth2"
)

var (
	errNotAccess = errors.New("the token is not a bearer access token")
	errNotID     = errors.New("the token is not an ID token for this sign-in")
	errNotLogout = errors.New("the token is not a back-channel logout token")
)

// kinds returns what the token's header and claims say that it is, beyond a JWT. A mark that is not text gives "".
func (t *verifiedToken) kinds() (kinds []string) {
	for _, mark := range []any{t.header.ExtraHeaders[jose.HeaderType], t.claims["typ"], t.claims["token_use"]} {
		text, _ := mark.(string)
		if kind := strings.TrimPrefix(strings.ToLower(text), "application/"); mark != nil && kind != "jwt" {
			kinds = append(kinds, kind)
		}
	}
	return kinds
}

// isAccessToken refuses the other tokens that an issuer signs with the same keys. Where
// nothing says what a token is, an ID token is recognised by its claims.
func (t *verifiedToken) isAccessToken() error {
	marked := false
	for _, kind := range t.kinds() {
		if kind != "at+jwt" && kind != "bearer" && kind != "access" && (kind != "dpop" || !t.source.entry.ProxyChecksProof) {
			return errNotAccess
		}
		marked = true
	}
	has := func(name string) bool { return t.claims[name] != nil }
	if has("events") || !marked && slices.ContainsFunc([]string{"nonce", "at_hash", "c_hash"}, has) {
		return errNotAccess
	}
	return nil
}

// bound reports whether the token is of use only with a proof of a key or a certificate (RFC 7800).
func (t *verifiedToken) bound() bool { return t.claims["cnf"] != nil }

// hasRequiredClaims checks an access token against its issuer's require_claims.
func (t *verifiedToken) hasRequiredClaims() error {
	for _, name := range t.source.entry.RequiredClaims {
		if t.claims.get(name) == nil {
			return fmt.Errorf("the token lacks the claim %s, which its issuer's require_claims lists", name)
		}
	}
	return nil
}

// isLogoutToken checks the rules that go-oidc leaves out: the token is dated, its
// event is an object, and nothing marks it as another kind.
func (t *verifiedToken) isLogoutToken() bool {
	if slices.ContainsFunc(t.kinds(), func(kind string) bool { return kind != "logout+jwt" && kind != "logout" }) {
		return false
	}
	events, _ := t.claims["events"].(map[string]any)
	_, isObject := events["http://schemas.openid.net/event/backchannel-logout"].(map[string]any)
	return isObject && !t.IssuedAt.IsZero()
}

// VerifySignature lets go-oidc check the rest of a token that open has verified.
func (t *verifiedToken) VerifySignature(context.Context, string) ([]byte, error) {
	return t.payload, nil
}

func (t *verifiedToken) oidc() *oidc.IDTokenVerifier {
	return oidc.NewVerifier(t.keys.issuer, t, &oidc.Config{
		SupportedSigningAlgs: []string{t.header.Algorithm}, SkipClientIDCheck: true, Now: t.source.verifier.clock,
	})
}

// Logout is what a back-channel logout token says. Subject or Session may be "", but not both.
type Logout struct {
	// Issuer is canonical.
	Issuer, Subject, Session string
	IssuedAt                 time.Time
}

// VerifyLogout verifies a back-channel logout token that is meant for one of
// some clients. With none, the audiences of the issuer's entry apply.
func (v *Verifier) VerifyLogout(ctx context.Context, token string, clients ...string) (Logout, error) {
	t, err := v.open(ctx, token, clients)
	if err != nil {
		return Logout{}, err
	}
	logout, err := t.oidc().VerifyLogout(ctx, token)
	if err != nil || !t.isLogoutToken() {
		return Logout{}, errNotLogout
	}
	return Logout{Issuer: t.source.url, Subject: logout.Subject, Session: logout.SessionID, IssuedAt: t.IssuedAt}, nil
}

// VerifyID verifies the ID token of a sign-in that a client began with a nonce.
func (v *Verifier) VerifyID(ctx context.Context, token, client, nonce string) (*Principal, error) {
	t, err := v.open(ctx, token, []string{client})
	if err != nil {
		return nil, err
	}
	id, err := t.oidc().Verify(ctx, token)
	if err != nil || nonce == "" || id.Nonce != nonce || t.isAccessToken() == nil || t.claims["events"] != nil {
		return nil, errNotID
	}
	return t.principal()
}

// Endpoint returns where a listed issuer signs users in.
func (v *Verifier) Endpoint(ctx context.Context, issuerURL string) (oauth2.Endpoint, error) {
	entry, find := v.locate(issuerURL)
	if entry == nil {
		return oauth2.Endpoint{}, ErrUnlisted
	}
	s, err := find(ctx)
	if err != nil {
		return oauth2.Endpoint{}, err
	}
	set, _, err := s.current(ctx)
	if err != nil {
		return oauth2.Endpoint{}, err
	}
	return set.endpoint, nil
}
