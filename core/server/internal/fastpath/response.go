package fastpath

import (
	"bytes"
	"cmp"
	"io"
	"net/http"
	"strconv"
	"sync"
	"time"
)

// A response is an http.ResponseWriter that sends everything in one write.
type response struct {
	header http.Header
	status int
	*buffers

	// date is the Date header of the second that began at the Unix time dateUnix.
	date     []byte
	dateUnix int64
}

// buffers are taken from a pool for one response, so that an idle connection holds none.
type buffers struct{ head, body bytes.Buffer }

var bufferPool = sync.Pool{New: func() any { return new(buffers) }}

// framing has the headers that only the fast path may set.
var framing = map[string]bool{"Content-Length": true, "Transfer-Encoding": true, "Connection": true, "Date": true}

func (w *response) begin() {
	clear(w.header)
	if w.header == nil {
		w.header = http.Header{}
	}
	w.status, w.buffers = 0, nil
}

func (w *response) Header() http.Header { return w.header }

func (w *response) WriteHeader(status int) {
	if w.status != 0 || status < http.StatusOK {
		return
	}
	w.status, w.buffers = status, bufferPool.Get().(*buffers)
	line := strconv.AppendInt(append(w.head.AvailableBuffer(), "HTTP/1.1 "...), int64(status), 10)
	w.head.Write(append(append(append(line, ' '), cmp.Or(http.StatusText(status), "Status")...), "\r\n"...))
	_ = w.header.WriteSubset(&w.head, framing) // writing to a buffer cannot fail
}

func (w *response) Write(p []byte) (int, error) {
	w.WriteHeader(http.StatusOK)
	if !w.hasBody() {
		return 0, http.ErrBodyNotAllowed
	}
	return w.body.Write(p)
}

func (w *response) hasBody() bool {
	return w.status != http.StatusNoContent && w.status != http.StatusNotModified
}

// send ends the response. With last, it says that the connection will close.
func (w *response) send(to io.Writer, now time.Time, last bool) error {
	const largestKept = 256 << 10
	w.WriteHeader(http.StatusOK)
	if now.Unix() != w.dateUnix {
		w.dateUnix, w.date = now.Unix(), now.UTC().AppendFormat(append(w.date[:0], "Date: "...), http.TimeFormat)
	}
	rest := append(w.head.AvailableBuffer(), w.date...)
	if w.hasBody() {
		rest = strconv.AppendInt(append(rest, "\r\nContent-Length: "...), int64(w.body.Len()), 10)
	}
	if last {
		rest = append(rest, "\r\nConnection: close"...)
	}
	w.head.Write(append(rest, "\r\n\r\n"...))
	w.head.Write(w.body.Bytes())
	_, err := to.Write(w.head.Bytes())
	if w.head.Cap() <= largestKept {
		w.head.Reset()
		w.body.Reset()
		bufferPool.Put(w.buffers)
	}
	w.buffers = nil
	return err
}
