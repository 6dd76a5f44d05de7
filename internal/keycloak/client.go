// Package keycloak is Writ's client of Keycloak, for the hub and for the adapter.
//
// Its operations are gocloak's. It adds what gocloak leaves out: it keeps a
// token, escapes path segments, reads every page of a list, and takes no
// redirect, HTML page or proxy's answer for Keycloak's. Where it sends a raw
// request instead, a comment says why. Every error is an *Error.
package keycloak

import (
	"cmp"
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"sync/atomic"
	"time"

	"github.com/Nerzal/gocloak/v13"
	"github.com/go-resty/resty/v2"
	"github.com/golang-jwt/jwt/v5"
	"golang.org/x/oauth2"

	"github.com/writ/writ/internal/tokencache"
)

// Config says where Keycloak is and who signs in: a client's service account, or with Username a user.
type Config struct {
	// URL is the server's, without /realms.
	URL string
	// Realm holds the account, and defaults to master. ClientID defaults to admin-cli.
	Realm                  string
	ClientID, ClientSecret string
	Username, Password     string
	// BasicAuth sends the client's secret in a header, and not in the form.
	BasicAuth bool

	// Transport defaults to http.DefaultTransport.
	Transport http.RoundTripper
	// Each timeout bounds one request, and defaults to a minute.
	SignInTimeout, ReadTimeout, WriteTimeout time.Duration
	// MinTokenAge is how old a token must be before a 403 leads to a new sign-in.
	MinTokenAge time.Duration
}

// Client calls one server as one account. It is safe for concurrent use.
type Client struct {
	config Config
	api    *gocloak.GoCloak
	tokens *tokencache.Cache
	last   atomic.Pointer[signIn]
}

// A signIn is when the account last signed in, and its user id.
type signIn struct {
	at      time.Time
	subject string
}

// New returns a client. It makes no request.
func New(config Config) *Client {
	config.URL = strings.TrimRight(config.URL, "/")
	config.Realm = cmp.Or(config.Realm, "master")
	config.ClientID = cmp.Or(config.ClientID, "admin-cli")
	c := &Client{config: config, api: gocloak.NewClient(config.URL)}
	c.api.SetRestyClient(newResty(&c.config))
	c.tokens = tokencache.New(c.signIn)
	return c
}

// Within returns a client for the same account, with one timeout for every request.
func (c *Client) Within(timeout time.Duration) *Client {
	config := c.config
	config.SignInTimeout, config.ReadTimeout, config.WriteTimeout = timeout, timeout, timeout
	return New(config)
}

// Subject returns the account's user id, or "" before it has signed in.
func (c *Client) Subject() string {
	if last := c.last.Load(); last != nil {
		return last.subject
	}
	return ""
}

func (c *Client) signIn(ctx context.Context) (*oauth2.Token, error) {
	options := gocloak.TokenOptions{ClientID: &c.config.ClientID, GrantType: new("client_credentials")}
	if c.config.Username != "" {
		options.GrantType, options.Username, options.Password = new("password"), &c.config.Username, &c.config.Password
	}
	var answer *gocloak.JWT
	var claims jwt.RegisteredClaims
	began := time.Now()
	err := c.send(ctx, &exchange{signIn: true, adjust: c.authenticate}, func(ctx context.Context) (err error) {
		if answer, err = c.api.GetToken(ctx, escape(c.config.Realm), options); err != nil {
			return err
		}
		if _, _, err := jwt.NewParser().ParseUnverified(answer.AccessToken, &claims); err != nil {
			return errors.New("it holds no token")
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	c.last.Store(&signIn{began, claims.Subject})
	// The token is used for three quarters of its life, however short. oauth2 gives one up this long before its Expiry.
	const margin = 10 * time.Second
	lifetime := time.Duration(answer.ExpiresIn) * time.Second
	return &oauth2.Token{AccessToken: answer.AccessToken, Expiry: began.Add(lifetime*3/4 + margin)}, nil
}

// authenticate adds the client's secret. gocloak would not URL-encode it, and Keycloak decodes it.
func (c *Client) authenticate(r *resty.Request) {
	if c.config.BasicAuth {
		pair := url.QueryEscape(c.config.ClientID) + ":" + url.QueryEscape(c.config.ClientSecret)
		r.SetHeader("Authorization", "Basic "+base64.StdEncoding.EncodeToString([]byte(pair)))
		return
	}
	r.FormData.Set("client_id", c.config.ClientID)
	if c.config.ClientSecret != "" {
		r.FormData.Set("client_secret", c.config.ClientSecret)
	}
}

// do makes one request as the account, and adds query to it. If the token is rejected,
// as it is after a restart or a change of keys or roles, it signs in and tries once more.
func (c *Client) do(ctx context.Context, query url.Values, request func(ctx context.Context, token string) error) error {
	began := time.Now()
	addQuery := func(r *resty.Request) { r.SetQueryParamsFromValues(query) }
	for retried := false; ; retried = true {
		token, err := c.tokens.Token(ctx)
		if _, failed := errors.AsType[*Error](err); failed {
			return err
		} else if err != nil {
			return &Error{SignIn: true, Cause: err, config: &c.config}
		}
		age := began.Sub(c.last.Load().at)
		err = c.send(ctx, &exchange{adjust: addQuery}, func(ctx context.Context) error { return request(ctx, token.AccessToken) })
		e, failed := errors.AsType[*Error](err)
		if !failed || retried || !e.blamesToken(age > c.config.MinTokenAge) {
			return err
		}
		c.tokens.Invalidate(token)
	}
}

// send runs a function that makes one request. gocloak turns every error into
// text, so the transport leaves the real one in the exchange.
func (c *Client) send(ctx context.Context, x *exchange, request func(context.Context) error) error {
	err := request(context.WithValue(ctx, exchangeKey{}, x))
	switch {
	case err == nil:
		return nil
	case x.failure != nil:
	case x.answered:
		x.failure = &Error{Cause: fmt.Errorf("%w: %w", ErrMalformed, err)}
	default:
		x.failure = &Error{Cause: err}
	}
	x.failure.SignIn, x.failure.request, x.failure.config = x.signIn, x.name, &c.config
	return x.failure
}
