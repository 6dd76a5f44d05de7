package core

import (
	"context"
	"errors"
	"time"

	"github.com/writ/writ/core/internal/store"
)

// ErrKeyEnded is returned for a change whose caller's key stopped working before the change was made.
var ErrKeyEnded = errors.New("the key no longer works")

const (
	// keyLease is how long after confirming its state a hub takes a stored key without waiting to confirm it again.
	keyLease = 2 * pollInterval
	// longestWait is how long requests wait for a confirmation that is late.
	longestWait = time.Second
)

// A hold is one request's use of a key.
type hold struct {
	keys   *Keys
	digest string
	end    context.CancelCauseFunc
}

type holdKey struct{}

// Hold returns a context for work that is done on the strength of a key. It ends, with
// ErrKeyEnded as its cause, once the hub hears that the key is revoked or rotated away.
// A change that is made with it checks the key again as it commits. Call release after the work.
func (k *Keys) Hold(ctx context.Context, text string) (_ context.Context, release func()) {
	h := &hold{keys: k, digest: store.Digest(text)}
	ctx, h.end = context.WithCancelCause(ctx)
	k.holds.Store(h, nil)
	_ = h.check() // the key may have ended just now
	return context.WithValue(ctx, holdKey{}, h), func() {
		k.holds.Delete(h)
		h.end(nil)
	}
}

func (h *hold) check() error {
	if _, works := h.keys.working(h.digest); !works {
		h.end(ErrKeyEnded)
		return ErrKeyEnded
	}
	return nil
}

// checkHolds ends those whose key no longer works.
func (k *Keys) checkHolds() {
	for h := range k.holds.Range {
		_ = h.(*hold).check() // the hold's context has the error
	}
}

// stillHeld returns ErrKeyEnded for a context of Hold whose key no longer works.
func stillHeld(ctx context.Context) error {
	if h, held := ctx.Value(holdKey{}).(*hold); held {
		return h.check()
	}
	return nil
}

// awaitLease lets a hub that has fallen behind, or was paused, hear of revoked keys before it
// takes one. One that cannot reach its database stops waiting, and goes by max_staleness.
func (h *Hub) awaitLease(ctx context.Context) {
	s := &h.state
	if s.store == nil {
		return
	}
	now, confirmed := time.Since(s.opened), time.Duration(s.trustedUntil.Load())-s.staleness
	if now-confirmed <= keyLease {
		return
	}
	if noticed := s.lapseNoticed.Load(); noticed <= int64(max(confirmed, 0)) {
		s.lapseNoticed.CompareAndSwap(noticed, int64(now))
		s.wake()
	}
	s.awaitConfirmed(ctx, now-keyLease, time.Duration(s.lapseNoticed.Load())+longestWait)
}

// awaitConfirmation waits a moment for the next poll. It asks for none, so that wrong keys cost the database nothing.
func (h *Hub) awaitConfirmation(ctx context.Context) {
	if s := &h.state; s.store != nil {
		now := time.Since(s.opened)
		s.awaitConfirmed(ctx, now, now+longestWait)
	}
}

// awaitConfirmed waits until the hub has all that was committed before a moment, or until a deadline. Both count from opened.
func (s *state) awaitConfirmed(ctx context.Context, moment, deadline time.Duration) {
	for s.trustedUntil.Load() < int64(moment+s.staleness) && time.Since(s.opened) < deadline {
		select {
		case <-ctx.Done():
			return
		case <-time.After(pollInterval / 40):
		}
	}
}
