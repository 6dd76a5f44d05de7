package check

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/core/internal/backend"
	"github.com/writ/writ/envelope"
)

const (
	// maxAttempts bounds how often a call is made again because its system changed.
	maxAttempts = 16
	// startWait is how long a check waits for a backend that it has itself started.
	startWait = 30 * time.Second
)

// A delegation is one call put to one of its targets.
type delegation struct {
	*call
	*target
}

// askEngines puts the routed calls to their backends: one batch to each, all at
// once. It reports whether some call must be made again.
func (pipe *Pipeline) askEngines(ctx context.Context, calls []call, clock *timing, attempt int) (again bool) {
	if len(calls) == 1 && len(calls[0].targets) == 1 && calls[0].waiting() {
		askBackend(ctx, []delegation{{&calls[0], &calls[0].targets[0]}}, clock)
	} else if batches := byBackend(calls); len(batches) == 1 {
		askBackend(ctx, batches[0], clock)
	} else {
		askBackends(ctx, batches, clock)
	}
	for i := range calls {
		if c := &calls[i]; c.waiting() {
			c.evaluated = true
			// A caller that hangs up says nothing about an engine's health.
			if slices.ContainsFunc(c.targets, func(t target) bool { return t.answer.Failure != "" }) && errors.Is(ctx.Err(), context.Canceled) {
				c.fail(envelope.ReasonCancelled, "the caller stopped waiting")
				continue
			}
			c.again = !c.consistent() && attempt < maxAttempts && ctx.Err() == nil
			again = again || c.again
		}
	}
	return again
}

func (c *call) waiting() bool { return c.refusal.reason == "" && !c.evaluated }

func byBackend(calls []call) (batches [][]delegation) {
	for i := range calls {
		c := &calls[i]
		if !c.waiting() {
			continue
		}
		for j := range c.targets {
			t := &c.targets[j]
			k := slices.IndexFunc(batches, func(batch []delegation) bool { return batch[0].reconciler.Backend == t.reconciler.Backend })
			if k < 0 {
				k, batches = len(batches), append(batches, make([]delegation, 0, len(calls)-i))
			}
			batches[k] = append(batches[k], delegation{c, t})
		}
	}
	return batches
}

func askBackends(ctx context.Context, batches [][]delegation, shared *timing) {
	if shared.firstWait.IsZero() {
		shared.firstWait = time.Now()
	}
	var all sync.WaitGroup
	for _, batch := range batches {
		own := *shared
		all.Go(func() { askBackend(ctx, batch, &own) })
	}
	all.Wait()
}

// askBackend gives every delegation in a batch its answer. They all have the same backend.
func askBackend(ctx context.Context, batch []delegation, clock *timing) {
	b := batch[0].reconciler.Backend
	var queries []adapters.Query
	if b.Inline() { // any other may still be reading its queries after their deadline
		taken := queryPool.take(2 * len(batch))
		defer queryPool.release(taken)
		queries = (*taken)[:0]
	} else {
		queries = make([]adapters.Query, 0, len(batch))
	}
	asked := 0
	for _, a := range batch {
		err := a.awaitBackend(ctx, clock)
		if err == nil {
			queries, err = a.appendQueries(queries)
		}
		if err != nil {
			a.answer = adapters.Failed(err)
			continue
		}
		batch[asked] = a
		asked++
	}
	if len(queries) == 0 {
		return
	}
	if !b.Inline() && !clock.leftToPlugin(ctx, b) {
		var cancel context.CancelFunc
		ctx, cancel = clock.within(ctx, b.Timeout)
		defer cancel()
	}
	answers, err := b.Check(ctx, queries)
	for _, a := range batch[:asked] {
		if err != nil {
			a.answer = adapters.Failed(err)
			continue
		}
		a.answer, answers = a.validateAnswer(answers[0]), answers[1:]
		if a.narrowed != nil {
			a.answer, answers = BothAllow(a.answer, a.validateAnswer(answers[0])), answers[1:]
		}
	}
}

// awaitBackend waits until the backend holds the call's snapshot, and can express its action.
func (a delegation) awaitBackend(ctx context.Context, clock *timing) error {
	b := a.reconciler.Backend
	if !a.reconciler.Holds(a.snap) {
		if err := b.Enter(); err != nil {
			return err
		}
		defer b.Leave()
		timeout := b.Timeout
		starting := a.reconciler.Starting() && !a.snap.Deciders[b]
		if starting {
			timeout = startWait
		}
		ctx, cancel := clock.within(ctx, timeout)
		defer cancel()
		if err := a.reconciler.AwaitSnapshot(ctx, a.snap); err != nil {
			return err
		}
		if starting {
			clock.firstWait = time.Time{}
		}
	}
	if r, refused := a.snap.Unsupported(b, a.action); refused {
		return fmt.Errorf("%w: it %s", adapters.RequestIncomplete, r)
	}
	return nil
}

// appendQueries adds the delegation's query, and a second for a narrowed subject.
func (a delegation) appendQueries(queries []adapters.Query) (_ []adapters.Query, err error) {
	all := append(queries, adapters.Query{Version: a.snap.System.Version, Facts: a.facts, Explain: a.request.Explain})
	if a.narrowed != nil {
		all = append(all, all[len(queries)])
		all[len(all)-1].Facts.Subject.Attributes = a.narrowed
	}
	for i := len(queries); i < len(all) && a.reconciler.Backend.OwnPolicies(); i++ {
		if all[i].Passed, err = a.passed(&all[i].Facts); err != nil {
			return queries, err
		}
	}
	return all, nil
}

// BothAllow allows only if two answers do, at one revision.
func BothAllow(wide, narrow adapters.Answer) adapters.Answer {
	switch {
	case !wide.Allow:
		return wide
	case narrow.Allow && narrow.Revision != wide.Revision:
		return adapters.Failed(fmt.Errorf("%w: the data changed during the check", adapters.PolicyStale))
	}
	return narrow
}

// leftToPlugin reports whether the plugin host's own timeout, which costs less than
// a context, is the deadline of a wait that begins now. If so it starts the clock.
func (k *timing) leftToPlugin(ctx context.Context, b *backend.Backend) bool {
	if _, bounded := ctx.Deadline(); bounded || b.Command == nil || !k.firstWait.IsZero() {
		return false
	}
	k.firstWait = time.Now()
	return true
}
