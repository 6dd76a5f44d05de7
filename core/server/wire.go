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

// A refusal is an error with a status, and a message that the caller may see.
type refusal struct {
	status   int
	Code     string            `json:"code"`
	Message  string            `json:"error"`
	Problems document.Problems `json:"problems,omitempty"`
}

func (r *refusal) Error() string { return r.Message }

func refuse(status int, code, format string, args ...any) *refusal {
	return &refusal{status: status, Code: code, Message: fmt.Sprintf(format, args...)}
}

func badRequest(cause error) *refusal {
	return refuse(http.StatusBadRequest, "invalid_request", "%v", cause)
}

// badJSON names the place of a mistake of syntax. For JSON of another shape it says what is wanted.
func badJSON(cause error, wanted string) *refusal {
	if syntax, ok := errors.AsType[*jsontext.SyntacticError](cause); ok {
		return badRequest(fmt.Errorf("invalid JSON at byte %d: %w", syntax.ByteOffset, syntax.Err))
	}
	return badRequest(errors.New(wanted))
}

var errOverloaded = refuse(http.StatusServiceUnavailable, "overloaded", "more than %d requests are in progress", maxConcurrent)

// writeError sends a refusal as it is. The cause of any other error goes to the log alone.
func (s *Server) writeError(w http.ResponseWriter, err error) {
	r, ok := errors.AsType[*refusal](err)
	if !ok {
		s.options.Logger.Error("request failed", "cause", err)
		r = refuse(http.StatusInternalServerError, "internal", "the hub could not do that: see its log")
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
	_, _ = w.Write(buf.Bytes()) // a caller that has gone cannot be told so
	return nil
}

// withBody calls use with the request's body, which is valid only until use returns.
func withBody(w http.ResponseWriter, r *http.Request, limit int64, use func(body []byte) error) error {
	tooLarge := func() error {
		return refuse(http.StatusRequestEntityTooLarge, "too_large", "the body is larger than %d bytes", limit)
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
