package keycloak

import (
	"context"
	"errors"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/writ/writ/adapters"
)

// freshness says how often to read Keycloak again, and for how long at most a read is used.
// Keycloak has no version or change feed, so its state can only be read again.
type freshness struct{ every, limit time.Duration }

// itemsPerInterval is how many items can be read in each freshness.every without burdening Keycloak.
const itemsPerInterval = 500

// refreshAfter is the age at which a snapshot of that many items is due to be read again.
func (f freshness) refreshAfter(items int) time.Duration {
	return min(f.every*time.Duration(1+items/itemsPerInterval), f.limit/2)
}

// A snapshot is a value, and when the read that gave it began.
type snapshot[T any] struct {
	value        T
	at           time.Time
	refreshAfter time.Duration
}

// fresh reports whether a check may use the snapshot without waiting for another.
func (r *snapshot[T]) fresh() bool { return r != nil && time.Since(r.at) < 2*r.refreshAfter }

// A cache keeps one snapshot up to date while checks use it. It refreshes in the
// background, so a busy hub never waits, and an idle one asks Keycloak nothing.
type cache[T any] struct {
	*connection
	// read also returns how many items it read.
	read func(context.Context) (T, int, error)

	last atomic.Pointer[snapshot[T]]

	mu      sync.Mutex
	pending *pendingRead
}

// A pendingRead is a read in the background, which checks may wait for. err is set before done is closed.
type pendingRead struct {
	done chan struct{}
	err  error
}

// reload reads Keycloak, and stores the snapshot unless there is a newer one.
func (c *cache[T]) reload(ctx context.Context) (T, error) {
	at := time.Now()
	value, items, err := c.read(ctx)
	if err == nil {
		c.mu.Lock()
		defer c.mu.Unlock()
		if last := c.last.Load(); last == nil || last.at.Before(at) {
			c.last.Store(&snapshot[T]{value, at, c.freshness.refreshAfter(items)})
		}
	}
	return value, err
}

// refresh starts a read if one is due, and returns the one that is under way, if any.
func (c *cache[T]) refresh() *pendingRead {
	if last := c.last.Load(); last != nil && time.Since(last.at) < last.refreshAfter {
		return nil
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.pending == nil {
		read := &pendingRead{done: make(chan struct{})}
		c.pending = read
		go func() {
			_, read.err = c.reload(c.lifetime)
			c.mu.Lock()
			c.pending = nil
			c.mu.Unlock()
			close(read.done)
		}()
	}
	return c.pending
}

// get returns a value that is fresh, or if none can be had, within the limit.
// The error is an unconfirmedError.
func (c *cache[T]) get(ctx context.Context) (value T, err error) {
	read := c.refresh()
	last := c.last.Load()
	if read == nil || last.fresh() {
		return last.value, nil
	}
	ctx, cancel := c.freshness.limitWait(ctx, last != nil && time.Since(last.at) < c.freshness.limit)
	defer cancel()
	select {
	case <-read.done:
		err = read.err
	case <-ctx.Done():
		err = ctx.Err()
	}
	last = c.last.Load()
	if err == nil || last != nil && time.Since(last.at) < c.freshness.limit {
		return last.value, nil
	}
	return value, unconfirmedError{err}
}

// limitWait halves the time left when there is an older snapshot to fall back on, so that the check still has time to use it.
func (freshness) limitWait(ctx context.Context, fallback bool) (context.Context, context.CancelFunc) {
	if deadline, ok := ctx.Deadline(); ok && fallback {
		return context.WithTimeout(ctx, time.Until(deadline)/2)
	}
	return ctx, func() {}
}

// unconfirmedError is why Keycloak's state could not be read.
type unconfirmedError struct{ cause error }

func (u unconfirmedError) Error() string { return u.cause.Error() }

// classify turns an unconfirmedError into a failure. It asks Keycloak for a decision and
// drops the answer: if that fails too, Keycloak is unavailable and not stale.
func classify(err error, ask func() error) error {
	u, ok := errors.AsType[unconfirmedError](err)
	if !ok {
		return err
	}
	if err := ask(); err != nil && !errors.Is(err, adapters.PolicyStale) {
		return err
	}
	return stale("Keycloak's state is unconfirmed: %s", strings.TrimPrefix(u.Error(), string(adapters.Failed(u.cause).Failure)+": "))
}
