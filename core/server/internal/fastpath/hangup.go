package fastpath

import (
	"context"
	"errors"
	"os"
	"sync"
	"time"
)

// hangupDelay is the longest that a request runs before its connection is watched for a disconnect.
const hangupDelay = 50 * time.Millisecond

// A hangup cancels a request's context when its client disconnects. That needs a
// goroutine and a read, so it starts only if a request is running when the timer fires.
type hangup struct {
	conn   *conn
	cancel context.CancelFunc

	mu    sync.Mutex
	timer *time.Timer
	// While watching is set, the connection's own goroutine leaves its reader and its read deadline alone.
	armed, watching bool
	// readDone is closed when the read ends. It is nil unless one has begun.
	readDone chan struct{}
}

// watch is called once the request has been read to its end.
func (h *hangup) watch() {
	h.mu.Lock()
	defer h.mu.Unlock()
	switch {
	case h.timer == nil:
		h.timer = time.AfterFunc(hangupDelay, h.readInBackground)
	case !h.armed:
		h.timer.Reset(hangupDelay)
	}
	h.armed, h.watching = true, true
}

func (h *hangup) readInBackground() {
	h.mu.Lock()
	h.armed = false
	if !h.watching {
		h.mu.Unlock()
		return
	}
	h.readDone = make(chan struct{})
	defer close(h.readDone)
	h.conn.reading.move(time.Time{})
	h.mu.Unlock()
	// A byte that comes is the next request's, and stays in the buffer.
	if _, err := h.conn.in.Peek(1); err != nil && !errors.Is(err, os.ErrDeadlineExceeded) {
		h.cancel()
	}
}

// stop ends the background read, so that the connection's own goroutine may read again.
func (h *hangup) stop() {
	h.mu.Lock()
	readDone := h.readDone
	h.watching, h.readDone = false, nil
	h.mu.Unlock()
	if readDone != nil {
		h.conn.reading.move(time.Now().Add(-time.Second))
		<-readDone
	}
}
