// Package client calls a Writ hub from a Go service, and guards net/http routes
// with it. It imports no engine and no hub. Whatever goes wrong, it denies.
package client

import (
	"bytes"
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
)

// Checker decides requests. A *Client does so over HTTP, and a *core.Hub in the
// same process. Neither has an error to forget: a failure is an envelope that denies.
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
	base    *url.URL
	key     string
	timeout time.Duration
	http    *http.Client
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
	base, err := url.Parse(hubURL)
	if err != nil || base.Host == "" || base.Scheme != "http" && base.Scheme != "https" {
		return nil, errors.New("the hub's URL must look like https://host:port")
	}
	if o.Transport == nil {
		o.Transport = &http.Transport{
			Proxy: http.ProxyFromEnvironment, MaxIdleConnsPerHost: idleConns, IdleConnTimeout: time.Minute, ForceAttemptHTTP2: true,
		}
	}
	// A redirect could carry a token, and the decision, to somebody else.
	noRedirects := func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	return &Client{
		base: base, key: o.Key, timeout: cmp.Or(o.Timeout, defaultTimeout), http: &http.Client{Transport: o.Transport, CheckRedirect: noRedirects},
	}, nil
}

// Check asks the hub about one request.
func (c *Client) Check(ctx context.Context, request envelope.Request) envelope.DecisionEnvelope {
	var e envelope.DecisionEnvelope
	if err := c.ask(ctx, "v1/check", &request, &e); err != nil {
		return failure(&request, err)
	}
	return vetted(&request, e)
}

// CheckBatch asks the hub about several requests, and returns an envelope for each, in order.
func (c *Client) CheckBatch(ctx context.Context, requests []envelope.Request) []envelope.DecisionEnvelope {
	envelopes := make([]envelope.DecisionEnvelope, 0, len(requests))
	for batch := range slices.Chunk(requests, maxBatch) {
		var answer struct {
			Decisions []envelope.DecisionEnvelope `json:"decisions"`
		}
		err := c.ask(ctx, "v1/check/batch", map[string][]envelope.Request{"requests": batch}, &answer)
		if err == nil && len(answer.Decisions) != len(batch) {
			err = fmt.Errorf("the hub gave %d decisions for %d requests", len(answer.Decisions), len(batch))
		}
		for i := range batch {
			if err != nil {
				envelopes = append(envelopes, failure(&batch[i], err))
			} else {
				envelopes = append(envelopes, vetted(&batch[i], answer.Decisions[i]))
			}
		}
	}
	return envelopes
}

// vetted returns the hub's envelope, unless it is malformed or allows something else than was asked.
func vetted(r *envelope.Request, e envelope.DecisionEnvelope) envelope.DecisionEnvelope {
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
	e := local(r, reason, cause.Error())
	e.Failed, e.Caring.Findings = true, []envelope.Finding{envelope.FailureFinding(reason, cause.Error())}
	return e
}

// local is a deny that the client gives by itself. No decision log has its id.
func local(r *envelope.Request, reason, message string) envelope.DecisionEnvelope {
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
	return c.change(ctx, http.MethodPut, "v1/systems/"+url.PathEscape(system), manifest)
}

// Write changes a system's data. change is {"write": DATA, "delete": DATA} in
// YAML or JSON, which is also what a manifests.Change marshals to.
func (c *Client) Write(ctx context.Context, system string, change []byte) (Receipt, error) {
	return c.change(ctx, http.MethodPost, "v1/systems/"+url.PathEscape(system)+"/data", change)
}

func (c *Client) change(ctx context.Context, method, path string, body []byte) (receipt Receipt, err error) {
	if err = c.send(ctx, changeTimeout, method, path, body, &receipt); err == nil && receipt.Revision == 0 {
		err = errors.New("the hub's answer has no revision")
	}
	return receipt, err
}

// Error is a hub's refusal of a call.
type Error struct {
	Status  int    `json:"-"`
	Code    string `json:"code"`
	Message string `json:"error"`
}

// Error returns the status and the hub's message.
func (e *Error) Error() string { return fmt.Sprintf("the hub answered %d: %s", e.Status, e.Message) }

func (c *Client) ask(ctx context.Context, path string, question, answer any) error {
	body, err := envelope.Marshal(question)
	if err != nil {
		return &Error{Status: http.StatusBadRequest, Message: "the request cannot be written as JSON"}
	}
	return c.send(ctx, c.timeout, http.MethodPost, path, body, answer)
}

func (c *Client) send(ctx context.Context, timeout time.Duration, method, path string, body []byte, answer any) error {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, method, c.base.JoinPath(path).String(), bytes.NewReader(body))
	if err != nil {
		return err
	}
	request.Header.Set("Content-Type", "application/json")
	if enforce.FromEndUser(ctx) {
		request.Header.Set(enforce.EndUserHeader, "true")
	}
	if c.key != "" {
		request.Header.Set("Authorization", "Bearer "+c.key)
	}
	response, err := c.http.Do(request)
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
