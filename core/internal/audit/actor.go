package audit

import (
	"context"
)

type actorKey struct{}

// WithActor returns a context whose checks and changes are logged as made by
// actor, such as the name of a key.
func WithActor(ctx context.Context, actor string) context.Context {
	return context.WithValue(ctx, actorKey{}, actor)
}

// ActorOf returns the actor that WithActor set, or "".
func ActorOf(ctx context.Context) string {
	actor, _ := ctx.Value(actorKey{}).(string)
	return actor
}

// FolderActor is who the log says made a change that came from a file.
const FolderActor = "(folder)"
