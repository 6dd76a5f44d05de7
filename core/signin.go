package core

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strings"
	"sync"
	"time"

	tokens "github.com/writ/writ/core/internal/identity"
	"github.com/writ/writ/core/internal/revocation"
	"github.com/writ/writ/core/internal/store"
	"github.com/writ/writ/manifests/document"
)

// console is the hub's part of the console.
type console struct {
	settings ConsoleSettings
	client   tokens.Client
	// sessions maps an id to its *storedSession.
	sessions sync.Map
}

// ConsoleSettings is the console section of writ.yaml, less its secret.
type ConsoleSettings struct {
	Disabled bool
	// URL is the origin by which browsers reach the hub, or "".
	URL string
	// Conformance is the absolute path of a conformance report, or "".
	Conformance string
	// Issuer signs in those who have Role. It is "" when only keys do.
	Issuer, Role string
}

// readConsole comes before the manifests are read, since the report may lie among them.
func (h *Hub) readConsole() (problems document.Problems) {
	h.follow(sessionKind, h.console.take)
	n, s := h.deployment.root.Get("console"), &h.console.settings
	s.Disabled = n.Get("enabled") != nil && !n.Get("enabled").Bool()
	if file := n.Get("conformance").Text(); file != "" {
		s.Conformance = h.deployment.path(file)
		h.deployment.skip(&h.options, file)
	}
	if given := n.Get("url"); given != nil {
		s.URL = strings.TrimSuffix(strings.TrimSuffix(given.Text(), "/"), "/console")
		if u, err := url.Parse(s.URL); err != nil || tokens.CheckURL(s.URL, true) != nil || s.URL != u.Scheme+"://"+u.Host {
			problems.Add(given, "write one such as https://writ.example.org", "the console's URL must be an http or https origin, with no path")
		}
	}
	oidc := n.Get("oidc")
	if oidc.Get("issuer") == nil {
		return problems
	}
	s.Issuer, s.Role = tokens.Canonical(oidc.Get("issuer").Text()), oidc.Get("role").Text()
	h.console.client = tokens.Client{
		Issuer: s.Issuer, ID: oidc.Get("client_id").Text(), Secret: oidc.Get("client_secret").Text(), Scopes: []string{"profile", "email"},
	}
	if scopes := oidc.Get("scopes"); scopes != nil {
		h.console.client.Scopes = scopes.Strings()
	}
	if issuers, theirs := h.deployment.readIssuers(); theirs.Err() == nil {
		verifier := tokens.New(issuers, h.options.Clock, h.options.Logger)
		defer verifier.Close()
		if verifier.Entry(s.Issuer) == nil {
			problems.Add(oidc.Get("issuer"), "add it to issuers", "the console's issuer is not listed")
		}
	}
	return problems
}

// SignIns starts and ends the console's sessions. It is safe for concurrent use.
type SignIns struct {
	hub *Hub
	// adminKey is the digest of the key that is not in the state, or "".
	adminKey string
}

// SignIns returns the sign-ins of a server whose first admin key is adminKey, which may be "".
func (h *Hub) SignIns(adminKey string) *SignIns {
	s := &SignIns{hub: h}
	if adminKey = strings.TrimSpace(adminKey); adminKey != "" {
		s.adminKey = store.Digest(adminKey)
	}
	return s
}

// Settings returns what writ.yaml says of the console.
func (s *SignIns) Settings() ConsoleSettings { return s.hub.console.settings }

// ErrSignIn is wrapped by the error for a sign-in that is refused, or a session that has ended.
var ErrSignIn = errors.New("not signed in")

// ByKey starts a session for the holder of an admin key to all systems, whom the log is to call actor.
func (s *SignIns) ByKey(ctx context.Context, text, actor string) (Session, error) {
	session, digest := storedSession{Actor: actor, Name: actor}, store.Digest(text)
	if digest == s.adminKey {
		return s.start(ctx, session)
	}
	keys := s.hub.Keys()
	key, ok := keys.Verify(ctx, text)
	stored, err := keys.find(key.ID)
	if !ok || err != nil || key.Scope != ScopeAdmin || key.System != "" || !stored.RotatedAt.Equal(key.RotatedAt) {
		return Session{}, fmt.Errorf("%w: the console takes an admin key for all systems", ErrSignIn)
	}
	if session.KeyID, session.KeyRotatedAt = key.ID, key.RotatedAt; digest != stored.SHA256 {
		session.Expires = stored.PreviousUntil
	}
	return s.start(ctx, session)
}

// SignInAttempt is one sign-in at the issuer. State, Nonce and Verifier must be
// random, and bound to the browser that began it.
type SignInAttempt struct{ RedirectURL, State, Nonce, Verifier string }

// Begin returns where the issuer signs the user in.
func (s *SignIns) Begin(ctx context.Context, a SignInAttempt) (string, error) {
	return s.hub.identity.verifier.SignInURL(ctx, s.hub.console.client, tokens.Attempt(a))
}

// ByCode starts a session with the code that the issuer gave for an attempt.
// The caller has checked that the state came back with it.
func (s *SignIns) ByCode(ctx context.Context, a SignInAttempt, code string) (Session, error) {
	h := s.hub
	p, err := h.identity.verifier.Redeem(ctx, h.console.client, tokens.Attempt(a), code)
	if err != nil {
		return Session{}, fmt.Errorf("%w: %w", ErrSignIn, err)
	}
	role := h.console.settings.Role
	if !slices.Contains(p.Roles, role) {
		return Session{}, fmt.Errorf("%w: your account does not have the role %q", ErrSignIn, role)
	}
	// No key's name has a colon, so no user can pass for one in the log.
	return s.start(ctx, storedSession{
		Actor: "user:" + p.ID, Name: cmp.Or(p.Username, p.Email, p.LocalID), Expires: p.Expiry,
		Token: &sessionToken{
			Issuer: p.Issuer, Subject: p.Subject, LocalID: p.LocalID, ID: p.ID, Session: p.Session, Role: role,
			Organizations: p.Affiliations, Tenants: p.Tenants, IssuedAt: p.IssuedAt, SignedInAt: p.SignedInAt, Aliases: aliasesOf(p),
		},
	})
}

// A sessionToken is what a revocation can name of the token that began a session.
type sessionToken struct {
	Issuer        string    `json:"issuer"`
	Subject       string    `json:"subject"`
	LocalID       string    `json:"local_id"`
	ID            string    `json:"id"`
	Session       string    `json:"session,omitempty"`
	Role          string    `json:"role"`
	Organizations []string  `json:"organizations,omitempty"`
	Tenants       []string  `json:"tenants,omitempty"`
	IssuedAt      time.Time `json:"issued_at,omitzero"`
	SignedInAt    time.Time `json:"signed_in_at,omitzero"`
	Aliases       aliases   `json:"aliases"`
}

// standing reports whether the key or the token that began a session still holds.
func (s *SignIns) standing(session *storedSession) bool {
	h := s.hub
	if t := session.Token; t != nil {
		p := &tokens.Principal{
			Issuer: t.Issuer, Subject: t.Subject, LocalID: t.LocalID, ID: t.ID, Session: t.Session,
			Affiliations: slices.Concat(t.Organizations, t.Tenants), SignedInAt: t.SignedInAt,
		}
		p.IssuedAt = t.IssuedAt
		dropsRole := func(organization string) bool {
			key := revocation.Key{Kind: revocation.Organization, Issuer: t.Issuer, Name: organization}
			return h.revocations.drops(h.revocations.table.Rule(key), t.Role, t.IssuedAt.Unix())
		}
		return t.Issuer == h.console.settings.Issuer && t.Role == h.console.settings.Role && !h.deactivated(p, t.Aliases) &&
			h.revocations.dead(p) == "" && !slices.ContainsFunc(p.Affiliations, dropsRole)
	}
	if session.KeyID == "" {
		return s.adminKey != ""
	}
	key, err := h.keys.find(session.KeyID)
	return err == nil && key.RevokedAt.IsZero() && key.RotatedAt.Equal(session.KeyRotatedAt)
}
