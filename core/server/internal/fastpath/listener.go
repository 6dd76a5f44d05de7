// Package fastpath serves the simplest HTTP/1.1 requests at less cost than net/http,
// which spends more on a request than the hub spends on a check.
//
// The fast path wraps an http.Server's listener, and calls the same handler under
// the same timeouts. It never refuses a request. At the first request that it does not
// support, it hands the connection over to net/http, with that request unread.
//
// This package is frozen: fix its bugs, but add no routes, methods or headers.
// Anything new is served by net/http. "writ serve --no-fast-path" turns it off.
package fastpath

import (
	"context"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
)

// Listener accepts the connections that the fast path hands over to net/http.
type Listener struct {
	net.Listener
	server  *http.Server
	matches func(path string) bool

	handedOver chan accepted
	closed     chan struct{}
	closing    atomic.Bool

	mu      sync.Mutex
	conns   map[*conn]struct{}
	serving sync.WaitGroup
}

type accepted struct {
	conn net.Conn
	err  error
}

// Listen starts the fast path for POSTs to the paths that match. The server needs a
// Handler, an ErrorLog and all four timeouts. On those paths the handler may keep
// neither the request nor its header, and cannot stream: its response is sent when it returns.
func Listen(inner net.Listener, server *http.Server, matches func(path string) bool) *Listener {
	l := &Listener{
		Listener: inner, server: server, matches: matches,
		handedOver: make(chan accepted), closed: make(chan struct{}), conns: map[*conn]struct{}{},
	}
	l.serving.Go(l.accept)
	return l
}

func (l *Listener) accept() {
	for {
		raw, err := l.Listener.Accept()
		if err != nil {
			// net/http knows which errors are temporary, and how long to wait after one.
			if !l.handOver(accepted{err: err}) {
				return
			}
			continue
		}
		c := newConn(l, raw)
		l.mu.Lock()
		l.conns[c] = struct{}{}
		l.mu.Unlock()
		l.serving.Go(func() {
			unsupported := c.serve()
			l.mu.Lock()
			delete(l.conns, c)
			l.mu.Unlock()
			if !unsupported || !l.handOver(accepted{conn: c.release()}) {
				_ = raw.Close() // there is nobody to report an error to
			}
		})
	}
}

func (l *Listener) handOver(a accepted) bool {
	select {
	case l.handedOver <- a:
		return true
	case <-l.closed:
		return false
	}
}

// Accept returns the next connection that is for net/http.
func (l *Listener) Accept() (net.Conn, error) {
	select {
	case a := <-l.handedOver:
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
			c.abort()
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
		l.each((*conn).abort)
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
