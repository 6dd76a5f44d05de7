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

// trust says for how long something that was read from Keycloak is believed.
// Keycloak has no version or change feed, so its state can only be read again.
type trust struct{ every, limit time.Duration }

// perInterval is how many items can be read in each trust.every without burdening Keycloak.
const perInterval = 500

// pace is the age at which a reading of so many items is due again.
func (t trust) pace(items int) time.Duration {
	return min(t.every*time.Duration(1+items/perInterval), t.limit/2)
}

// A reading is a value, and when the read that gave it began.
type reading[T any] struct {
	value T
	at    time.Time
	pace  time.Duration
}

// fresh reports whether a check may use the reading without waiting for another.
func (r *reading[T]) fresh() bool { return r != nil && time.Since(r.at) < 2*r.pace }

// A watch keeps one reading up to date while checks use it. It reads ahead of
// need, so a busy hub never waits, and an idle one asks Keycloak nothing.
type watch[T any] struct {
	*connection
	// read also returns how many items it read.
	read func(context.Context) (T, int, error)

	last atomic.Pointer[reading[T]]

	mu     sync.Mutex
	flight *flight
}

// A flight is a read that no one check owns. err is set before done is closed.
type flight struct {
	done chan struct{}
	err  error
}

// now reads, and keeps the reading unless a later one is there.
func (w *watch[T]) now(ctx context.Context) (T, error) {
	at := time.Now()
	value, items, err := w.read(ctx)
	if err == nil {
		w.mu.Lock()
		defer w.mu.Unlock()
		if last := w.last.Load(); last == nil || last.at.Before(at) {
			w.last.Store(&reading[T]{value, at, w.trust.pace(items)})
		}
	}
	return value, err
}

// refresh starts a read if one is due, and returns the one that is under way, if any.
func (w *watch[T]) refresh() *flight {
	if last := w.last.Load(); last != nil && time.Since(last.at) < last.pace {
		return nil
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.flight == nil {
		f := &flight{done: make(chan struct{})}
		w.flight = f
		go func() {
			_, f.err = w.now(w.life)
			w.mu.Lock()
			w.flight = nil
			w.mu.Unlock()
			close(f.done)
		}()
	}
	return w.flight
}

// get returns a value that is fresh, or if none can be had, within the limit.
// The error is an unconfirmed.
func (w *watch[T]) get(ctx context.Context) (value T, err error) {
	f := w.refresh()
	last := w.last.Load()
	if f == nil || last.fresh() {
		return last.value, nil
	}
	ctx, cancel := w.trust.patience(ctx, last != nil && time.Since(last.at) < w.trust.limit)
	defer cancel()
	select {
	case <-f.done:
		err = f.err
	case <-ctx.Done():
		err = ctx.Err()
	}
	if last = w.last.Load(); err == nil || last != nil && time.Since(last.at) < w.trust.limit {
		return last.value, nil
	}
	return value, unconfirmed{err}
}

// patience leaves a check that has an older reading to fall back on the time to use it.
func (trust) patience(ctx context.Context, fallback bool) (context.Context, context.CancelFunc) {
	if deadline, ok := ctx.Deadline(); ok && fallback {
		return context.WithTimeout(ctx, time.Until(deadline)/2)
	}
	return ctx, func() {}
}

// unconfirmed is why Keycloak's state could not be read.
type unconfirmed struct{ cause error }

func (u unconfirmed) Error() string { return u.cause.Error() }

// settle turns an unconfirmed into a failure, by putting a question whose answer
// is dropped. A Keycloak that cannot be asked either is down, not stale.
func settle(err error, ask func() error) error {
	u, ok := errors.AsType[unconfirmed](err)
	if !ok {
		return err
	}
	if err := ask(); err != nil && !errors.Is(err, adapters.PolicyStale) {
		return err
	}
	return stale("Keycloak's state is unconfirmed: %s", strings.TrimPrefix(u.Error(), string(adapters.Failed(u.cause).Failure)+": "))
}
