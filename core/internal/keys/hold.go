package keys

import (
	"context"
	"errors"

	"github.com/writ/writ/core/internal/changelog"
	"github.com/writ/writ/core/internal/store"
)

// ErrKeyEnded means that a caller's key stopped working during a request. Package core exports it.
var ErrKeyEnded = errors.New("the key no longer works")

// A hold is one request's use of a key.
type hold struct {
	keys   *Keys
	digest string
	end    context.CancelCauseFunc
}

// Hold returns a context for work that a key authorizes. It is cancelled, with ErrKeyEnded as its
// cause, once the hub learns that the key is revoked or rotated away. A change that is made with
// it checks the key again as it commits. Call release after the work.
func (k *Keys) Hold(ctx context.Context, text string) (_ context.Context, release func()) {
	h := &hold{keys: k, digest: store.Digest(text)}
	ctx, h.end = context.WithCancelCause(ctx)
	k.holds.Store(h, nil)
	_ = h.check() // the key may have ended just now
	return changelog.WithGuard(ctx, h.check), func() {
		k.holds.Delete(h)
		h.end(nil)
	}
}

func (h *hold) check() error {
	if _, valid := h.keys.findValid(h.digest); !valid {
		h.end(ErrKeyEnded)
		return ErrKeyEnded
	}
	return nil
}

// checkHolds cancels the holds whose key no longer works.
func (k *Keys) checkHolds() {
	for h := range k.holds.Range {
		_ = h.(*hold).check() // the hold's context has the error
	}
}
