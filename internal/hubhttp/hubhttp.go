// Package hubhttp sends requests to a hub's HTTP API. The Go client and the commands share it.
package hubhttp

import (
	"bytes"
	"context"
	"errors"
	"maps"
	"net/http"
	"net/url"
)

// Client sends requests to one hub, with the caller's key. It is safe for concurrent use.
type Client struct {
	base *url.URL
	key  string
	http *http.Client
}

// New returns a client for the hub at a URL. An empty key is not sent.
func New(hubURL, key string, transport http.RoundTripper) (*Client, error) {
	base, err := url.Parse(hubURL)
	if err != nil || base.Host == "" || base.Scheme != "http" && base.Scheme != "https" {
		return nil, errors.New("the hub's URL must look like https://host:port")
	}
	// A redirect could send a token to somebody else, or turn a PUT into a GET whose 200 would read as success.
	noRedirects := func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	return &Client{base: base, key: key, http: &http.Client{Transport: transport, CheckRedirect: noRedirects}}, nil
}

// Request is one call to the API.
type Request struct {
	Method string
	// Path is under /v1/, and is already escaped.
	Path   string
	Query  url.Values
	Header http.Header
	Body   []byte
}

// Do returns the response whatever its status. The caller bounds the call with ctx, and closes the body.
func (c *Client) Do(ctx context.Context, r Request) (*http.Response, error) {
	target := c.base.JoinPath("v1", r.Path)
	if r.Query != nil {
		target.RawQuery = r.Query.Encode()
	}
	request, err := http.NewRequestWithContext(ctx, r.Method, target.String(), bytes.NewReader(r.Body))
	if err != nil {
		return nil, err
	}
	maps.Copy(request.Header, r.Header)
	request.Header.Set("Content-Type", "application/json")
	if c.key != "" {
		request.Header.Set("Authorization", "Bearer "+c.key)
	}
	return c.http.Do(request)
}
