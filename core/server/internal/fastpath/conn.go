package fastpath

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"runtime/debug"
	"sync/atomic"
	"time"
)

// The states of a connection.
const (
	idle = iota
	busy
	ended
)

const (
	// bufferSize bounds the request line and headers, and holds the whole of a usual request.
	bufferSize = 4096
	// strayLineEnds is how many CRs and LFs net/http lets a client send after a body.
	strayLineEnds = 4
)

// A conn serves one connection's requests in turn, and uses the same memory for each.
type conn struct {
	listener *Listener
	raw      net.Conn
	in       *bufio.Reader
	state    atomic.Int32

	reading, writing deadline
	hangup           hangup

	// template has what all of the connection's requests have in common.
	template *http.Request
	request  request
	response response
}

func newConn(l *Listener, raw net.Conn) *conn {
	ctx, cancel := context.WithCancel(context.Background())
	c := &conn{
		listener: l, raw: raw, in: bufio.NewReaderSize(raw, bufferSize),
		reading: deadline{set: raw.SetReadDeadline}, writing: deadline{set: raw.SetWriteDeadline},
		template: (&http.Request{
			Method: http.MethodPost, Proto: "HTTP/1.1", ProtoMajor: 1, ProtoMinor: 1, RemoteAddr: raw.RemoteAddr().String(),
		}).WithContext(ctx),
	}
	c.hangup.conn, c.hangup.cancel = c, cancel
	c.request.body.conn = c
	return c
}

// serve returns when the connection is over, or reports that its next request is for net/http.
func (c *conn) serve() (unsupported bool) {
	s := c.listener.server
	defer c.hangup.cancel()
	defer func() {
		if cause := recover(); cause != nil {
			s.ErrorLog.Printf("http: panic serving %s: %v\n%s", c.template.RemoteAddr, cause, debug.Stack())
		}
	}()
	c.reading.after(time.Now(), s.ReadHeaderTimeout)
	for stray := 0; c.await(stray); stray = strayLineEnds {
		head, err := c.peekHead()
		if err != nil {
			return errors.Is(err, io.EOF) // net/http tells a client that its request was cut short
		}
		r := c.request.parse(head, c.template)
		if r == nil || !c.listener.matches(r.URL.Path) {
			return true
		}
		_, _ = c.in.Discard(len(head)) // it is in the buffer
		if int64(c.in.Buffered()) < r.ContentLength {
			c.reading.after(time.Now(), s.ReadTimeout)
		}
		if !c.handle(r) {
			return false
		}
	}
	return false
}

// await waits for the first byte of a request, and reports whether one came before the listener closed.
func (c *conn) await(stray int) bool {
	c.state.Store(idle)
	if c.listener.closing.Load() {
		return false
	}
	for ; ; stray-- {
		first, err := c.in.Peek(1)
		if err != nil {
			return false
		}
		if stray == 0 || first[0] != '\r' && first[0] != '\n' {
			return c.state.CompareAndSwap(idle, busy)
		}
		_, _ = c.in.Discard(1) // it is in the buffer
	}
}

// peekHead returns a request up to its blank line, and leaves it unread. It returns
// nil as soon as it is clear that the fast path does not support the request.
func (c *conn) peekHead() ([]byte, error) {
	for waited := false; ; waited = true {
		got, _ := c.in.Peek(c.in.Buffered())
		if n := min(len(got), len(requestPrefix)); string(got[:n]) != requestPrefix[:n] {
			return nil, nil
		}
		if end := bytes.Index(got, []byte("\n\r\n")); end >= 0 {
			return got[:end+3], nil
		}
		if len(got) == bufferSize || bytes.Contains(got, []byte("\n\n")) {
			return nil, nil
		}
		if !waited {
			c.reading.after(time.Now(), c.listener.server.ReadHeaderTimeout)
		}
		if _, err := c.in.Peek(len(got) + 1); err != nil {
			return nil, err
		}
	}
}

// handle calls the handler and sends its response. It reports whether the connection can take another request.
func (c *conn) handle(r *http.Request) bool {
	s, body := c.listener.server, &c.request.body
	c.response.begin()
	s.Handler.ServeHTTP(&c.response, r)
	c.hangup.stop()

	now := time.Now()
	c.writing.after(now, s.WriteTimeout)
	last := body.err != nil || c.listener.closing.Load()
	if c.response.send(c.raw, now, last) != nil {
		return false
	}
	// What the handler left of the body must not be read as the next request.
	if body.left > 0 {
		body.discarding = true
		if _, err := io.Copy(io.Discard, body); err != nil {
			return false
		}
	}
	c.reading.after(now, s.IdleTimeout)
	return !last
}

// abort ends the connection, and the request in progress.
func (c *conn) abort() {
	_ = c.raw.Close() // its goroutine may have closed it already
	c.hangup.cancel()
}

// release returns the connection with the bytes that were read ahead put back.
func (c *conn) release() net.Conn {
	unread, _ := c.in.Peek(c.in.Buffered())
	_ = c.raw.SetDeadline(time.Time{}) // if it is closed, net/http finds that out
	return &rewound{Conn: c.raw, unread: bytes.Clone(unread)}
}

type rewound struct {
	net.Conn
	unread []byte
}

func (c *rewound) Read(p []byte) (int, error) {
	if len(c.unread) == 0 {
		return c.Conn.Read(p)
	}
	n := copy(p, c.unread)
	c.unread = c.unread[n:]
	return n, nil
}

// CloseWrite lets net/http deliver an error response to a client that is still sending.
func (c *rewound) CloseWrite() error {
	if half, ok := c.Conn.(interface{ CloseWrite() error }); ok {
		return half.CloseWrite()
	}
	return nil
}

// A deadline may expire up to 1% of its timeout early, so that a busy connection seldom has to reset it.
type deadline struct {
	set func(time.Time) error
	at  time.Time
}

func (d *deadline) after(now time.Time, timeout time.Duration) {
	if early := timeout - d.at.Sub(now); early < 0 || early > timeout/100 || d.at.IsZero() {
		d.move(now.Add(timeout))
	}
}

func (d *deadline) move(to time.Time) {
	d.at = to
	_ = d.set(to) // it fails only on a closed connection, as the next read or write will
}
