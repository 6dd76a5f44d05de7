package console_test

import (
	"html"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/writ/writ/core"
	"github.com/writ/writ/internal/testenv"
)

const (
	// patient gives the embedded engines time on a busy machine.
	patient = "backends: {cedar: {adapter: cedar, timeout: 1m}, openfga: {adapter: openfga, timeout: 1m}}\n"
	report  = `{"version": 1, "backends": [
		{"name": "native", "passed": 7, "categories": [{"name": "rbac", "passed": 7}]},
		{"name": "<b>mine</b>", "passed": 5, "failed": 1, "unsupported": 2,
		 "categories": [{"name": "rbac", "passed": 5, "failed": 1}, {"name": "abac", "unsupported": 2}],
		 "cases": [{"category": "rbac", "name": "any role", "status": "failed", "message": "got deny"}]}]}`
)

func asking(subject, action, resource string, more ...string) url.Values {
	form := url.Values{"subject": {subject}, "action": {action}, "resource": {resource}}
	for i := 0; i < len(more); i += 2 {
		form.Add(more[i], more[i+1])
	}
	return form
}

func TestAnEmptyHubSaysWhatToDoOnEveryPage(t *testing.T) {
	u := open(t, core.Options{}, "").holder(adminKey)
	for i, text := range []string{
		"No system is registered", "No system is registered", "keeps no log", "Not routed",
		"No backend is shadowing", "writ conform --backend", "Nothing has been revoked",
	} {
		u.get("/console/"+sections[i]).shows(t, http.StatusOK, text)
	}
	for _, path := range []string{"absent", "systems/absent", "log/absent", "assets/absent", "assets/..%2flayout.html"} {
		if status := u.get("/console/" + path).StatusCode; status != http.StatusNotFound && status != http.StatusBadRequest {
			t.Errorf("%s: status %d", path, status)
		}
	}
}

func TestThePlaygroundComparesEnginesAndIsNotTraffic(t *testing.T) {
	s := billing(t, patient+"routes: [{action: read, backend: cedar, shadow: openfga}]")
	u := s.holder(adminKey)
	u.post("/console/", asking("user:bo", "view", "invoice:42")).shows(t, http.StatusOK,
		"Allowed", "All 3 backends agree", "native decides Allow", "cedar Allow", "openfga shadow Allow", "median", "group:audit", "permit", "schema 1.1")
	for now, verdict := range map[string]string{"2026-03-02 10:00": "user:ann may read", "2026-03-02T21:00:00Z": "user:ann may not read"} {
		u.post("/console/", asking("user:ann", "read", "invoice:42", "now", now)).shows(t, http.StatusOK, verdict, "Routed to cedar", "All 3 backends agree")
	}
	u.post("/console/", asking("user:new", "view", "invoice:42", "subject_properties", `{"roles": ["accountant"]}`)).shows(t, http.StatusOK, "Allowed")
	u.post("/console/", url.Values{"example": {"6"}}).shows(t, http.StatusOK, "may not pay invoice:44", "absent: resource.frozen")
	u.post("/console/", asking("user:ann", "burn", "invoice:42")).shows(t, http.StatusOK, "unknown_action", "Refused before any engine")

	u.get("/console/log?kind=decision").shows(t, http.StatusOK, "Nothing matches")
	for backend, counts := range s.hub.Stats().Decisions {
		if counts != (core.DecisionCounts{}) || len(s.hub.Shadows()) > 0 {
			t.Errorf("the playground was counted or shadowed: %s has %+v", backend, counts)
		}
	}
}

func TestThePlaygroundNamesTheFieldThatItCannotRead(t *testing.T) {
	u := billing(t, "").holder(adminKey)
	for want, form := range map[string]url.Values{
		"as type:id":                  asking("ann", "view", "invoice:42"),
		"name is required":            asking("user:ann", "", "invoice:42"),
		"context must be a JSON":      asking("user:ann", "view", "invoice:42", "context", `{}, "system": "x"`),
		"resource properties cannot":  asking("user:ann", "view", "invoice:42", "resource_properties", `{"a": 1, "a": 2}`),
		"time must be a time such as": asking("user:ann", "view", "invoice:42", "now", "noon", "token", "a-secret"),
	} {
		if p := u.post("/console/", form).shows(t, http.StatusBadRequest, want); strings.Contains(p.body, "a-secret") {
			t.Error("the page holds the token")
		}
	}
}

func TestAnUnroutedBackendIsAskedOnlyWhenTickedAndSaysWhyItRefuses(t *testing.T) {
	dir := folder(t, map[string]string{"m.yaml": `{version: 1, system: files, types: {file: {actions: {read: {allow: [named]}}}},
  policies: {named: {abac: 'resource.id.matches("^a+$")'}}}`})
	u := open(t, core.Options{Dir: dir}, "backends: {spare: {adapter: cedar, timeout: 1m}}").holder(adminKey)
	if body := u.post("/console/", asking("user:ann", "read", "file:aa")).body; strings.Contains(body, `data-backend="spare"`) || !strings.Contains(body, `data-backend="cedar"`) {
		t.Error("the embedded backends alone must be asked")
	}
	u.post("/console/", asking("user:ann", "read", "file:aa", "chosen", "1", "backend", "spare")).shows(t, http.StatusOK, "spare Unsupported It cannot express the policy named")
}

func TestASystemShowsItsPoliciesAndRelations(t *testing.T) {
	u := billing(t, "").holder(adminKey)
	u.get("/console/systems").shows(t, http.StatusOK, "billing native 4 2 2 3")
	u.get("/console/systems/billing").shows(t, http.StatusOK,
		"viewer: [user] or viewer from parent", "viewer of folder can be group#member", "accountant rbac role accountant",
		"consensus, 2 of: accountant, cleared, low-risk", "each member of group:audit viewer folder:q3")
	u.get("/console/systems/billing?cursor=!").shows(t, http.StatusBadRequest)
}

func TestTheLogPagesWithoutLossWhileItGrows(t *testing.T) {
	s := billing(t, "")
	u := s.holder(adminKey)
	var want, got []string
	for i := range 120 {
		want = append(want, s.check("u"+strconv.Itoa(i)).ID)
	}
	allowed := s.check("bo").ID
	testenv.Eventually(t, "the log has the last check", func() bool { return strings.Contains(u.get("/console/log").body, allowed) })
	ids, older := regexp.MustCompile(`/console/log/(\w+)`), regexp.MustCompile(`rel="next" href="([^"]+)"`)
	for next := []string{"", "/console/log?effect=deny"}; next != nil; s.check("late") {
		body := u.get(html.UnescapeString(next[1])).shows(t, http.StatusOK).body
		for _, found := range ids.FindAllStringSubmatch(body, -1) {
			got = append(got, found[1])
		}
		next = older.FindStringSubmatch(body)
	}
	slices.Reverse(got)
	if !slices.Equal(got, want) {
		t.Errorf("the pages have %d decisions, and not the %d denied ones in order", len(got), len(want))
	}
	if found := ids.FindAllString(u.get("/console/log?subject=user:u7&resource=42").body, -1); !slices.Equal(found, []string{"/console/log/" + want[7]}) {
		t.Errorf("the search found %v", found)
	}
	u.get("/console/log/"+allowed).shows(t, http.StatusOK, "user:bo may view invoice:42", "group:audit", "native, standalone", "auditor")
	u.get("/console/log?kind=change").shows(t, http.StatusOK, "sign_in", "(admin)")
	u.get("/console/log?since=yesterday").shows(t, http.StatusBadRequest, "The start must be a time")
}

func TestDisagreementsAndCountsAreShown(t *testing.T) {
	policies := filepath.Join(folder(t, map[string]string{"all.cedar": "permit(principal, action, resource);"}), "all.cedar")
	s := billing(t, "backends: {lax: {adapter: cedar, source: backend, timeout: 1m, policies: "+policies+"}}\nroutes: [{backend: native, shadow: lax}]")
	u := s.holder(adminKey)
	s.check("stranger")
	testenv.Eventually(t, "the shadow disagrees", func() bool {
		return strings.Contains(u.get("/console/shadows").text(), "user:stranger view invoice:42 Deny native Allow")
	})
	u.get("/console/backends").shows(t, http.StatusOK, "native native In step 0 1 0", "lax shadow cedar In step")
	u.post("/console/", asking("user:stranger", "view", "invoice:42", "chosen", "1", "backend", "native", "backend", "lax")).
		shows(t, http.StatusOK, "Backends disagree: 1 allow, 1 deny")
}

func TestTheMatrixFollowsTheNamedFile(t *testing.T) {
	dir := folder(t, map[string]string{"report.json": report})
	u := open(t, core.Options{Dir: dir}, "console: {conformance: report.json}").holder(adminKey)
	u.get("/console/conformance").shows(t, http.StatusOK, "<b>mine</b>", "rbac 7 passed 5 passed 1 failed", "abac not run 2 unsupported", "any role rbac got deny")
	if err := os.WriteFile(filepath.Join(dir, "report.json"), []byte(`{"version": 2}`), 0o600); err != nil {
		t.Fatal(err)
	}
	u.get("/console/conformance").shows(t, http.StatusOK, "is not a report", "No report yet")
}

func TestARefusedRevocationSaysWhy(t *testing.T) {
	s := open(t, core.Options{}, "issuers: [{url: https://id.example.org, audience: api}]")
	u := s.holder(adminKey)
	u.post("/console/revocations", url.Values{"issuer": {"https://id.example.com"}, "kind": {"subject"}, "name": {"ann"}}).shows(t, http.StatusBadRequest, "issuer is not listed")
	u.post("/console/revocations/lift", url.Values{"id": {"absent"}}).shows(t, http.StatusBadRequest, "give the id")
	for i := range 51 {
		u.post("/console/revocations", url.Values{"issuer": {"https://id.example.org"}, "kind": {"session"}, "name": {"s" + strconv.Itoa(i)}}).shows(t, http.StatusSeeOther)
	}
	first := u.get("/console/revocations").shows(t, http.StatusOK, "session s50", "session s1 ", "(admin)")
	older := regexp.MustCompile(`rel="next" href="([^"]+)"`).FindStringSubmatch(first.body)
	u.get(html.UnescapeString(older[1])).shows(t, http.StatusOK, "session s0")
}
