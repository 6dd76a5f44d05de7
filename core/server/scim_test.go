package server_test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"os/exec"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/writ/writ/core"
	"github.com/writ/writ/core/internal/gatetest"
	"github.com/writ/writ/core/issuertest"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/internal/testenv"
)

const provisionedManifest = `
ceiling:
  mappings: [{groups: [Eng], roles: [dev]}, {groups: [Temps], roles: [temp]}, {groups: [Ops], roles: [operator]}]
  boundaries: [{type: vault, groups: [Eng]}]
types:
  vault: {actions: {open: {allow: [anyone]}}}
  doc:
    actions:
      read: {allow: [anyone]}
      build: {allow: [dev]}
      chat: {allow: [eng]}
      sign: {allow: [anyone], deny: [temps]}
      pay: {allow: [anyone], deny: [temp]}
      page: {allow: [anyone], deny: [unsupervised]}
policies:
  anyone: {abac: "true"}
  dev: {rbac: {roles: [dev]}}
  eng: {rbac: {groups: [Eng]}}
  temps: {rbac: {groups: [Temps]}}
  temp: {rbac: {roles: [temp]}}
  unsupervised: {abac: '"Temps" in subject.groups && !("operator" in subject.roles)'}
`

// A directorySite takes SCIM at base, on a clock that a test can put forward.
type directorySite struct {
	keyedSite
	base  string
	ahead *atomic.Int64
}

func openDirectorySite(t *testing.T, state string, sections ...string) directorySite {
	t.Helper()
	s, o := directorySite{base: "/scim/v2", ahead: new(atomic.Int64)}, gatetest.Options(t, provisionedManifest, sections...)
	o.State, o.Clock = state, s.now
	s.keyedSite = openKeyedSite(t, o)
	return s
}

func (s directorySite) now() time.Time { return time.Now().Add(time.Duration(s.ahead.Load())) }

func (s directorySite) scim(status int, method, path, body string) string {
	s.t.Helper()
	return s.expect(status, s.admin, method, s.base+path, body)
}

// create returns the path of a new User or Group, and its id.
func (s directorySite) create(kind, members string) (path, id string) {
	s.t.Helper()
	var made struct{ ID string }
	body := s.scim(201, http.MethodPost, "/"+kind+"s", `{"schemas":["urn:ietf:params:scim:schemas:core:2.0:`+kind+`"],`+members+`}`)
	if err := json.Unmarshal([]byte(body), &made); err != nil {
		s.t.Fatal(err)
	}
	return "/" + kind + "s/" + made.ID, made.ID
}

func patchOf(operations string) string {
	return `{"schemas":["urn:ietf:params:scim:api:messages:2.0:PatchOp"],"Operations":[` + operations + `]}`
}

func (s directorySite) patch(path, operations string) string {
	s.t.Helper()
	return s.scim(200, http.MethodPatch, path, patchOf(operations))
}

// later returns a token that is newer than all that has happened so far.
func (s directorySite) later(issuer *issuertest.Issuer, sub string, claims ...issuertest.Claims) string {
	s.ahead.Add(int64(time.Minute))
	return issuer.Token(sub, append(claims, issuertest.Lifetime(s.now(), time.Hour))...)
}

func TestSCIMTesterPasses(t *testing.T) {
	tool := testenv.Tool(t, "scim2")
	t.Parallel()
	s := openDirectorySite(t, t.TempDir(), gatetest.Listing("", gatetest.Issuer(t)))
	output, err := exec.CommandContext(t.Context(), tool, "--url", s.url+s.base, "--header", "Authorization: Bearer "+s.admin, "test").CombinedOutput()
	if passed := strings.Count(string(output), "SUCCESS"); err != nil || passed < 100 {
		t.Errorf("got %d successes and the error %v, want at least 100 and none:\n%s", passed, err, output)
	} else {
		t.Logf("%d checks passed", passed)
	}
}

func TestEverySpellingOfDeactivationRevokesAndActivationLifts(t *testing.T) {
	t.Parallel()
	issuer := gatetest.Issuer(t)
	s := openDirectorySite(t, t.TempDir(), gatetest.Listing("", issuer))
	for i, off := range [][2]string{
		{http.MethodPatch, patchOf(`{"op":"replace","path":"active","value":false}`)},
		{http.MethodPatch, patchOf(`{"op":"Replace","path":"active","value":"False"}`)},
		{http.MethodPatch, patchOf(`{"op":"Add","path":"urn:ietf:params:scim:schemas:core:2.0:User:Active","value":"false"}`)},
		{http.MethodPatch, patchOf(`{"op":"replace","value":{"active":false}}`)},
		{http.MethodPatch, patchOf(`{"op":"Replace","value":{"id":"x","active":"False","name.givenName":"A","shoeSize":9}}`)},
		{http.MethodPatch, patchOf(`{"op":"Replace","path":"userName","value":"0a1bNAME"},{"op":"Add","path":"urn:acme:2.0:User:tag","value":"x"},{"op":"Replace","path":"active","value":"False"}`)},
		{http.MethodPut, `{"schemas":["urn:ietf:params:scim:schemas:core:2.0:User"],"userName":"NAME","active":false,"groups":[]}`},
		{http.MethodDelete, ""},
	} {
		// The first is found by externalId, and the second by userName.
		for j, id := range []string{fmt.Sprint("sub-", i), "unrelated" + fmt.Sprint(i)} {
			sub, name := fmt.Sprint("sub-", i, strings.Repeat("b", j)), fmt.Sprint("user", i, j, "@example.org")
			var claims issuertest.Claims
			if j == 1 {
				claims = issuertest.Claims{"preferred_username": strings.ToUpper(name)}
			}
			user := fmt.Sprintf(`"userName":%q,"externalId":%q,"active":"True"`, name, id)
			path, _ := s.create("User", user)
			old := s.later(issuer, sub, claims)
			s.decides(old, "read", "doc:1", envelope.ReasonAllowed)
			s.scim(map[bool]int{true: 204, false: 200}[off[1] == ""], off[0], path, strings.ReplaceAll(off[1], "NAME", name))
			s.decides(old, "read", "doc:1", envelope.ReasonRevoked)
			s.decides(s.later(issuer, sub, claims), "read", "doc:1", envelope.ReasonRevoked)
			s.decides(s.later(issuer, "bystander"), "read", "doc:1", envelope.ReasonAllowed)
			if off[1] == "" {
				s.scim(404, http.MethodGet, path, "")
				s.create("User", user)
			} else {
				s.patch(path, `{"op":"remove","path":"active"}`)
				s.decides(s.later(issuer, sub, claims), "read", "doc:1", envelope.ReasonRevoked)
				s.patch(path, `{"op":"Replace","path":"active","value":"True"}`)
			}
			s.decides(s.later(issuer, sub, claims), "read", "doc:1", envelope.ReasonAllowed)
			s.decides(old, "read", "doc:1", envelope.ReasonRevoked)
		}
	}
}

func TestADirectoryDoesNotLiftAnOperatorsSuspension(t *testing.T) {
	t.Parallel()
	issuer := gatetest.Issuer(t)
	s := openDirectorySite(t, "", gatetest.Listing("", issuer))
	path, _ := s.create("User", `"userName":"ann","externalId":"a","active":false`)
	if _, err := s.hub.Revoke(t.Context(), core.RevocationRequest{Issuer: issuer.URL, Subject: "a", Suspend: true}); err != nil {
		t.Fatal(err)
	}
	s.patch(path, `{"op":"replace","path":"active","value":true}`)
	s.decides(s.later(issuer, "a"), "read", "doc:1", envelope.ReasonRevoked)
}

func TestEverySpellingOfAGroupRemovalLowersTheCeiling(t *testing.T) {
	t.Parallel()
	for _, removal := range [][2]string{
		{http.MethodPatch, patchOf(`{"op":"remove","path":"members[value eq \"ANN\"]"}`)},
		{http.MethodPatch, patchOf(`{"op":"Remove","path":"members","value":[{"$ref":null,"value":"ANN"}]}`)},
		{http.MethodPatch, patchOf(`{"op":"replace","path":"members","value":[{"value":"BO"}]}`)},
		{http.MethodPatch, patchOf(`{"op":"replace","value":{"id":"x","displayName":"Renamed","members":[{"value":"BO"}]}}`)},
		{http.MethodPut, `{"schemas":["urn:ietf:params:scim:schemas:core:2.0:Group"],"displayName":"Eng","members":[{"value":"BO"}]}`},
	} {
		issuer := gatetest.Issuer(t)
		s := openDirectorySite(t, "", gatetest.Listing("", issuer))
		_, ann := s.create("User", `"userName":"ann@example.org","externalId":"a"`)
		_, bo := s.create("User", `"userName":"bo@example.org","externalId":"b"`)
		group, _ := s.create("Group", `"displayName":"Eng","members":[{"value":"`+ann+`","display":"Ann"},{"value":"`+bo+`"}]`)
		expect := func(sub string, allowed bool) {
			t.Helper()
			token := issuer.Token(sub, issuertest.Roles("dev"), issuertest.Groups("/Eng"))
			s.decides(token, "read", "doc:1", envelope.ReasonAllowed)
			s.decides(token, "open", "vault:1", map[bool]string{true: envelope.ReasonAllowed, false: "ceiling_exceeded"}[allowed])
			for _, action := range []string{"build", "chat"} {
				s.decides(token, action, "doc:1", map[bool]string{true: envelope.ReasonAllowed, false: envelope.ReasonDenied}[allowed])
			}
		}
		expect("a", true)
		s.scim(200, removal[0], group, strings.NewReplacer("ANN", ann, "BO", bo).Replace(removal[1]))
		expect("a", false)
		expect("b", true)
		s.patch(group, `{"op":"Add","path":"members","value":[{"value":"`+ann+`"}]}`)
		expect("a", true)
		s.scim(204, http.MethodDelete, group, "")
		expect("a", false)
		expect("b", false)
	}
}

func TestAGroupRemovalReachesNestedMembersAndOnlyTakesAway(t *testing.T) {
	t.Parallel()
	issuer := gatetest.Issuer(t)
	s := openDirectorySite(t, "", gatetest.Listing("", issuer))
	_, ann := s.create("User", `"userName":"ann","externalId":"a"`)
	_, inner := s.create("Group", `"displayName":"Inner","members":[{"value":"`+ann+`"}]`)
	eng, _ := s.create("Group", `"displayName":"Engineering","externalId":"Eng","members":[{"value":"`+inner+`"},{"value":"`+ann+`"}]`)
	temps, _ := s.create("Group", `"displayName":"Temps","members":[{"value":"`+ann+`"}]`)
	s.decides(issuer.Token("a", issuertest.Roles("dev")), "build", "doc:1", envelope.ReasonDenied)

	token := issuer.Token("a", issuertest.Roles("dev", "temp"), issuertest.Groups("Eng", "Temps"))
	s.patch(eng, `{"op":"remove","path":"members[value eq \"`+ann+`\"]"}`)
	s.decides(token, "build", "doc:1", envelope.ReasonAllowed)
	s.patch(eng, `{"op":"remove","path":"members"}`)
	s.decides(token, "build", "doc:1", envelope.ReasonDenied)

	byHand := issuer.Token("a", issuertest.Roles("operator"), issuertest.Groups("Temps"))
	s.decides(byHand, "page", "doc:1", envelope.ReasonDenied)
	s.scim(204, http.MethodDelete, temps, "")
	s.decides(token, "sign", "doc:1", envelope.ReasonDenied)
	s.decides(token, "pay", "doc:1", envelope.ReasonDenied)
	s.decides(byHand, "page", "doc:1", "ceiling_exceeded")
}

func TestADirectoryIsDurableAndReplicated(t *testing.T) {
	testenv.EachState(t, func(t *testing.T, place func() string) {
		issuer, state := gatetest.Issuer(t), place()
		shared := strings.HasPrefix(state, "postgres")
		open := func() directorySite {
			return openDirectorySite(t, state, gatetest.Listing("", issuer), fmt.Sprintf("log: {dir: '%s'}", t.TempDir()))
		}
		first := open()
		var others []directorySite
		if shared {
			others = append(others, open())
		}
		ann, _ := first.create("User", `"userName":"ann","password":"hunter2"`)
		_, bo := first.create("User", `"userName":"bo"`)
		group, _ := first.create("Group", `"displayName":"Eng","members":[{"value":"`+bo+`"}]`)
		first.patch(group, `{"op":"remove","path":"members"}`)
		first.patch(ann, `{"op":"replace","value":{"active":false,"password":"hunter2"}}`)
		var export strings.Builder
		if _, err := core.ExportState(t.Context(), state, &export); err != nil || strings.Contains(export.String(), "hunter2") {
			t.Errorf("the state holds a password, or: %v", err)
		}
		if err := first.hub.Close(); err != nil {
			t.Fatal(err)
		}
		for _, s := range append(others, open()) {
			if got := s.scim(200, http.MethodGet, ann, ""); !strings.Contains(got, `"active":false`) {
				t.Errorf("got %s, want an inactive user", got)
			}
			s.decides(issuer.Token("x", issuertest.Claims{"preferred_username": "ann"}), "read", "doc:1", envelope.ReasonRevoked)
			s.decides(issuer.Token("bo", issuertest.Groups("Eng")), "chat", "doc:1", envelope.ReasonDenied)
		}
	})
}

func TestEachIssuerHasItsOwnDirectoryBehindAnAdminKey(t *testing.T) {
	t.Parallel()
	one, two := gatetest.Issuer(t), gatetest.Issuer(t)
	s := openDirectorySite(t, "", fmt.Sprintf("issuers: [{url: %q, audience: app}, {url: %q, audience: app, name: two}]", one.URL, two.URL))
	confined, err := s.hub.Keys().Create(t.Context(), "", core.ScopeAdmin, "app")
	if err != nil {
		t.Fatal(err)
	}
	s.scim(404, http.MethodGet, "/Users", "")
	s.base = "/scim/issuers/two"
	for key, status := range map[string]int{"": 401, "wrong": 401, s.writer: 403, confined.Text: 403} {
		s.expect(status, key, http.MethodGet, s.base+"/Users", "")
	}
	path, _ := s.create("User", `"userName":"ann","externalId":"a","active":false`)
	s.decides(two.Token("a"), "read", "doc:1", envelope.ReasonRevoked)
	s.decides(one.Token("a"), "read", "doc:1", envelope.ReasonAllowed)
	s.base = "/scim/issuers/" + url.PathEscape(one.URL)
	s.scim(404, http.MethodGet, path, "")
	s.create("User", `"userName":"ann"`)
}

func TestUsersAreFilteredPagedAndKeptUnique(t *testing.T) {
	t.Parallel()
	s := openDirectorySite(t, "", gatetest.Listing("", gatetest.Issuer(t)))
	ann, _ := s.create("User", `"userName":"Ann","externalId":"a"`)
	s.create("User", `"userName":"bo"`)
	s.scim(409, http.MethodPost, "/Users", `{"userName":"ANN"}`)
	s.scim(400, http.MethodPatch, ann, patchOf(`{"op":"replace","path":"active","value":"perhaps"}`))
	s.scim(400, http.MethodPatch, ann, patchOf(`{"op":"replace","path":"activ","value":false}`))
	s.scim(400, http.MethodPatch, ann, patchOf(`{"op":"remove","path":"userName"}`))
	s.scim(400, http.MethodGet, "/Users?filter="+url.QueryEscape(strings.Repeat("(", 50)+"id pr"+strings.Repeat(")", 50)), "")
	const enterprise = "urn:ietf:params:scim:schemas:extension:enterprise:2.0:User"
	got := s.patch(ann, `{"op":"Add","path":"emails[type eq \"work\"].value","value":"ann@example.org"},{"op":"Add","path":"`+enterprise+`:manager","value":"m"}`)
	if !strings.Contains(got, `[{"type":"work","value":"ann@example.org"}]`) || !strings.Contains(got, `"manager":{"value":"m"}`) {
		t.Errorf("got %s, want the work email and the manager", got)
	}
	for filter, want := range map[string]int{
		`userName eq "ann"`: 1, `userName eq "cy"`: 0, `externalId eq "a"`: 1, `externalId eq "A"`: 0, `userName pr`: 2,
		`emails.value ew "example.org"`: 1, `emails[type eq "work"] or userName sw "b"`: 2, enterprise + `:manager.value eq "m"`: 1,
	} {
		if got := s.scim(200, http.MethodGet, "/Users?filter="+url.QueryEscape(filter), ""); !strings.Contains(got, fmt.Sprintf(`"totalResults":%d`, want)) {
			t.Errorf("%s: got %s, want %d results", filter, got, want)
		}
	}
	if got := s.scim(200, http.MethodGet, "/Users?startIndex=2&count=5&attributes=userName", ""); !strings.Contains(got, `"userName":"bo"}],"itemsPerPage":1`) || strings.Contains(got, "meta") {
		t.Errorf("got %s, want a page of only bo, without meta", got)
	}
}

func TestADeactivationFindsTheUserInKeycloakByNameAndDisablesThem(t *testing.T) {
	t.Parallel()
	realm := testenv.NewRealm(t)
	client := realm.Client("app", "manage-users")
	sub := realm.User(testenv.User{Name: "ann"})
	token := realm.SignIn(client, "ann").Access
	s := openDirectorySite(t, t.TempDir(), fmt.Sprintf("issuers: [{url: %q, audience: app, timeout: 1m, admin: {realm: %s, client_id: app, client_secret: %s}}]",
		realm.Issuer, realm.Name, client.Secret))
	path, _ := s.create("User", `"userName":"ann","externalId":"00u1"`)
	s.decides(token, "read", "doc:1", envelope.ReasonAllowed)
	for _, active := range []bool{false, true} {
		s.patch(path, fmt.Sprintf(`{"op":"replace","value":{"active":%t}}`, active))
		s.decides(token, "read", "doc:1", envelope.ReasonRevoked)
		testenv.Eventually(t, "Keycloak follows", func() bool {
			var user struct{ Enabled bool }
			realm.Admin(http.MethodGet, "users/"+sub, nil, &user)
			return user.Enabled == active
		})
	}
}
