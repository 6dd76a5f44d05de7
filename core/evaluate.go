package core

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/envelope"
)

const (
	// maxAttempts bounds how often a call is made again because its system changed.
	maxAttempts = 16
	// startWait is how long a check waits for a backend that it has itself started.
	startWait = 30 * time.Second
)

// An ask is one call put to one of its targets.
type ask struct {
	*call
	*target
}

// evaluate puts the routed calls to their backends: one batch to each, all at
// once. It reports whether some call must be made again.
func (h *Hub) evaluate(ctx context.Context, calls []call, clock *clock, attempt int) (again bool) {
	if len(calls) == 1 && len(calls[0].targets) == 1 && calls[0].waiting() {
		put(ctx, []ask{{&calls[0], &calls[0].targets[0]}}, clock)
	} else if batches := byBackend(calls); len(batches) == 1 {
		put(ctx, batches[0], clock)
	} else {
		putAll(ctx, batches, clock)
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

func byBackend(calls []call) (batches [][]ask) {
	for i := range calls {
		c := &calls[i]
		if !c.waiting() {
			continue
		}
		for j := range c.targets {
			t := &c.targets[j]
			k := slices.IndexFunc(batches, func(batch []ask) bool { return batch[0].feed.backend == t.feed.backend })
			if k < 0 {
				k, batches = len(batches), append(batches, make([]ask, 0, len(calls)-i))
			}
			batches[k] = append(batches[k], ask{c, t})
		}
	}
	return batches
}

func putAll(ctx context.Context, batches [][]ask, shared *clock) {
	if shared.firstWait.IsZero() {
		shared.firstWait = time.Now()
	}
	var all sync.WaitGroup
	for _, batch := range batches {
		own := *shared
		all.Go(func() { put(ctx, batch, &own) })
	}
	all.Wait()
}

// put gives every ask in a batch its answer. They all have the same backend.
func put(ctx context.Context, batch []ask, clock *clock) {
	b := batch[0].feed.backend
	var queries []adapters.Query
	if b.inline() { // any other may still be reading its queries after their deadline
		taken := queryPool.take(2 * len(batch))
		defer queryPool.release(taken)
		queries = (*taken)[:0]
	} else {
		queries = make([]adapters.Query, 0, len(batch))
	}
	asked := 0
	for _, a := range batch {
		err := a.ready(ctx, clock)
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
	if !b.inline() && !b.timesItself(ctx, clock) {
		var cancel context.CancelFunc
		ctx, cancel = clock.within(ctx, b.timeout)
		defer cancel()
	}
	answers, err := b.check(ctx, queries)
	for _, a := range batch[:asked] {
		if err != nil {
			a.answer = adapters.Failed(err)
			continue
		}
		a.answer, answers = a.vetted(answers[0]), answers[1:]
		if a.narrowed != nil {
			a.answer, answers = both(a.answer, a.vetted(answers[0])), answers[1:]
		}
	}
}

// ready waits until the backend holds the call's snapshot, and can express its action.
func (a ask) ready(ctx context.Context, clock *clock) error {
	b := a.feed.backend
	if p := a.feed.progress.load(); !p.covers(a.snap) {
		if err := b.enter(); err != nil {
			return err
		}
		defer b.leave()
		timeout := b.timeout
		starting := p.version == nil && p.err == nil && !a.snap.deciders[b]
		if starting {
			timeout = startWait
		}
		ctx, cancel := clock.within(ctx, timeout)
		defer cancel()
		if err := a.feed.reach(ctx, a.snap); err != nil {
			return err
		}
		if starting {
			clock.firstWait = time.Time{}
		}
	}
	if r, refused := a.snap.refusal(b, a.action); refused {
		return fmt.Errorf("%w: it %s", adapters.RequestIncomplete, r)
	}
	return nil
}

// appendQueries adds the ask's query, and a second for a narrowed subject.
func (a ask) appendQueries(queries []adapters.Query) (_ []adapters.Query, err error) {
	all := append(queries, adapters.Query{Version: a.snap.system.Version, Facts: a.facts, Explain: a.request.Explain})
	if a.narrowed != nil {
		all = append(all, all[len(queries)])
		all[len(all)-1].Facts.Subject.Attributes = a.narrowed
	}
	for i := len(queries); i < len(all) && a.feed.backend.config.Source == adapters.Backend; i++ {
		if all[i].Passed, err = a.passed(&all[i].Facts); err != nil {
			return queries, err
		}
	}
	return all, nil
}

// both allows only if two answers do, at one revision.
func both(wide, narrow adapters.Answer) adapters.Answer {
	switch {
	case !wide.Allow:
		return wide
	case narrow.Allow && narrow.Revision != wide.Revision:
		return adapters.Failed(fmt.Errorf("%w: the data changed during the check", adapters.PolicyStale))
	}
	return narrow
}
