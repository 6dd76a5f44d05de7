// Package native is Writ's own evaluator. It decides all seven policy models
// straight from the manifest, and is the one that the others are compared with.
package native

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/internal/loaded"
	"github.com/writ/writ/manifests"
)

// Engine returns the native evaluator, for a hub to offer.
func Engine() adapters.Engine {
	return adapters.Engine{Name: "native", Evaluator: "native", Standalone: true, Implicit: true, Open: Open}
}

// Open is the native evaluator's adapters.Factory. It has no settings.
func Open(_ context.Context, config adapters.Config) (adapters.Adapter, error) {
	if config.Source == adapters.Backend {
		return nil, errors.New("the native evaluator has no policies of its own: remove source: backend")
	}
	return &adapter{timeout: config.Timeout}, nil
}

type adapter struct {
	versions loaded.Versions[state]
	timeout  time.Duration
}

// A timeLimit is the deadline of one call to Check. It is tested before each step
// that may be costly, which is cheaper than a timer.
type timeLimit struct {
	ctx   context.Context
	until time.Time
}

func (a *timeLimit) exceeded() error {
	if !a.until.IsZero() && time.Until(a.until) <= 0 {
		return fmt.Errorf("no answer in time: %w", context.DeadlineExceeded)
	}
	return a.ctx.Err()
}

type state struct {
	system   *manifests.System
	data     *manifests.Dataset
	revision uint64
}

func (*adapter) Compile(_ context.Context, system *manifests.System) (adapters.Plan, error) {
	return adapters.Plan{Text: outline(system)}, nil
}

func (a *adapter) Apply(_ context.Context, u adapters.Update) (adapters.Report, error) {
	if u.Mode != adapters.DryRun {
		a.versions.Put(u, &state{system: u.System, data: u.Data, revision: u.Revision})
	}
	return adapters.Report{}, nil
}

func (a *adapter) Check(ctx context.Context, queries []adapters.Query) []adapters.Answer {
	answers := make([]adapters.Answer, len(queries))
	left := timeLimit{ctx: ctx}
	if a.timeout > 0 {
		left.until = time.Now().Add(a.timeout)
	}
	for i := range queries {
		answers[i] = a.check(left, &queries[i])
	}
	return answers
}

func (a *adapter) check(left timeLimit, q *adapters.Query) adapters.Answer {
	s, err := a.versions.Get(q.Version)
	if err == nil {
		err = left.ctx.Err()
	}
	if err != nil {
		return adapters.Failed(err)
	}
	t := s.system.Types[q.Facts.Resource.Type]
	if t == nil || t.Actions[q.Facts.Action] == nil {
		return adapters.Failed(fmt.Errorf("%w: the manifest has no such type or action", adapters.RequestIncomplete))
	}
	e := evaluation{timeLimit: left, state: s, facts: &q.Facts, explain: q.Explain}
	answer := e.action(t.Actions[q.Facts.Action])
	answer.Version, answer.Revision = s.system.Version, s.revision
	return answer
}

// List returns nothing, because the evaluator knows only the hub's own data.
func (*adapter) List(context.Context, adapters.Listing) ([]string, error) { return nil, nil }

func (*adapter) Close() error { return nil }
