// Package api calls an OpenFGA server through go-sdk, and distrusts what comes
// back. Every error wraps an adapters.Failure, and holds no secret.
package api

import (
	"context"
	"errors"
	"fmt"
	"mime"
	"net/http"
	"net/url"
	"strings"
	"time"

	jsonv2 "github.com/go-json-experiment/json"
	sdk "github.com/openfga/go-sdk"
	"github.com/openfga/go-sdk/telemetry"

	"github.com/writ/writ/adapters"
)

// callTimeout bounds a call whose context allows more, as that of an Apply does.
const callTimeout = 20 * time.Second

// Client is safe for concurrent use. It never retries and follows no redirect.
type Client struct {
	executor sdk.APIExecutor
	http     *http.Client
	secrets  []string
	// MaxWrites is how many tuples one write may change.
	MaxWrites int
}

// New returns a client of the server at base. The secrets are kept out of its errors.
func New(base string, transport http.RoundTripper, secrets ...string) (*Client, error) {
	client := &http.Client{Transport: transport, CheckRedirect: refuseRedirect}
	config, err := sdk.NewConfiguration(sdk.Configuration{
		ApiUrl: strings.TrimRight(base, "/"), HTTPClient: client,
		RetryParams: &sdk.RetryParams{MaxRetry: 0, MinWaitInMs: 1},
		Telemetry:   &telemetry.Configuration{Metrics: &telemetry.MetricsConfiguration{}},
	})
	if err != nil {
		return nil, fmt.Errorf("configure the OpenFGA client: %w", err)
	}
	return &Client{executor: sdk.NewAPIClient(config).GetAPIExecutor(), http: client, secrets: secrets, MaxWrites: 100}, nil
}

func refuseRedirect(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }

// Close drops the idle connections.
func (c *Client) Close() { c.http.CloseIdleConnections() }

// Error is a refusal in OpenFGA's own words.
type Error struct {
	Code    string `json:"code"`
	Message string `json:"message"`
	failure adapters.Failure
}

func (e *Error) Error() string {
	return fmt.Sprintf("%s: OpenFGA answered %s: %s", e.failure, e.Code, e.Message)
}

func (e *Error) Unwrap() error { return e.failure }

// Undecided reports whether err says that a condition which mattered had no value.
func Undecided(err error) bool {
	e, ok := errors.AsType[*Error](err)
	return ok && e.Code == "validation_error" && strings.Contains(e.Message, "failed to evaluate relationship condition")
}

// refusal classifies an error. badInput is set when OpenFGA blames the request.
func (c *Client) refusal(code, message string, badInput bool) *Error {
	secrets := c.secrets
	if signer, ok := c.http.Transport.(*Transport); ok && signer.tokens != nil {
		if token := signer.tokens.Cached(); token != nil {
			secrets = append([]string{token.AccessToken}, secrets...)
		}
	}
	for _, secret := range secrets {
		if secret != "" {
			code, message = strings.ReplaceAll(code, secret, "[secret]"), strings.ReplaceAll(message, secret, "[secret]")
		}
	}
	e := &Error{Code: fmt.Sprintf("%.80s", code), Message: fmt.Sprintf("%.400s", message), failure: adapters.Unavailable}
	switch {
	case code == "authorization_model_not_found", code == "latest_authorization_model_not_found", code == "store_id_not_found",
		code == "write_failed_due_to_invalid_input", code == "invalid_continuation_token":
		e.failure = adapters.PolicyStale
	case code == "authorization_model_resolution_too_complex":
		e.failure = adapters.PartialResult
	case badInput && code != "cancelled":
		e.failure = adapters.RequestIncomplete
	}
	return e
}

func malformed(format string, args ...any) error {
	return fmt.Errorf("%w: OpenFGA's answer %s", adapters.PartialResult, fmt.Sprintf(format, args...))
}

// A call is one request. Its path is within the store, if there is one.
type call struct {
	name, method, store, path string
	query                     url.Values
	body                      any
}

// do decodes the answer itself, since go-sdk takes an empty body for a zero
// value, and a repeated or differently spelt key for the real one.
func (c *Client) do(ctx context.Context, k call, answer any) error {
	if deadline, ok := ctx.Deadline(); !ok || time.Until(deadline) > callTimeout {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, callTimeout)
		defer cancel()
	}
	request := sdk.APIExecutorRequest{OperationName: k.name, Method: k.method, Path: "/stores", QueryParameters: k.query, Body: k.body}
	if k.store != "" {
		request.Path, request.PathParameters = "/stores/{store_id}"+k.path, map[string]string{"store_id": k.store}
	}
	reply, err := c.executor.Execute(ctx, request)
	switch {
	case err != nil && ctx.Err() != nil:
		return fmt.Errorf("%w: OpenFGA did not answer in time: %w", adapters.Unavailable, ctx.Err())
	case reply == nil:
		if cause, ok := errors.AsType[*url.Error](err); ok {
			err = cause.Err
		}
		return fmt.Errorf("%w: cannot reach OpenFGA: %w", adapters.Unavailable, err)
	case reply.StatusCode >= http.StatusMultipleChoices:
		var said Error
		if jsonv2.Unmarshal(reply.Body, &said) != nil || said.Code == "" || reply.StatusCode == http.StatusUnauthorized {
			return fmt.Errorf("%w: OpenFGA answered %d %s", adapters.Unavailable, reply.StatusCode, http.StatusText(reply.StatusCode))
		}
		return c.refusal(said.Code, said.Message, reply.StatusCode == http.StatusBadRequest)
	case err != nil:
		return malformed("was cut short")
	case answer == nil:
		return nil
	}
	if kind, _, _ := mime.ParseMediaType(reply.Headers.Get("Content-Type")); kind != "application/json" {
		return malformed("is not JSON")
	}
	if reply.StatusCode > http.StatusCreated || jsonv2.Unmarshal(reply.Body, answer) != nil {
		return malformed("is not of the form that %s has", k.name)
	}
	return nil
}
