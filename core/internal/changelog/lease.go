package changelog

import (
	"context"
	"time"
)

const (
	// Lease is how long after confirming its state a hub accepts a stored key without confirming it again.
	Lease = 2 * pollInterval
	// longestWait is how long requests wait for a confirmation that is late.
	longestWait = time.Second
)

// AwaitLease lets a hub that has fallen behind, or was paused, hear of revoked keys before it
// takes one. One that cannot reach its database stops waiting, and goes by max_staleness.
func (l *Log) AwaitLease(ctx context.Context) {
	if l.Store == nil {
		return
	}
	now, confirmed := time.Since(l.opened), time.Duration(l.trustedUntil.Load())-l.MaxStaleness
	if now-confirmed <= Lease {
		return
	}
	if noticed := l.lapseNoticed.Load(); noticed <= int64(max(confirmed, 0)) {
		l.lapseNoticed.CompareAndSwap(noticed, int64(now))
		l.wake()
	}
	l.awaitConfirmed(ctx, now-Lease, time.Duration(l.lapseNoticed.Load())+longestWait)
}

// AwaitConfirmation waits a moment for the next poll. It asks for none, so that wrong keys cost the database nothing.
func (l *Log) AwaitConfirmation(ctx context.Context) {
	if l.Store != nil {
		now := time.Since(l.opened)
		l.awaitConfirmed(ctx, now, now+longestWait)
	}
}

// awaitConfirmed waits until the hub has all that was committed before a moment, or until a deadline. Both count from opened.
func (l *Log) awaitConfirmed(ctx context.Context, moment, deadline time.Duration) {
	for l.trustedUntil.Load() < int64(moment+l.MaxStaleness) && time.Since(l.opened) < deadline {
		select {
		case <-ctx.Done():
			return
		case <-time.After(pollInterval / 40):
		}
	}
}
