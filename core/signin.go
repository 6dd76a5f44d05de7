package core

import (
	"context"
	"time"

	"github.com/writ/writ/core/internal/identity"
	"github.com/writ/writ/core/internal/sessions"
)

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

// SignIns starts and ends the console's sessions. It is safe for concurrent use.
type SignIns struct{ sessions *sessions.Sessions }

// SignIns returns the sign-ins of a server whose first admin key is adminKey, which may be "".
func (h *Hub) SignIns(adminKey string) *SignIns {
	return &SignIns{h.sessions.WithAdminKey(adminKey)}
}

// Settings returns what writ.yaml says of the console.
func (s *SignIns) Settings() ConsoleSettings {
	return ConsoleSettings(s.sessions.Config.Console)
}

// ErrSignIn is wrapped by the error for a sign-in that is refused, or a session that has ended.
var ErrSignIn = sessions.ErrSignIn

// Session is a signed-in session of the console.
type Session struct {
	// Cookie is the secret by which the session is resumed.
	Cookie string
	// Actor is the holder's name in the log, and Name is the one to display.
	Actor, Name string
	Expires     time.Time
}

func session(s sessions.Session, err error) (Session, error) { return Session(s), err }

// ByKey starts a session for the holder of an admin key to all systems, whom the log is to call actor.
func (s *SignIns) ByKey(ctx context.Context, text, actor string) (Session, error) {
	return session(s.sessions.ByKey(ctx, text, actor))
}

// SignInAttempt is one sign-in at the issuer. State, Nonce and Verifier must be
// random, and bound to the browser that began it.
type SignInAttempt struct{ RedirectURL, State, Nonce, Verifier string }

// Begin returns where the issuer signs the user in.
func (s *SignIns) Begin(ctx context.Context, a SignInAttempt) (string, error) {
	return s.sessions.Verifier.SignInURL(ctx, s.sessions.Config.SignIn, identity.Attempt(a))
}

// ByCode starts a session with the code that the issuer gave for an attempt.
// The caller has checked that the state came back with it.
func (s *SignIns) ByCode(ctx context.Context, a SignInAttempt, code string) (Session, error) {
	return session(s.sessions.ByCode(ctx, identity.Attempt(a), code))
}

// Resume returns the session of a cookie. The error wraps ErrSignIn if there is
// none, and is Hub.Ready's if the hub cannot tell.
func (s *SignIns) Resume(ctx context.Context, cookie string) (Session, error) {
	return session(s.sessions.Resume(ctx, cookie))
}

// End ends a cookie's session on every replica.
func (s *SignIns) End(ctx context.Context, cookie string) error {
	return s.sessions.End(ctx, cookie)
}
