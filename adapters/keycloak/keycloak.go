// Package keycloak is the adapter for Keycloak's Authorization Services. A backend
// is one confidential client, which is the resource server and the audience.
//
// With source: backend, the realm's own policies judge the user whose token comes
// with the request, and the manifest's resources are mirrored for them to name.
// With source: manifest, the manifest is compiled to regex and aggregate policies,
// which judge facts that are pushed as claims.
package keycloak

import (
	"cmp"
	"context"
	"crypto/x509"
	_ "embed" // for the settings' schema
	"encoding/json"
	"errors"
	"fmt"
	"net/url"
	"path/filepath"
	"strings"
	"time"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/keycloak/internal/api"
	"github.com/writ/writ/manifests/document"
)

//go:embed settings.json
var settingsSchema string

// Engine returns the adapter, for a hub to offer.
func Engine() adapters.Engine {
	return adapters.Engine{Name: "keycloak", Evaluator: "keycloak-authz", VerifiesTokens: true, Settings: settingsSchema, Open: Open}
}

type settings struct {
	URL            string `json:"url"`
	Realm          string `json:"realm"`
	ClientID       string `json:"client_id"`
	ClientSecret   string `json:"client_secret"`
	CAFile         string `json:"ca_file"`
	ConfirmEvery   string `json:"confirm_every"`
	MaxUnconfirmed string `json:"max_unconfirmed"`
	Mirror         *bool  `json:"mirror"`
	ResourceName   string `json:"resource_name"`
}

// Open is the adapter's adapters.Factory. It makes no request.
func Open(_ context.Context, config adapters.Config) (adapters.Adapter, error) {
	var s settings
	if len(config.Settings) > 0 {
		if err := json.Unmarshal(config.Settings, &s); err != nil {
			return nil, fmt.Errorf("read the settings: %w", err)
		}
	}
	server, serverErr := s.server(config.Dir)
	freshness, freshnessErr := s.freshness()
	names, namesErr := s.names(config.Source)
	if err := errors.Join(serverErr, freshnessErr, namesErr); err != nil {
		return nil, err
	}
	c := &connection{client: api.New(server), freshness: freshness, deployed: config.Deployed, realm: s.Realm, clientID: s.ClientID, scratch: scratchSpaceOf(config.Instance)}
	c.lifetime, c.end = context.WithCancel(context.Background())
	if config.Source == adapters.Backend {
		return newRealm(c, names, s.Mirror == nil || *s.Mirror), nil
	}
	return newCompiled(c), nil
}

func (s *settings) server(dir string) (api.Config, error) {
	config := api.Config{URL: s.URL, Realm: s.Realm, ClientID: s.ClientID, Secret: s.ClientSecret}
	for _, required := range [][2]string{{"url", s.URL}, {"realm", s.Realm}, {"client_id", s.ClientID}, {"client_secret", s.ClientSecret}} {
		if required[1] == "" {
			return config, fmt.Errorf("%s is required, and must not be empty", required[0])
		}
	}
	// The error leaves the URL out, since it may hold a password.
	u, err := url.Parse(s.URL)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Host == "" || u.User != nil || strings.ContainsAny(s.URL, "?#") {
		return config, errors.New("url must be Keycloak's base URL, such as https://id.example.org, with no user, query or fragment")
	}
	if strings.HasSuffix(strings.TrimRight(u.Path, "/"), "/realms/"+s.Realm) {
		return config, fmt.Errorf("url must be Keycloak's base URL: remove /realms/%s from it", s.Realm)
	}
	if s.CAFile == "" {
		return config, nil
	}
	if !filepath.IsAbs(s.CAFile) {
		s.CAFile = filepath.Join(dir, s.CAFile)
	}
	content, err := document.ReadPEM(s.CAFile)
	if err != nil {
		return config, fmt.Errorf("ca_file: %w", err)
	}
	config.Roots = x509.NewCertPool()
	if !config.Roots.AppendCertsFromPEM(content) {
		return config, fmt.Errorf("ca_file: %s holds no certificate in PEM form", s.CAFile)
	}
	return config, nil
}

func (s *settings) freshness() (t freshness, err error) {
	read := func(key, text string) time.Duration {
		d, parseErr := time.ParseDuration(text)
		if parseErr != nil || d <= 0 {
			err = fmt.Errorf("%s must be a duration above zero, such as 5s, not %.80q", key, text)
		}
		return d
	}
	t.limit = read("max_unconfirmed", cmp.Or(s.MaxUnconfirmed, "30s"))
	t.every = read("confirm_every", cmp.Or(s.ConfirmEvery, min(time.Second, max(t.limit, 1)).String()))
	if err == nil && t.every > t.limit {
		err = fmt.Errorf("confirm_every is longer than max_unconfirmed, which is %s: raise that too", t.limit)
	}
	return t, err
}

func (s *settings) names(source adapters.Source) (namePattern, error) {
	if source != adapters.Backend && (s.Mirror != nil || s.ResourceName != "") {
		return "", errors.New("mirror and resource_name need source: backend")
	}
	pattern := namePattern(cmp.Or(s.ResourceName, "{type}:{id}"))
	return pattern, pattern.check()
}
