package testenv

import (
	"net"
	"net/url"
	"sync"
	"testing"
)

// A Link is a loopback proxy in front of a server, which a test can cut.
type Link struct {
	// URL is the server's, by way of the link.
	URL string

	mu    sync.Mutex
	down  bool
	conns map[net.Conn]bool
}

// NewLink starts a proxy to the host of a URL.
func NewLink(t testing.TB, to string) *Link {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	l, target := &Link{conns: map[net.Conn]bool{}}, ""
	l.URL = EditURL(t, to, func(u *url.URL) { target, u.Host = u.Host, listener.Addr().String() })
	t.Cleanup(func() { _ = listener.Close(); l.Cut(); l.Mend() })
	go func() {
		for {
			near, err := listener.Accept()
			if err != nil {
				return
			}
			far, err := net.Dial("tcp", target)
			if err != nil {
				_ = near.Close()
				continue
			}
			l.mu.Lock()
			l.conns[near], l.conns[far] = true, true
			l.mu.Unlock()
			go l.carry(near, far)
			go l.carry(far, near)
		}
	}()
	return l
}

func (l *Link) carry(from, to net.Conn) {
	for buf := make([]byte, 32<<10); ; {
		n, err := from.Read(buf)
		l.mu.Lock()
		down := l.down
		l.mu.Unlock()
		if !down && err == nil {
			_, err = to.Write(buf[:n])
		}
		if err != nil {
			if !down {
				_, _ = from.Close(), to.Close()
			}
			return
		}
	}
}

// Cut drops all that is sent from now on, and tells neither end.
func (l *Link) Cut() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.down = true
}

// Mend ends a Cut. The connections that it broke are closed.
func (l *Link) Mend() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for conn := range l.conns {
		_ = conn.Close()
	}
	clear(l.conns)
	l.down = false
}
