package config

import (
	"cmp"
	"errors"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/writ/writ/core/internal/identity"
	"github.com/writ/writ/manifests/document"
)

const (
	defaultKeepSessions = 30 * 24 * time.Hour
	defaultStaleness    = 30 * time.Second
	minStaleness        = time.Second
)

func (c *Config) readState() (problems document.Problems) {
	n := c.Root.Get("state").Get("max_staleness")
	c.MaxStaleness = cmp.Or(c.Options.MaxStaleness, duration(n, defaultStaleness, &problems))
	if c.MaxStaleness < minStaleness && len(problems) == 0 {
		problems.Add(n, "raise it", "the longest staleness must be at least %s", minStaleness)
	}
	return problems
}

// ErrRedisURL stands in for the Redis library's own error, which may quote the password.
var ErrRedisURL = errors.New("the URL must be such as redis://:PASSWORD@HOST:6379/0, or start with rediss:// or unix://")

// Revocation is the revocation section of writ.yaml.
type Revocation struct {
	// RedisURL is "" unless a Redis is configured.
	RedisURL, RedisPrefix   string
	Entitlements            map[string][]string
	LogoutClients           []string
	ClockSkew, KeepSessions time.Duration
}

func (c *Config) readRevocation() (problems document.Problems) {
	n, s := c.Root.Get("revocation"), &c.Revocation
	*s = Revocation{
		Entitlements: map[string][]string{}, LogoutClients: n.Get("logout_clients").Strings(),
		ClockSkew: duration(n.Get("clock_skew"), 0, &problems), KeepSessions: duration(n.Get("keep_sessions"), defaultKeepSessions, &problems),
	}
	for name, roles := range n.Get("entitlements").Members() {
		s.Entitlements[name.Text()] = roles.Strings()
		if name.Text() == "" {
			problems.Add(name, "give it one", "the entitlement has no name")
		}
		for _, role := range roles.Items() {
			if strings.ContainsAny(role.Text(), "*,") {
				problems.Warn(role, "list each role by its name", "%.80q is taken as the name of one role, and not as a pattern or a list", role.Text())
			}
		}
	}
	if url := n.Get("redis").Get("url"); url != nil {
		s.RedisURL, s.RedisPrefix = url.Text(), cmp.Or(n.Get("redis").Get("prefix").Text(), "writ:")
		if _, err := redis.ParseURL(s.RedisURL); err != nil {
			problems.Add(url, "", "%v", ErrRedisURL)
		}
	}
	return problems
}

// Console is the console section of writ.yaml, less its secret. Its fields are those of core.ConsoleSettings.
type Console struct {
	Disabled                       bool
	URL, Conformance, Issuer, Role string
}

// readConsole must run before the manifests are read, since the conformance report may be in their folder.
func (c *Config) readConsole() (problems document.Problems) {
	n, s := c.Root.Get("console"), &c.Console
	s.Disabled = n.Get("enabled") != nil && !n.Get("enabled").Bool()
	if file := n.Get("conformance").Text(); file != "" {
		s.Conformance = c.Path(file)
		c.markNotManifests(&c.Options, file)
	}
	if given := n.Get("url"); given != nil {
		s.URL = strings.TrimSuffix(strings.TrimSuffix(given.Text(), "/"), "/console")
		if u, err := url.Parse(s.URL); err != nil || identity.CheckURL(s.URL, true) != nil || s.URL != u.Scheme+"://"+u.Host {
			problems.Add(given, "write one such as https://writ.example.org", "the console's URL must be an http or https origin, with no path")
		}
	}
	oidc := n.Get("oidc")
	if oidc.Get("issuer") == nil {
		return problems
	}
	s.Issuer, s.Role = identity.Canonical(oidc.Get("issuer").Text()), oidc.Get("role").Text()
	c.SignIn = identity.Client{
		Issuer: s.Issuer, ID: oidc.Get("client_id").Text(), Secret: oidc.Get("client_secret").Text(), Scopes: []string{"profile", "email"},
	}
	if scopes := oidc.Get("scopes"); scopes != nil {
		c.SignIn.Scopes = scopes.Strings()
	}
	if !slices.ContainsFunc(c.Issuers, func(i *identity.Issuer) bool { return i.URL == "" }) {
		verifier := identity.New(c.Issuers, time.Now, c.Options.Logger)
		defer verifier.Close()
		if verifier.Entry(s.Issuer) == nil {
			problems.Add(oidc.Get("issuer"), "add it to issuers", "the console's issuer is not listed")
		}
	}
	return problems
}
