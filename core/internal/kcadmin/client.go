// Package kcadmin is a client of the admin API of Keycloak.
package kcadmin

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/oauth2"
	"golang.org/x/oauth2/clientcredentials"
)

const (
	requestTimeout = time.Minute
	pageSize       = 100
)

// Account is who administers: a client's service account, or with Username a user.
type Account struct {
	// URL is the server's, without /realms.
	URL string
	// Realm holds the account.
	Realm                  string
	ClientID, ClientSecret string
	Username, Password     string
}

// Client calls one server's admin API. It is safe for concurrent use.
type Client struct {
	account Account
	http    *http.Client
	token   atomic.Pointer[oauth2.Token]
}

// New returns a client. It contacts nobody yet.
func New(account Account) *Client {
	account.Realm = cmp.Or(account.Realm, "master")
	account.ClientID = cmp.Or(account.ClientID, "admin-cli")
	return &Client{account: account, http: &http.Client{
		Timeout:       requestTimeout,
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}}
}

// Within returns a client for the same account, each of whose calls gives up after a timeout.
func (c *Client) Within(timeout time.Duration) *Client {
	twin := New(c.account)
	twin.http.Timeout = timeout
	return twin
}

// A Path is a place under /admin/realms.
type Path struct {
	escaped string
	query   url.Values
}

// At returns the path of some parts, the first of them a realm's name.
func At(parts ...string) Path { return Path{}.At(parts...) }

// At returns a path further down. Each part stays one segment, whatever it holds.
func (p Path) At(parts ...string) Path {
	below := Path{escaped: p.escaped}
	for _, part := range parts {
		below.escaped += "/" + url.PathEscape(part)
	}
	return below
}

// With returns the path with a query parameter set.
func (p Path) With(name, value string) Path {
	query := url.Values{}
	maps.Copy(query, p.query)
	query.Set(name, value)
	return Path{p.escaped, query}
}

// Do sends body, unless it is nil, as JSON, and decodes the reply into reply, unless that is nil.
func (c *Client) Do(ctx context.Context, method string, path Path, body, reply any) error {
	had := c.token.Load().Valid()
	err := c.do(ctx, method, path, body, reply)
	if had && errors.Is(err, errRefused) {
		// A token holds the roles of its moment, so it lacks those for a realm made since.
		c.token.Store(nil)
		err = c.do(ctx, method, path, body, reply)
	}
	if err != nil {
		return fmt.Errorf("keycloak at %s: %s /admin/realms%s: %w", c.account.URL, method, path.escaped, err)
	}
	return nil
}

func (c *Client) do(ctx context.Context, method string, path Path, body, reply any) error {
	// An empty id would turn a call about one thing into a call about all of them.
	// So would a dot or two, however they were encoded, on a server that tidies paths.
	if whole := path.escaped + "/"; strings.Contains(whole, "//") || strings.Contains(whole, "/./") || strings.Contains(whole, "/../") {
		return errors.New("a part of the path is empty, or only dots")
	}
	token, err := c.signIn(ctx)
	if err != nil {
		return err
	}
	var content []byte
	if body != nil {
		if content, err = json.Marshal(body); err != nil {
			return err
		}
	}
	request, err := http.NewRequestWithContext(ctx, method, c.account.URL+"/admin/realms"+path.escaped, bytes.NewReader(content))
	if err != nil {
		return err
	}
	request.URL.RawQuery = path.query.Encode()
	request.Header.Set("Content-Type", "application/json")
	token.SetAuthHeader(request)
	response, err := c.http.Do(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	return read(response, reply)
}

func (c *Client) signIn(ctx context.Context) (*oauth2.Token, error) {
	if token := c.token.Load(); token.Valid() {
		return token, nil
	}
	a := &c.account
	grant := clientcredentials.Config{
		ClientID: a.ClientID, ClientSecret: a.ClientSecret, AuthStyle: oauth2.AuthStyleInParams,
		TokenURL: a.URL + "/realms/" + url.PathEscape(a.Realm) + "/protocol/openid-connect/token",
	}
	if a.Username != "" {
		grant.EndpointParams = url.Values{"grant_type": {"password"}, "username": {a.Username}, "password": {a.Password}}
	}
	token, err := grant.Token(context.WithValue(ctx, oauth2.HTTPClient, c.http))
	if refused, ok := errors.AsType[*oauth2.RetrieveError](err); ok {
		// The library's own message quotes the reply, which could echo the secret.
		return nil, fmt.Errorf("sign in to realm %s: status %d; check admin in writ.yaml", a.Realm, refused.Response.StatusCode)
	} else if err != nil {
		return nil, fmt.Errorf("sign in to realm %s: %w", a.Realm, err)
	}
	c.token.Store(token)
	return token, nil
}

// Get reads one thing, or a list that Keycloak does not page.
func Get[T any](ctx context.Context, c *Client, path Path) (T, error) {
	var reply T
	err := c.Do(ctx, http.MethodGet, path, nil, &reply)
	return reply, err
}

// List reads every page of a list. Asked for no page, Keycloak silently gives only the first.
func List[T any](ctx context.Context, c *Client, path Path) ([]T, error) {
	var all []T
	for {
		page, err := Get[[]T](ctx, c, path.With("first", strconv.Itoa(len(all))).With("max", strconv.Itoa(pageSize)))
		if all = append(all, page...); err != nil || len(page) != pageSize {
			return all, err
		}
	}
}

// Realms returns the names of the enabled realms that the account can see.
func (c *Client) Realms(ctx context.Context) ([]string, error) {
	realms, err := Get[[]struct {
		Realm string
		// Enabled is absent for an account that may see only a realm's name.
		Enabled *bool
	}](ctx, c, At().With("briefRepresentation", "true"))
	var names []string
	for _, r := range realms {
		if r.Enabled == nil || *r.Enabled {
			names = append(names, r.Realm)
		}
	}
	return names, err
}
