package restrictions_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"github.com/writ/writ/core/client"
	"github.com/writ/writ/core/internal/gatetest"
	"github.com/writ/writ/core/issuertest"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/internal/testenv"
)

// Each action but open and staff is denied by one thing called temps.
const barring = `
subjects: {user: {attributes: {sites: list<string>}}}
identity: {claims: {sites: hr.sites}}
types:
  doc:
    actions:
      open:   {allow: [anyone]}
      staff:  {allow: [staff]}
      role:   {allow: [anyone], deny: [role]}
      client: {allow: [anyone], deny: [client]}
      group:  {allow: [anyone], deny: [group]}
      scope:  {allow: [anyone], deny: [scope]}
      site:   {allow: [elsewhere]}
policies:
  anyone: {abac: "true"}
  staff:  {rbac: {groups: [staff], roles: [staff]}}
  role:   {rbac: {roles: [temps]}}
  client: {rbac: {roles: ["crm:temps"]}}
  group:  {rbac: {groups: [temps]}}
  scope:  {sbac: {scopes: [temps]}}
  elsewhere: {abac: '!has(subject.sites) || !("temps" in subject.sites)'}
`

func elsewhere(claim string) claims { return claims{"_claim_names": claims{claim: "src1"}} }

func TestAClaimThatOverflowedIsUnknownWhateverIsMadeFromIt(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		entry          string
		claims         claims
		action, reason string
	}{
		{", claims: {roles: groups}", elsewhere("groups"), "role", overage},
		{", claims: {roles: groups}", claims{"hasgroups": true}, "role", overage},
		{", claims: {roles: roles}", elsewhere("roles"), "role", overage},
		{", claims: {roles: roles}", elsewhere("groups"), "role", unknown},
		{", claims: {groups: org.teams}", elsewhere("org"), "group", overage},
		{"", claims{"_claim_names": `{"groups": "src1"}`}, "group", overage},
		{"", claims{"groups:src1": claims{"endpoint": "x"}}, "group", overage},
		{"", elsewhere("hr"), "site", overage},
		{"", elsewhere("scp"), "scope", overage},
	} {
		s := open(t, barring, c.entry)
		s.expect("a whole token", s.by("ann", c.action, "doc:1"), allowed)
		s.expect(fmt.Sprint(c), s.by("ann", c.action, "doc:1", c.claims), c.reason)
		s.expect("an action that does not read it", s.by("ann", "open", "doc:1", c.claims), allowed)
	}
}

func TestAnOrganizationThatOverflowedMayBeARevokedOne(t *testing.T) {
	t.Parallel()
	s := open(t, barring, "")
	s.expect("nothing revoked", s.by("ann", "open", "doc:1", elsewhere("organization")), allowed)
	id := s.revoke(`"organization": "acme", "suspend": true`).ID
	s.expect("overflowed", s.by("ann", "open", "doc:1", elsewhere("organization")), unknown)
	s.expect("in one string", s.by("ann", "open", "doc:1", claims{"organization": "beta,acme"}), revoked)
	s.expect("in an object", s.by("ann", "open", "doc:1", claims{"organization": claims{"id": "1", "name": "acme"}}), revoked)
	s.expect("as a path", s.by("ann", "open", "doc:1", issuertest.Organizations("/acme")), revoked)
	s.do("POST /v1/revocations/"+id+"/lift", "")
	s.expect("lifted", s.by("ann", "open", "doc:1", elsewhere("organization")), allowed)
}

func TestAClaimsPathMayPassThroughNamesWithDots(t *testing.T) {
	t.Parallel()
	s := open(t, barring, ", claims: {groups: kubernetes.io.pod.namespace}")
	for reason, all := range map[string][]claims{
		denied: {
			{"kubernetes.io": claims{"pod": claims{"namespace": "temps"}}},
			{"kubernetes": claims{"other": 1}, "kubernetes.io": claims{"pod.namespace": "temps"}},
			{"kubernetes.io.pod.namespace": "temps"},
		},
		allowed: {{"kubernetes.io": claims{"pod": claims{"namespace": "prod"}}}, {}},
		invalid: {{"kubernetes.io": `{"pod": {"namespace": "temps"}}`}, {"kubernetes.io": claims{"pod": []claims{{"namespace": "temps"}}}}},
	} {
		for _, c := range all {
			s.expect(fmt.Sprint(c), s.by("ann", "group", "doc:1", c), reason)
		}
	}
	s.expect("a mapped claim", s.by("ann", "site", "doc:1", claims{"hr": `{"sites": ["temps"]}`}), envelope.ReasonInvalidAttribute)
}

func TestNamesInOneStringRestrictAndNeverGrant(t *testing.T) {
	t.Parallel()
	s := open(t, barring, ", claims: {roles: roles}")
	for _, joined := range []any{"[staff, temps]", "staff,temps", "staff temps", "staff;temps", `["staff","temps"]`, []string{"staff,temps"}} {
		for action, c := range map[string]claims{
			"group": {"groups": joined}, "role": {"roles": joined}, "scope": {"scope": joined}, "site": {"hr": claims{"sites": joined}},
			"client": {"resource_access": claims{"crm": claims{"roles": joined}}},
		} {
			s.expect(fmt.Sprint(c), s.by("ann", action, "doc:1", c), denied)
			s.expect(fmt.Sprint("granting ", c), s.by("ann", "staff", "doc:1", c), denied)
		}
	}
	for _, other := range []any{"Domain Users", "attempts", []string{"former temps"}, []string{"a,temps", "b"}} {
		s.expect(fmt.Sprint(other), s.by("ann", "group", "doc:1", claims{"groups": other}), allowed)
	}
}

func TestAMappedListAddsToTheStoredOne(t *testing.T) {
	t.Parallel()
	s := open(t, barring+"data: {subjects: [{type: user, id: ann, attributes: {sites: [temps]}}]}", "")
	s.expect("stored", s.by("ann", "site", "doc:1", claims{"hr": claims{"sites": []string{"oslo"}}}), denied)
	s.expect("another", s.by("bo", "site", "doc:1", claims{"hr": claims{"sites": []string{"oslo"}}}), allowed)
}

func TestWhatALightweightTokenLacksIsUnknown(t *testing.T) {
	t.Parallel()
	light := claims{"jti": "onltro:0f8c"}
	s := open(t, barring, "")
	for action, reason := range map[string]string{"open": allowed, "scope": allowed, "staff": denied, "role": unknown, "group": unknown, "site": unknown} {
		s.expect(action, s.by("ann", action, "doc:1", light), reason)
	}
	s.expect("realm roles mapped in", s.by("ann", "role", "doc:1", light, issuertest.Roles("staff")), allowed)
	s.expect("client roles not mapped in", s.by("ann", "client", "doc:1", light, issuertest.Roles("staff")), unknown)
	s.expect("a regular token", s.by("ann", "role", "doc:1", claims{"jti": "onrtro:0f8c"}), allowed)

	s = open(t, barring, ", lightweight_claims: [groups], require_claims: [realm_access.roles]")
	s.expect("a declared claim", s.by("ann", "group", "doc:1", light, issuertest.Roles("staff")), allowed)
	s.expect("a required claim", s.by("ann", "open", "doc:1"), invalid)

	own := gatetest.Open(t, gatetest.Options(t, barring, gatetest.Trusting))
	for reason, c := range map[string]claims{unknown: light, allowed: nil} {
		r := s.by("ann", "open", "doc:1", c)
		r.Subject.ID = "ann"
		own.Expect("left to an engine", r, reason)
	}
}

func TestKeycloaksLightweightTokensLiftNoDeny(t *testing.T) {
	realm := testenv.NewRealm(t)
	app := realm.Client("app")
	realm.User(testenv.User{Name: "ann", Roles: []string{"temps"}})
	hub := gatetest.Open(t, gatetest.Options(t, barring, fmt.Sprintf("issuers: [{url: '%s', audience: app, timeout: 1m}]", realm.Issuer)))
	hub.Expect("a regular token", gatetest.Request(realm.SignIn(app, "ann").Access, "role", "doc:1"), denied)

	var found []struct{ ID string }
	realm.Admin(http.MethodGet, "clients?clientId=app", nil, &found)
	at := "clients/" + found[0].ID
	realm.Admin(http.MethodPut, at, map[string]any{"attributes": map[string]string{"client.use.lightweight.access.token.enabled": "true"}}, nil)
	for _, mapper := range []string{"oidc-sub-mapper", "oidc-audience-mapper"} {
		realm.Admin(http.MethodPost, at+"/protocol-mappers/models", map[string]any{
			"name": "light-" + mapper, "protocol": "openid-connect", "protocolMapper": mapper,
			"config": map[string]string{"lightweight.claim": "true", "access.token.claim": "true", "included.custom.audience": "app"},
		}, nil)
	}
	light := realm.SignIn(app, "ann").Access
	hub.Expect("an action that reads no role", gatetest.Request(light, "open", "doc:1"), allowed)
	hub.Expect("a lightweight token", gatetest.Request(light, "role", "doc:1"), unknown)
}

func TestABoundTokenIsRefusedWhereNobodyChecksItsProof(t *testing.T) {
	t.Parallel()
	const routed = barring + `gateway: {routes: [{method: GET, path: "/docs/{id}", action: open, resource: "doc:{id}"}]}`
	for entry, want := range map[string]int{"": http.StatusUnauthorized, ", proof_checked_by_proxy: true": http.StatusOK} {
		s := open(t, routed, entry)
		remote := httptest.NewServer(s.handler)
		t.Cleanup(remote.Close)
		checker, err := client.New(remote.URL, client.Options{Timeout: time.Minute})
		s.must(err)
		for _, c := range []struct {
			scheme string
			claims claims
			want   int
		}{
			{"Bearer", nil, http.StatusOK},
			{"Bearer", claims{"cnf": claims{"x5t#S256": "c2FtcGxl"}}, want},
			{"Bearer", claims{"cnf": claims{"jkt": "c2FtcGxl"}}, want},
			{"DPoP", claims{"cnf": claims{"jkt": "c2FtcGxl"}, "typ": "DPoP"}, want},
		} {
			header := c.scheme + " " + s.issuer.Token("ann", c.claims)
			if got := s.send("GET /v1/gateway", "", "Authorization", header, "X-Forwarded-Method", "GET", "X-Forwarded-Uri", "/docs/1").code; got != c.want {
				t.Errorf("the gateway, with %q and %v: got %d, want %d", entry, c, got, c.want)
			}
			for _, guard := range []client.Guard{{Checker: checker}, {Checker: s.hub}} {
				r, w := httptest.NewRequestWithContext(t.Context(), http.MethodGet, "/", nil), httptest.NewRecorder()
				r.Header.Set("Authorization", header)
				guard.Require("open", "doc", func(*http.Request) string { return "1" })(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {})).ServeHTTP(w, r)
				if w.Code != c.want {
					t.Errorf("a guard on %T, with %q and %v: got %d, want %d", guard.Checker, entry, c, w.Code, c.want)
				}
			}
		}
		s.expect("a service that asks by itself", s.by("ann", "open", "doc:1", claims{"cnf": claims{"jkt": "c2FtcGxl"}}), allowed)
	}
}

func TestASecondOrganizationLiftsNoDenyOnTheFirst(t *testing.T) {
	t.Parallel()
	s := open(t, `
types: {doc: {actions: {open: {allow: [anyone], deny: [acme]}}}}
policies: {anyone: {abac: "true"}, acme: {abac: 'has(subject.tenant) && subject.tenant == "acme"'}}
`, "")
	s.expect("another", s.by("ann", "open", "doc:1", issuertest.Organizations("beta")), allowed)
	s.expect("both", s.by("ann", "open", "doc:1", issuertest.Organizations("acme", "beta")), unknown)
}
