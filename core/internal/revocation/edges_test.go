package revocation_test

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/writ/writ/core"
	"github.com/writ/writ/core/internal/gatetest"
	"github.com/writ/writ/core/issuertest"
	"github.com/writ/writ/manifests"
)

func TestAStoredTenantCountsWhateverOrganizationTheTokenNames(t *testing.T) {
	for _, named := range []claims{issuertest.Organizations("globex"), issuertest.Organizations("globex", "initech")} {
		hub, issuer := open(t)
		export := gatetest.Request(issuer.Token("sam", named), "export", "doc:1")
		hub.Expect("before", export, allowed)
		revoke(t, hub, request{Issuer: issuer.URL, Organization: "acme", Entitlement: "exports", Roles: []string{"exporter"}})
		hub.Expect("the entitlement", export, denied)
		revoke(t, hub, request{Issuer: issuer.URL, Organization: "acme", Suspend: true})
		hub.Expect("the organization", read(export.Subject.Token), revoked)
	}
}

func TestRevokingAnEntitlementLiftsNoDenyThatTheCeilingLedTo(t *testing.T) {
	issuer := gatetest.Issuer(t)
	hub := gatetest.Open(t, gatetest.Options(t, `
ceiling: {mappings: [{groups: [Ops], roles: [operator]}]}
types: {doc: {actions: {read: {allow: [anyone]}, page: {allow: [anyone], deny: [unsupervised]}}}}
policies:
  anyone: {abac: "true"}
  unsupervised: {abac: '"exporter" in subject.roles && !("operator" in subject.roles)'}
`, gatetest.Listing(", timeout: 1m", issuer)))
	token := issuer.Token("ann", issuertest.Roles("exporter", "operator"), issuertest.Organizations("acme"))
	page := gatetest.Request(token, "page", "doc:1")
	hub.Expect("before", page, denied)
	revoke(t, hub, request{Issuer: issuer.URL, Organization: "acme", Entitlement: "exports", Roles: []string{"exporter"}})
	hub.Expect("after", page, "ceiling_exceeded")
	hub.Expect("an action that reads no role", read(token), allowed)
}

func TestASearchThatIsRevokedBetweenItsPagesDoesNotLookComplete(t *testing.T) {
	issuer := gatetest.Issuer(t)
	twoDocs := strings.Replace(manifest, `resources: [`, `resources: [{type: doc, id: "2"}, `, 1)
	hub := gatetest.Open(t, gatetest.Options(t, twoDocs, gatetest.Listing(", timeout: 1m", issuer)))
	search := core.Search{Open: manifests.ScopeResource, Request: read(issuer.Token("ann")), Limit: 1}
	first, err := hub.Search(t.Context(), search)
	search.After = first.Next
	if err != nil || first.Next == "" {
		t.Fatalf("got %+v, %v; want a first page with a cursor", first, err)
	}
	revoke(t, hub, request{Issuer: issuer.URL, Subject: "ann"})
	if second, err := hub.Search(t.Context(), search); !errors.Is(err, core.ErrInvalidSearch) {
		t.Errorf("got %+v, %v; want %v", second, err, core.ErrInvalidSearch)
	}
}

// A server that tidies paths reads sessions/%2E%2E as the realm itself.
func TestANameOfDotsIsNeverPutInAPath(t *testing.T) {
	keycloak := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if strings.HasSuffix(r.URL.Path, "/token") {
			w.Header().Set("Content-Type", "application/json")
			_, _ = io.WriteString(w, `{"access_token": "t", "token_type": "Bearer", "expires_in": 600}`)
			return
		}
		t.Errorf("the hub sent %s %s", r.Method, r.URL.EscapedPath())
		http.NotFound(w, r)
	}))
	t.Cleanup(keycloak.Close)
	issuer := keycloak.URL + "/realms/r"
	hub := gatetest.Open(t, gatetest.Options(t, manifest, fmt.Sprintf("issuers: [{url: '%s', audience: app, admin: {client_id: c, client_secret: s}}]", issuer)))
	for _, r := range []request{{Session: ".."}, {Subject: "..", Suspend: true}, {Subject: "."}} {
		r.Issuer = issuer
		delivered(t, hub, revoke(t, hub, r), "skipped")
	}
}

func TestASubjectMayBeSuspendedByTheIDThatEnvelopesShow(t *testing.T) {
	issuer := gatetest.Issuer(t)
	hub := gatetest.Open(t, gatetest.Options(t, manifest, gatetest.Listing(", name: b, timeout: 1m", issuer)))
	token := issuer.Token("ann")
	shown := hub.Expect("before", read(token), allowed).Subject.ID
	r := revoke(t, hub, request{Issuer: issuer.URL, Subject: shown, Suspend: true})
	hub.Expect("the token", read(token), revoked)
	hub.Expect("no token", tokenless(shown, "read"), revoked)
	hub.Expect("somebody else's id", tokenless("ann", "read"), allowed)
	lift(t, hub, r)
	hub.Expect("lifted", tokenless(shown, "read"), allowed)
}
