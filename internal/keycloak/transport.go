package keycloak

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/go-resty/resty/v2"
)

const maxAnswerBytes = 256 << 20

// An exchange is one request and its outcome. It travels through gocloak in the context.
type exchange struct {
	signIn bool
	// adjust adds to the request what gocloak has no parameter for.
	adjust func(*resty.Request)

	request *resty.Request
	// name is the method and the path, for messages.
	name string
	// answered is set when the transport has passed an answer on, and failure when it has not.
	answered bool
	failure  *Error
}

type exchangeKey struct{}

// A transport lets gocloak see only the answers that Keycloak gives on success.
// Any other is an error, so no redirect is followed.
type transport struct{ *Config }

func newResty(config *Config) *resty.Client {
	t := transport{config}
	client := resty.NewWithClient(&http.Client{Transport: t}).OnBeforeRequest(t.prepare)
	client.JSONUnmarshal = decode
	return client
}

// escape makes a text one segment of a path, which gocloak does not. An empty
// one becomes a dot, so that prepare refuses it.
func escape(segment string) string { return url.PathEscape(cmp.Or(segment, ".")) }

func (t transport) prepare(_ *resty.Client, r *resty.Request) error {
	x := r.Context().Value(exchangeKey{}).(*exchange)
	path := strings.TrimPrefix(r.URL, t.URL)
	x.request, x.name = r, r.Method+" "+path
	// An empty id would turn a request about one thing into one about all of them.
	// So would a dot or two, however they were encoded, on a server that normalizes paths.
	if strings.Contains(path+"/", "/./") || strings.Contains(path+"/", "/../") {
		x.failure = &Error{Cause: errors.New("a part of the path is empty, or only dots")}
		return x.failure.Cause
	}
	x.adjust(r)
	// Otherwise resty skips an answer of another type, and a page of HTML is an empty success.
	r.ForceContentType("application/json")
	if len(r.FormData) > 0 {
		// This lets net/http send the form again when a pooled connection turns out to be closed.
		r.Header["Idempotency-Key"] = nil
	}
	return nil
}

func (t transport) RoundTrip(request *http.Request) (*http.Response, error) {
	x := request.Context().Value(exchangeKey{}).(*exchange)
	ctx, cancel := context.WithTimeout(request.Context(), cmp.Or(t.timeout(x), time.Minute))
	defer cancel()
	next := t.Transport
	if next == nil {
		next = http.DefaultTransport
	}
	response, err := next.RoundTrip(request.WithContext(ctx))
	if err != nil {
		x.failure = &Error{Cause: err}
		return nil, err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(io.LimitReader(response.Body, maxAnswerBytes))
	switch status := response.StatusCode; {
	case err != nil && ctx.Err() != nil:
		x.failure = &Error{Cause: ctx.Err()}
	case err != nil && status < http.StatusInternalServerError:
		x.failure = &Error{Cause: fmt.Errorf("%w: it was cut short", ErrMalformed)}
	case status >= http.StatusMultipleChoices:
		_, credentials, _ := strings.Cut(request.Header.Get("Authorization"), " ")
		x.failure = statusError(status, body, x.request.FormData.Get("subject_token"), credentials, t.Password, t.ClientSecret, url.QueryEscape(t.ClientSecret))
	case !x.expects(status):
		x.failure = &Error{Cause: fmt.Errorf("%w: it has the status %d", ErrMalformed, status)}
	default:
		x.answered = true
		response.Body = io.NopCloser(bytes.NewReader(body))
		return response, nil
	}
	return nil, errors.New("the answer was refused")
}

func (t transport) timeout(x *exchange) time.Duration {
	switch {
	case x.signIn:
		return t.SignInTimeout
	case x.request.Method == http.MethodGet, len(x.request.FormData) > 0:
		return t.ReadTimeout
	}
	return t.WriteTimeout
}

// expects reports whether Keycloak gives a status on success. It acknowledges no write with a bare 200.
func (x *exchange) expects(status int) bool {
	if x.request.Result == nil {
		return status == http.StatusCreated || status == http.StatusNoContent
	}
	return status == http.StatusOK || status == http.StatusCreated && x.request.Body != nil
}

// decode refuses null, which would pass for an empty list. It keeps numbers exact, since some answers are sent back.
func decode(body []byte, into any) error {
	decoder := json.NewDecoder(bytes.NewReader(body))
	decoder.UseNumber()
	if err := decoder.Decode(into); err != nil {
		return err
	}
	if string(bytes.TrimSpace(body)) == "null" || len(bytes.TrimSpace(body[decoder.InputOffset():])) > 0 {
		return errors.New("it is not one JSON object or list")
	}
	return nil
}
