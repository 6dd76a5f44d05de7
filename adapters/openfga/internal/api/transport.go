package api

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/http"
	"sync/atomic"
	"time"

	"golang.org/x/oauth2"
	"golang.org/x/oauth2/clientcredentials"
)

// maxAnswer is more than any page of tuples or models takes.
const maxAnswer = 32 << 20

// Transport pools the connections to a remote server, and signs each request.
type Transport struct {
	pool  *http.Transport
	grant *clientcredentials.Config
	token atomic.Pointer[oauth2.Token]
	// fetching has room for the one caller that is asking for a token.
	fetching chan struct{}
}

// NewTransport signs with the API token, or with tokens from the grant, or not at all.
func NewTransport(secure *tls.Config, apiToken string, grant *clientcredentials.Config) *Transport {
	t := &Transport{grant: grant, fetching: make(chan struct{}, 1), pool: &http.Transport{
		Proxy:           http.ProxyFromEnvironment,
		DialContext:     (&net.Dialer{Timeout: 5 * time.Second}).DialContext,
		TLSClientConfig: secure, TLSHandshakeTimeout: 5 * time.Second, ForceAttemptHTTP2: true,
		MaxIdleConnsPerHost: 256, IdleConnTimeout: 50 * time.Second, DisableCompression: true,
	}}
	if apiToken != "" {
		t.token.Store(&oauth2.Token{AccessToken: apiToken})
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
	if response.StatusCode == http.StatusUnauthorized && t.grant != nil {
		t.token.CompareAndSwap(token, nil)
	}
	response.Body = http.MaxBytesReader(nil, response.Body, maxAnswer)
	return response, nil
}

// currentToken stands in for go-sdk's own, which waits for an issuer however
// soon the check must end, and puts the issuer's answer into its errors.
func (t *Transport) currentToken(ctx context.Context) (*oauth2.Token, error) {
	if token := t.token.Load(); t.grant == nil || token.Valid() {
		return token, nil
	}
	select {
	case t.fetching <- struct{}{}:
		defer func() { <-t.fetching }()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	if token := t.token.Load(); token.Valid() {
		return token, nil
	}
	token, err := t.grant.Token(context.WithValue(ctx, oauth2.HTTPClient, &http.Client{Transport: t.pool, CheckRedirect: refuseRedirect}))
	if refused, ok := errors.AsType[*oauth2.RetrieveError](err); ok {
		return nil, fmt.Errorf("the token issuer answered %d: check client_id and client_secret", refused.Response.StatusCode)
	}
	if err != nil {
		return nil, errors.New("the token issuer gave no token")
	}
	t.token.Store(token)
	return token, nil
}
