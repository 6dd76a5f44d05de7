package fastpath

import (
	"context"
	"errors"
	"os"
	"sync"
	"time"
)

// patience is the longest that a request runs before anybody looks for its client's going.
const patience = 50 * time.Millisecond

// A hangup ends a request's context when its client has gone. That takes a
// goroutine and a read, which only a request that is running when the timer fires pays for.
type hangup struct {
	conn   *conn
	cancel context.CancelFunc

	mu    sync.Mutex
	timer *time.Timer
	// While wanted is set, the connection's own goroutine leaves its reader and its read deadline alone.
	armed, wanted bool
	// looking is closed when the read ends. It is nil unless one has begun.
	looking chan struct{}
}

// watch is called once the request has been read to its end.
func (h *hangup) watch() {
	h.mu.Lock()
	defer h.mu.Unlock()
	switch {
	case h.timer == nil:
		h.timer = time.AfterFunc(patience, h.look)
	case !h.armed:
		h.timer.Reset(patience)
	}
	h.armed, h.wanted = true, true
}

func (h *hangup) look() {
	h.mu.Lock()
	if h.armed = false; !h.wanted {
		h.mu.Unlock()
		return
	}
	h.looking = make(chan struct{})
	defer close(h.looking)
	h.conn.reading.move(time.Time{})
	h.mu.Unlock()
	// A byte that comes is the next request's, and stays in the buffer.
	if _, err := h.conn.in.Peek(1); err != nil && !errors.Is(err, os.ErrDeadlineExceeded) {
		h.cancel()
	}
}

// stop gives the connection's reader back.
func (h *hangup) stop() {
	h.mu.Lock()
	looking := h.looking
	h.wanted, h.looking = false, nil
	h.mu.Unlock()
	if looking != nil {
		h.conn.reading.move(time.Now().Add(-time.Second))
		<-looking
	}
}
