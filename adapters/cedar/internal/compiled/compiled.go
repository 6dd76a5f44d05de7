// Package compiled has Cedar decide by a manifest's policies. It writes them as
// Cedar text, and Cedar reads that same text.
//
// Cedar has two values and voids a whole policy on any error, while a manifest's
// policy can be unknown in part. So each is written as "surely true" or "surely
// false", with guards in front of everything that could fail.
package compiled

import (
	"context"
	"fmt"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/internal/loaded"
	"github.com/writ/writ/manifests"
)

// New returns an adapter that holds no system yet.
func New() adapters.Adapter { return &adapter{} }

type adapter struct{ versions loaded.Versions[state] }

type state struct {
	model    *model
	data     *manifests.Dataset
	revision uint64
}

func (*adapter) Compile(ctx context.Context, system *manifests.System) (adapters.Plan, error) {
	m, err := compile(ctx, system)
	if err != nil {
		return adapters.Plan{}, err
	}
	return adapters.Plan{Refused: m.refused, Text: m.text()}, nil
}

// Apply compiles a version once. New data costs nothing, since checks read it where it is.
func (a *adapter) Apply(ctx context.Context, u adapters.Update) (_ adapters.Report, err error) {
	if u.Mode == adapters.DryRun {
		return adapters.Report{}, nil
	}
	next := &state{data: u.Data, revision: u.Revision}
	if u.System != nil {
		if next.model, err = a.model(ctx, u.System); err != nil {
			return adapters.Report{}, err
		}
	}
	a.versions.Put(u, next)
	return adapters.Report{}, nil
}

func (a *adapter) model(ctx context.Context, system *manifests.System) (*model, error) {
	if held, err := a.versions.Get(system.Version); err == nil {
		return held.model, nil
	}
	m, err := compile(ctx, system)
	if err != nil {
		return nil, err
	}
	return m, m.parse()
}

func (a *adapter) Check(ctx context.Context, queries []adapters.Query) []adapters.Answer {
	return a.versions.Each(ctx, queries, func(s *state, q *adapters.Query) adapters.Answer {
		if t := s.model.system.Types[q.Facts.Resource.Type]; t != nil {
			if action := s.model.actions[t.Actions[q.Facts.Action]]; action != nil {
				return s.decide(ctx, action, q)
			}
		}
		return adapters.Failed(fmt.Errorf("%w: the manifest has no such action, or Cedar cannot express it", adapters.RequestIncomplete))
	})
}

// List returns nothing, because Cedar knows only the hub's own data.
func (*adapter) List(context.Context, adapters.Listing) ([]string, error) { return nil, nil }

func (*adapter) Close() error { return nil }
