package restrictions_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/writ/writ/core"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
)

const routed = paid + `
context: {path: string}
gateway: {routes: [{method: GET, path: "/docs/{id}/{reader}", action: open, resource: "doc:{id}"}]}
`

func (s *site) gateway(path, token string) int {
	return s.send("GET /v1/gateway", "", "Authorization", "Bearer "+token, "X-Forwarded-Method", "GET", "X-Forwarded-Uri", path).code
}

func TestAMaskHoldsInEveryKindOfRecord(t *testing.T) {
	t.Parallel()
	s := open(t, routed, "", "log: {mask: [subject.id, resource.id, tenant]}")
	token := s.issuer.Token("hidden-1")
	s.gateway("/docs/hidden-2/x", token)
	s.gateway("/docs/1/hidden-1", token)
	s.gateway("/docs/hidden-2/x", "")
	_, err := s.hub.Search(t.Context(), core.Search{Open: manifests.ScopeAction, Request: s.by("hidden-1", "", "doc:hidden-2")})
	s.must(err)
	s.provision("User", `"userName": "bo", "externalId": "hidden-3", "active": false`)
	id := s.revoke(`"subject": "user:hidden-4", "suspend": true, "reason": "hidden-4 has left"`).ID
	s.revoke(`"organization": "hidden-5"`)
	_, err = s.hub.LiftRevocation(core.WithActor(t.Context(), "user:hidden-6"), id)
	s.must(err)

	log := s.logged(core.LogQuery{})
	for _, kind := range []string{`"decision"`, `"search"`, `"scim"`, `"revoke"`, `"lift_revocation"`, `"path":"[masked]"`} {
		s.says("the log", log, kind)
	}
	if i := strings.Index(log, "hidden-"); i >= 0 {
		t.Errorf("the log has %s", log[max(i-200, 0):i+8])
	}
}

func TestNoChangeLogsAToken(t *testing.T) {
	t.Parallel()
	s := open(t, paid, "")
	token := s.issuer.Token("ann")
	s.revoke(fmt.Sprintf(`"subject": "ann", "reason": "leaked: %s"`, token))
	s.says("the log", s.logged(core.LogQuery{Kind: "change"}), "leaked: [masked]")
}

func TestTheLogSaysWhoWasDeniedAndWhoSearched(t *testing.T) {
	t.Parallel()
	s := open(t, routed, "")
	of := func(id, kind string) string {
		return s.logged(core.LogQuery{Kind: kind, System: "app", Subject: envelope.Ref{Type: "user", ID: id}})
	}
	s.revoke(`"subject": "eve", "suspend": true`)
	s.expect("revoked", s.by("eve", "open", "doc:1"), revoked)
	s.says("eve's records", of("eve", "decision"), revoked)
	s.expect("no such action", s.by("ann", "opne", "doc:1"), envelope.ReasonUnknownAction)
	s.says("ann's records", of("ann", "decision"), "opne")
	s.gateway("/no/such/route", s.issuer.Token("bo"))
	s.says("bo's records", of("bo", "decision"), envelope.ReasonInvalidRequest)

	for sub, open := range map[string]manifests.Scope{"cy": manifests.ScopeResource, "di": manifests.ScopeAction, "eve": manifests.ScopeResource} {
		_, err := s.hub.Search(t.Context(), core.Search{Open: open, Request: s.by(sub, "read", "doc:1")})
		s.must(err)
		s.says(sub+"'s records", of(sub, "search"), string(open))
	}
	s.says("eve's search", of("eve", "search"), "revoked")
}
