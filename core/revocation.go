package core

import (
	"context"
	"fmt"
	"net/http"

	"github.com/writ/writ/core/internal/changelog"
	"github.com/writ/writ/core/internal/directory"
	"github.com/writ/writ/core/internal/revocation"
	"github.com/writ/writ/core/internal/scimapi"
)

type (
	// RevocationRequest says what to revoke: Issuer, and one of Session, Subject
	// and Organization. It may add Suspend, an Entitlement with its Roles, and a Reason.
	RevocationRequest = revocation.Request
	// Revocation is a request that was accepted, with its ID, Revision and Steps.
	Revocation = revocation.Revocation
	// RevocationStep is the State of a revocation's delivery to one Target.
	RevocationStep = revocation.Step
	// RevocationReach is whom a revocation covers. Its Nobody field is set when the hub knows no one by that name.
	RevocationReach = revocation.Reach
	// RevocationQuery selects revocations. Its zero value selects all.
	RevocationQuery = revocation.Query
)

// Revoke denies a session's tokens, or those that a subject or an organization has had so far. When it returns the
// revocation is durable, and this hub's next check sees it. Repeating an active suspension returns the existing one.
// The answer's Reached says whom it covers: check it, since a mistaken name is not an error.
func (h *Hub) Revoke(ctx context.Context, r RevocationRequest) (Revocation, error) {
	return h.revocations.Revoke(ctx, r)
}

// LiftRevocation ends a suspension, or gives an entitlement's roles back. Tokens
// from before the revocation stay covered. Lifting again changes nothing.
func (h *Hub) LiftRevocation(ctx context.Context, id string) (Revocation, error) {
	return h.revocations.Lift(ctx, id)
}

// Logout takes an OpenID Connect back-channel logout token, and revokes its
// session, or if it names none its subject's tokens up to its own time. A token
// that is sent again changes nothing.
func (h *Hub) Logout(ctx context.Context, logoutToken string) error {
	return h.revocations.Logout(ctx, logoutToken)
}

// Revocation returns one revocation, with the state of its delivery and whom it reaches.
func (h *Hub) Revocation(id string) (Revocation, error) {
	return h.revocations.Get(id)
}

// Revocations returns revocations with the state of their delivery, the latest revision first.
func (h *Hub) Revocations(q RevocationQuery) []Revocation {
	return h.revocations.List(q)
}

// ReadRevocations is Hub.Revocations for a state, whether or not hubs are running on it. It only reads.
func ReadRevocations(ctx context.Context, location string, q RevocationQuery) ([]Revocation, error) {
	return revocation.Read(ctx, location, q)
}

// SCIM returns the SCIM 2.0 endpoint of an issuer's directory. It checks no key,
// and takes paths such as /Users, which its answers put under baseURL. issuer is
// a URL, a name from writ.yaml or a realm's, or "" if writ.yaml lists just one.
func (h *Hub) SCIM(issuer, baseURL string) (http.Handler, error) {
	url := h.verifier.IssuerNamed(issuer)
	if url == "" && issuer == "" {
		return nil, fmt.Errorf("the one issuer is %w: list one in writ.yaml, or name one as /scim/issuers/NAME", ErrNotFound)
	} else if url == "" {
		return nil, fmt.Errorf("the issuer %.200q is %w: give its name in writ.yaml, its realm or its URL", issuer, ErrNotFound)
	}
	endpoint := scimapi.Endpoint{
		Directory: h.provisioner.Directories.Open(url), Now: h.options.Clock, BaseURL: baseURL, Authorized: changelog.CheckGuard,
		Commit: func(ctx context.Context, decide func() (directory.Change, error)) error {
			return h.provisioner.Provision(ctx, url, decide)
		},
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { endpoint.Serve(w, r, r.URL.Path) }), nil
}
