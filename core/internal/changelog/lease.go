package changelog

import (
	"context"
	"time"
)

const (
	// Lease is how long after confirming its state a hub accepts a stored key without confirming it again.
	Lease = 2 * pollInterval
	// maxConfirmationWait is how long requests wait for a confirmation that is late.
	maxConfirmationWait = time.Second
)

// AwaitLease waits for a fresh confirmation if the Lease has expired, so that a hub which
// fell behind or was paused learns of revoked keys before it accepts one. A hub that cannot
// reach its database stops waiting, and relies on max_staleness.
func (l *Log) AwaitLease(ctx context.Context) {
	if l.Store == nil {
		return
	}
	now, confirmed := time.Since(l.opened), time.Duration(l.trustedUntil.Load())-l.MaxStaleness
	if now-confirmed <= Lease {
		return
	}
	if noticed := l.expiryNoticed.Load(); noticed <= int64(max(confirmed, 0)) {
		l.expiryNoticed.CompareAndSwap(noticed, int64(now))
		l.wake()
	}
	l.awaitConfirmed(ctx, now-Lease, time.Duration(l.expiryNoticed.Load())+maxConfirmationWait)
}

// AwaitConfirmation waits a moment for the next poll. It does not trigger one, so that wrong keys cost the database nothing.
func (l *Log) AwaitConfirmation(ctx context.Context) {
	if l.Store != nil {
		now := time.Since(l.opened)
		l.awaitConfirmed(ctx, now, now+maxConfirmationWait)
	}
}

// awaitConfirmed waits until the hub has applied every change committed before
// moment, or until deadline. Both are measured from opened.
func (l *Log) awaitConfirmed(ctx context.Context, moment, deadline time.Duration) {
	for l.trustedUntil.Load() < int64(moment+l.MaxStaleness) && time.Since(l.opened) < deadline {
		select {
		case <-ctx.Done():
			return
		case <-time.After(pollInterval / 40):
		}
	}
}
