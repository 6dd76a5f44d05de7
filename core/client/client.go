// Package client calls a Writ hub from a Go service, and guards net/http routes
// with it. It imports no engine and no hub. Whatever goes wrong, it denies.
package client

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"slices"
	"time"

	"github.com/go-json-experiment/json"

	"github.com/writ/writ/core/internal/enforce"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/internal/hubhttp"
)

// Checker decides requests. A *Client does so over HTTP, and a *core.Hub in the
// same process. Neither returns an error: a failure is an envelope that denies.
type Checker interface {
	Check(ctx context.Context, request envelope.Request) envelope.DecisionEnvelope
	CheckBatch(ctx context.Context, requests []envelope.Request) []envelope.DecisionEnvelope
}

// Options says how to reach a hub.
type Options struct {
	// Key is sent as the caller's bearer key.
	Key string
	// Timeout bounds each check. It is 5 seconds unless set.
	Timeout time.Duration
	// Transport is for TLS settings and the like. It is a pooled one unless set.
	Transport http.RoundTripper
}

// Client is a Checker for a remote hub. It is safe for concurrent use.
type Client struct {
	hub     *hubhttp.Client
	timeout time.Duration
}

const (
	defaultTimeout = 5 * time.Second
	// changeTimeout bounds a change, which the hub answers only once its engines have it.
	changeTimeout = 2 * time.Minute
	maxBatch      = 1000
	maxAnswer     = 64 << 20
	idleConns     = 128
)

// New returns a client for the hub at a URL such as http://127.0.0.1:8181.
func New(hubURL string, o Options) (*Client, error) {
	if o.Transport == nil {
		o.Transport = &http.Transport{
			Proxy: http.ProxyFromEnvironment, MaxIdleConnsPerHost: idleConns, IdleConnTimeout: time.Minute, ForceAttemptHTTP2: true,
		}
	}
	hub, err := hubhttp.New(hubURL, o.Key, o.Transport)
	if err != nil {
		return nil, err
	}
	return &Client{hub: hub, timeout: cmp.Or(o.Timeout, defaultTimeout)}, nil
}

// Check asks the hub about one request.
func (c *Client) Check(ctx context.Context, request envelope.Request) envelope.DecisionEnvelope {
	var e envelope.DecisionEnvelope
	if err := c.post(ctx, "check", &request, &e); err != nil {
		return failure(&request, err)
	}
	return validateAnswer(&request, e)
}

// CheckBatch asks the hub about several requests, and returns an envelope for each, in order.
func (c *Client) CheckBatch(ctx context.Context, requests []envelope.Request) []envelope.DecisionEnvelope {
	envelopes := make([]envelope.DecisionEnvelope, 0, len(requests))
	for batch := range slices.Chunk(requests, maxBatch) {
		var answer struct {
			Decisions []envelope.DecisionEnvelope `json:"decisions"`
		}
		err := c.post(ctx, "check/batch", map[string][]envelope.Request{"requests": batch}, &answer)
		if err == nil && len(answer.Decisions) != len(batch) {
			err = fmt.Errorf("the hub gave %d decisions for %d requests", len(answer.Decisions), len(batch))
		}
		for i := range batch {
			if err != nil {
				envelopes = append(envelopes, failure(&batch[i], err))
			} else {
				envelopes = append(envelopes, validateAnswer(&batch[i], answer.Decisions[i]))
			}
		}
	}
	return envelopes
}

// validateAnswer returns the hub's envelope, unless it is malformed or allows something other than what was asked.
func validateAnswer(r *envelope.Request, e envelope.DecisionEnvelope) envelope.DecisionEnvelope {
	// With a token, it is the hub that says who the subject is.
	asked := e.RequestID == r.ID && e.Action == r.Action.Name && e.Resource.Type == r.Resource.Type && e.Resource.ID == r.Resource.ID &&
		e.Resource.System == cmp.Or(r.System, e.Resource.System) && e.Subject.Type == r.Subject.Type && (e.Subject.ID == r.Subject.ID || r.Subject.Token != "")
	if e.ID != "" && (e.Effect == envelope.Deny || e.Allowed() && asked) {
		return e
	}
	return failure(r, errors.New("the hub's answer is not a decision on this request"))
}

// failure is the envelope for a request that the hub did not decide.
func failure(r *envelope.Request, cause error) envelope.DecisionEnvelope {
	reason := envelope.ReasonHubUnavailable
	if refused, ok := errors.AsType[*Error](cause); ok && (refused.Status == http.StatusBadRequest || refused.Status == http.StatusRequestEntityTooLarge) {
		reason = envelope.ReasonInvalidRequest
	}
	e := localDeny(r, reason, cause.Error())
	e.Failed, e.Caring.Findings = true, []envelope.Finding{envelope.FailureFinding(reason, cause.Error())}
	return e
}

// localDeny is a deny that the client makes without the hub. No decision log has its id.
func localDeny(r *envelope.Request, reason, message string) envelope.DecisionEnvelope {
	return envelope.DecisionEnvelope{
		ID: "client-" + rand.Text(), RequestID: r.ID, Effect: envelope.Deny, Reason: reason, Message: message,
		Subject: envelope.Ref{Type: r.Subject.Type, ID: r.Subject.ID}, Action: r.Action.Name,
		Resource:   envelope.ResourceRef{System: r.System, Type: r.Resource.Type, ID: r.Resource.ID},
		Provenance: envelope.Provenance{Evaluator: "client", Mode: "standalone", DecisionTime: time.Now().UTC()},
		Caring: envelope.Caring{
			Profile: envelope.CaringProfile, Descriptor: envelope.DefaultDescriptor(), RestrictionsEvaluated: []string{}, Findings: []envelope.Finding{},
		},
	}
}

// Receipt acknowledges a change. Pass Revision as a request's MinRevision to be
// sure that any replica has seen it.
type Receipt struct {
	PolicyVersion string `json:"policy_version"`
	Revision      uint64 `json:"revision"`
}

// Register makes a manifest, in YAML or JSON, the live one of its system.
func (c *Client) Register(ctx context.Context, system string, manifest []byte) (Receipt, error) {
	return c.change(ctx, http.MethodPut, "systems/"+url.PathEscape(system), manifest)
}

// Write changes a system's data. change is {"write": DATA, "delete": DATA} in
// YAML or JSON, which is also what a manifests.Change marshals to.
func (c *Client) Write(ctx context.Context, system string, change []byte) (Receipt, error) {
	return c.change(ctx, http.MethodPost, "systems/"+url.PathEscape(system)+"/data", change)
}

func (c *Client) change(ctx context.Context, method, path string, body []byte) (receipt Receipt, err error) {
	if err = c.send(ctx, changeTimeout, method, path, body, &receipt); err == nil && receipt.Revision == 0 {
		err = errors.New("the hub's answer has no revision")
	}
	return receipt, err
}

// Error is a hub's error response.
type Error struct {
	Status  int    `json:"-"`
	Code    string `json:"code"`
	Message string `json:"error"`
}

// Error returns the status and the hub's message.
func (e *Error) Error() string { return fmt.Sprintf("the hub answered %d: %s", e.Status, e.Message) }

func (c *Client) post(ctx context.Context, path string, request, answer any) error {
	body, err := envelope.Marshal(request)
	if err != nil {
		return &Error{Status: http.StatusBadRequest, Message: "the request cannot be written as JSON"}
	}
	return c.send(ctx, c.timeout, http.MethodPost, path, body, answer)
}

func (c *Client) send(ctx context.Context, timeout time.Duration, method, path string, body []byte, answer any) error {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	request := hubhttp.Request{Method: method, Path: path, Body: body}
	if enforce.FromEndUser(ctx) {
		request.Header = http.Header{enforce.EndUserHeader: {"true"}}
	}
	response, err := c.hub.Do(ctx, request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	limited := io.LimitReader(response.Body, maxAnswer)
	if response.StatusCode != http.StatusOK {
		refused := &Error{Status: response.StatusCode, Message: http.StatusText(response.StatusCode)}
		_ = json.UnmarshalRead(limited, refused) // a proxy's error page leaves the status text
		return refused
	}
	if err := json.UnmarshalRead(limited, answer); err != nil {
		return fmt.Errorf("read the hub's answer: %w", err)
	}
	return nil
}
