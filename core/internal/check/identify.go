package check

import (
	"context"
	"errors"
	"sync"

	"github.com/writ/writ/core/internal/enforce"
	"github.com/writ/writ/core/internal/identity"
	"github.com/writ/writ/envelope"
)

// principal is what is known of a call's token.
type principal struct {
	// token is nil unless the call has a token, and it is verified.
	token *identity.Principal
	// err is why verifyTokens could not verify it.
	err error
	// unverified marks a token that the hub could not verify. Only an engine that verifies tokens itself may decide the call.
	unverified bool
	// claimed is what such a token says of itself, if the hub can read it.
	claimed *identity.Principal
	// canonicalRoleChanged is set when the ceiling dropped the role that gave the canonical role.
	canonicalRoleChanged bool
}

// verifyTokens verifies the unseen tokens of a batch all at once, so that it
// waits one timeout however many issuers hang. The good ones are then in the cache.
func (pipe *Pipeline) verifyTokens(ctx context.Context, calls []call) {
	if len(calls) < 2 || !pipe.Verifier.HasIssuers() {
		return
	}
	var unseen map[string][]*principal
	for i := range calls {
		if token := calls[i].request.Subject.Token; token != "" && pipe.Verifier.Cached(token) == nil {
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
			_, err := pipe.Verifier.Verify(ctx, token)
			for _, p := range principals {
				p.err = err
			}
		})
	}
	all.Wait()
}

// identify verifies the subject's token, if it has one.
func (pipe *Pipeline) identify(ctx context.Context, c *call) bool {
	subject, p := &c.request.Subject, &c.principal
	if subject.Token == "" {
		return c.logged != nil || !c.snap.System.Identity.RequireToken || c.deny(envelope.ReasonTokenRequired, "the manifest requires subject.token")
	}
	if p.err == nil {
		p.token, p.err = pipe.Verifier.Verify(ctx, subject.Token)
	}
	switch {
	case p.err == nil:
		if subject.ID != "" && subject.ID != p.token.LocalID && subject.ID != p.token.ID {
			p.token = nil
			return c.deny(envelope.ReasonInvalidToken, "the token is for another subject than subject.id")
		}
		if err := checkProof(ctx, p.token); err != nil {
			return c.deny(envelope.ReasonInvalidToken, err.Error())
		}
		return pipe.checkRevoked(c)
	case errors.Is(p.err, identity.ErrUnavailable):
		return c.fail(envelope.ReasonIssuerUnavailable, p.err.Error())
	case errors.Is(p.err, identity.ErrUnlisted) && c.mayGoUnverified():
		p.unverified = true
		return pipe.checkRevoked(c)
	}
	return c.deny(envelope.ReasonInvalidToken, p.err.Error())
}

// identifyRefused verifies the token of a call that was refused before identify, so that the log can name its subject.
func (pipe *Pipeline) identifyRefused(ctx context.Context, c *call) {
	if p, token := &c.principal, c.request.Subject.Token; token != "" && p.err == nil {
		p.token, p.err = pipe.Verifier.Verify(ctx, token)
	}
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

// checkProof refuses a bound token that comes straight from an end user. A service that
// calls Check itself has seen the request, and is responsible for the proof.
func checkProof(ctx context.Context, token *identity.Principal) error {
	if token.NeedsProof && enforce.FromEndUser(ctx) {
		return errNeedsProof
	}
	return nil
}

// mayGoUnverified reports whether the hub itself needs nothing from the token.
func (c *call) mayGoUnverified() bool {
	rules := &c.snap.System.Identity
	return c.request.Subject.ID != "" && !rules.RequireToken && rules.Ceiling == nil && len(rules.Rules(c.action).RequiredRoles) == 0
}

// tokenSubject is the sub that an engine which verifies the token must find in it.
func (c *call) tokenSubject() string {
	if token := c.principal.token; token != nil {
		return token.Subject
	}
	return c.request.Subject.ID
}

// badToken returns why a token is invalid for any request, or nil. A token that cannot
// be verified just now, or that is left to an engine, is not bad.
func (pipe *Pipeline) badToken(ctx context.Context, token string) error {
	if token == "" {
		return nil
	}
	p, err := pipe.Verifier.Verify(ctx, token)
	if err == nil {
		return checkProof(ctx, p)
	}
	if errors.Is(err, identity.ErrUnavailable) || errors.Is(err, identity.ErrUnlisted) && pipe.Backends.VerifyTokens() {
		return nil
	}
	return err
}
