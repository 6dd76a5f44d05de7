package core

import (
	"context"
	"time"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/core/internal/audit"
	"github.com/writ/writ/core/internal/check"
	"github.com/writ/writ/envelope"
)

// ReasonIssuerUnavailable is the reason of a failed check whose token's keys cannot be fetched.
const ReasonIssuerUnavailable = envelope.ReasonIssuerUnavailable

// Check decides one request. It returns no error: whatever goes wrong, the envelope denies and says why.
func (h *Hub) Check(ctx context.Context, request envelope.Request) envelope.DecisionEnvelope {
	return h.pipeline.Check(ctx, &request)
}

// CheckBatch decides several requests, with one call to each backend. The
// envelopes are in the requests' order.
func (h *Hub) CheckBatch(ctx context.Context, requests []envelope.Request) []envelope.DecisionEnvelope {
	return h.CheckWith(ctx, CheckOptions{}, requests)
}

// CheckOptions are for the hub's operator, and must never come from a caller's request.
type CheckOptions struct {
	// Backend, when set, decides in place of the routes. It is started if need be.
	Backend string
	// Now, when set, is the time that policies see.
	Now time.Time
}

// CheckWith is CheckBatch with options.
func (h *Hub) CheckWith(ctx context.Context, options CheckOptions, requests []envelope.Request) []envelope.DecisionEnvelope {
	return h.pipeline.CheckAll(ctx, check.Options(options), requests)
}

// ErrNoToken is a cause for Reject, from an API that takes only signed-in users.
var ErrNoToken = check.ErrNoToken

// Reject logs and returns the deny for input that could not be read as a request. partial holds what could be read. If
// it has a bad token, that is the reason given, so that an unauthenticated caller learns nothing else.
func (h *Hub) Reject(ctx context.Context, partial envelope.Request, cause error) envelope.DecisionEnvelope {
	return h.pipeline.Reject(ctx, partial, cause)
}

// Trial is how a request would be decided.
type Trial struct {
	// Envelope has an explanation if its engine gives one. Its id is in no log.
	Envelope envelope.DecisionEnvelope
	// Took is the median time of a few repeated checks, once the backend is running. It is 0 when one failed.
	Took time.Duration
	// Compiled is what CheckOptions.Backend is given for the system, if it was asked.
	Compiled string
	// Refusal is set when that backend cannot express the action.
	Refusal *adapters.Refusal
}

// Try takes a request along the Check path as far as its envelope, for an operator
// to look at. It is not logged, counted or shadowed, so never enforce its answer.
func (h *Hub) Try(ctx context.Context, options CheckOptions, request envelope.Request) Trial {
	return Trial(h.pipeline.Try(ctx, check.Options(options), request))
}

// WithActor returns a context whose checks and changes are logged as made by
// actor, such as the name of a key.
func WithActor(ctx context.Context, actor string) context.Context {
	return audit.WithActor(ctx, actor)
}

// convert applies a conversion to each item of a list. It keeps nil as nil.
func convert[From, To any](list []From, to func(From) To) []To {
	if list == nil {
		return nil
	}
	converted := make([]To, len(list))
	for i, item := range list {
		converted[i] = to(item)
	}
	return converted
}
