package check

import (
	"context"
	"errors"

	"github.com/writ/writ/envelope"
)

// ErrNoToken is a cause for Reject, from an API that requires a token. Package core exports it.
var ErrNoToken = errors.New("the request has no access token")

// Reject logs and returns the deny for input that could not be read as a request. partial holds what could be read. If
// it has a bad token, that is the reason given, so that an unauthenticated caller learns nothing else.
func (pipe *Pipeline) Reject(ctx context.Context, partial envelope.Request, cause error) envelope.DecisionEnvelope {
	calls := []call{{request: partial, now: pipe.Clock().UTC()}}
	c := &calls[0]
	revoked := pipe.revokedToken(ctx, partial.Subject.Token)
	bad := pipe.badToken(ctx, partial.Subject.Token)
	switch {
	case bad != nil:
		c.deny(envelope.ReasonInvalidToken, bad.Error())
	case revoked != "":
		c.deny(envelope.ReasonRevoked, revoked)
	case errors.Is(cause, ErrNoToken):
		c.deny(envelope.ReasonTokenRequired, cause.Error())
	default:
		c.fail(envelope.ReasonInvalidRequest, cause.Error())
	}
	if bad == nil {
		pipe.identifyRefused(ctx, c)
	}
	pipe.wrap(c, c.now)
	pipe.record(ctx, calls)
	return c.envelope
}
