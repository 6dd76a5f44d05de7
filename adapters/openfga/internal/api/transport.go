package api

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/http"
	"time"

	"golang.org/x/oauth2"
	"golang.org/x/oauth2/clientcredentials"

	"github.com/writ/writ/internal/tokencache"
)

// maxAnswer is more than any page of tuples or models takes.
const maxAnswer = 32 << 20

// Transport pools the connections to a remote server, and authenticates each request.
type Transport struct {
	pool     *http.Transport
	apiToken string
	// tokens is nil unless there are client credentials.
	tokens *tokencache.Cache
}

// NewTransport authenticates with tokens from the grant, or with the API token, or not at all.
func NewTransport(secure *tls.Config, apiToken string, grant *clientcredentials.Config) *Transport {
	t := &Transport{apiToken: apiToken, pool: &http.Transport{
		Proxy:           http.ProxyFromEnvironment,
		DialContext:     (&net.Dialer{Timeout: 5 * time.Second}).DialContext,
		TLSClientConfig: secure, TLSHandshakeTimeout: 5 * time.Second, ForceAttemptHTTP2: true,
		MaxIdleConnsPerHost: 256, IdleConnTimeout: 50 * time.Second, DisableCompression: true,
	}}
	if grant != nil {
		t.tokens = tokencache.New(func(ctx context.Context) (*oauth2.Token, error) { return t.fetchToken(ctx, grant) })
	}
	return t
}

// CloseIdleConnections is for http.Client to call.
func (t *Transport) CloseIdleConnections() { t.pool.CloseIdleConnections() }

// RoundTrip sends one request.
func (t *Transport) RoundTrip(request *http.Request) (*http.Response, error) {
	token, err := t.currentToken(request.Context())
	if err != nil {
		return nil, err
	}
	if token != nil {
		request = request.Clone(request.Context())
		request.Header.Set("Authorization", "Bearer "+token.AccessToken)
	}
	response, err := t.pool.RoundTrip(request)
	if err != nil {
		return nil, err
	}
	if response.StatusCode == http.StatusUnauthorized && t.tokens != nil {
		t.tokens.Invalidate(token)
	}
	response.Body = http.MaxBytesReader(nil, response.Body, maxAnswer)
	return response, nil
}

// currentToken returns nil when the server needs no token.
func (t *Transport) currentToken(ctx context.Context) (*oauth2.Token, error) {
	switch {
	case t.tokens != nil:
		return t.tokens.Token(ctx)
	case t.apiToken != "":
		return &oauth2.Token{AccessToken: t.apiToken}, nil
	}
	return nil, nil
}

// fetchToken replaces go-sdk's sign-in, which ignores the check's deadline and
// puts the issuer's answer into its errors.
func (t *Transport) fetchToken(ctx context.Context, grant *clientcredentials.Config) (*oauth2.Token, error) {
	token, err := grant.Token(context.WithValue(ctx, oauth2.HTTPClient, &http.Client{Transport: t.pool, CheckRedirect: refuseRedirect}))
	if refused, ok := errors.AsType[*oauth2.RetrieveError](err); ok {
		return nil, fmt.Errorf("the token issuer answered %d: check client_id and client_secret", refused.Response.StatusCode)
	}
	if err != nil {
		return nil, errors.New("the token issuer gave no token")
	}
	return token, nil
}
