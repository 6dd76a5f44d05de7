package changelog

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/writ/writ/core/internal/store"
)

func (l *Log) wake() {
	select {
	case l.wakeUp <- struct{}{}:
	default:
	}
}

var errUnconfirmed = fmt.Errorf("%w: it has not been confirmed with the database for too long", ErrUnavailable)

// Stale reports why the hub's state cannot be trusted, if it cannot.
func (l *Log) Stale() error {
	if l.Store == nil || int64(time.Since(l.opened)) < l.trustedUntil.Load() {
		return nil
	}
	if broken := l.broken.Load(); broken != nil {
		return *broken
	}
	return errUnconfirmed
}

// Ready reports why the hub would deny every check, or nil: it is closed, or has
// been unable to confirm its state for longer than it may.
func (l *Log) Ready() error {
	if l.Tasks.Context().Err() != nil {
		return errors.New("the hub is closed")
	}
	return l.Stale()
}

// Refresh applies every change that any replica has acknowledged. The hub does
// so by itself within a second, and checks never wait for it.
func (l *Log) Refresh(ctx context.Context) error {
	if l.Store == nil {
		return nil
	}
	if err := l.Poll(ctx); err != nil {
		return l.Unavailable(err)
	}
	return nil
}

// Poll is Refresh with the database's own error, which callers must not be shown. The log must have a Store.
func (l *Log) Poll(ctx context.Context) error {
	asked, applied := time.Now(), *l.applied.Load()
	poll, cancel := context.WithTimeout(ctx, pollTimeout)
	head, err := l.Store.Head(poll)
	cancel()
	switch {
	case err != nil:
		return l.failed(err)
	case head == applied:
		l.confirm(asked)
		return nil
	case head.Revision <= applied.Revision:
		return l.failed(store.ErrDiverged)
	}
	if err := Acquire(ctx, l.commitLock); err != nil {
		return err
	}
	defer l.commitLock.Release(1)
	return l.catchUp(ctx, head, asked)
}

// catchUp applies the changes up to head, which was the latest at the time asked. The caller holds commitLock.
func (l *Log) catchUp(ctx context.Context, head store.Position, asked time.Time) error {
	for applied := *l.applied.Load(); applied != head; applied = *l.applied.Load() {
		changes, err := l.Store.Since(ctx, applied)
		for i := 0; i < len(changes) && err == nil; i++ {
			err = l.apply(ctx, &changes[i], l.followers.Apply)
		}
		if err != nil {
			return l.failed(err)
		}
		if l.applied.Load().Revision >= head.Revision {
			break
		}
	}
	l.confirm(asked)
	return nil
}

// confirm records that the hub has applied every change that was committed before at.
func (l *Log) confirm(at time.Time) {
	until := int64(at.Sub(l.opened) + l.MaxStaleness)
	for old := l.trustedUntil.Load(); old >= 0 && old < until && !l.trustedUntil.CompareAndSwap(old, until); {
		old = l.trustedUntil.Load()
	}
}

// failed marks the state as permanently stale if a retry cannot fix err. It returns err.
func (l *Log) failed(err error) error {
	if errors.Is(err, store.ErrDiverged) || errors.Is(err, store.ErrNewer) {
		l.broken.Store(new(fmt.Errorf("%w: %w", ErrUnavailable, err)))
		l.trustedUntil.Store(-1)
	}
	return err
}

// follow polls the state until the hub closes.
func (l *Log) follow() {
	tick := time.NewTicker(pollInterval)
	defer tick.Stop()
	for failing := false; ; {
		select {
		case <-l.Tasks.Context().Done():
			return
		case <-tick.C:
		case <-l.wakeUp:
		}
		err := l.Poll(l.Tasks.Context())
		if err != nil && !failing && l.Tasks.Context().Err() == nil {
			l.Logger.Error("the state cannot be confirmed", "cause", err, "checks_deny_after", l.MaxStaleness.String())
		} else if err == nil && failing {
			l.Logger.Info("the state is confirmed again", "revision", l.Revision())
		}
		failing = err != nil
	}
}
