// Package api is the adapter's view of one resource server, on top of
// internal/keycloak. It reads back what it writes, and deletes in a safe order.
//
// Every error wraps an adapters.Failure, and none holds a token or the secret.
package api

import (
	"crypto/tls"
	"crypto/x509"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/writ/writ/internal/keycloak"
)

const (
	readTimeout  = 15 * time.Second
	writeTimeout = 2 * time.Minute
	// signInTimeout is shorter, since a Keycloak that hangs holds up a hub's start for as long.
	signInTimeout = 10 * time.Second
	// minTokenAge keeps an account that lacks a role from signing in for each request.
	minTokenAge = 2 * time.Second
	maxConns    = 256
)

type (
	// Server is a resource server's settings.
	Server = keycloak.Settings
	// Policy is a policy or a permission.
	Policy = keycloak.Policy
	// Resource is a resource, as Keycloak holds it.
	Resource = keycloak.Resource
	// Scope is an authorization scope.
	Scope = keycloak.Scope
)

// Config names a confidential client that has authorization services.
type Config struct {
	URL, Realm, ClientID, Secret string
	// Roots is nil for the system's certificate authorities.
	Roots *x509.CertPool
}

// Client talks to one resource server. It is safe for concurrent use.
type Client struct {
	clientID string
	pool     *http.Transport
	keycloak *keycloak.Client
	realm    keycloak.Realm

	// uuid is the client's id in the admin API, once it is known.
	uuid atomic.Pointer[string]
	// useAdminAPI is set while the admin API serves in the Protection API's place.
	useAdminAPI atomic.Bool
}

// New returns a client. It makes no request.
func New(config Config) *Client {
	pool := &http.Transport{
		Proxy: http.ProxyFromEnvironment, TLSClientConfig: &tls.Config{RootCAs: config.Roots, MinVersion: tls.VersionTLS12},
		MaxConnsPerHost: maxConns, MaxIdleConnsPerHost: maxConns, IdleConnTimeout: time.Minute, TLSHandshakeTimeout: readTimeout,
	}
	client := keycloak.New(keycloak.Config{
		URL: config.URL, Realm: config.Realm, ClientID: config.ClientID, ClientSecret: config.Secret, BasicAuth: true,
		Transport: pool, SignInTimeout: signInTimeout, ReadTimeout: readTimeout, WriteTimeout: writeTimeout, MinTokenAge: minTokenAge,
	})
	return &Client{clientID: config.ClientID, pool: pool, keycloak: client, realm: client.Realm(config.Realm)}
}

// Close closes the pooled connections.
func (c *Client) Close() { c.pool.CloseIdleConnections() }
