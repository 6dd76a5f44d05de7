package identity

import (
	"cmp"
	"errors"
	"net/netip"
	"net/url"
	"regexp"
	"strings"
	"time"

	"github.com/go-jose/go-jose/v4"

	"github.com/writ/writ/internal/keycloak"
)

// Issuer is one entry of issuers in writ.yaml: an issuer, or the realms of a Keycloak.
type Issuer struct {
	// URL is canonical. It is the server's when Realms is set.
	URL string
	// Realms is nil for a single issuer.
	Realms *RealmPattern
	// Name sets the issuer's subjects apart from those of the others.
	Name      string
	Audiences []string
	// Algorithms is empty when every asymmetric one is allowed.
	Algorithms []jose.SignatureAlgorithm
	// Tenant, when set, is that of every subject, whatever a token says.
	Tenant    string
	Claims    ClaimNames
	AllowHTTP bool
	// RequiredClaims are those that every access token must have.
	RequiredClaims []string
	// LightweightClaims are mapped into lightweight tokens, so one that lacks such a claim has none.
	LightweightClaims []string
	// ProxyChecksProof says that the proof of a bound token is checked before the hub is asked.
	ProxyChecksProof bool
	// KeyTTL is how long keys are trusted, Timeout how long a check waits for
	// them, and Refresh how often realms are listed.
	KeyTTL, Timeout, Refresh time.Duration
	// Admin is nil when writ.yaml gives no account.
	Admin *keycloak.Client
	// Shared is what every realm is provisioned with.
	Shared RealmTemplate
}

// RealmTemplate is what an entry gives each of its realms.
type RealmTemplate struct {
	Roles, Groups []string
	Attributes    map[string]string
}

// ClaimNames says where an issuer puts facts. Each may be empty.
type ClaimNames struct{ Subject, Roles, Groups, Organization string }

// Canonical returns the form in which issuers' URLs are compared and stored.
func Canonical(issuerURL string) string { return strings.TrimSuffix(issuerURL, "/") }

// CheckURL says why keys or secrets cannot be exchanged with a URL. The error's text is meant to follow the URL's name.
func CheckURL(text string, allowHTTP bool) error {
	u, err := url.Parse(text)
	if err != nil || u.Hostname() == "" || u.User != nil || u.Scheme != "https" && u.Scheme != "http" {
		return errors.New("must be an http or https URL, without a user name")
	}
	address, _ := netip.ParseAddr(u.Hostname())
	if u.Scheme == "http" && !allowHTTP && !address.IsLoopback() && u.Hostname() != "localhost" {
		return errors.New("is plain http to another machine: use https, or set allow_http on a network that you trust")
	}
	return nil
}

// SplitRealm takes the URL of a Keycloak realm apart.
func SplitRealm(issuerURL string) (server, realm string, ok bool) {
	i := strings.LastIndexByte(issuerURL, '/')
	server, ok = strings.CutSuffix(issuerURL[:max(i, 0)], "/realms")
	realm, err := url.PathUnescape(issuerURL[i+1:])
	return server, realm, ok && err == nil && realm != ""
}

// RealmPattern says which realms are issuers. The text between Prefix and Suffix is the tenant.
type RealmPattern struct{ Prefix, Suffix string }

// realmName restricts a discovered realm's name, which comes from a token that nobody has verified, and goes into a URL.
var realmName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9_.-]{0,127}$`)

// Tenant returns the tenant of a realm, if the pattern covers it. None covers the master realm.
func (p *RealmPattern) Tenant(realm string) (string, bool) {
	rest, starts := strings.CutPrefix(realm, p.Prefix)
	tenant, ends := strings.CutSuffix(rest, p.Suffix)
	return tenant, starts && ends && tenant != "" && realmName.MatchString(realm) && !strings.EqualFold(realm, "master")
}

// separator ends the namespace in a subject's id. No namespace holds it.
const separator = "|"

// Namespace is what the ids of an issuer's subjects start with, unless it is the home issuer.
func (i *Issuer) Namespace(realm string) string {
	switch {
	case i.Realms == nil:
		return cmp.Or(i.Name, i.URL)
	case i.Name != "":
		return i.Name + ":" + realm
	}
	return realm
}

// Owns reports whether a namespace is, or could one day be, that of the entry.
func (i *Issuer) Owns(namespace string) bool {
	if i.Realms == nil {
		return namespace == i.Namespace("")
	}
	realm, named := strings.CutPrefix(namespace, i.Namespace(""))
	_, covered := i.Realms.Tenant(realm)
	return named && covered
}
