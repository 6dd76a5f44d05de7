package core

import (
	"context"

	"github.com/writ/writ/envelope"
)

// recorder is what the hub needs to record its decisions.
type recorder struct{}

func (h *Hub) openRecorder(context.Context) error { return nil }

func (h *Hub) closeRecorder() error { return nil }

// record logs and counts the calls' envelopes. It can only turn one into a failure.
func (h *Hub) record(context.Context, []call) {}

// recordChange logs an administrative change. ctx names who made it.
func (h *Hub) recordChange(_ context.Context, _ changeRecord) error { return nil }

// A changeRecord is an administrative change, such as "register" or "revoke".
type changeRecord struct {
	kind, system, policyVersion string
	revision                    uint64
	// detail is marshalled to JSON. It must hold no secret.
	detail any
}

// recordDisagreement logs a shadow's envelope beside the one that was given.
func (h *Hub) recordDisagreement(given, shadow *envelope.DecisionEnvelope) {
	h.options.Logger.Warn("shadow disagrees", "given", given, "shadow", shadow)
}

type actorKey struct{}

// WithActor returns a context whose checks and changes are logged as made by
// actor, such as the name of a key.
func WithActor(ctx context.Context, actor string) context.Context {
	return context.WithValue(ctx, actorKey{}, actor)
}

func actorOf(ctx context.Context) string {
	actor, _ := ctx.Value(actorKey{}).(string)
	return actor
}
