package openfga

import (
	"context"
	"fmt"
	"sync"

	"github.com/writ/writ/adapters"
)

var errMoved = fmt.Errorf("%w: the store no longer holds the data that this replica has", adapters.PolicyStale)

// confirm returns nil if the store still matches the view. It is called after a
// check, to show that the store did not change during the check.
func (a *manifestAdapter) confirm(ctx context.Context, v *view) error {
	if a.local != nil {
		return nil
	}
	return v.sharedCalls.join(ctx, func(ctx context.Context) error {
		var edits error
		var both sync.WaitGroup
		if a.changelog {
			both.Go(func() {
				changes, _, err := a.Changes(ctx, v.store, v.cursor)
				edits = err
				if len(changes) > 0 {
					edits = errEdited
					if isMark(changes[0].Tuple.Key) {
						edits = errMoved
					}
				}
			})
		}
		mark, err := a.readMark(ctx, v.store)
		both.Wait()
		switch {
		case err != nil:
			return err
		case mark != v.mark:
			return errMoved
		}
		return edits
	})
}

// sharedCalls lets concurrent checks share their confirmations. A caller never gets
// the result of one that began before it called. The zero value is ready.
type sharedCalls struct {
	mu      sync.Mutex
	running bool
	next    *sharedCall
}

type sharedCall struct {
	ctx    context.Context
	cancel context.CancelFunc
	// waiting is guarded by the mutex of sharedCalls. The last caller to stop waiting cancels the call.
	waiting int
	done    chan struct{}
	err     error
}

func (rs *sharedCalls) join(ctx context.Context, work func(context.Context) error) error {
	rs.mu.Lock()
	if rs.next == nil {
		rs.next = &sharedCall{done: make(chan struct{})}
		rs.next.ctx, rs.next.cancel = context.WithCancel(context.WithoutCancel(ctx))
	}
	r := rs.next
	r.waiting++
	if !rs.running {
		rs.running = true
		go rs.run(work)
	}
	rs.mu.Unlock()

	select {
	case <-r.done:
		return r.err
	case <-ctx.Done():
	}
	rs.mu.Lock()
	defer rs.mu.Unlock()
	r.waiting--
	if r.waiting == 0 {
		r.cancel()
		if rs.next == r {
			rs.next = nil
		}
	}
	return fmt.Errorf("%w: OpenFGA did not confirm its state in time: %w", adapters.Unavailable, ctx.Err())
}

func (rs *sharedCalls) run(work func(context.Context) error) {
	for {
		rs.mu.Lock()
		r := rs.next
		rs.next, rs.running = nil, r != nil
		rs.mu.Unlock()
		if r == nil {
			return
		}
		r.err = work(r.ctx)
		r.cancel()
		close(r.done)
	}
}
