package fastpath

import (
	"errors"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"strings"

	"golang.org/x/net/http/httpguts"
)

const (
	requestPrefix = "POST /"
	// largestBody is the most that net/http reads to keep a connection whose handler did not want its body.
	largestBody = 256 << 10
)

// A request is an http.Request whose memory is reused.
type request struct {
	http.Request
	url    url.URL
	header http.Header
	values []string
	body   body
}

// parse reads a head of the one form that the fast path supports, and returns nil for any
// other: a POST over HTTP/1.1, to a path with no query or escape, with one Host and
// one Content-Length, in unfolded lines that end in CRLF, and with no header that
// affects how the message or the connection is read.
func (q *request) parse(head []byte, template *http.Request) *http.Request {
	line, rest, _ := strings.Cut(string(head), "\r\n")
	target, versioned := strings.CutSuffix(line, " HTTP/1.1")
	if !versioned || !strings.HasPrefix(target, requestPrefix) {
		return nil
	}
	path := target[len(requestPrefix)-1:]
	if strings.ContainsFunc(path, unusualInPath) {
		return nil
	}
	clear(q.header)
	if q.header == nil {
		q.header = http.Header{}
	}
	q.url, q.values, q.Request = url.URL{Path: path}, q.values[:0], *template
	q.URL, q.RequestURI, q.Header, q.Body = &q.url, path, q.header, &q.body
	for rest != "\r\n" {
		var ended bool
		line, rest, ended = strings.Cut(rest, "\r\n")
		if !ended || !q.add(line) {
			return nil
		}
	}
	if q.Host == "" || q.ContentLength == 0 {
		return nil
	}
	q.body = body{conn: q.body.conn, left: int(q.ContentLength)}
	return &q.Request
}

func unusualInPath(r rune) bool {
	return (r < 'a' || r > 'z') && (r < 'A' || r > 'Z') && (r < '-' || r > '9') && r != '_'
}

// add takes one header, and reports whether the fast path can serve a request that has it.
func (q *request) add(line string) bool {
	name, value, found := strings.Cut(line, ":")
	if !found || !httpguts.ValidHeaderFieldName(name) || !httpguts.ValidHeaderFieldValue(value) {
		return false
	}
	name, value = http.CanonicalHeaderKey(name), strings.Trim(value, " \t")
	switch name {
	case "Host":
		first := q.Host == ""
		q.Host = value
		return first && value != "" && httpguts.ValidHostHeader(value)
	case "Content-Length":
		length, err := strconv.ParseUint(value, 10, 32)
		if err != nil || length == 0 || length > largestBody || q.ContentLength != 0 {
			return false
		}
		q.ContentLength = int64(length)
	case "Connection":
		if value != "keep-alive" && value != "Keep-Alive" {
			return false
		}
	case "Transfer-Encoding", "Trailer", "Expect", "Upgrade", "Pragma":
		return false
	}
	if earlier := q.header[name]; earlier != nil {
		q.header[name] = append(earlier, value)
		return true
	}
	q.values = append(q.values, value)
	n := len(q.values)
	q.header[name] = q.values[n-1 : n : n]
	return true
}

// A body reads Content-Length bytes from a connection.
type body struct {
	conn *conn
	left int
	err  error
	// discarding is set once the request has been answered.
	discarding bool
}

func (b *body) Read(p []byte) (n int, _ error) {
	if b.left > 0 && b.err == nil {
		n, b.err = b.conn.in.Read(p[:min(len(p), b.left)])
		if errors.Is(b.err, io.EOF) {
			b.err = io.ErrUnexpectedEOF
		}
		b.left -= n
		if b.left == 0 && !b.discarding {
			b.conn.hangup.watch()
		}
	}
	if b.left == 0 {
		return n, io.EOF
	}
	return n, b.err
}

func (*body) Close() error { return nil }
