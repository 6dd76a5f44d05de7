// Package sessions holds the console's sessions, on all replicas.
package sessions

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/writ/writ/core/internal/changelog"
	"github.com/writ/writ/core/internal/config"
	"github.com/writ/writ/core/internal/directory"
	"github.com/writ/writ/core/internal/identity"
	"github.com/writ/writ/core/internal/keys"
	"github.com/writ/writ/core/internal/revocation"
	"github.com/writ/writ/core/internal/store"
)

// Sessions starts and ends the console's sessions.
type Sessions struct {
	Config      *config.Config
	Log         *changelog.Log
	Keys        *keys.Keys
	Verifier    *identity.Verifier
	Revocations *revocation.Service
	Directories *directory.Directories
	Clock       func() time.Time
	Table       *Table
	// adminKey is the digest of the key that is not in the state, or "".
	adminKey string
}

// WithAdminKey returns the sessions of a server that has a first admin key, which may be "".
func (s *Sessions) WithAdminKey(key string) *Sessions {
	own := *s
	key = strings.TrimSpace(key)
	if key != "" {
		own.adminKey = store.Digest(key)
	}
	return &own
}

// ErrSignIn means that a sign-in was refused, or that a session has ended. Package core exports it.
var ErrSignIn = errors.New("not signed in")

// ByKey starts a session for the holder of an admin key to all systems, whom the log is to call actor.
func (s *Sessions) ByKey(ctx context.Context, text, actor string) (Session, error) {
	session, digest := storedSession{Actor: actor, Name: actor}, store.Digest(text)
	if digest == s.adminKey {
		return s.start(ctx, session)
	}
	key, ok := s.Keys.Verify(ctx, text)
	stored, err := s.Keys.Stored(key.ID)
	if !ok || err != nil || key.Scope != keys.Admin || key.System != "" || !stored.RotatedAt.Equal(key.RotatedAt) {
		return Session{}, fmt.Errorf("%w: the console takes an admin key for all systems", ErrSignIn)
	}
	session.KeyID, session.KeyRotatedAt = key.ID, key.RotatedAt
	if digest != stored.SHA256 {
		session.Expires = stored.PreviousUntil
	}
	return s.start(ctx, session)
}

// ByCode starts a session with the code that the issuer gave for an attempt.
// The caller has checked that the state came back with it.
func (s *Sessions) ByCode(ctx context.Context, a identity.Attempt, code string) (Session, error) {
	p, err := s.Verifier.Redeem(ctx, s.Config.SignIn, a, code)
	if err != nil {
		return Session{}, fmt.Errorf("%w: %w", ErrSignIn, err)
	}
	role := s.Config.Console.Role
	if !slices.Contains(p.Roles, role) {
		return Session{}, fmt.Errorf("%w: your account does not have the role %q", ErrSignIn, role)
	}
	// No key's name has a colon, so no user can pass for one in the log.
	return s.start(ctx, storedSession{
		Actor: "user:" + p.ID, Name: cmp.Or(p.Username, p.Email, p.LocalID), Expires: p.Expiry,
		Token: &sessionToken{
			Issuer: p.Issuer, Subject: p.Subject, LocalID: p.LocalID, ID: p.ID, Session: p.Session, Role: role,
			Organizations: p.Affiliations, Tenants: p.Tenants, IssuedAt: p.IssuedAt, SignedInAt: p.SignedInAt, Aliases: directory.AliasesOf(p),
		},
	})
}

// A sessionToken has the claims by which a revocation can match the token that began a session.
type sessionToken struct {
	Issuer        string            `json:"issuer"`
	Subject       string            `json:"subject"`
	LocalID       string            `json:"local_id"`
	ID            string            `json:"id"`
	Session       string            `json:"session,omitempty"`
	Role          string            `json:"role"`
	Organizations []string          `json:"organizations,omitempty"`
	Tenants       []string          `json:"tenants,omitempty"`
	IssuedAt      time.Time         `json:"issued_at,omitzero"`
	SignedInAt    time.Time         `json:"signed_in_at,omitzero"`
	Aliases       directory.Aliases `json:"aliases"`
}

// stillValid reports whether the key or the token that began a session is still valid.
func (s *Sessions) stillValid(session *storedSession) bool {
	if t := session.Token; t != nil {
		p := &identity.Principal{
			Issuer: t.Issuer, Subject: t.Subject, LocalID: t.LocalID, ID: t.ID, Session: t.Session,
			Affiliations: slices.Concat(t.Organizations, t.Tenants), OtherIDs: t.Aliases.IDs, SignedInAt: t.SignedInAt,
		}
		p.IssuedAt = t.IssuedAt
		dropsRole := func(organization string) bool {
			key := revocation.Key{Kind: revocation.Organization, Issuer: t.Issuer, Name: organization}
			return s.Revocations.Drops(s.Revocations.Table.Rule(key), t.Role, t.IssuedAt.Unix())
		}
		return t.Issuer == s.Config.Console.Issuer && t.Role == s.Config.Console.Role && !s.Directories.Deactivated(p, t.Aliases) &&
			s.Revocations.WhyRevoked(p) == "" && !slices.ContainsFunc(p.Affiliations, dropsRole)
	}
	if session.KeyID == "" {
		return s.adminKey != ""
	}
	key, err := s.Keys.Stored(session.KeyID)
	return err == nil && key.RevokedAt.IsZero() && key.RotatedAt.Equal(session.KeyRotatedAt)
}
