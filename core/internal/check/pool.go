package check

import (
	"sync"

	"github.com/writ/writ/adapters"
)

// Calls and queries are large and short-lived, and would be most of a check's garbage.
var (
	callPool  pool[call]
	queryPool pool[adapters.Query]
)

// A pool lends slices of zero values.
type pool[T any] struct{ free sync.Pool }

func (p *pool[T]) take(n int) *[]T {
	if s, _ := p.free.Get().(*[]T); s != nil && cap(*s) >= n {
		*s = (*s)[:n]
		return s
	}
	return new(make([]T, n))
}

// release takes a slice back. Nothing may refer to its items any more.
func (p *pool[T]) release(s *[]T) {
	const maxPooled = 2048
	clear(*s)
	if cap(*s) <= maxPooled {
		p.free.Put(s)
	}
}
