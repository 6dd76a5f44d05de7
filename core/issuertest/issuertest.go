// Package issuertest runs an OpenID Connect issuer on loopback, for tests. A hub
// trusts it as it does any other, by an entry in writ.yaml, so a test takes the
// same path as production and nothing has to be switched off.
package issuertest

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"time"

	"github.com/go-jose/go-jose/v4"
)

// Issuer publishes keys, and signs tokens in Keycloak's layout. It is safe for
// concurrent use. Like httptest, it panics when it cannot do as it is asked.
type Issuer struct {
	// URL and Audience are what writ.yaml lists.
	URL, Audience string

	server *httptest.Server

	mu sync.Mutex
	// keys are all published, and the last signs.
	keys      []jose.JSONWebKey
	requests  int
	intercept http.Handler
}

// New starts an issuer whose tokens are for an audience. Close stops it.
func New(audience string) *Issuer {
	i := &Issuer{Audience: audience}
	i.Rotate()
	i.server = httptest.NewUnstartedServer(http.HandlerFunc(i.serve))
	i.URL = "http://" + i.server.Listener.Addr().String()
	i.server.Start()
	return i
}

// Close stops the issuer.
func (i *Issuer) Close() {
	i.server.CloseClientConnections()
	i.server.Close()
}

// Config returns a writ.yaml that lists the issuer, and nothing else.
func (i *Issuer) Config() []byte {
	return fmt.Appendf(nil, "version: 1\nissuers:\n  - {url: %q, audience: %q}\n", i.URL, i.Audience)
}

// Claims are added to a token, over its usual ones. A nil value removes a claim.
type Claims map[string]any

// Roles are realm roles.
func Roles(names ...string) Claims { return Claims{"realm_access": Claims{"roles": names}} }

// Groups are the subject's groups.
func Groups(names ...string) Claims { return Claims{"groups": names} }

// Scopes are the token's scopes.
func Scopes(names ...string) Claims { return Claims{"scope": strings.Join(names, " ")} }

// Organizations are the organizations that the subject belongs to.
func Organizations(names ...string) Claims { return Claims{"organization": names} }

// Lifetime dates a token, for a hub whose clock is not the real one.
func Lifetime(from time.Time, length time.Duration) Claims {
	return Claims{"iat": from.Unix(), "exp": from.Add(length).Unix()}
}

// Token returns an access token for a subject, good for an hour, in a session of its own.
func (i *Issuer) Token(subject string, claims ...Claims) string {
	return i.Sign(nil, append([]Claims{{"sub": subject, "typ": "Bearer", "sid": rand.Text()}}, claims...)...)
}

// LogoutToken returns the back-channel logout token that ends a session.
func (i *Issuer) LogoutToken(subject, session string, claims ...Claims) string {
	return i.Sign(Claims{"typ": "logout+jwt"}, append([]Claims{{
		"sub": subject, "sid": session, "events": Claims{"http://schemas.openid.net/event/backchannel-logout": Claims{}},
	}}, claims...)...)
}

// Sign returns a token of any kind. It has iss, aud, iat, exp and jti, and the
// headers typ and kid, unless they are removed.
func (i *Issuer) Sign(header Claims, claims ...Claims) string {
	i.mu.Lock()
	key := i.keys[len(i.keys)-1]
	i.mu.Unlock()

	options := &jose.SignerOptions{}
	for name, value := range merge(Claims{"typ": "JWT", "kid": key.KeyID}, header) {
		options.WithHeader(jose.HeaderKey(name), value)
	}
	usual := []Claims{{"iss": i.URL, "aud": i.Audience, "jti": rand.Text()}, Lifetime(time.Now(), time.Hour)}
	payload := must(json.Marshal(merge(append(usual, claims...)...)))
	signer := must(jose.NewSigner(jose.SigningKey{Algorithm: jose.ES256, Key: key.Key}, options))
	return must(must(signer.Sign(payload)).CompactSerialize())
}

func merge(layers ...Claims) Claims {
	all := Claims{}
	for _, layer := range layers {
		maps.Copy(all, layer)
	}
	maps.DeleteFunc(all, func(_ string, value any) bool { return value == nil })
	return all
}

func must[T any](value T, err error) T {
	if err != nil {
		panic("issuertest: " + err.Error())
	}
	return value
}

// Rotate signs with a new key from now on. The older ones stay published.
func (i *Issuer) Rotate() {
	key := must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	i.mu.Lock()
	defer i.mu.Unlock()
	i.keys = append(i.keys, jose.JSONWebKey{Key: key, KeyID: rand.Text(), Algorithm: string(jose.ES256), Use: "sig"})
}

// RemoveOldKeys stops publishing every key but the one that signs.
func (i *Issuer) RemoveOldKeys() {
	i.mu.Lock()
	defer i.mu.Unlock()
	i.keys = i.keys[len(i.keys)-1:]
}

// Intercept has a handler answer in the issuer's place, to inject a fault. Nil ends that.
func (i *Issuer) Intercept(handler http.Handler) {
	i.mu.Lock()
	defer i.mu.Unlock()
	i.intercept = handler
}

// Requests returns how many requests the issuer has had.
func (i *Issuer) Requests() int {
	i.mu.Lock()
	defer i.mu.Unlock()
	return i.requests
}

func (i *Issuer) serve(w http.ResponseWriter, r *http.Request) {
	var published jose.JSONWebKeySet
	i.mu.Lock()
	i.requests++
	intercept := i.intercept
	for _, key := range i.keys {
		published.Keys = append(published.Keys, key.Public())
	}
	i.mu.Unlock()

	w.Header().Set("Content-Type", "application/json")
	switch {
	case intercept != nil:
		intercept.ServeHTTP(w, r)
	case r.URL.Path == "/.well-known/openid-configuration":
		_ = json.NewEncoder(w).Encode(map[string]string{"issuer": i.URL, "jwks_uri": i.URL + "/keys"})
	case r.URL.Path == "/keys":
		_ = json.NewEncoder(w).Encode(published)
	default:
		http.NotFound(w, r)
	}
}
