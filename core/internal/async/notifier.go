package async

import (
	"context"
	"sync/atomic"
)

// Notifier is a value that can be read without a lock, and waited on. Calls to
// Store must not overlap. The zero value holds the zero T.
type Notifier[T any] struct{ current atomic.Pointer[version[T]] }

type version[T any] struct {
	value    T
	replaced chan struct{}
}

func (w *Notifier[T]) latest() *version[T] {
	if e := w.current.Load(); e != nil {
		return e
	}
	w.current.CompareAndSwap(nil, &version[T]{replaced: make(chan struct{})})
	return w.current.Load()
}

func (w *Notifier[T]) Load() T { return w.latest().value }

func (w *Notifier[T]) Store(value T) {
	if old := w.current.Swap(&version[T]{value: value, replaced: make(chan struct{})}); old != nil {
		close(old.replaced)
	}
}

// Await returns the value once done accepts it, or the last one when ctx ends.
func (w *Notifier[T]) Await(ctx context.Context, done func(T) bool) (T, bool) {
	for {
		e := w.latest()
		if done(e.value) {
			return e.value, true
		}
		select {
		case <-e.replaced:
		case <-ctx.Done():
			return e.value, false
		}
	}
}
