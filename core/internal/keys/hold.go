package keys

import (
	"context"
	"errors"

	"github.com/writ/writ/core/internal/changelog"
	"github.com/writ/writ/core/internal/store"
)

// ErrKeyEnded is core.ErrKeyEnded.
var ErrKeyEnded = errors.New("the key no longer works")

// A hold is one request's use of a key.
type hold struct {
	keys   *Keys
	digest string
	end    context.CancelCauseFunc
}

// Hold returns a context for work that is done on the strength of a key. It ends, with
// ErrKeyEnded as its cause, once the hub hears that the key is revoked or rotated away.
// A change that is made with it checks the key again as it commits. Call release after the work.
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
