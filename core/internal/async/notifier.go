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

func (n *Notifier[T]) latest() *version[T] {
	if v := n.current.Load(); v != nil {
		return v
	}
	n.current.CompareAndSwap(nil, &version[T]{replaced: make(chan struct{})})
	return n.current.Load()
}

// Load returns the current value.
func (n *Notifier[T]) Load() T { return n.latest().value }

// Store replaces the value, and wakes the callers of Await.
func (n *Notifier[T]) Store(value T) {
	if old := n.current.Swap(&version[T]{value: value, replaced: make(chan struct{})}); old != nil {
		close(old.replaced)
	}
}

// Await returns the value once done accepts it, or the last one when ctx ends.
func (n *Notifier[T]) Await(ctx context.Context, done func(T) bool) (T, bool) {
	for {
		v := n.latest()
		if done(v.value) {
			return v.value, true
		}
		select {
		case <-v.replaced:
		case <-ctx.Done():
			return v.value, false
		}
	}
}
