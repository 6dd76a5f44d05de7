package check

import (
	"context"
	"errors"

	"github.com/writ/writ/envelope"
)

// ErrNoToken is core.ErrNoToken.
var ErrNoToken = errors.New("the request has no access token")

// Reject logs and returns the deny for something that could not become a
// request. partial is as much of one as there is. If it has a bad token, that
// is the reason given, so that a stranger learns nothing else.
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
