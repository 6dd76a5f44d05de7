package loaded

import (
	"context"

	"github.com/writ/writ/adapters"
)

// Each answers the queries one after another, each by the state of its version.
// It fails those whose version is not loaded, and all that are left when ctx ends.
func (v *Versions[T]) Each(ctx context.Context, queries []adapters.Query, decide func(*T, *adapters.Query) adapters.Answer) []adapters.Answer {
	answers := make([]adapters.Answer, len(queries))
	for i := range queries {
		switch state, err := v.Get(queries[i].Version); {
		case err != nil:
			answers[i] = adapters.Failed(err)
		case ctx.Err() != nil:
			answers[i] = adapters.Failed(ctx.Err())
		default:
			answers[i] = decide(state, &queries[i])
		}
	}
	return answers
}
