package openfga

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	sdk "github.com/openfga/go-sdk"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/openfga/internal/api"
	"github.com/writ/writ/adapters/openfga/internal/translate"
)

// followWait is how long a check waits for its replica to learn of a change that another replica has already pushed.
const followWait = time.Second

func (a *manifestAdapter) Check(ctx context.Context, queries []adapters.Query) []adapters.Answer {
	answers := make([]adapters.Answer, len(queries))
	byVersion(queries, func(version string, indexes []int) {
		m, err := a.mirrors.Get(version)
		if err == nil {
			err = a.checkWithRetry(ctx, m, queries, indexes, answers)
		}
		for i := 0; i < len(indexes) && err != nil; i++ {
			answers[indexes[i]] = adapters.Failed(err)
		}
	})
	return answers
}

func (a *manifestAdapter) checkWithRetry(ctx context.Context, m *mirror, queries []adapters.Query, indexes []int, answers []adapters.Answer) error {
	for {
		if err := m.lock.Acquire(ctx, 1); err != nil {
			return fmt.Errorf("%w: %w", adapters.Unavailable, err)
		}
		v := m.view.Load()
		err := a.check(ctx, m, v, queries, indexes, answers)
		m.lock.Release(1)
		if !errors.Is(err, errMoved) || !a.shared {
			return err
		}
		wait := followWait
		if deadline, ok := ctx.Deadline(); ok {
			wait = min(wait, time.Until(deadline)/2)
		}
		select {
		case <-v.replaced:
		case <-time.After(wait):
			return err
		case <-ctx.Done():
			return err
		}
	}
}

// check fills in the answers at the indexes. The caller must discard them if it returns an error.
func (a *manifestAdapter) check(ctx context.Context, m *mirror, v *view, queries []adapters.Query, indexes []int, answers []adapters.Answer) error {
	switch {
	case v.contents == nil && v.following:
		return errMoved
	case v.contents == nil:
		return fmt.Errorf("%w: the store is not known to hold the data", adapters.PolicyStale)
	}
	questions, checks, asked := make([]*translate.Question, 0, len(indexes)), make([]api.Check, 0, len(indexes)), make([]int, 0, len(indexes))
	for _, i := range indexes {
		if q, err := m.Question(&queries[i].Facts, v.models); err != nil {
			answers[i] = adapters.Failed(err)
		} else {
			questions, checks, asked = append(questions, q), append(checks, q.Check), append(asked, i)
		}
	}
	ask := func(ctx context.Context, checks []api.Check) []api.Verdict {
		return a.server.Check(ctx, v.store, sdk.CONSISTENCYPREFERENCE_HIGHER_CONSISTENCY, checks)
	}
	for k, verdict := range ask(ctx, checks) {
		q, answer := questions[k], &answers[asked[k]]
		if allow, err := q.Decide(ctx, verdict, v.data, ask); err != nil {
			*answer = adapters.Failed(err)
		} else {
			*answer = adapters.Answer{Allow: allow, Version: m.Version(), Revision: v.revision, Matched: q.Matched(allow)}
		}
		answer.Diagnostics = diagnostics(v.store, &q.Check)
	}
	if !slices.ContainsFunc(asked, func(i int) bool { return answers[i].Failure == "" }) {
		return nil
	}
	if err := a.checkCaseSensitive(ctx, v.store); err != nil {
		return err
	}
	return a.confirm(ctx, v)
}
