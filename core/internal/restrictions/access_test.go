package restrictions_test

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/writ/writ/core"
	"github.com/writ/writ/core/issuertest"
)

const paid = `
subjects: {user: {}, robot: {}}
types: {doc: {relations: {viewer: "[user]"}, actions: {open: {allow: [anyone]}, read: {allow: [viewer]}, spend: {allow: [money]}}}}
policies:
  anyone: {abac: "true"}
  viewer: {rebac: viewer}
  money:  {rbac: {groups: [Finance, Treasury], roles: [Finance, exporter, bulk]}}
`

const (
	userSchema = "urn:ietf:params:scim:schemas:core:2.0:User"
	deactivate = `{"op": "replace", "path": "active", "value": false}`
)

func leave(user string) string {
	return fmt.Sprintf(`{"op": "remove", "path": "members[value eq \"%s\"]"}`, user)
}

func TestADeactivationReachesEveryNameThatATokenHasForTheUser(t *testing.T) {
	t.Parallel()
	s := open(t, paid, "")
	s.patch("Users/"+s.provision("User", `"userName": "bo.b", "externalId": "00u1", "emails": [{"value": "Bo@example.org"}]`), deactivate)
	s.provision("User", `"userName": "x", "externalId": "77", "active": false`)
	for _, c := range []claims{{"uid": "00u1"}, {"uid": 77}, {"username": "bo.b"}, {"cognito:username": "00u1"}, {"unique_name": "BO.B"}, {"email": "bo@example.org"}} {
		s.expect(fmt.Sprint(c), s.by("opaque", "open", "doc:1", c), revoked)
	}
	s.expect("by userName, with no token", as("bo.b", "open", "doc:1"), revoked)
	s.provision("User", `"userName": "cy", "externalId": "00u2"`)
	s.expect("another user of that mailbox", s.by("00u2", "open", "doc:1", claims{"email": "bo@example.org"}), allowed)
}

func TestADeactivationMayBeWrittenUnderASchemasName(t *testing.T) {
	t.Parallel()
	s := open(t, paid, "")
	for i, value := range []string{
		`"` + userSchema + `": {"active": false}`, `"` + strings.ToUpper(userSchema) + `:active": "False"`, `"urn:scim:schemas:core:1.0": {"active": false}`,
		`"urn:ietf:params:scim:schemas:extension:enterprise:2.0:User": {"active": false}`,
	} {
		patched, put := fmt.Sprint("patched", i), fmt.Sprint("put", i)
		s.patch("Users/"+s.provision("User", fmt.Sprintf(`"userName": %q`, patched)), `{"op": "replace", "value": {`+value+`}}`)
		s.do("PUT /scim/v2/Users/"+s.provision("User", fmt.Sprintf(`"userName": %q`, put)), fmt.Sprintf(`{"userName": %q, %s}`, put, value))
		s.expect("PATCH "+value, s.by(patched, "open", "doc:1"), revoked)
		s.expect("PUT "+value, s.by(put, "open", "doc:1"), revoked)
	}
	user := "/scim/v2/Users/" + s.provision("User", `"userName": "ann"`)
	for line, body := range map[string]string{
		"PUT " + user:   `{"userName": "ann", "active": true, "` + userSchema + `": {"active": false}}`,
		"PATCH " + user: patchOf(`{"op": "remove", "path": "groups[value eq \"1\"]"}`),
	} {
		if a := s.send(line, body); a.code != http.StatusBadRequest {
			t.Errorf("%s: got %d %s, want 400", body, a.code, a.body)
		}
	}
}

func TestAGroupThatWasLeftStaysLeft(t *testing.T) {
	t.Parallel()
	s := open(t, paid+"data: {subjects: [{type: user, id: ann, groups: [Finance]}]}", ", claims: {roles: groups}")
	user, never := s.provision("User", `"userName": "ann", "externalId": "ann"`), s.provision("User", `"userName": "bo"`)
	group := "Groups/" + s.provision("Group", `"displayName": "Finance", "members": [{"value": "`+user+`"}]`)
	spends := func(sub, group string) string {
		return s.hub.Check(t.Context(), s.by(sub, "spend", "doc:1", issuertest.Groups(group))).Reason
	}
	if spends("ann", "Finance") != allowed || spends("bo", "Finance") != allowed {
		t.Fatal("nobody has left yet")
	}
	s.patch(group, leave(user)+","+leave(never))
	s.expect("carried as a role too", s.by("ann", "spend", "doc:1", issuertest.Groups("Finance")), denied)
	s.expect("with no token", as("ann", "spend", "doc:1"), denied)
	s.expect("never listed", s.by("bo", "spend", "doc:1", issuertest.Groups("Finance")), denied)

	s.patch(group, `{"op": "replace", "path": "displayName", "value": "Treasury"}`)
	s.expect("renamed", s.by("ann", "spend", "doc:1", issuertest.Groups("Treasury")), denied)
	s.do("DELETE /scim/v2/Users/"+user, "")
	user = s.provision("User", `"userName": "ann", "externalId": "ann", "active": true`)
	s.expect("provisioned again", s.by("ann", "spend", "doc:1", issuertest.Groups("Treasury")), denied)
	s.patch(group, `{"op": "add", "path": "members", "value": [{"value": "`+user+`"}]}`)
	s.expect("added again", s.by("ann", "spend", "doc:1", issuertest.Groups("Treasury")), allowed)
}

func TestARoleThatIsAddedToARevokedEntitlementIsRevoked(t *testing.T) {
	t.Parallel()
	s := open(t, paid, "", "revocation: {entitlements: {exports: [exporter]}}")
	id := s.revoke(`"organization": "acme", "entitlement": "exports"`).ID
	bulk := s.by("ann", "spend", "doc:1", issuertest.Organizations("acme"), issuertest.Roles("bulk"))
	s.expect("before", bulk, allowed)
	s.configure("", "revocation: {entitlements: {exports: [exporter, bulk]}}")
	s.restart()
	s.expect("after", bulk, denied)
	s.says("the revocation", s.do("GET /v1/revocations/"+id, "").body, `"roles":["bulk","exporter"]`)
}

func TestASubjectIsRevokedHoweverTheHubWritesIt(t *testing.T) {
	t.Parallel()
	s := open(t, paid, ", name: acme")
	for given, sub := range map[string]string{"user:ann": "ann", "robot:r2": "r2", "acme|bo": "bo", "user:acme%7Ccy": "cy", " di ": "di"} {
		if made := s.revoke(fmt.Sprintf(`"subject": %q, "suspend": true`, given)); made.Subject != sub {
			t.Errorf("%q is revoked as %q", given, made.Subject)
		}
		s.restart()
		s.expect(given, s.by(sub, "open", "doc:1"), revoked)
		s.expect(given+", with no token", as("acme|"+sub, "open", "doc:1"), revoked)
		s.expect(given+", as a sub of its own", s.by(given, "open", "doc:1"), revoked)
	}
}

func TestARevocationSaysWhomItReached(t *testing.T) {
	t.Parallel()
	s := open(t, paid+"data: {subjects: [{type: user, id: bo, tenant: acme}], "+annViews+"}", "")
	s.provision("User", `"userName": "cy@example.org", "externalId": "cy"`)
	s.expect("a token", s.by("d41", "open", "doc:1", claims{"email": "di@example.org", "sid": "s1"}), allowed)
	for members, want := range map[string]core.RevocationReach{
		`"subject": "ann"`: {Subjects: 1}, `"organization": "acme"`: {Subjects: 1}, `"subject": "cy"`: {Provisioned: 1},
		`"subject": "d41"`: {Tokens: 1}, `"session": "s1"`: {Tokens: 1},
		`"subject": "Ann"`: {Nobody: true}, `"organization": "acne"`: {Nobody: true}, `"session": "s2"`: {Nobody: true},
	} {
		got := s.revoke(members).Reached
		want.Summary = got.Summary
		if got != want || strings.Contains(got.Summary, "knows nobody") != want.Nobody {
			t.Errorf("%s: got %+v, want %+v, with \"knows nobody\" in the summary only if Nobody is set", members, got, want)
		}
	}
	s.says("the answer", s.revoke(`"subject": "di@example.org"`).Reached.Summary, `has the sub "d41"`)
}

// halfSent opens a request, and returns how to send the rest of its body and how to read its status.
func halfSent(t *testing.T, s *site, line, key, body string) (finish func(), status func() int) {
	t.Helper()
	remote := httptest.NewServer(s.handler)
	t.Cleanup(remote.Close)
	conn, err := new(net.Dialer).DialContext(t.Context(), "tcp", remote.Listener.Addr().String())
	s.must(err)
	t.Cleanup(func() { _ = conn.Close() })
	s.must(conn.SetDeadline(time.Now().Add(time.Minute)))
	// The server asks for the body once the key has passed.
	fmt.Fprintf(conn, "%s HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer %s\r\nExpect: 100-continue\r\nContent-Length: %d\r\n\r\n", line, key, len(body))
	answers := bufio.NewReader(conn)
	status = func() int {
		response, err := http.ReadResponse(answers, nil)
		s.must(err)
		defer response.Body.Close()
		return response.StatusCode
	}
	if got := status(); got != http.StatusContinue {
		t.Fatalf("%s: got %d, want 100", line, got)
	}
	fmt.Fprint(conn, body[:len(body)/2])
	return func() { fmt.Fprint(conn, body[len(body)/2:]) }, status
}

func TestARevokedKeysOpenRequestsEnd(t *testing.T) {
	t.Parallel()
	s := open(t, paid, "")
	for line, body := range map[string]string{
		"POST /v1/systems/app/data": "write: {" + annViews + "}",
		"POST /v1/keys":             `{"name": "spare", "scope": "admin"}`,
		"POST /scim/v2/Users":       `{"userName": "ann", "active": false}`,
		"POST /v1/check":            `{"subject": {"type": "user", "id": "ann"}, "action": "open", "resource": {"type": "doc", "id": "1"}}`,
	} {
		key := s.do("POST /v1/keys", `{"scope": "admin"}`)
		finish, status := halfSent(t, s, line, key.Key, body)
		s.do("DELETE /v1/keys/"+key.ID, "")
		// Only a check is left to run until its body has come.
		revision := s.hub.Revision()
		if line == "POST /v1/check" {
			finish()
		}
		if got := status(); got != http.StatusUnauthorized || s.hub.Revision() != revision {
			t.Errorf("%s: got %d, and revision %d after %d; want 401 and no new revision", line, got, s.hub.Revision(), revision)
		}
	}
}

func TestAKeyIsCheckedAgainAtTheCommit(t *testing.T) {
	t.Parallel()
	s := open(t, paid, "")
	key := s.do("POST /v1/keys", `{"scope": "admin"}`)
	held, release := s.hub.Keys().Hold(t.Context(), key.Key)
	defer release()
	s.must(core.WithKeys(t.Context(), s.options.State, false, func(keys *core.Keys) error {
		_, err := keys.Revoke(t.Context(), key.ID)
		return err
	}))
	if _, works := s.hub.Keys().Verify(t.Context(), key.Key); works {
		t.Error("the hub takes a key that was revoked without it")
	}
	if _, err := s.hub.Remove(context.WithoutCancel(held), "app"); !errors.Is(err, core.ErrKeyEnded) {
		t.Errorf("got %v, want %v", err, core.ErrKeyEnded)
	}
}

func TestEveryWayOfLeavingAGroupCounts(t *testing.T) {
	t.Parallel()
	s := open(t, paid, "")
	bo, cy, di := s.provision("User", `"userName": "bo"`), s.provision("User", `"userName": "cy"`), s.provision("User", `"userName": "di"`)
	team := s.provision("Group", `"displayName": "Team", "members": [{"value": "`+di+`"}]`)
	s.provision("Group", `"displayName": "Finance", "members": [{"value": "`+team+`"}]`)
	s.patch("Groups/"+team, fmt.Sprintf(`{"op": "remove", "path": "members[value eq \"%s\" or value eq \"%s\"]"}`, bo, cy))
	for _, unread := range []string{
		`"remove", "path": "members", "value": [{"id": "` + di + `"}]`, `"remove", "path": "members[display eq \"di\"]"`,
		`"add", "path": "members", "value": [{"value": "` + di + `", "operation": "delete"}]`,
	} {
		if a := s.send("PATCH /scim/v2/Groups/"+team, patchOf(`{"op": `+unread+"}")); a.code != http.StatusBadRequest {
			t.Errorf("%s: got %d, want 400", unread, a.code)
		}
	}
	s.do("DELETE /scim/v2/Users/"+di, "")
	s.provision("User", `"userName": "di", "active": true`)
	for sub, reason := range map[string]string{"ann": allowed, "bo": denied, "cy": denied, "di": denied} {
		s.expect(sub, s.by(sub, "spend", "doc:1", issuertest.Groups("Finance")), reason)
	}
}

func TestARevocationReachesOtherIDsAndMappedRoles(t *testing.T) {
	t.Parallel()
	s := open(t, `
subjects: {user: {attributes: {perms: list<string>}}}
identity: {claims: {perms: resource_access.crm.roles}}
types: {doc: {actions: {export: {allow: [exporter]}}}}
policies: {exporter: {abac: '"export" in subject.perms'}}
`, "")
	r := s.by("ann", "export", "doc:1", issuertest.Organizations("acme"), claims{"uid": "00u1", "resource_access": claims{"crm": claims{"roles": []string{"export"}}}})
	s.expect("before", r, allowed)
	s.revoke(`"organization": "acme", "entitlement": "exports", "roles": ["crm:export"]`)
	s.expect("a role in a mapped claim", r, denied)
	s.revoke(`"subject": "00u1", "suspend": true`)
	s.expect("by uid", r, revoked)
}
