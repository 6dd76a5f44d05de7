package guest

import (
	"context"
	"sync"
	"time"
)

// A lazyContext is context.WithDeadline, which it calls only for an adapter that
// waits. One that computes and looks at Err needs no timer.
type lazyContext struct {
	parent   context.Context
	deadline time.Time

	mu     sync.Mutex
	ended  bool
	timed  context.Context
	cancel context.CancelFunc
}

func (c *lazyContext) Deadline() (time.Time, bool) { return c.deadline, true }
func (c *lazyContext) Done() <-chan struct{}       { return c.arm().Done() }
func (c *lazyContext) Value(key any) any           { return c.arm().Value(key) }

func (c *lazyContext) Err() error {
	c.mu.Lock()
	unused := c.timed == nil && !c.ended
	c.mu.Unlock()
	if unused && c.parent.Err() == nil && time.Until(c.deadline) > 0 {
		return nil
	}
	return c.arm().Err()
}

func (c *lazyContext) arm() context.Context {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.timed == nil {
		c.timed, c.cancel = context.WithDeadline(c.parent, c.deadline)
		if c.ended {
			c.cancel()
		}
	}
	return c.timed
}

// end is the context's cancel function.
func (c *lazyContext) end() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.ended = true
	if c.cancel != nil {
		c.cancel()
	}
}
