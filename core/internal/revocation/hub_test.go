package revocation_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/writ/writ/core"
	"github.com/writ/writ/core/internal/gatetest"
	"github.com/writ/writ/core/issuertest"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/internal/testenv"
	"github.com/writ/writ/manifests"
	"github.com/writ/writ/manifests/document"
)

const (
	allowed = envelope.ReasonAllowed
	denied  = envelope.ReasonDenied
	revoked = envelope.ReasonRevoked

	manifest = `
types:
  doc:
    actions:
      read: {allow: [anyone]}
      export: {allow: [exporter]}
      audit: {allow: [anyone], deny: [exporter]}
policies:
  anyone: {abac: "true"}
  exporter: {rbac: {roles: [exporter]}}
data:
  subjects: [{type: user, id: sam, tenant: acme, roles: [exporter]}]
  resources: [{type: doc, id: "1"}]
`
)

type (
	claims  = issuertest.Claims
	request = core.RevocationRequest
)

func read(token string) envelope.Request { return gatetest.Request(token, "read", "doc:1") }

func tokenless(id, action string) envelope.Request {
	r := gatetest.Request("", action, "doc:1")
	r.Subject.ID = id
	return r
}

// dated is the times of a token from some seconds after a revocation.
func dated(r core.Revocation, seconds time.Duration) claims {
	return issuertest.Lifetime(r.RevokedAt.Add(seconds*time.Second), time.Hour)
}

func open(t *testing.T, sections ...string) (*gatetest.Hub, *issuertest.Issuer) {
	t.Helper()
	issuer := gatetest.Issuer(t)
	return gatetest.Open(t, gatetest.Options(t, manifest, append(sections, gatetest.Listing(", timeout: 1m", issuer))...)), issuer
}

func revoke(t *testing.T, hub *gatetest.Hub, r request) core.Revocation {
	t.Helper()
	done, err := hub.Revoke(t.Context(), r)
	if err != nil {
		t.Fatal(err)
	}
	return done
}

func lift(t *testing.T, hub *gatetest.Hub, r core.Revocation) {
	t.Helper()
	if lifted, err := hub.LiftRevocation(t.Context(), r.ID); err != nil || lifted.Standing() || lifted.Revision <= r.Revision {
		t.Fatalf("lifting gave %+v, %v", lifted, err)
	}
}

func TestARevokedSessionIsDeadOnEveryFaceHoweverLateItsToken(t *testing.T) {
	hub, issuer := open(t)
	token := issuer.Token("ann", claims{"sid": "s"})
	hub.Expect("before, which caches it", read(token), allowed)
	r := revoke(t, hub, request{Issuer: issuer.URL + "/", Session: "s"})

	hub.Expect("cached", read(token), revoked)
	hub.Expect("refreshed", read(issuer.Token("ann", claims{"sid": "s"}, dated(r, 5))), revoked)
	hub.Expect("another session", read(issuer.Token("ann")), allowed)
	if e := testenv.Valid(t, hub.Reject(t.Context(), read(token), errors.New("no route"))); e.Reason != revoked {
		t.Errorf("Reject gave %s", e.Reason)
	}
	for _, open := range []manifests.Scope{manifests.ScopeResource, manifests.ScopeAction} {
		dead, err := hub.Search(t.Context(), core.Search{Open: open, Request: read(token)})
		live, _ := hub.Search(t.Context(), core.Search{Open: open, Request: read(issuer.Token("ann"))})
		if err != nil || len(dead.Results) > 0 || len(live.Results) == 0 {
			t.Errorf("a search for the %s found %v and %v: %v", open, dead.Results, live.Results, err)
		}
	}
}

func TestTokensUpToTheSecondOfARevocationAreDeadAndLaterOnesWork(t *testing.T) {
	for _, target := range []request{{Subject: "ann"}, {Organization: "acme"}} {
		issuer, other := gatetest.Issuer(t), gatetest.Issuer(t)
		hub := gatetest.Open(t, gatetest.Options(t, manifest, gatetest.Listing(", timeout: 1m", issuer, other)))
		target.Issuer = issuer.URL
		r, member := revoke(t, hub, target), issuertest.Organizations("acme", "globex")
		ann := func(more ...claims) envelope.Request { return read(issuer.Token("ann", append(more, member)...)) }

		hub.Expect("earlier", ann(dated(r, -1)), revoked)
		hub.Expect("the very second", ann(dated(r, 0)), revoked)
		hub.Expect("undated", ann(claims{"iat": nil}), revoked)
		hub.Expect("refreshed from an earlier sign-in", ann(dated(r, 1), claims{"auth_time": r.RevokedAt.Unix()}), revoked)
		hub.Expect("later", ann(dated(r, 1)), allowed)
		hub.Expect("a later sign-in", ann(dated(r, 2), claims{"auth_time": r.RevokedAt.Unix() + 1}), allowed)
		hub.Expect("somebody else", read(issuer.Token("bob", dated(r, 0), issuertest.Organizations("globex"))), allowed)
		hub.Expect("another issuer's", read(other.Token("ann", dated(r, 0), member)), allowed)
		hub.Expect("no token", tokenless("ann", "read"), allowed)
		if _, err := hub.LiftRevocation(t.Context(), r.ID); err == nil {
			t.Error("it could be lifted")
		}
	}
}

func TestAnOrganizationIsAlsoTheTenantOfAnIssuerOrOfAStoredSubject(t *testing.T) {
	home, single := gatetest.Issuer(t), gatetest.Issuer(t)
	hub := gatetest.Open(t, gatetest.Options(t, manifest, fmt.Sprintf(
		"issuers: [{url: '%s', audience: app, timeout: 1m}, {url: '%s', audience: app, name: b, tenant: acme, timeout: 1m}]", home.URL, single.URL)))
	for _, issuer := range []*issuertest.Issuer{home, single} {
		token := issuer.Token("sam")
		hub.Expect("before", read(token), allowed)
		revoke(t, hub, request{Issuer: issuer.URL, Organization: "acme"})
		hub.Expect("after", read(token), revoked)
	}
}

func TestClockSkewExtendsARevocation(t *testing.T) {
	hub, issuer := open(t, "revocation: {clock_skew: 5s}")
	r := revoke(t, hub, request{Issuer: issuer.URL, Subject: "ann"})
	hub.Expect("within it", read(issuer.Token("ann", dated(r, 5))), revoked)
	hub.Expect("beyond it", read(issuer.Token("ann", dated(r, 6))), allowed)
}

func TestASuspensionDeniesEverythingUntilItIsLifted(t *testing.T) {
	for _, target := range []request{{Subject: "sam"}, {Organization: "acme"}} {
		hub, issuer := open(t)
		target.Issuer, target.Suspend = issuer.URL, true
		r := revoke(t, hub, target)
		if again := revoke(t, hub, target); again.ID != r.ID {
			t.Error("repeating it made another")
		}
		earlier, later, moved := read(issuer.Token("sam", dated(r, 0))), read(issuer.Token("sam", dated(r, 5))), tokenless("sam", "read")
		moved.Subject.Properties = map[string]any{"tenant": "globex"}
		hub.Expect("later", later, revoked)
		hub.Expect("no token", tokenless("sam", "read"), revoked)
		hub.Expect("no token, and another tenant as a property", moved, revoked)
		hub.Expect("somebody else", tokenless("bob", "read"), allowed)

		lift(t, hub, r)
		hub.Expect("earlier", earlier, revoked)
		hub.Expect("later", later, allowed)
		hub.Expect("no token", tokenless("sam", "read"), allowed)
	}
}

func TestAnEntitlementTakesItsRolesAndLiftsNoDenyPolicy(t *testing.T) {
	hub, issuer := open(t, "revocation: {entitlements: {exports: [exporter]}}")
	r := revoke(t, hub, request{Issuer: issuer.URL, Organization: "acme", Entitlement: "exports"})
	token := func(organization string, seconds time.Duration) string {
		return issuer.Token("ann", issuertest.Roles("exporter"), issuertest.Organizations(organization), dated(r, seconds))
	}
	export := func(token string) envelope.Request { return gatetest.Request(token, "export", "doc:1") }
	hub.Expect("what needs no such role", read(token("acme", 0)), allowed)
	hub.Expect("a later token", export(token("acme", 5)), denied)
	hub.Expect("a stored role", tokenless("sam", "export"), denied)
	hub.Expect("a deny policy on the role", gatetest.Request(token("acme", 5), "audit", "doc:1"), denied)
	hub.Expect("another organization", export(token("globex", 0)), allowed)

	lift(t, hub, r)
	hub.Expect("an earlier token", export(token("acme", 0)), denied)
	hub.Expect("a later token", export(token("acme", 5)), allowed)
	hub.Expect("a stored role", tokenless("sam", "export"), allowed)
}

func TestAnEntitlementGivesBackNoRoleThatTheCeilingDropped(t *testing.T) {
	issuer := gatetest.Issuer(t)
	hub := gatetest.Open(t, gatetest.Options(t, manifest+"ceiling: {mappings: [{groups: [Exporters], roles: [exporter]}]}", gatetest.Listing(", timeout: 1m", issuer)))
	revoke(t, hub, request{Issuer: issuer.URL, Organization: "acme", Entitlement: "other", Roles: []string{"other"}})
	roles, member := issuertest.Roles("exporter", "other"), issuertest.Organizations("acme")
	hub.Expect("without the group", gatetest.Request(issuer.Token("ann", roles, member), "export", "doc:1"), denied)
	hub.Expect("with it", gatetest.Request(issuer.Token("ann", roles, member, issuertest.Groups("Exporters")), "export", "doc:1"), allowed)
}

func TestATokenThatIsLeftToAnEngineIsRevokedToo(t *testing.T) {
	issuer := gatetest.Issuer(t)
	hub := gatetest.Open(t, gatetest.Options(t, manifest, gatetest.Trusting))
	ask := func(token string) envelope.Request {
		r := read(token)
		r.Subject.ID = "ann"
		return r
	}
	revoke(t, hub, request{Issuer: issuer.URL, Session: "s"})
	revoke(t, hub, request{Issuer: issuer.URL, Organization: "acme", Entitlement: "exports", Roles: []string{"exporter"}})
	live := issuer.Token("ann", issuertest.Organizations("acme"))
	hub.Expect("another session", ask(live), allowed)
	hub.Expect("the session", ask(issuer.Token("ann", claims{"sid": "s"})), revoked)
	hub.Expect("a gated role", ask(issuer.Token("ann", issuertest.Organizations("acme"), issuertest.Roles("exporter"))), revoked)
	hub.Expect("one that the hub cannot read", ask(live+".x"), envelope.ReasonInvalidToken)
	noSub := issuer.Token("ann", claims{"sub": nil})
	revoke(t, hub, request{Issuer: issuer.URL, Subject: "ann"})
	hub.Expect("the subject", ask(live), revoked)
	hub.Expect("the subject, whom only the request names", ask(noSub), revoked)
	if issuer.Requests() > 0 {
		t.Error("an issuer that is not listed was contacted")
	}
}

func TestABadRequestIsRefusedAndSaysWhy(t *testing.T) {
	hub, issuer := open(t)
	u := issuer.URL
	for want, r := range map[string]request{
		"give issuer":         {Subject: "a"},
		"not listed":          {Issuer: u + "/other", Subject: "a"},
		"exactly one":         {Issuer: u},
		"exactly one of":      {Issuer: u, Subject: "a", Session: "s"},
		"suspend goes with":   {Issuer: u, Session: "s", Suspend: true},
		"give organization":   {Issuer: u, Subject: "a", Entitlement: "e", Roles: []string{"r"}},
		"give entitlement":    {Issuer: u, Organization: "o", Roles: []string{"r"}},
		"gates no role":       {Issuer: u, Organization: "o", Entitlement: "e"},
		"a role is required":  {Issuer: u, Organization: "o", Entitlement: "e", Roles: []string{""}},
		"subject is 2000":     {Issuer: u, Subject: strings.Repeat("a", 2000)},
		"reason is not valid": {Issuer: u, Subject: "a", Reason: "\xff"},
	} {
		_, err := hub.Revoke(t.Context(), r)
		if _, listed := errors.AsType[document.Problems](err); !listed || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	if all := hub.Revocations(core.RevocationQuery{}); len(all) > 0 {
		t.Errorf("there are %v", all)
	}
}

func TestARevocationOutlivesItsHub(t *testing.T) {
	testenv.EachState(t, func(t *testing.T, place func() string) {
		t.Helper()
		issuer := gatetest.Issuer(t)
		o := gatetest.Options(t, manifest, gatetest.Listing(", timeout: 1m", issuer))
		o.State = place()
		first, token := gatetest.Open(t, o), issuer.Token("ann")
		revoke(t, first, request{Issuer: issuer.URL, Subject: "ann"})
		lift(t, first, revoke(t, first, request{Issuer: issuer.URL, Subject: "bob", Suspend: true}))
		standing := revoke(t, first, request{Issuer: issuer.URL, Subject: "sam", Suspend: true})
		if err := first.Close(); err != nil {
			t.Fatal(err)
		}
		if found, err := core.ReadRevocations(t.Context(), o.State, core.RevocationQuery{Standing: true}); err != nil || len(found) != 1 || found[0].ID != standing.ID {
			t.Errorf("the state has %v: %v", found, err)
		}
		second := gatetest.Open(t, o)
		second.Expect("revoked", read(token), revoked)
		second.Expect("lifted", tokenless("bob", "read"), allowed)
		second.Expect("suspended", tokenless("sam", "read"), revoked)
	})
}

func TestOnlySessionsThatTheirIssuerEndedAreForgotten(t *testing.T) {
	hub, issuer := open(t, "revocation: {keep_sessions: 2h}")
	kept := revoke(t, hub, request{Issuer: issuer.URL, Session: "kept"})
	logout := func(session string, more ...claims) {
		if err := hub.Logout(t.Context(), issuer.LogoutToken("ann", session, more...)); err != nil {
			t.Fatal(err)
		}
	}
	logout("old")
	hub.Advance(90 * time.Minute)
	logout("recent", dated(kept, 90*60))
	hub.Advance(time.Hour)
	testenv.Eventually(t, "the old one is forgotten", func() bool { return len(hub.Revocations(core.RevocationQuery{Session: "old"})) == 0 })
	for _, session := range []string{"kept", "recent"} {
		hub.Expect(session, read(issuer.Token("ann", claims{"sid": session}, dated(kept, 150*60))), revoked)
	}
}

func TestTheExamplePassesItsOwnTests(t *testing.T) {
	o := gatetest.Options(t, "")
	o.Dir, o.Config = testenv.Root("examples", "revocation"), nil
	results, err := gatetest.Open(t, o).RunTests(t.Context())
	if err != nil || len(results) == 0 {
		t.Fatalf("%d tests, %v", len(results), err)
	}
	for _, result := range results {
		testenv.Valid(t, result.Decision)
		if !result.Passed() {
			t.Errorf("got %s, want the test to pass: %+v", result.Decision.Reason, result.Test)
		}
	}
}
