// Package api is the part of Keycloak's HTTP API that the adapter uses. It sends
// through gocloak's request builders and reads the answers itself, because
// gocloak's own methods take a page of HTML for success, stop lists at 100, and
// have the service account judged in a user's place.
//
// Every error wraps an adapters.Failure, and none holds a token or the secret.
package api

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"sync/atomic"
	"time"

	"github.com/Nerzal/gocloak/v13"
	"github.com/go-resty/resty/v2"

	"github.com/writ/writ/adapters"
)

const (
	readTimeout  = 15 * time.Second
	writeTimeout = 2 * time.Minute
	maxAnswer    = 256 << 20
	maxConns     = 256
)

// Config names a confidential client that has authorization services.
type Config struct {
	URL, Realm, ClientID, Secret string
	// Roots is nil for the system's certificate authorities.
	Roots *x509.CertPool
}

// Client talks to one resource server. It is safe for concurrent use.
type Client struct {
	config             Config
	keycloak           *gocloak.GoCloak
	realmURL, adminURL string

	// signingIn holds a value while somebody signs in.
	signingIn chan struct{}
	session   atomic.Pointer[session]
	// uuid is the client's id in the admin API, once it is known.
	uuid atomic.Pointer[string]
	// unprotected is set while the admin API serves in the Protection API's place.
	unprotected atomic.Bool
}

// New returns a client. It makes no request.
func New(config Config) *Client {
	base, realm := strings.TrimRight(config.URL, "/"), url.PathEscape(config.Realm)
	c := &Client{
		config: config, keycloak: gocloak.NewClient(base), signingIn: make(chan struct{}, 1),
		realmURL: base + "/realms/" + realm, adminURL: base + "/admin/realms/" + realm,
	}
	c.keycloak.SetRestyClient(resty.NewWithClient(&http.Client{
		Transport: &http.Transport{
			Proxy: http.ProxyFromEnvironment, TLSClientConfig: &tls.Config{RootCAs: config.Roots, MinVersion: tls.VersionTLS12},
			MaxConnsPerHost: maxConns, MaxIdleConnsPerHost: maxConns, IdleConnTimeout: time.Minute, TLSHandshakeTimeout: readTimeout,
		},
		// A redirect would carry the secret, or a user's token, somewhere else.
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}).SetDoNotParseResponse(true))
	return c
}

// Close closes the pooled connections.
func (c *Client) Close() { c.keycloak.RestyClient().GetClient().CloseIdleConnections() }

// A Refusal is an answer with an error status. It wraps adapters.Unavailable.
type Refusal struct {
	Status int
	// Code is Keycloak's name for the error, or a proxy's that answers in the same form.
	Code        string `json:"error"`
	Description string `json:"error_description"`

	doing string
}

func (r *Refusal) Unwrap() error { return adapters.Unavailable }

func (r *Refusal) Error() string {
	said := strings.TrimSpace(fmt.Sprintf("%d %.80s %.200s", r.Status, cmp.Or(r.Code, http.StatusText(r.Status)), r.Description))
	return fmt.Sprintf("%s: %s: Keycloak answered %s", adapters.Unavailable, r.doing, said)
}

// refusal returns the Refusal in err, or an empty one.
func refusal(err error) Refusal {
	if r, ok := errors.AsType[*Refusal](err); ok {
		return *r
	}
	return Refusal{}
}

// Status returns the status with which Keycloak refused a request, or 0.
func Status(err error) int { return refusal(err).Status }

// Forbidden reports whether Keycloak itself, and not a proxy, denies the account a part of the admin API.
func Forbidden(err error) bool {
	r := refusal(err)
	return r.Status == http.StatusForbidden && r.Code == forbidden
}

const forbidden = "HTTP 403 Forbidden"

// Rejected reports whether Keycloak itself, and not a proxy, will not take one resource.
func Rejected(err error) bool {
	r := refusal(err)
	return (r.Status == http.StatusConflict || r.Status == http.StatusBadRequest) && r.Code != "" && r.Description != ""
}

// A call is one request.
type call struct {
	// doing reads on from "could not".
	doing       string
	method, url string
	query, form url.Values
	// in is sent as JSON. out receives the answer, and is nil for a write.
	in, out any
}

func (c *Client) send(ctx context.Context, k call, build func(context.Context) *resty.Request) error {
	timeout := readTimeout
	if k.out == nil {
		timeout = writeTimeout
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	request, doing := build(ctx).SetQueryParamsFromValues(k.query), "could not "+k.doing
	if k.form != nil {
		request.SetHeader("Content-Type", "application/x-www-form-urlencoded").SetBody(k.form.Encode())
		// This lets net/http ask again when a pooled connection turns out to be closed.
		request.Header["Idempotency-Key"] = nil
	} else if k.in != nil {
		request.SetBody(k.in)
	}
	response, err := request.Execute(k.method, k.url)
	if err != nil {
		if inner, ok := errors.AsType[*url.Error](err); ok {
			err = inner.Err
		}
		return fmt.Errorf("%w: %s: %w", adapters.Unavailable, doing, err)
	}
	defer response.RawBody().Close()
	body, err := io.ReadAll(io.LimitReader(response.RawBody(), maxAnswer))
	switch status := response.StatusCode(); {
	case err != nil && ctx.Err() != nil:
		return fmt.Errorf("%w: %s: %w", adapters.Unavailable, doing, ctx.Err())
	case err != nil && status < http.StatusInternalServerError:
		return fmt.Errorf("%w: %s: the answer was cut short", adapters.PartialResult, doing)
	case status >= http.StatusMultipleChoices:
		_, credentials, _ := strings.Cut(request.Header.Get("Authorization"), " ")
		return c.refused(doing, status, body, k.form.Get("subject_token"), request.Token, credentials, url.QueryEscape(c.config.Secret))
	case k.out == nil && (status == http.StatusCreated || status == http.StatusNoContent):
		return nil
	case k.out == nil, status != http.StatusOK, string(bytes.TrimSpace(body)) == "null", json.Unmarshal(body, k.out) != nil:
		return fmt.Errorf("%w: %s: the answer is malformed", adapters.PartialResult, doing)
	}
	return nil
}

func (c *Client) refused(doing string, status int, body []byte, tokens ...string) error {
	r := &Refusal{}
	if json.Unmarshal(body, r) != nil {
		r = &Refusal{}
	}
	r.Status, r.doing = status, doing
	for _, secret := range append(tokens, c.config.Secret) {
		// Striking out a few letters would only mangle the words that hold them.
		if len(secret) >= 8 {
			r.Code, r.Description = strings.ReplaceAll(r.Code, secret, "[secret]"), strings.ReplaceAll(r.Description, secret, "[secret]")
		}
	}
	return r
}

// asClient sends a call with the client's id and secret, which Keycloak URL-decodes.
func (c *Client) asClient(ctx context.Context, k call) error {
	err := c.send(ctx, k, func(ctx context.Context) *resty.Request {
		return c.keycloak.GetRequestWithBasicAuth(ctx, url.QueryEscape(c.config.ClientID), url.QueryEscape(c.config.Secret))
	})
	switch Status(err) {
	case http.StatusUnauthorized:
		return fmt.Errorf("%w; check client_id and client_secret, and that the client has a service account", err)
	case http.StatusNotFound:
		return fmt.Errorf("%w; check url and realm", err)
	}
	return err
}

// asAccount sends a call with the service account's token. It signs in again if
// the token is refused, as it is after a restart or a change of keys or roles.
func (c *Client) asAccount(ctx context.Context, k call) error {
	const newToken = 2 * time.Second
	for again := false; ; again = true {
		s, err := c.signIn(ctx)
		if err != nil {
			return err
		}
		err = c.send(ctx, k, func(ctx context.Context) *resty.Request { return c.keycloak.GetRequestWithBearerAuth(ctx, s.token) })
		r := refusal(err)
		rejected := r.Status == http.StatusUnauthorized || r.Code == "invalid_grant" || r.Code == "invalid_bearer_token" || r.Code == "unauthorized_client"
		outdated := r.Status == http.StatusForbidden && r.Code != accessDenied && time.Since(s.began) > newToken
		if again || !rejected && !outdated {
			return err
		}
		c.session.CompareAndSwap(s, nil)
	}
}

// A session is the service account's token.
type session struct {
	token, subject string
	began, renew   time.Time
}

func (c *Client) signIn(ctx context.Context) (*session, error) {
	if s := c.session.Load(); s != nil && time.Now().Before(s.renew) {
		return s, nil
	}
	select {
	case c.signingIn <- struct{}{}:
		defer func() { <-c.signingIn }()
	case <-ctx.Done():
		return nil, fmt.Errorf("%w: could not sign in: %w", adapters.Unavailable, ctx.Err())
	}
	if s := c.session.Load(); s != nil && time.Now().Before(s.renew) {
		return s, nil
	}
	// This is a hub's first request, and a Keycloak that hangs holds up its start for as long.
	ctx, cancel := context.WithTimeout(ctx, readTimeout*2/3)
	defer cancel()
	var answer gocloak.JWT
	began := time.Now()
	form := url.Values{"grant_type": {"client_credentials"}}
	if err := c.asClient(ctx, call{doing: "sign in", method: http.MethodPost, url: c.tokenURL(), form: form, out: &answer}); err != nil {
		return nil, err
	}
	token, ok := ReadToken(answer.AccessToken)
	if !ok {
		return nil, fmt.Errorf("%w: could not sign in: the answer holds no token", adapters.PartialResult)
	}
	lifetime := time.Duration(answer.ExpiresIn) * time.Second
	s := &session{token: answer.AccessToken, subject: token.Claim("sub"), began: began, renew: began.Add(lifetime * 3 / 4)}
	c.session.Store(s)
	return s, nil
}

func (c *Client) tokenURL() string { return c.realmURL + "/protocol/openid-connect/token" }
