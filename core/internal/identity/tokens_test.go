package identity_test

import (
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"

	"github.com/writ/writ/core"
	"github.com/writ/writ/core/internal/gatetest"
	"github.com/writ/writ/core/issuertest"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/internal/testenv"
)

const (
	allowed     = envelope.ReasonAllowed
	denied      = envelope.ReasonDenied
	invalid     = envelope.ReasonInvalidToken
	unavailable = core.ReasonIssuerUnavailable
)

type claims = issuertest.Claims

// open is a manifest that allows whatever gets as far as the engine.
const open = `
types: {doc: {actions: {read: {allow: [anybody]}}}}
policies: {anybody: {abac: "true"}}
`

func read(token string) envelope.Request { return gatetest.Request(token, "read", "doc:1") }

func TestEveryBadTokenIsDeniedAndNeverRepeated(t *testing.T) {
	issuer, stranger := gatetest.Issuer(t), gatetest.Issuer(t)
	hub := gatetest.Open(t, gatetest.Options(t, open, gatetest.Listing(", timeout: 1m", issuer)))
	good := issuer.Token("ann")
	hub.Expect("the good token", read(good), allowed)

	parts, encode := strings.Split(good, "."), base64.RawURLEncoding.EncodeToString
	payload, _ := base64.RawURLEncoding.DecodeString(parts[1])
	signer, err := jose.NewSigner(jose.SigningKey{Algorithm: jose.HS256, Key: []byte(strings.Repeat("k", 32))}, nil)
	if err != nil {
		t.Fatal(err)
	}
	signed, _ := signer.Sign(payload)
	symmetric, _ := signed.CompactSerialize()
	now := time.Now()
	for name, token := range map[string]string{
		"not a JWT":               "an-opaque-secret",
		"with a scheme":           "Bearer " + good,
		"with one more part":      good + ".",
		"unsigned":                encode([]byte(`{"alg":"none"}`)) + "." + parts[1] + ".",
		"without its signature":   parts[0] + "." + parts[1] + ".",
		"symmetric":               symmetric,
		"another's payload":       parts[0] + "." + strings.Split(issuer.Token("bob"), ".")[1] + "." + parts[2],
		"unlisted":                stranger.Token("ann"),
		"signed by a stranger":    stranger.Token("ann", claims{"iss": issuer.URL}),
		"pointing at its own key": stranger.Sign(claims{"jku": stranger.URL + "/keys", "x5u": stranger.URL}, claims{"iss": issuer.URL, "sub": "ann"}),
		"a stranger's with no id": stranger.Sign(claims{"kid": nil}, claims{"iss": issuer.URL, "sub": "ann"}),
		"a longer issuer":         issuer.Token("ann", claims{"iss": issuer.URL + "/other"}),
		"a misspelt issuer":       issuer.Token("ann", claims{"iss": issuer.URL + "/"}),
		"no issuer":               issuer.Token("ann", claims{"iss": nil}),
		"another audience":        issuer.Token("ann", claims{"aud": "account", "azp": "app", "AUD": "app"}),
		"no audience":             issuer.Token("ann", claims{"aud": nil}),
		"just expired":            issuer.Token("ann", issuertest.Lifetime(now.Add(-time.Minute), time.Minute)),
		"no expiry":               issuer.Token("ann", claims{"exp": nil}),
		"not yet valid":           issuer.Token("ann", claims{"nbf": now.Add(10 * time.Minute).Unix()}),
		"issued in the future":    issuer.Token("ann", issuertest.Lifetime(now.Add(10*time.Minute), time.Hour)),
		"an ID token":             issuer.Token("ann", claims{"typ": "ID"}),
		"an unmarked ID token":    issuer.Token("ann", claims{"typ": nil, "nonce": "n"}),
		"Cognito's ID token":      issuer.Token("ann", claims{"typ": nil, "token_use": "id"}),
		"a refresh token":         issuer.Token("ann", claims{"typ": "Refresh"}),
		"a logout token":          issuer.LogoutToken("ann", "s"),
		"no subject":              issuer.Token(""),
		"too long a subject":      issuer.Token(strings.Repeat("a", 1025)),
		"too long":                issuer.Token("ann", claims{"padding": strings.Repeat("a", 64<<10)}),
		"groups of numbers":       issuer.Token("ann", claims{"groups": []int{1}}),
		"roles in a list":         issuer.Token("ann", claims{"realm_access": []string{"admin"}}),
		"a repeated key":          issuer.Token("ann", claims{"realm_access": json.RawMessage(`{"roles":["banned"],"roles":[]}`)}),
	} {
		text, _ := json.Marshal(hub.Expect(name, read(token), invalid))
		for part := range strings.SplitSeq(token, ".") {
			if part != "" && strings.Contains(string(text), part) {
				t.Errorf("%s: the envelope holds the token: %s", name, text)
			}
		}
	}
	if stranger.Requests() > 0 {
		t.Error("an unlisted issuer was contacted")
	}
}

func TestAccessTokensOfOtherIssuersThanKeycloakAreAccepted(t *testing.T) {
	issuer := gatetest.Issuer(t)
	hub := gatetest.Open(t, gatetest.Options(t, open, fmt.Sprintf(
		"issuers: [{url: '%[1]s/', audience: app, timeout: 1m}, {url: '%[1]s/', audience: [crm], timeout: 1m}]", issuer.URL)))
	for name, token := range map[string]string{
		"RFC 9068":          issuer.Sign(claims{"typ": "at+jwt"}, claims{"sub": "ann"}),
		"unmarked":          issuer.Sign(claims{"typ": nil, "kid": nil}, claims{"sub": "ann", "iat": nil}),
		"marked, and nonce": issuer.Token("ann", claims{"nonce": "n"}),
		"many audiences":    issuer.Token("ann", claims{"aud": []string{"account", "crm"}}),
	} {
		hub.Expect(name, read(token), allowed)
	}
}

func TestOnlyTheListedAlgorithmsAreAccepted(t *testing.T) {
	issuer := gatetest.Issuer(t)
	hub := gatetest.Open(t, gatetest.Options(t, open, gatetest.Listing(", algorithms: [RS256]", issuer)))
	hub.Expect("ES256", read(issuer.Token("ann")), invalid)
}

func TestATokenSpeaksOnlyForItsOwnSubject(t *testing.T) {
	issuer := gatetest.Issuer(t)
	hub := gatetest.Open(t, gatetest.Options(t, open, gatetest.Listing(", timeout: 1m", issuer)))
	r := read(issuer.Token("ann"))
	if e := hub.Expect("no id", r, allowed); e.Subject.ID != "ann" {
		t.Errorf("the subject is %q", e.Subject.ID)
	}
	for id, reason := range map[string]string{"ann": allowed, "bob": invalid, "Ann": invalid} {
		r.Subject.ID = id
		hub.Expect(id, r, reason)
	}
}

func TestATokenExpiresByTheHubsClockAlone(t *testing.T) {
	issuer := gatetest.Issuer(t)
	hub := gatetest.Open(t, gatetest.Options(t, open, gatetest.Listing(", timeout: 1m, key_ttl: 24h", issuer)))
	r := []envelope.Request{read(issuer.Token("ann"))}
	if e := testenv.Valid(t, hub.CheckWith(t.Context(), core.CheckOptions{Now: time.Now().AddDate(1, 0, 0)}, r)[0]); !e.Allowed() {
		t.Errorf("the time that policies see expired the token: %s", e.Message)
	}
	hub.Advance(time.Hour)
	if e := testenv.Valid(t, hub.CheckWith(t.Context(), core.CheckOptions{Now: time.Now()}, r)[0]); e.Reason != invalid {
		t.Errorf("a cached token outlived its expiry: %s", e.Reason)
	}
}

func TestASystemCanRequireTokens(t *testing.T) {
	issuer := gatetest.Issuer(t)
	hub := gatetest.Open(t, gatetest.Options(t, open+"identity: {require_token: true}", gatetest.Listing(", timeout: 1m", issuer)))
	r := read("")
	r.Subject.ID = "ann"
	hub.Expect("none", r, envelope.ReasonTokenRequired)
	hub.Expect("one", read(issuer.Token("ann")), allowed)
}

func TestABadTokenIsAllThatItsHolderLearnsOfARejectedRequest(t *testing.T) {
	issuer := gatetest.Issuer(t)
	listing, good := gatetest.Listing(", timeout: 1m", issuer), issuer.Token("ann")
	for _, c := range []struct{ config, token, reason string }{
		{listing, good, envelope.ReasonInvalidRequest},
		{listing, issuer.Token("ann", claims{"aud": "crm"}), invalid},
		{"", good, invalid},
		{gatetest.Trusting, good, envelope.ReasonInvalidRequest},
	} {
		hub := gatetest.Open(t, gatetest.Options(t, open, c.config))
		if e := testenv.Valid(t, hub.Reject(t.Context(), read(c.token), errors.New("no such route"))); e.Reason != c.reason {
			t.Errorf("with %q: got %s, want %s", c.config, e.Reason, c.reason)
		}
	}
}

func TestOnlyAnUnlistedTokenIsLeftToAnEngineThatVerifiesIt(t *testing.T) {
	issuer, stranger := gatetest.Issuer(t), gatetest.Issuer(t)
	const manifest = open + "data: {subjects: [{type: user, id: ann, roles: [stored]}]}\n"
	listing, unlisted := gatetest.Listing(", timeout: 1m", issuer), stranger.Token("ann")
	for _, c := range []struct{ name, manifest, config, token, id, reason, passed string }{
		{"no issuers", "", gatetest.Trusting, unlisted, "ann", allowed, `{"roles":["stored"]}`},
		{"another issuer, whose ann is stored", "", gatetest.Trusting + "\n" + listing, unlisted, "ann", allowed, `{}`},
		{"a bad token of a listed issuer", "", gatetest.Trusting + "\n" + listing, issuer.Token("ann", claims{"aud": "x"}), "ann", invalid, ""},
		{"an unreadable token beside a listed issuer", "", gatetest.Trusting + "\n" + listing, issuer.Token("ann") + ".", "ann", invalid, ""},
		{"no subject id", "", gatetest.Trusting, unlisted, "", invalid, ""},
		{"another engine", "", "", unlisted, "ann", invalid, ""},
		{"tokens required", "identity: {require_token: true}", gatetest.Trusting, unlisted, "ann", invalid, ""},
		{"a role required", "identity: {require_roles: [{roles: [stored]}]}", gatetest.Trusting, unlisted, "ann", invalid, ""},
		{"a ceiling", "ceiling: {governed: [admin]}", gatetest.Trusting, unlisted, "ann", invalid, ""},
	} {
		r := read(c.token)
		r.Subject.ID, r.Subject.Properties = c.id, map[string]any{"roles": []string{"admin"}, "groups": []string{"g"}, "scopes": []string{"s"}, "tenant": "t"}
		e := gatetest.Open(t, gatetest.Options(t, manifest+c.manifest, c.config)).Expect(c.name, r, c.reason)
		if e.Diagnostics["subject"] != c.passed || e.Subject.ID != c.id {
			t.Errorf("%s: the engine was passed %s for %q, want %s", c.name, e.Diagnostics["subject"], e.Subject.ID, c.passed)
		}
	}
}

func TestMistakesInIssuersAreReportedWithTheirLine(t *testing.T) {
	const one, many = "url: 'https://id.example.org/realms/a', audience: app", "keycloak: 'https://id.example.org', audience: app"
	for entries, want := range map[string]string{
		"{url: 'https://id.example.org'}":                                `lacks "audience"`,
		"{url: 'https://id.example.org', audience: ''}":                  "audience",
		"{audience: app}":                                                "needs url or keycloak",
		"{url: 'http://id.example.org', audience: app}":                  "plain http",
		"{url: 'id.example.org', audience: app}":                         "must be an http or https URL",
		"{url: 'https://id.example.org/*', audience: app}":               "not that of one issuer",
		"{keycloak: 'https://a.example/realms/a', audience: a}":          "names a realm",
		"{" + one + ", algorithms: [HS256]}":                             `cannot be "HS256"`,
		"{" + one + ", key_ttl: 1ms}":                                    "so short",
		"{" + one + ", realms: '{tenant}'}":                              "does not go with url",
		"{" + many + ", tenant: acme}":                                   "does not go with keycloak",
		"{" + many + ", admin: {client_id: writ}}":                       "incomplete",
		"{" + one + "}, {" + one + ", tenant: acme}":                     "also listed",
		"{" + many + "}, {keycloak: 'https://b.example', audience: app}": "could not be told from",
		"{" + one + "}, {url: 'https://b.example', audience: app}":       "warning: the ids of this issuer's subjects",
	} {
		_, problems := core.Validate(t.Context(), gatetest.Options(t, open, "issuers: ["+entries+"]"))
		if text := problems.Error(); !strings.Contains(text, want) || !strings.Contains(text, "writ.yaml:2:") {
			t.Errorf("%s: got %q, want %q", entries, text, want)
		}
	}
}

func BenchmarkCheck(b *testing.B) {
	issuer := gatetest.Issuer(b)
	o := gatetest.Options(b, `
types: {doc: {actions: {read: {allow: [reader]}}}}
policies: {reader: {rbac: {roles: [reader]}}}
data: {subjects: [{type: user, id: stored, roles: [reader]}]}
`, gatetest.Listing(", timeout: 1m", issuer))
	hub := gatetest.Open(b, o)
	stored, given := read(""), read("")
	stored.Subject.ID, given.Subject.ID, given.Subject.Properties = "stored", "ann", map[string]any{"roles": []any{"reader"}}
	seen := read(issuer.Token("ann", issuertest.Roles("reader"), claims{"padding": strings.Repeat("x", 800)}))
	for name, r := range map[string]envelope.Request{"stored roles": stored, "roles in properties": given, "a token seen before": seen} {
		b.Run(name, func(b *testing.B) {
			b.ReportAllocs()
			for ctx := b.Context(); b.Loop(); {
				if e := hub.Check(ctx, r); !e.Allowed() {
					b.Fatalf("got %s, want an allow", e.Reason)
				}
			}
		})
	}
}
