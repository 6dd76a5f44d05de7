package core

import (
	"context"
	"fmt"
	"log/slog"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"time"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
)

// maxInFlight is how many calls may wait on one delegated backend. More are shed
// at once, so that a slow engine cannot pile up the hub's memory.
const maxInFlight = 2048

// A backend is one entry of backends. Its adapter is opened when first needed.
type backend struct {
	*backendSpec
	deployed bool
	logger   *slog.Logger

	mu       sync.Mutex
	opened   atomic.Pointer[adapters.Adapter]
	closed   bool
	inFlight atomic.Int64
}

var errClosed = fmt.Errorf("%w: the hub is closed", adapters.Unavailable)

func (b *backend) adapter(ctx context.Context) (adapters.Adapter, error) {
	if a := b.opened.Load(); a != nil {
		return *a, nil
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if a := b.opened.Load(); a != nil {
		return *a, nil
	}
	if b.closed {
		return nil, errClosed
	}
	open, config := b.engine.Open, b.config
	if config.Deployed = b.deployed; b.command != nil {
		open = b.command.Open
	}
	if b.inline() {
		config.Timeout = b.timeout
	}
	a, err := open(ctx, config)
	if err != nil {
		return nil, err
	}
	b.opened.Store(&a)
	return a, nil
}

func (b *backend) close() error {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.closed = true
	if a := b.opened.Swap(nil); a != nil {
		if err := (*a).Close(); err != nil {
			return fmt.Errorf("close backend %s: %w", b.config.Name, err)
		}
	}
	return nil
}

// use calls the adapter, and turns its panic into a failure.
func (b *backend) use(ctx context.Context, call func(adapters.Adapter) error) (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			b.logger.Error("adapter panicked", "backend", b.config.Name, "cause", cause, "stack", string(debug.Stack()))
			err = fmt.Errorf("%w: the adapter panicked", adapters.Unavailable)
		}
	}()
	a, err := b.adapter(ctx)
	if err != nil {
		return err
	}
	return call(a)
}

func (b *backend) compile(ctx context.Context, system *manifests.System) (plan adapters.Plan, err error) {
	err = b.use(ctx, func(a adapters.Adapter) error {
		plan, err = a.Compile(ctx, system)
		return err
	})
	return plan, err
}

func (b *backend) apply(ctx context.Context, update adapters.Update) (report adapters.Report, err error) {
	err = b.use(ctx, func(a adapters.Adapter) error {
		report, err = a.Apply(ctx, update)
		return err
	})
	return report, err
}

// inline reports whether the backend is the hub's own evaluator in the hub's own
// process. That one bounds its own work, and is called with no timer.
func (b *backend) inline() bool { return b.engine.Standalone && b.command == nil }

// timesItself reports whether the plugin host's own timeout, which costs less than
// a context, is the deadline of a wait that begins now. If so it starts the clock.
func (b *backend) timesItself(ctx context.Context, clock *clock) bool {
	if _, bounded := ctx.Deadline(); bounded || b.command == nil || !clock.firstWait.IsZero() {
		return false
	}
	clock.firstWait = time.Now()
	return true
}

// enter counts a call that is to wait on the backend, unless too many are. Call leave after it.
func (b *backend) enter() error {
	if b.inFlight.Add(1) > maxInFlight {
		b.leave()
		return fmt.Errorf("%w: %d calls are already waiting on it", adapters.Unavailable, maxInFlight)
	}
	return nil
}

func (b *backend) leave() { b.inFlight.Add(-1) }

// check returns one answer for each query, by the time that ctx ends.
func (b *backend) check(ctx context.Context, queries []adapters.Query) ([]adapters.Answer, error) {
	if b.inline() {
		return b.ask(ctx, queries)
	}
	if err := b.enter(); err != nil {
		return nil, err
	}
	if b.command != nil { // the plugin host keeps to the deadline itself
		defer b.leave()
		return b.ask(ctx, queries)
	}
	type reply struct {
		answers []adapters.Answer
		err     error
	}
	replied := make(chan reply, 1)
	go func() {
		defer b.leave()
		answers, err := b.ask(ctx, queries)
		replied <- reply{answers, err}
	}()
	select {
	case r := <-replied:
		return r.answers, r.err
	case <-ctx.Done():
		return nil, fmt.Errorf("%w: no answer in time: %w", adapters.Unavailable, ctx.Err())
	}
}

func (b *backend) ask(ctx context.Context, queries []adapters.Query) (answers []adapters.Answer, err error) {
	err = b.use(ctx, func(a adapters.Adapter) error {
		answers = a.Check(ctx, queries)
		return nil
	})
	// With an answer missing, none can be matched to its query.
	if err == nil && len(answers) != len(queries) {
		return nil, fmt.Errorf("%w: %d answers to %d queries", adapters.PartialResult, len(answers), len(queries))
	}
	return answers, err
}

func (b *backend) provenance() envelope.Provenance {
	p := envelope.Provenance{Evaluator: b.engine.Evaluator, Mode: "delegated", Backend: b.config.Name}
	if b.engine.Standalone {
		p.Mode = "standalone"
	}
	return p
}
