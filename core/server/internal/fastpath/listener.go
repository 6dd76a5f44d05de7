// Package fastpath serves the plainest HTTP/1.1 requests at less cost than net/http,
// which spends more on a request than the hub spends on a check.
//
// A lane stands before an http.Server as its listener, and calls the same handler
// under the same timeouts. It never refuses a request. At the first one that is not
// of the one form it knows, it gives the connection to net/http, with that request unread.
package fastpath

import (
	"context"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
)

// Listener accepts the connections that the lane gives up.
type Listener struct {
	net.Listener
	server *http.Server
	takes  func(path string) bool

	given   chan accepted
	closed  chan struct{}
	closing atomic.Bool

	mu      sync.Mutex
	conns   map[*conn]struct{}
	serving sync.WaitGroup
}

type accepted struct {
	conn net.Conn
	err  error
}

// Listen starts a lane for POSTs to the paths that takes picks. The server needs
// a Handler, an ErrorLog and all four timeouts. On those paths the handler may keep
// neither the request nor its header, and cannot stream: its answer is sent when it returns.
func Listen(inner net.Listener, server *http.Server, takes func(path string) bool) *Listener {
	l := &Listener{
		Listener: inner, server: server, takes: takes,
		given: make(chan accepted), closed: make(chan struct{}), conns: map[*conn]struct{}{},
	}
	l.serving.Go(l.accept)
	return l
}

func (l *Listener) accept() {
	for {
		raw, err := l.Listener.Accept()
		if err != nil {
			// net/http knows which errors pass, and how long to wait after one.
			if !l.give(accepted{err: err}) {
				return
			}
			continue
		}
		c := newConn(l, raw)
		l.mu.Lock()
		l.conns[c] = struct{}{}
		l.mu.Unlock()
		l.serving.Go(func() {
			foreign := c.serve()
			l.mu.Lock()
			delete(l.conns, c)
			l.mu.Unlock()
			if !foreign || !l.give(accepted{conn: c.release()}) {
				_ = raw.Close() // nobody is left to tell
			}
		})
	}
}

func (l *Listener) give(a accepted) bool {
	select {
	case l.given <- a:
		return true
	case <-l.closed:
		return false
	}
}

// Accept returns the next connection that is for net/http.
func (l *Listener) Accept() (net.Conn, error) {
	select {
	case a := <-l.given:
		return a.conn, a.err
	case <-l.closed:
		return nil, net.ErrClosed
	}
}

// Close stops listening, and closes each connection once it has no request in progress.
func (l *Listener) Close() error {
	if l.closing.Swap(true) {
		return nil
	}
	close(l.closed)
	l.each(func(c *conn) {
		if c.state.CompareAndSwap(idle, ended) {
			c.cut()
		}
	})
	return l.Listener.Close()
}

// Drain waits, after Close, for the requests in progress. If ctx ends first, it cuts them off and returns its error.
func (l *Listener) Drain(ctx context.Context) error {
	drained := make(chan struct{})
	go func() {
		l.serving.Wait()
		close(drained)
	}()
	select {
	case <-drained:
		return nil
	case <-ctx.Done():
		l.each((*conn).cut)
		return ctx.Err()
	}
}

func (l *Listener) each(do func(*conn)) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for c := range l.conns {
		do(c)
	}
}
