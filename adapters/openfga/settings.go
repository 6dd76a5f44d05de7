package openfga

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	_ "embed"
	"errors"
	"fmt"
	"net/url"
	"path/filepath"
	"slices"
	"strings"
	"unicode"

	jsonv2 "github.com/go-json-experiment/json"
	"golang.org/x/oauth2/clientcredentials"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/openfga/internal/api"
	"github.com/writ/writ/manifests/document"
)

//go:embed settings.json
var settingsSchema string

// settings are described in settings.json.
type settings struct {
	URL          string   `json:"url"`
	APIToken     string   `json:"api_token"`
	ClientID     string   `json:"client_id"`
	ClientSecret string   `json:"client_secret"`
	TokenIssuer  string   `json:"token_issuer"`
	TokenURL     string   `json:"token_url"`
	Audience     string   `json:"audience"`
	Scopes       []string `json:"scopes"`
	CAFile       string   `json:"ca_file"`

	StorePrefix      string `json:"store_prefix"`
	Changelog        *bool  `json:"changelog"`
	MaxConditionCost uint64 `json:"max_condition_cost"`

	StoreID     string            `json:"store_id"`
	ModelID     string            `json:"model_id"`
	Model       string            `json:"model"`
	Tuples      string            `json:"tuples"`
	Relations   map[string]string `json:"relations"`
	Types       map[string]string `json:"types"`
	Parameters  map[string]string `json:"parameters"`
	Consistency string            `json:"consistency"`
}

func readSettings(config adapters.Config) (*settings, error) {
	s := &settings{}
	if len(config.Settings) > 0 {
		if err := jsonv2.Unmarshal(config.Settings, s, jsonv2.RejectUnknownMembers(true)); err != nil {
			// The decoder's own message may quote a secret.
			if at, ok := errors.AsType[*jsonv2.SemanticError](err); ok {
				return nil, fmt.Errorf("the setting %q is unknown or has the wrong type", strings.TrimPrefix(string(at.JSONPointer), "/"))
			}
			return nil, errors.New("the settings are not a JSON object")
		}
	}
	for _, path := range []*string{&s.CAFile, &s.Model, &s.Tuples} {
		if *path != "" && !filepath.IsAbs(*path) {
			*path = filepath.Join(config.Dir, *path)
		}
	}
	return s, s.validate(config.Source == adapters.Backend)
}

func (s *settings) validate(ownPolicies bool) error {
	remote, grant := s.URL != "", s.ClientID+s.ClientSecret+s.TokenIssuer+s.TokenURL+s.Audience != "" || len(s.Scopes) > 0
	for _, rule := range []struct {
		broken bool
		advice string
	}{
		{remote && !isAddress(s.URL), "url must be of the form http://HOST:PORT or https://HOST, with no user, query or fragment"},
		{!remote && (grant || s.APIToken+s.CAFile+s.StoreID+s.ModelID != "" || s.MaxConditionCost != 0),
			"credentials, ca_file, store_id, model_id and max_condition_cost are for a remote server: add its url"},
		{grant && s.APIToken != "", "give api_token or client credentials, not both"},
		{strings.ContainsFunc(s.APIToken, unicode.IsControl), "api_token holds a line break or another control character"},
		{grant && (s.ClientID == "" || s.ClientSecret == "" || (s.TokenIssuer == "") == (s.TokenURL == "")),
			"client credentials need client_id, client_secret, and one of token_issuer and token_url"},
		{grant && !isAddress(s.tokenEndpoint()), "token_issuer or token_url must be an http or https address, with no user, query or fragment"},
		{!ownPolicies && (s.StoreID+s.ModelID+s.Model+s.Tuples+s.Consistency != "" || len(s.Relations)+len(s.Types)+len(s.Parameters) > 0),
			"store_id, model_id, model, tuples, relations, types, parameters and consistency need source: backend; for a manifest, Writ makes stores of its own"},
		{ownPolicies && (s.StorePrefix != "" || s.Changelog != nil || s.MaxConditionCost != 0),
			"store_prefix, changelog and max_condition_cost are for source: manifest"},
		{ownPolicies && remote && !api.IsID(s.StoreID), "source: backend needs store_id, the 26 capitals and digits that OpenFGA gave the store"},
		{s.ModelID != "" && !api.IsID(s.ModelID), "model_id must be the 26 capitals and digits that OpenFGA gave the model"},
		{remote && s.Model+s.Tuples != "", "model and tuples are for the embedded server, since Writ never writes to your store: remove them, or url"},
		{ownPolicies && !remote && s.Model == "", "source: backend needs url and store_id, or a model file for the embedded server"},
		{!slices.Contains([]string{"", "higher_consistency", "minimize_latency"}, s.Consistency), "consistency is higher_consistency or minimize_latency"},
	} {
		if rule.broken {
			return errors.New(rule.advice)
		}
	}
	return nil
}

func isAddress(text string) bool {
	u, err := url.Parse(text)
	return err == nil && (u.Scheme == "http" || u.Scheme == "https") && u.Hostname() != "" && u.User == nil && !strings.ContainsAny(text, "?#")
}

// tokenEndpoint reads an issuer as OpenFGA's own SDKs do.
func (s *settings) tokenEndpoint() string {
	issuer := s.TokenIssuer
	if !strings.Contains(issuer, "://") {
		issuer = "https://" + issuer
	}
	if u, err := url.Parse(issuer); err == nil && strings.Trim(u.Path, "/") == "" {
		issuer = u.JoinPath("oauth", "token").String()
	}
	return cmp.Or(s.TokenURL, issuer)
}

func (s *settings) transport() (*api.Transport, error) {
	var secure *tls.Config
	if s.CAFile != "" {
		pem, err := document.ReadPEM(s.CAFile)
		if err != nil {
			return nil, fmt.Errorf("read ca_file: %w", err)
		}
		secure = (&tls.Config{RootCAs: x509.NewCertPool(), MinVersion: tls.VersionTLS12})
		if !secure.RootCAs.AppendCertsFromPEM(pem) {
			return nil, fmt.Errorf("ca_file %s holds no PEM certificate", s.CAFile)
		}
	}
	var grant *clientcredentials.Config
	if s.ClientID != "" {
		grant = &clientcredentials.Config{ClientID: s.ClientID, ClientSecret: s.ClientSecret, TokenURL: s.tokenEndpoint(), Scopes: s.Scopes}
		if s.Audience != "" {
			grant.EndpointParams = url.Values{"audience": {s.Audience}}
		}
	}
	return api.NewTransport(secure, s.APIToken, grant), nil
}
