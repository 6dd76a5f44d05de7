package core

import (
	"context"
	"sync/atomic"
)

// watched is a value that can be read without a lock, and waited on. Callers of
// store take turns. The zero value holds the zero T.
type watched[T any] struct{ current atomic.Pointer[edition[T]] }

type edition[T any] struct {
	value    T
	replaced chan struct{}
}

func (w *watched[T]) edition() *edition[T] {
	if e := w.current.Load(); e != nil {
		return e
	}
	w.current.CompareAndSwap(nil, &edition[T]{replaced: make(chan struct{})})
	return w.current.Load()
}

func (w *watched[T]) load() T { return w.edition().value }

func (w *watched[T]) store(value T) {
	if old := w.current.Swap(&edition[T]{value: value, replaced: make(chan struct{})}); old != nil {
		close(old.replaced)
	}
}

// await returns the value once done accepts it, or the last one when ctx ends.
func (w *watched[T]) await(ctx context.Context, done func(T) bool) (T, bool) {
	for {
		e := w.edition()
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
