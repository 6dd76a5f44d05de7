// Package tokencache keeps an OAuth 2.0 access token until it expires or is rejected.
//
// It stands in for oauth2.ReuseTokenSource, whose callers cannot stop waiting
// for an issuer that hangs, and cannot drop a token that the server rejects.
package tokencache

import (
	"context"
	"sync/atomic"

	"golang.org/x/oauth2"
	"golang.org/x/sync/semaphore"
)

// Cache holds one token. It is safe for concurrent use.
type Cache struct {
	fetch    func(context.Context) (*oauth2.Token, error)
	fetching *semaphore.Weighted
	token    atomic.Pointer[oauth2.Token]
}

// New returns an empty cache, which calls fetch for one caller at a time.
func New(fetch func(context.Context) (*oauth2.Token, error)) *Cache {
	return &Cache{fetch: fetch, fetching: semaphore.NewWeighted(1)}
}

// Token returns the cached token if it is valid, and otherwise fetches one.
func (c *Cache) Token(ctx context.Context) (*oauth2.Token, error) {
	if token := c.token.Load(); token.Valid() {
		return token, nil
	}
	if err := c.fetching.Acquire(ctx, 1); err != nil {
		return nil, err
	}
	defer c.fetching.Release(1)
	if token := c.token.Load(); token.Valid() {
		return token, nil
	}
	token, err := c.fetch(ctx)
	if err != nil {
		return nil, err
	}
	c.token.Store(token)
	return token, nil
}

// Cached returns the cached token, which may have expired, or nil.
func (c *Cache) Cached() *oauth2.Token { return c.token.Load() }

// Invalidate drops a token that was rejected, unless a newer one has replaced it.
func (c *Cache) Invalidate(token *oauth2.Token) { c.token.CompareAndSwap(token, nil) }
