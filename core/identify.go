package core

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"

	"github.com/writ/writ/core/internal/enforce"
	tokens "github.com/writ/writ/core/internal/identity"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests/document"
)

// ReasonIssuerUnavailable fails a check whose token's keys cannot be fetched.
const ReasonIssuerUnavailable = "issuer_unavailable"

// identity is what the hub needs to verify tokens.
type identity struct {
	issuers  []*tokens.Issuer
	verifier *tokens.Verifier
}

// principal is what is known of a call's token.
type principal struct {
	// token is nil unless the call has a token, and it is verified.
	token *tokens.Principal
	// err is why verifyTokens could not verify it.
	err error
	// unverified marks a token that the hub could not vouch for. Only an engine
	// that verifies tokens itself may decide the call.
	unverified bool
	// claimed is what such a token says of itself, if the hub can read it.
	claimed *tokens.Principal
	// recast is set when the ceiling dropped the role that gave the canonical role.
	recast bool
}

func (h *Hub) openIdentity(context.Context) error {
	issuers, problems := h.deployment.readIssuers()
	if err := problems.Err(); err != nil {
		return err
	}
	h.settingsWarnings = append(h.settingsWarnings, problems...)
	h.identity = identity{issuers: issuers, verifier: tokens.New(issuers, h.options.Clock, h.options.Logger)}
	return nil
}

func (h *Hub) reviewIdentity() document.Problems {
	_, problems := h.deployment.readIssuers()
	return problems
}

func (h *Hub) closeIdentity() error {
	if h.identity.verifier != nil {
		h.identity.verifier.Close()
	}
	return nil
}

// verifyTokens verifies the unseen tokens of a batch all at once, so that it
// waits one timeout however many issuers hang. The good ones are then in the cache.
func (h *Hub) verifyTokens(ctx context.Context, calls []call) {
	if len(calls) < 2 || len(h.identity.issuers) == 0 {
		return
	}
	var unseen map[string][]*principal
	for i := range calls {
		if token := calls[i].request.Subject.Token; token != "" && h.identity.verifier.Cached(token) == nil {
			if unseen == nil {
				unseen = map[string][]*principal{}
			}
			unseen[token] = append(unseen[token], &calls[i].principal)
		}
	}
	if unseen == nil {
		return
	}
	var all sync.WaitGroup
	for token, principals := range unseen {
		all.Go(func() {
			_, err := h.identity.verifier.Verify(ctx, token)
			for _, p := range principals {
				p.err = err
			}
		})
	}
	all.Wait()
}

// identify verifies the subject's token, if it has one.
func (h *Hub) identify(ctx context.Context, c *call) bool {
	subject, p := &c.request.Subject, &c.principal
	if subject.Token == "" {
		return !c.snap.system.Identity.RequireToken || c.deny(envelope.ReasonTokenRequired, "the manifest requires subject.token")
	}
	if p.err == nil {
		p.token, p.err = h.verify(ctx, subject.Token)
	}
	switch {
	case p.err == nil:
		if subject.ID != "" && subject.ID != p.token.LocalID && subject.ID != p.token.ID {
			p.token = nil
			return c.deny(envelope.ReasonInvalidToken, "the token is for another subject than subject.id")
		}
		if err := unproved(ctx, p.token); err != nil {
			return c.deny(envelope.ReasonInvalidToken, err.Error())
		}
		return h.unrevoked(c)
	case errors.Is(p.err, tokens.ErrUnavailable):
		return c.fail(ReasonIssuerUnavailable, p.err.Error())
	case errors.Is(p.err, tokens.ErrUnlisted) && c.mayGoUnverified():
		p.unverified = true
		return h.unrevoked(c)
	}
	return c.deny(envelope.ReasonInvalidToken, p.err.Error())
}

// nameRefused finds whose token a call has that was refused before identify, for the log to say. It returns false.
func (h *Hub) nameRefused(ctx context.Context, c *call) bool {
	if p, token := &c.principal, c.request.Subject.Token; token != "" && p.err == nil {
		p.token, _ = h.verify(ctx, token) // the call is refused either way
	}
	return false
}

// subject is who the call is about: the holder of its verified token, unless the request names another.
func (c *call) subject() envelope.Ref {
	ref := envelope.Ref{Type: c.request.Subject.Type, ID: c.request.Subject.ID}
	if token := c.principal.token; token != nil && (ref.ID == "" || ref.ID == token.LocalID) {
		ref.ID = token.ID
	}
	return ref
}

var errNeedsProof = errors.New("the token is bound to a key or a certificate, and nothing has checked the proof: " +
	"if the proxy does, set proof_checked_by_proxy in the issuer's entry")

// unproved refuses a bound token that comes straight from an end user. A service
// that calls Check itself has seen the request, and answers for the proof.
func unproved(ctx context.Context, token *tokens.Principal) error {
	if token.NeedsProof && enforce.FromEndUser(ctx) {
		return errNeedsProof
	}
	return nil
}

// mayGoUnverified reports whether the hub itself needs nothing from the token.
func (c *call) mayGoUnverified() bool {
	rules := &c.snap.system.Identity
	return c.request.Subject.ID != "" && !rules.RequireToken && rules.Ceiling == nil && len(rules.Rules(c.action).RequiredRoles) == 0
}

// tokenSubject is the sub that an engine which verifies the token must find in it.
func (c *call) tokenSubject() string {
	if token := c.principal.token; token != nil {
		return token.Subject
	}
	return c.request.Subject.ID
}

// badToken returns why a token is no good, whatever it is used for, or nil. A
// token that cannot be verified just now, or that is left to an engine, is not bad.
func (h *Hub) badToken(ctx context.Context, token string) error {
	if token == "" {
		return nil
	}
	p, err := h.verify(ctx, token)
	if err == nil {
		return unproved(ctx, p)
	}
	if errors.Is(err, tokens.ErrUnavailable) || errors.Is(err, tokens.ErrUnlisted) && h.leavesTokensToEngines() {
		return nil
	}
	return err
}

// leavesTokensToEngines reports whether some backend may be given a token whose issuer is not listed.
func (h *Hub) leavesTokensToEngines() bool {
	return slices.ContainsFunc(slices.Collect(maps.Values(h.backends)), (*backend).verifiesTokens)
}

// verify verifies an access token. Where issuers are listed, one that cannot be
// read is not taken for unlisted: an engine might read it as a listed issuer's.
func (h *Hub) verify(ctx context.Context, token string) (*tokens.Principal, error) {
	if len(h.identity.issuers) == 0 {
		return nil, tokens.ErrUnlisted
	}
	return h.identity.verifier.Verify(ctx, token)
}
