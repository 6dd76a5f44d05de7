package config

import (
	"cmp"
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

func (d *Config) readState() (problems document.Problems) {
	n := d.Root.Get("state").Get("max_staleness")
	d.MaxStaleness = cmp.Or(d.Options.MaxStaleness, duration(n, defaultStaleness, &problems))
	if d.MaxStaleness < minStaleness && len(problems) == 0 {
		problems.Add(n, "raise it", "the longest staleness must be at least %s", minStaleness)
	}
	return problems
}

// Revocation is the revocation section of writ.yaml.
type Revocation struct {
	// RedisURL is "" unless a Redis is configured.
	RedisURL, RedisPrefix   string
	Entitlements            map[string][]string
	LogoutClients           []string
	ClockSkew, KeepSessions time.Duration
}

func (d *Config) readRevocation() (problems document.Problems) {
	n, s := d.Root.Get("revocation"), &d.Revocation
	*s = Revocation{
		Entitlements: map[string][]string{}, LogoutClients: n.Get("logout_clients").Strings(),
		ClockSkew: duration(n.Get("clock_skew"), 0, &problems), KeepSessions: duration(n.Get("keep_sessions"), defaultKeepSessions, &problems),
	}
	for name, roles := range n.Get("entitlements").Members() {
		if s.Entitlements[name.Text()] = roles.Strings(); name.Text() == "" {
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
		// The library's own message may quote the password.
		if _, err := redis.ParseURL(s.RedisURL); err != nil {
			problems.Add(url, "", "the URL must be such as redis://:PASSWORD@HOST:6379/0, or start with rediss:// or unix://")
		}
	}
	return problems
}

// Console is the console section of writ.yaml, less its secret. Its fields are those of core.ConsoleSettings.
type Console struct {
	Disabled                       bool
	URL, Conformance, Issuer, Role string
}

// readConsole comes before the manifests are read, since the report may lie among them.
func (d *Config) readConsole() (problems document.Problems) {
	n, s := d.Root.Get("console"), &d.Console
	s.Disabled = n.Get("enabled") != nil && !n.Get("enabled").Bool()
	if file := n.Get("conformance").Text(); file != "" {
		s.Conformance = d.Path(file)
		d.skip(&d.Options, file)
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
	d.SignIn = identity.Client{
		Issuer: s.Issuer, ID: oidc.Get("client_id").Text(), Secret: oidc.Get("client_secret").Text(), Scopes: []string{"profile", "email"},
	}
	if scopes := oidc.Get("scopes"); scopes != nil {
		d.SignIn.Scopes = scopes.Strings()
	}
	if !slices.ContainsFunc(d.Issuers, func(i *identity.Issuer) bool { return i.URL == "" }) {
		verifier := identity.New(d.Issuers, time.Now, d.Options.Logger)
		defer verifier.Close()
		if verifier.Entry(s.Issuer) == nil {
			problems.Add(oidc.Get("issuer"), "add it to issuers", "the console's issuer is not listed")
		}
	}
	return problems
}
