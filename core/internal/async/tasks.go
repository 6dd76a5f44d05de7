// Package async has a group of background tasks, and a value whose changes can be waited for.
package async

import (
	"context"
	"sync"
	"time"
)

// Tasks is a group of goroutines that are stopped together.
type Tasks struct {
	ctx    context.Context
	cancel context.CancelFunc

	mu      sync.Mutex
	running sync.WaitGroup
}

// NewTasks returns an empty group.
func NewTasks() *Tasks {
	t := new(Tasks)
	t.ctx, t.cancel = context.WithCancel(context.Background())
	return t
}

// Context is cancelled when the group is stopped.
func (t *Tasks) Context() context.Context { return t.ctx }

// Go starts a task, unless the group is stopped.
func (t *Tasks) Go(work func()) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.ctx.Err() == nil {
		t.running.Go(work)
	}
}

// Every starts a task that calls work once in each interval.
func (t *Tasks) Every(interval time.Duration, work func()) {
	t.Go(func() {
		tick := time.NewTicker(interval)
		defer tick.Stop()
		for {
			select {
			case <-t.ctx.Done():
				return
			case <-tick.C:
				work()
			}
		}
	})
}

// Stop cancels the group's context, and waits for its tasks.
func (t *Tasks) Stop() {
	t.mu.Lock()
	t.cancel()
	t.mu.Unlock()
	t.running.Wait()
}
