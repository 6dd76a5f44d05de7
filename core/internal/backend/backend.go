// Package backend calls one adapter: it opens it, bounds the calls that wait on it, and turns its panics into failures.
package backend

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"runtime/debug"
	"sync"
	"sync/atomic"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/core/internal/config"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
)

// maxInFlight is how many calls may wait on one delegated backend. More are shed
// at once, so that a slow engine cannot pile up the hub's memory.
const maxInFlight = 2048

// A Backend is one entry of backends. Its adapter is opened when first needed.
type Backend struct {
	*config.BackendSpec
	// Deployed is set for a backend that may change what a remote engine holds.
	Deployed bool
	logger   *slog.Logger

	mu       sync.Mutex
	opened   atomic.Pointer[adapters.Adapter]
	closed   bool
	inFlight atomic.Int64
}

var errClosed = fmt.Errorf("%w: the hub is closed", adapters.Unavailable)

// IsFailure reports whether an error is an adapters.Failure, which a retry may fix.
func IsFailure(err error) bool {
	_, ok := errors.AsType[adapters.Failure](err)
	return ok
}

// Adapter returns the adapter, and opens it if need be.
func (b *Backend) Adapter(ctx context.Context) (adapters.Adapter, error) {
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
	open, settings := b.Engine.Open, b.Config
	settings.Deployed = b.Deployed
	if b.Command != nil {
		open = b.Command.Open
	}
	if b.Inline() {
		settings.Timeout = b.Timeout
	}
	a, err := open(ctx, settings)
	if err != nil {
		return nil, err
	}
	b.opened.Store(&a)
	return a, nil
}

func (b *Backend) close() error {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.closed = true
	if a := b.opened.Swap(nil); a != nil {
		if err := (*a).Close(); err != nil {
			return fmt.Errorf("close backend %s: %w", b.Config.Name, err)
		}
	}
	return nil
}

// Use calls the adapter, and turns its panic into a failure.
func (b *Backend) Use(ctx context.Context, call func(adapters.Adapter) error) (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			b.logger.Error("adapter panicked", "backend", b.Config.Name, "cause", cause, "stack", string(debug.Stack()))
			err = fmt.Errorf("%w: the adapter panicked", adapters.Unavailable)
		}
	}()
	a, err := b.Adapter(ctx)
	if err != nil {
		return err
	}
	return call(a)
}

// Compile calls Adapter.Compile through Use.
func (b *Backend) Compile(ctx context.Context, system *manifests.System) (plan adapters.Plan, err error) {
	err = b.Use(ctx, func(a adapters.Adapter) error {
		plan, err = a.Compile(ctx, system)
		return err
	})
	return plan, err
}

// Apply calls Adapter.Apply through Use.
func (b *Backend) Apply(ctx context.Context, update adapters.Update) (report adapters.Report, err error) {
	err = b.Use(ctx, func(a adapters.Adapter) error {
		report, err = a.Apply(ctx, update)
		return err
	})
	return report, err
}

// Inline reports whether the backend is the hub's own evaluator in the hub's own
// process. That one bounds its own work, and is called with no timer.
func (b *Backend) Inline() bool { return b.Engine.Standalone && b.Command == nil }

// Shared reports whether the backend may use an engine that other replicas use too.
func (b *Backend) Shared() bool {
	if b.Engine.Shared != nil {
		return b.Deployed && b.Engine.Shared(b.Config)
	}
	return b.Deployed && !b.Engine.Standalone && !b.Engine.Implicit
}

// VerifiesTokens reports whether the engine reads the subject's token itself.
func (b *Backend) VerifiesTokens() bool {
	return b.Engine.VerifiesTokens && b.Config.Source == adapters.Backend
}

// OwnPolicies reports whether the engine decides by its own policies, and not by the manifests'.
func (b *Backend) OwnPolicies() bool { return b.Config.Source == adapters.Backend }

// Enter counts a call that is to wait on the backend, unless too many are. Call Leave after it.
func (b *Backend) Enter() error {
	if b.inFlight.Add(1) > maxInFlight {
		b.Leave()
		return fmt.Errorf("%w: %d calls are already waiting on it", adapters.Unavailable, maxInFlight)
	}
	return nil
}

// Leave ends a call that Enter counted.
func (b *Backend) Leave() { b.inFlight.Add(-1) }

// Check returns one answer for each query, by the time that ctx ends.
func (b *Backend) Check(ctx context.Context, queries []adapters.Query) ([]adapters.Answer, error) {
	if b.Inline() {
		return b.callAdapter(ctx, queries)
	}
	if err := b.Enter(); err != nil {
		return nil, err
	}
	if b.Command != nil { // the plugin host keeps to the deadline itself
		defer b.Leave()
		return b.callAdapter(ctx, queries)
	}
	type reply struct {
		answers []adapters.Answer
		err     error
	}
	replied := make(chan reply, 1)
	go func() {
		defer b.Leave()
		answers, err := b.callAdapter(ctx, queries)
		replied <- reply{answers, err}
	}()
	select {
	case r := <-replied:
		return r.answers, r.err
	case <-ctx.Done():
		return nil, fmt.Errorf("%w: no answer in time: %w", adapters.Unavailable, ctx.Err())
	}
}

func (b *Backend) callAdapter(ctx context.Context, queries []adapters.Query) (answers []adapters.Answer, err error) {
	err = b.Use(ctx, func(a adapters.Adapter) error {
		answers = a.Check(ctx, queries)
		return nil
	})
	// With an answer missing, none can be matched to its query.
	if err == nil && len(answers) != len(queries) {
		return nil, fmt.Errorf("%w: %d answers to %d queries", adapters.PartialResult, len(answers), len(queries))
	}
	return answers, err
}

// Provenance returns the backend's part of an envelope's provenance.
func (b *Backend) Provenance() envelope.Provenance {
	p := envelope.Provenance{Evaluator: b.Engine.Evaluator, Mode: "delegated", Backend: b.Config.Name}
	if b.Engine.Standalone {
		p.Mode = "standalone"
	}
	return p
}
