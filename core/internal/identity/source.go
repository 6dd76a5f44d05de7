package identity

import (
	"context"
	"crypto/rsa"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/coreos/go-oidc/v3/oidc"
	"github.com/go-jose/go-jose/v4"
	"golang.org/x/oauth2"
)

const (
	minRSABits = 2048
	maxKeys    = 100
)

// A source is one issuer with its keys: an entry of issuers, or a discovered realm.
type source struct {
	verifier *Verifier
	entry    *Issuer
	url      string
	// tenant is "" when tokens name their own.
	tenant, namespace string

	fetcher fetcher
	// keys is nil before the first fetch, and after the issuer has answered 404.
	keys atomic.Pointer[keySet]
	// retired is set for good when the realm is no longer an issuer.
	retired atomic.Bool
}

// A keySet is what one fetch found. It is immutable.
type keySet struct {
	// issuer is as the issuer spells it, and as its tokens must.
	issuer   string
	endpoint oauth2.Endpoint
	keys     []jose.JSONWebKey
	fetched  time.Time
}

func (v *Verifier) newSource(entry *Issuer, url, realm, tenant string) *source {
	s := &source{verifier: v, entry: entry, url: url, tenant: tenant, namespace: entry.Namespace(realm)}
	s.fetcher = fetcher{load: s.load, life: v.life, timeout: entry.Timeout, limit: keysFetchTime}
	return s
}

func (s *source) load(ctx context.Context) error {
	set, err := s.download(ctx)
	if err == nil || errors.Is(err, errGone) {
		s.keys.Store(set)
	}
	if err != nil && s.verifier.life.Err() == nil && (s.entry.Realms == nil || !errors.Is(err, errGone)) {
		s.verifier.logger.Warn("cannot fetch an issuer's keys", "issuer", s.url, "error", err)
	}
	return err
}

func (s *source) download(ctx context.Context) (*keySet, error) {
	set, client := &keySet{fetched: s.verifier.clock()}, s.verifier.client
	// The issuer's own spelling is compared below, where a final slash may differ.
	provider, err := oidc.NewProvider(oidc.InsecureIssuerURLContext(oidc.ClientContext(ctx, client), s.url), s.url)
	var found struct {
		Issuer string `json:"issuer"`
		Keys   string `json:"jwks_uri"`
	}
	if err == nil {
		err = provider.Claims(&found)
	}
	if err != nil {
		return nil, fmt.Errorf("discovery: %w", err)
	}
	if Canonical(found.Issuer) != s.url {
		return nil, fmt.Errorf("it calls itself %.200q: list it by that URL", found.Issuer)
	}
	if err := CheckURL(found.Keys, s.entry.AllowHTTP); err != nil {
		return nil, fmt.Errorf("its jwks_uri %w", err)
	}
	if strings.HasPrefix(s.url, "https:") && !strings.HasPrefix(found.Keys, "https:") && !s.entry.AllowHTTP {
		return nil, errors.New("its jwks_uri is not https")
	}
	set.issuer, set.endpoint = found.Issuer, provider.Endpoint()
	if set.keys, err = downloadKeys(ctx, client, found.Keys); err != nil {
		return nil, fmt.Errorf("key set: %w", err)
	}
	return set, nil
}

// downloadKeys returns the keys that can verify a signature, and skips the rest.
func downloadKeys(ctx context.Context, client *http.Client, url string) ([]jose.JSONWebKey, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err != nil {
		return nil, err
	}
	response, err := client.Do(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	var published struct{ Keys []json.RawMessage }
	if err := json.NewDecoder(response.Body).Decode(&published); err != nil {
		return nil, err
	}
	if published.Keys == nil || len(published.Keys) > maxKeys {
		return nil, fmt.Errorf("it is not a list of up to %d keys", maxKeys)
	}
	var keys []jose.JSONWebKey
	for _, text := range published.Keys {
		var key jose.JSONWebKey
		if key.UnmarshalJSON(text) != nil || !key.IsPublic() || key.Use != "" && key.Use != "sig" {
			continue
		}
		if public, isRSA := key.Key.(*rsa.PublicKey); !isRSA || public.N.BitLen() >= minRSABits {
			keys = append(keys, key)
		}
	}
	return keys, nil
}

// fresh returns the keys if they can still be trusted. After half of their TTL it renews
// them in the background, so that an issuer in use makes nobody wait.
func (s *source) fresh(now time.Time) *keySet {
	set := s.keys.Load()
	if set == nil || s.retired.Load() {
		return nil
	}
	// A clock that was set back must not lengthen the keys' life.
	age := now.Sub(set.fetched).Abs()
	if age >= s.entry.KeyTTL {
		return nil
	}
	if age >= s.entry.KeyTTL/2 {
		_, _ = s.fetcher.start(s.replace(set, false))
	}
	return set
}

func (s *source) replace(set *keySet, miss bool) need {
	return need{miss: miss, still: func() bool { return s.keys.Load() == set }}
}

// renew waits for newer keys than old. It may return old when it is too soon to ask.
func (s *source) renew(ctx context.Context, old *keySet, miss bool) (*keySet, error) {
	err := s.fetcher.fetch(ctx, s.replace(old, miss))
	set := s.keys.Load()
	if err == nil && set == nil {
		err = errGone
	}
	switch {
	case s.retired.Load(), s.entry.Realms != nil && errors.Is(err, errGone):
		return nil, errNoRealm
	case err != nil:
		return nil, fmt.Errorf("%w: the keys of %s cannot be fetched: %w", ErrUnavailable, s.url, err)
	}
	return set, nil
}

// current returns keys that can be trusted, and whether it had to fetch them.
func (s *source) current(ctx context.Context) (set *keySet, fetched bool, err error) {
	old := s.keys.Load()
	set = s.fresh(s.verifier.clock())
	if set != nil {
		return set, false, nil
	}
	set, err = s.renew(ctx, old, false)
	return set, true, err
}

// verify checks the signature, and returns the key set that verified it.
func (s *source) verify(ctx context.Context, jws *jose.JSONWebSignature) (*keySet, error) {
	header := &jws.Signatures[0].Header
	allowed := s.entry.Algorithms
	if len(allowed) == 0 {
		allowed = asymmetric
	}
	if !slices.Contains(allowed, jose.SignatureAlgorithm(header.Algorithm)) {
		return nil, errAlgorithm
	}
	set, fetched, err := s.current(ctx)
	if err != nil {
		return nil, err
	}
	if err = set.verify(jws); errors.Is(err, errUnknownKey) && !fetched {
		if set, err = s.renew(ctx, set, true); err == nil {
			err = set.verify(jws)
		}
	}
	return set, err
}

// verify uses the set's keys alone. A key or a URL in the token's header means nothing.
func (set *keySet) verify(jws *jose.JSONWebSignature) error {
	header, err := &jws.Signatures[0].Header, errUnknownKey
	for _, key := range set.keys {
		if header.KeyID != "" && key.KeyID != header.KeyID {
			continue
		}
		if key.Algorithm == "" || key.Algorithm == header.Algorithm {
			if _, wrong := jws.Verify(key.Key); wrong == nil {
				return nil
			}
		}
		if header.KeyID != "" {
			err = errSignature
		}
	}
	return err
}
