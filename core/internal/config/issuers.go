package config

import (
	"cmp"
	"reflect"
	"slices"
	"strings"
	"time"

	"github.com/go-jose/go-jose/v4"

	"github.com/writ/writ/core/internal/identity"
	"github.com/writ/writ/core/internal/strlist"
	"github.com/writ/writ/internal/keycloak"
	"github.com/writ/writ/manifests/document"
)

const (
	defaultKeyTTL       = 5 * time.Minute
	defaultRealmRefresh = 30 * time.Second
)

// readIssuers reads the issuers section of writ.yaml.
func (c *Config) readIssuers() (problems document.Problems) {
	var issuers []*identity.Issuer
	var nodes []*document.Node
	for _, n := range c.Root.Get("issuers").Items() {
		issuer := readIssuer(n, &problems)
		// An issuer may be listed once for each of its audiences.
		if i := slices.IndexFunc(nodes, func(other *document.Node) bool { return sameButAudience(n, other) }); i >= 0 {
			issuers[i].Audiences = append(issuers[i].Audiences, issuer.Audiences...)
			continue
		}
		for i, other := range issuers {
			switch single := issuer.Realms == nil; {
			case single != (other.Realms == nil):
			case single && issuer.URL == other.URL:
				problems.Add(n, "keep one, with a list as its audience", "this issuer is also listed at %s", nodes[i].Position())
			case issuer.Name == other.Name && (issuer.Name != "" || !single):
				problems.Add(n, "give it a name of its own", "this entry's subjects could not be told from those of the one at %s", nodes[i].Position())
			case issuer.Name == other.Name && !slices.ContainsFunc(issuers[:i], func(e *identity.Issuer) bool { return e.Realms == nil && e.Name == "" }):
				problems.Warn(n, "give it a name, so that the order of the list does not matter",
					"the ids of this issuer's subjects are %s|SUB, since plain ids belong to the issuer at %s", issuer.URL, nodes[i].Position())
			}
		}
		issuers, nodes = append(issuers, issuer), append(nodes, n)
	}
	c.Issuers = issuers
	return problems
}

func sameButAudience(a, b *document.Node) bool {
	first, _ := a.JSON().(map[string]any)
	second, _ := b.JSON().(map[string]any)
	delete(first, "audience")
	delete(second, "audience")
	return reflect.DeepEqual(first, second)
}

func readIssuer(n *document.Node, problems *document.Problems) *identity.Issuer {
	claims, shared := n.Get("claims"), n.Get("shared")
	issuer := &identity.Issuer{
		Name: n.Get("name").Text(), Audiences: strlist.Or(n.Get("audience").Strings(), []string{n.Get("audience").Text()}),
		Tenant: n.Get("tenant").Text(), AllowHTTP: n.Get("allow_http").Bool(),
		RequiredClaims: n.Get("require_claims").Strings(), LightweightClaims: n.Get("lightweight_claims").Strings(),
		ProxyChecksProof: n.Get("proof_checked_by_proxy").Bool(),
		KeyTTL:           duration(n.Get("key_ttl"), defaultKeyTTL, problems),
		Timeout:          duration(n.Get("timeout"), defaultTimeout, problems),
		Refresh:          duration(n.Get("refresh"), defaultRealmRefresh, problems),
		Claims: identity.ClaimNames{
			Subject: claims.Get("subject").Text(), Roles: claims.Get("roles").Text(),
			Groups: claims.Get("groups").Text(), Organization: claims.Get("organization").Text(),
		},
		Shared: identity.RealmTemplate{Roles: shared.Get("roles").Strings(), Groups: shared.Get("groups").Strings(), Attributes: map[string]string{}},
	}
	for _, name := range claims.Members() {
		if text := name.Text(); strings.HasPrefix(text, "$") || strings.HasPrefix(text, "/") || strings.ContainsAny(text, "*[{, ") {
			problems.Warn(name, "write its name, or a path of names with dots", "%.80q is taken as the name of one claim, which tokens are unlikely to have", text)
		}
	}
	for name, value := range shared.Get("attributes").Members() {
		issuer.Shared.Attributes[name.Text()] = value.Text()
	}
	for _, name := range n.Get("algorithms").Strings() {
		issuer.Algorithms = append(issuer.Algorithms, jose.SignatureAlgorithm(name))
	}
	if issuer.KeyTTL > 0 && issuer.KeyTTL < time.Second {
		problems.Add(n.Get("key_ttl"), "write 1s or more", "key_ttl is so short that every check would fetch keys")
	}

	single, server := n.Get("url"), n.Get("keycloak")
	if (single == nil) == (server == nil) {
		problems.Add(n, "give it one of the two", "an issuer needs url or keycloak")
		return issuer
	}
	issuer.URL = readURL(cmp.Or(single, server), issuer.AllowHTTP, problems)
	misplaced := []string{"realms", "refresh"}
	if server != nil {
		prefix, suffix, _ := strings.Cut(n.Get("realms").Text(), "{tenant}")
		issuer.Realms, misplaced = &identity.RealmPattern{Prefix: prefix, Suffix: suffix}, []string{"tenant"}
		if _, _, isRealm := identity.SplitRealm(issuer.URL); isRealm {
			problems.Add(server, "write url for one realm, or leave out /realms/NAME", "keycloak names a realm, and not a server")
		}
	}
	for _, key := range misplaced {
		if n.Get(key) != nil {
			problems.Add(n.Get(key), "remove it", "%s does not go with %s", key, map[bool]string{true: "url", false: "keycloak"}[server == nil])
		}
	}
	if admin := n.Get("admin"); admin != nil {
		issuer.Admin = readAdmin(admin, issuer, problems)
	}
	return issuer
}

func readURL(n *document.Node, allowHTTP bool, problems *document.Problems) string {
	if err := identity.CheckURL(n.Text(), allowHTTP); err != nil {
		problems.Add(n, "", "the URL %v", err)
	} else if strings.ContainsAny(n.Text(), "?#|*{") || strings.Contains(n.Text(), "/.well-known/") {
		problems.Add(n, "write it as the iss claim of its tokens does; for many realms, use keycloak", "the URL is not that of one issuer or server")
	}
	return identity.Canonical(n.Text())
}

func readAdmin(n *document.Node, issuer *identity.Issuer, problems *document.Problems) *keycloak.Client {
	account := keycloak.Config{
		URL: issuer.URL, Realm: n.Get("realm").Text(), ClientID: n.Get("client_id").Text(), ClientSecret: n.Get("client_secret").Text(),
		Username: n.Get("username").Text(), Password: n.Get("password").Text(),
	}
	if issuer.Realms == nil {
		var isRealm bool
		account.URL, _, isRealm = identity.SplitRealm(issuer.URL)
		if !isRealm {
			problems.Add(n, "remove it", "admin is for Keycloak, and the issuer's URL does not end in /realms/NAME")
		}
	}
	if url := n.Get("url"); url != nil {
		account.URL = readURL(url, issuer.AllowHTTP, problems)
	}
	if (account.Username == "") != (account.Password == "") || account.Username == "" && (account.ClientID == "" || account.ClientSecret == "") {
		problems.Add(n, "give client_id and client_secret, or username and password", "the admin account is incomplete")
	}
	return keycloak.New(account)
}
