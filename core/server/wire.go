package server

import (
	"bytes"
	"errors"
	"fmt"
	"net/http"
	"sync"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/writ/writ/manifests/document"
)

// Limits on what a caller may send.
const (
	maxCheckBytes = 1 << 20
	maxBatchBytes = 8 << 20
	maxBatch      = 1000
	maxConcurrent = 4096
)

// A httpError is an error with a status, and a message that the caller may see.
type httpError struct {
	status   int
	Code     string            `json:"code"`
	Message  string            `json:"error"`
	Problems document.Problems `json:"problems,omitempty"`
}

func (r *httpError) Error() string { return r.Message }

func newHTTPError(status int, code, format string, args ...any) *httpError {
	return &httpError{status: status, Code: code, Message: fmt.Sprintf(format, args...)}
}

func badRequest(cause error) *httpError {
	return newHTTPError(http.StatusBadRequest, "invalid_request", "%v", cause)
}

// badJSON gives the position of a syntax error. For JSON of another shape it says what is wanted.
func badJSON(cause error, wanted string) *httpError {
	if syntax, ok := errors.AsType[*jsontext.SyntacticError](cause); ok {
		return badRequest(fmt.Errorf("invalid JSON at byte %d: %w", syntax.ByteOffset, syntax.Err))
	}
	return badRequest(errors.New(wanted))
}

var errOverloaded = newHTTPError(http.StatusServiceUnavailable, "overloaded", "more than %d requests are in progress", maxConcurrent)

// writeError sends an httpError as it is. Any other error is logged, and sent as a 500 without its cause.
func (s *Server) writeError(w http.ResponseWriter, err error) {
	r, ok := errors.AsType[*httpError](err)
	if !ok {
		s.options.Logger.Error("request failed", "cause", err)
		r = newHTTPError(http.StatusInternalServerError, "internal", "the hub could not do that: see its log")
	}
	switch r.status {
	case http.StatusUnauthorized:
		w.Header().Set("WWW-Authenticate", `Bearer realm="writ"`)
	case http.StatusServiceUnavailable:
		w.Header().Set("Retry-After", "1")
	}
	_ = writeJSON(w, r.status, r)
}

var (
	jsonType    = []string{"application/json"}
	jsonOptions = json.JoinOptions(json.Deterministic(true), jsontext.AllowInvalidUTF8(true))
	buffers     = sync.Pool{New: func() any { return new(bytes.Buffer) }}
)

func release(buf *bytes.Buffer) {
	const largestKept = 256 << 10
	if buf.Cap() <= largestKept {
		buf.Reset()
		buffers.Put(buf)
	}
}

func writeJSON[T any](w http.ResponseWriter, status int, body T) error {
	return respond(w, status, func(buf *bytes.Buffer) error { return json.MarshalWrite(buf, body, jsonOptions) })
}

// respond sends the JSON that fill writes, whole or not at all.
func respond(w http.ResponseWriter, status int, fill func(*bytes.Buffer) error) error {
	buf := buffers.Get().(*bytes.Buffer)
	defer release(buf)
	if err := fill(buf); err != nil {
		return err
	}
	buf.WriteByte('\n')
	w.Header()["Content-Type"] = jsonType
	w.WriteHeader(status)
	_, _ = w.Write(buf.Bytes()) // the caller has disconnected, so there is nobody to report it to
	return nil
}

// withBody calls use with the request's body, which is valid only until use returns.
func withBody(w http.ResponseWriter, r *http.Request, limit int64, use func(body []byte) error) error {
	tooLarge := func() error {
		return newHTTPError(http.StatusRequestEntityTooLarge, "too_large", "the body is larger than %d bytes", limit)
	}
	if r.ContentLength > limit {
		return tooLarge()
	}
	buf := buffers.Get().(*bytes.Buffer)
	defer release(buf)
	if _, err := buf.ReadFrom(http.MaxBytesReader(w, r.Body, limit)); err != nil {
		if _, over := errors.AsType[*http.MaxBytesError](err); over {
			return tooLarge()
		}
		if errors.Is(err, errWrongKey) {
			return err
		}
		return badRequest(fmt.Errorf("read the body: %w", err))
	}
	return use(buf.Bytes())
}
