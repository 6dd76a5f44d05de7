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
	// maxAttempts bounds how often a call is retried because its system changed.
	maxAttempts = 16
	// startWait is how long a check waits for a backend that it has itself started.
	startWait = 30 * time.Second
)

// A delegation is one call, sent to one of its targets.
type delegation struct {
	*call
	*target
}

// askEngines sends the routed calls to their backends: one batch to each, all
// at once. It reports whether some call must be retried.
func (pipe *Pipeline) askEngines(ctx context.Context, calls []call, times *timing, attempt int) (retry bool) {
	if len(calls) == 1 && len(calls[0].targets) == 1 && calls[0].waiting() {
		askBackend(ctx, []delegation{{&calls[0], &calls[0].targets[0]}}, times)
	} else if batches := byBackend(calls); len(batches) == 1 {
		askBackend(ctx, batches[0], times)
	} else {
		askBackends(ctx, batches, times)
	}
	for i := range calls {
		if c := &calls[i]; c.waiting() {
			c.evaluated = true
			// A caller that hangs up says nothing about an engine's health.
			if slices.ContainsFunc(c.targets, func(t target) bool { return t.answer.Failure != "" }) && errors.Is(ctx.Err(), context.Canceled) {
				c.fail(envelope.ReasonCancelled, "the caller stopped waiting")
				continue
			}
			c.retry = !c.consistent() && attempt < maxAttempts && ctx.Err() == nil
			retry = retry || c.retry
		}
	}
	return retry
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
func askBackend(ctx context.Context, batch []delegation, times *timing) {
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
	for _, d := range batch {
		err := d.awaitBackend(ctx, times)
		if err == nil {
			queries, err = d.appendQueries(queries)
		}
		if err != nil {
			d.answer = adapters.Failed(err)
			continue
		}
		batch[asked] = d
		asked++
	}
	if len(queries) == 0 {
		return
	}
	if !b.Inline() && !times.usePluginTimeout(ctx, b) {
		var cancel context.CancelFunc
		ctx, cancel = times.withTimeout(ctx, b.Timeout)
		defer cancel()
	}
	answers, err := b.Check(ctx, queries)
	for _, d := range batch[:asked] {
		if err != nil {
			d.answer = adapters.Failed(err)
			continue
		}
		d.answer, answers = d.validateAnswer(answers[0]), answers[1:]
		if d.narrowed != nil {
			d.answer, answers = BothAllow(d.answer, d.validateAnswer(answers[0])), answers[1:]
		}
	}
}

// awaitBackend waits until the backend holds the call's snapshot, and can express its action.
func (d delegation) awaitBackend(ctx context.Context, times *timing) error {
	b := d.reconciler.Backend
	if !d.reconciler.Holds(d.snap) {
		if err := b.Enter(); err != nil {
			return err
		}
		defer b.Leave()
		timeout := b.Timeout
		starting := d.reconciler.Starting() && !d.snap.Deciders[b]
		if starting {
			timeout = startWait
		}
		ctx, cancel := times.withTimeout(ctx, timeout)
		defer cancel()
		if err := d.reconciler.AwaitSnapshot(ctx, d.snap); err != nil {
			return err
		}
		if starting {
			times.firstWait = time.Time{}
		}
	}
	if r, refused := d.snap.Unsupported(b, d.action); refused {
		return fmt.Errorf("%w: it %s", adapters.RequestIncomplete, r)
	}
	return nil
}

// appendQueries adds the delegation's query, and a second for a narrowed subject.
func (d delegation) appendQueries(queries []adapters.Query) (_ []adapters.Query, err error) {
	all := append(queries, adapters.Query{Version: d.snap.System.Version, Facts: d.facts, Explain: d.request.Explain})
	if d.narrowed != nil {
		all = append(all, all[len(queries)])
		all[len(all)-1].Facts.Subject.Attributes = d.narrowed
	}
	for i := len(queries); i < len(all) && d.reconciler.Backend.OwnPolicies(); i++ {
		if all[i].Passed, err = d.passed(&all[i].Facts); err != nil {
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

// usePluginTimeout reports whether the plugin host's own timeout, which costs less than a
// context, can bound a wait that begins now. If so, it sets firstWait.
func (t *timing) usePluginTimeout(ctx context.Context, b *backend.Backend) bool {
	if _, bounded := ctx.Deadline(); bounded || b.Command == nil || !t.firstWait.IsZero() {
		return false
	}
	t.firstWait = time.Now()
	return true
}
