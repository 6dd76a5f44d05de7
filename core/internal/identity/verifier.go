// Package identity verifies tokens against the issuers that writ.yaml lists, and
// turns their claims into a Principal. It knows nothing of checks.
//
// No error holds any part of a token. One that wraps ErrUnavailable means that the
// token could not be verified; any other means that it is invalid.
package identity

import (
	"cmp"
	"context"
	"errors"
	"hash/maphash"
	"log/slog"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/go-jose/go-jose/v4"
	josejson "github.com/go-jose/go-jose/v4/json"
	"github.com/go-jose/go-jose/v4/jwt"

	"github.com/writ/writ/internal/keycloak"
)

const (
	maxTokenBytes = 64 << 10
	// skew is how far an issuer's clock may be ahead of the hub's. Expiry gets no such grace.
	skew = 15 * time.Second
)

// The errors that callers tell apart.
var (
	ErrUnavailable = errors.New("the token cannot be verified now")
	ErrUnlisted    = errors.New("the token's issuer is not listed in writ.yaml")
)

var (
	errTooLong    = errors.New("the token is longer than 64 KiB")
	errMalformed  = errors.New("the token is not a signed JWT")
	errAlgorithm  = errors.New("the token is signed with an algorithm that is not allowed")
	errUnknownKey = errors.New("the token is not signed by a key that its issuer publishes")
	errSignature  = errors.New("the token's signature is wrong")
	errNoRealm    = errors.New("the token's realm does not exist, or is disabled")
	errAudience   = errors.New("the token is for another audience")
	errNoExpiry   = errors.New("the token has no expiry")
	errExpired    = errors.New("the token has expired")
	errEarly      = errors.New("the token is not valid yet")
	errSpelling   = errors.New("the token does not spell its issuer as the issuer does")
)

var (
	asymmetric = []jose.SignatureAlgorithm{
		jose.RS256, jose.RS384, jose.RS512, jose.PS256, jose.PS384, jose.PS512, jose.ES256, jose.ES384, jose.ES512, jose.EdDSA,
	}
	// readable lists the algorithms with which a token is parsed, so that its issuer can be read.
	readable = slices.Concat(asymmetric, []jose.SignatureAlgorithm{jose.HS256, jose.HS384, jose.HS512})
)

// Verifier verifies tokens. It is safe for concurrent use.
type Verifier struct {
	entries []*Issuer
	// home is the source whose subjects' ids have no namespace, or nil.
	home        *source
	sources     map[string]*source
	directories []*directory
	cache       cache

	clock  func() time.Time
	logger *slog.Logger
	client *http.Client
	life   context.Context
	// Close ends all fetches.
	Close func()
}

// New returns a verifier. It contacts an issuer only once a token names it.
func New(entries []*Issuer, clock func() time.Time, logger *slog.Logger) *Verifier {
	transport := &http.Transport{Proxy: http.ProxyFromEnvironment, ForceAttemptHTTP2: true, IdleConnTimeout: time.Minute}
	life, end := context.WithCancel(context.Background())
	v := &Verifier{
		entries: entries, sources: map[string]*source{}, cache: cache{seed: maphash.MakeSeed()},
		clock: clock, logger: logger, client: &http.Client{Transport: strictTransport{transport}}, life: life,
		Close: func() { end(); transport.CloseIdleConnections() },
	}
	for _, entry := range entries {
		if entry.Realms != nil {
			v.directories = append(v.directories, v.newDirectory(entry))
			continue
		}
		v.sources[entry.URL] = v.newSource(entry, entry.URL, "", entry.Tenant)
		if v.home == nil && entry.Name == "" {
			v.home = v.sources[entry.URL]
		}
	}
	return v
}

// Cached returns the principal of a token that was verified before and still holds, or nil. It never waits.
func (v *Verifier) Cached(token string) *Principal {
	p := v.cache.get(token)
	if p == nil {
		return nil
	}
	if now := v.clock(); p.checkTimes(now) != nil || p.source.fresh(now) != p.keys {
		return nil
	}
	return p
}

// Verify returns the principal of an access token. It waits for keys no longer than the
// issuer's timeout. Where issuers are listed, a token that cannot be read is not treated
// as unlisted: an engine might read it as a listed issuer's.
func (v *Verifier) Verify(ctx context.Context, token string) (*Principal, error) {
	if !v.HasIssuers() {
		return nil, ErrUnlisted
	}
	if p := v.Cached(token); p != nil {
		return p, nil
	}
	t, err := v.open(ctx, token, nil)
	if err != nil {
		return nil, err
	}
	if err := cmp.Or(t.isAccessToken(), t.hasRequiredClaims()); err != nil {
		return nil, err
	}
	p, err := t.principal()
	if err != nil {
		return nil, err
	}
	v.cache.put(token, p, v.clock())
	return p, nil
}

// A verifiedToken has a valid signature, issuer, audience and times. Its kind is not yet known.
type verifiedToken struct {
	validity
	header     jose.Header
	registered jwt.Claims
	payload    []byte
	claims     claims
}

// validity is what must be checked again at each use of a verified token.
type validity struct {
	// IssuedAt is zero when the token does not say.
	IssuedAt, Expiry time.Time
	notBefore        time.Time
	source           *source
	keys             *keySet
}

func (v *validity) checkTimes(now time.Time) error {
	switch {
	case !now.Before(v.Expiry):
		return errExpired
	case now.Before(v.notBefore):
		return errEarly
	}
	return nil
}

// open verifies what all kinds of token share. With no audiences, those of the issuer's entry apply.
func (v *Verifier) open(ctx context.Context, token string, audiences []string) (*verifiedToken, error) {
	if len(token) > maxTokenBytes {
		return nil, errTooLong
	}
	jws, err := jose.ParseSignedCompact(token, readable)
	if _, other := errors.AsType[*jose.ErrUnexpectedSignatureAlgorithm](err); other {
		return nil, errAlgorithm
	} else if err != nil {
		return nil, errMalformed
	}
	// Until the signature is verified, the claims serve only to find a listed issuer and to refuse.
	t := &verifiedToken{header: jws.Signatures[0].Header, payload: jws.UnsafePayloadWithoutVerification()}
	if josejson.Unmarshal(t.payload, &t.registered) != nil {
		return nil, errMalformed
	}
	entry, find := v.locate(t.registered.Issuer)
	if entry == nil {
		return nil, ErrUnlisted
	}
	if len(audiences) == 0 {
		audiences = entry.Audiences
	}
	if err := t.checkAudienceAndTimes(audiences, v.clock()); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, entry.Timeout)
	defer cancel()
	if t.source, err = find(ctx); err != nil {
		return nil, err
	}
	if t.keys, err = t.source.verify(ctx, jws); err != nil {
		return nil, err
	}
	if t.registered.Issuer != t.keys.issuer {
		return nil, errSpelling
	}
	if t.claims, err = decodeClaims(t.payload); err != nil {
		return nil, errMalformed
	}
	// The token may have expired while its keys were fetched.
	return t, t.checkTimes(v.clock())
}

func (t *verifiedToken) checkAudienceAndTimes(audiences []string, now time.Time) error {
	r := &t.registered
	if !slices.ContainsFunc(audiences, r.Audience.Contains) {
		return errAudience
	}
	if r.Expiry == nil {
		return errNoExpiry
	}
	t.IssuedAt, t.Expiry = r.IssuedAt.Time().UTC(), r.Expiry.Time().UTC()
	t.notBefore = slices.MaxFunc([]time.Time{t.IssuedAt, r.NotBefore.Time()}, time.Time.Compare).Add(-skew)
	return t.checkTimes(now)
}

// locate returns the entry that covers an issuer, or nil, and a function that finds its source.
func (v *Verifier) locate(issuerURL string) (*Issuer, func(context.Context) (*source, error)) {
	issuerURL = Canonical(issuerURL)
	if s := v.sources[issuerURL]; s != nil {
		return s.entry, func(context.Context) (*source, error) { return s, nil }
	}
	for _, d := range v.directories {
		realm, within := strings.CutPrefix(issuerURL, d.entry.URL+"/realms/")
		// A realm that took the name of a listed issuer would share its subjects.
		taken := func(e *Issuer) bool { return e.Realms == nil && e.Owns(d.entry.Namespace(realm)) }
		if tenant, covered := d.entry.Realms.Tenant(realm); within && covered {
			return d.entry, func(ctx context.Context) (*source, error) {
				if slices.ContainsFunc(v.entries, taken) {
					return nil, errors.New("the token's realm has the name of another issuer in writ.yaml: rename that one")
				}
				return d.source(ctx, realm, tenant)
			}
		}
	}
	return nil, nil
}

// Entry returns the entry of writ.yaml that covers an issuer, or nil. It contacts nobody.
func (v *Verifier) Entry(issuerURL string) *Issuer {
	entry, _ := v.locate(issuerURL)
	return entry
}

// Admin returns the client that administers an issuer, and the issuer's realm.
// The client is nil when the issuer is not listed, or has no admin account.
func (v *Verifier) Admin(issuerURL string) (client *keycloak.Client, realm string) {
	if entry := v.Entry(issuerURL); entry != nil {
		_, realm, _ = SplitRealm(Canonical(issuerURL))
		return entry.Admin, realm
	}
	return nil, ""
}

// Tenant returns the tenant of all of an issuer's subjects, or "" if their tokens say.
func (v *Verifier) Tenant(issuerURL string) string {
	entry := v.Entry(issuerURL)
	switch {
	case entry == nil:
		return ""
	case entry.Realms == nil:
		return entry.Tenant
	}
	_, realm, _ := SplitRealm(Canonical(issuerURL))
	tenant, _ := entry.Realms.Tenant(realm)
	return tenant
}

// SubjectID returns the Principal.ID that goes with an issuer's LocalID. With no
// issuer listed that is the same, and otherwise "" for one that is not listed.
func (v *Verifier) SubjectID(issuerURL, localID string) string {
	if s := v.sources[Canonical(issuerURL)]; s != nil {
		return v.subjectID(s, localID)
	}
	if entry := v.Entry(issuerURL); entry != nil {
		_, realm, _ := SplitRealm(Canonical(issuerURL))
		return entry.Namespace(realm) + separator + localID
	}
	if len(v.entries) == 0 {
		return localID
	}
	return ""
}

// subjectID gives no two people the same id. A subject of the home issuer keeps
// its own, unless that could be read as another issuer's.
func (v *Verifier) subjectID(s *source, subject string) string {
	if s == v.home {
		namespace, _, has := strings.Cut(subject, separator)
		if !has || !slices.ContainsFunc(v.entries, func(e *Issuer) bool { return e.Owns(namespace) }) {
			return subject
		}
	}
	return s.namespace + separator + subject
}
