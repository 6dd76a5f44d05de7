package server_test

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"strings"
	"sync"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/writ/writ/core"
	"github.com/writ/writ/core/internal/gatetest"
	"github.com/writ/writ/core/internal/store"
	"github.com/writ/writ/core/issuertest"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/internal/testenv"
)

const researchPath = "/v1/systems/research"

// A keyedSite has an admin key and a write key.
type keyedSite struct {
	site
	admin, writer string
}

func openKeyedSite(t *testing.T, o core.Options) keyedSite {
	t.Helper()
	s := keyedSite{site: openSite(t, o)}
	for scope, into := range map[core.Scope]*string{core.ScopeAdmin: &s.admin, core.ScopeWrite: &s.writer} {
		key, err := s.hub.Keys().Create(t.Context(), string(scope), scope, "")
		if err != nil {
			t.Fatal(err)
		}
		*into = key.Text
	}
	return s
}

func (s keyedSite) expect(status int, key, method, path, body string) string {
	s.t.Helper()
	r := s.send(method, path, body, "Authorization", "Bearer "+key)
	if r.status != status {
		s.t.Errorf("%s %s %.300s: got %d %s, want %d", method, path, body[max(0, len(body)-300):], r.status, r.body, status)
	}
	return r.body
}

// researchSite serves the example. config is the rest of its writ.yaml.
func researchSite(t *testing.T, state, config string) keyedSite {
	t.Helper()
	return openKeyedSite(t, core.Options{Dir: testenv.Root("examples", "project-roles"), State: state, Config: []byte("version: 1\n" + config)})
}

// roleItems turns "SUBJECT ROLE RESOURCE" into JSON, with the role under a name.
func roleItems(name string, items []string) string {
	var all []string
	for _, item := range items {
		f := strings.Fields(item)
		all = append(all, fmt.Sprintf(`{"subject":%q,%q:%q,"resource":%q}`, f[0], name, f[1], f[2]))
	}
	return "[" + strings.Join(all, ",") + "]"
}

func roleBody(token, verb string, items ...string) string {
	return fmt.Sprintf(`{"token":%q,%q:%s}`, token, verb, roleItems("role", items))
}

func (s keyedSite) roles(status int, token, verb string, items ...string) string {
	s.t.Helper()
	return s.expect(status, s.writer, http.MethodPost, researchPath+"/roles", roleBody(token, verb, items...))
}

func (s keyedSite) data(status int, key, verb string, items ...string) string {
	s.t.Helper()
	return s.expect(status, key, http.MethodPost, researchPath+"/data", fmt.Sprintf(`{%q:{"relationships":%s}}`, verb, roleItems("relation", items)))
}

func (s keyedSite) decides(token, action, resource, reason string) {
	s.t.Helper()
	if e := testenv.Valid(s.t, s.hub.Check(s.t.Context(), gatetest.Request(token, action, resource))); e.Reason != reason {
		s.t.Errorf("%s %s: got %s (%s), want %s", action, resource, e.Reason, e.Message, reason)
	}
}

func (s keyedSite) roleHistory(query string) (events []core.RoleEvent) {
	s.t.Helper()
	for cursor := ""; ; {
		var page struct {
			Events []core.RoleEvent
			Next   string `json:"next_cursor"`
		}
		if err := json.Unmarshal([]byte(s.expect(200, s.writer, http.MethodGet, researchPath+"/roles/history?limit=2&cursor="+cursor+"&"+query, "")), &page); err != nil {
			s.t.Fatal(err)
		}
		events, cursor = append(events, page.Events...), page.Next
		if cursor == "" {
			return events
		}
	}
}

func researchManifest(t *testing.T, replacements ...string) string {
	text, err := os.ReadFile(testenv.Root("examples", "project-roles", "research.yaml"))
	if err != nil {
		t.Fatal(err)
	}
	return strings.NewReplacer(replacements...).Replace(string(text))
}

func TestKeycloakUsersAssignProjectRolesAndHistorySaysWho(t *testing.T) {
	t.Parallel()
	realm := testenv.NewRealm(t)
	client := realm.Client("research", "view-users")
	root, mo, rae := realm.User(testenv.User{Name: "root", Roles: []string{"research-admin"}}), realm.User(testenv.User{Name: "max"}), realm.User(testenv.User{Name: "rae"})
	token := func(name string) string { return realm.SignIn(client, name).Access }
	roots, maxes, raes := token("root"), token("max"), token("rae")
	s := researchSite(t, t.TempDir(), fmt.Sprintf("issuers: [{url: %q, audience: research, timeout: 1m, admin: {realm: %s, client_id: research, client_secret: %s}}]",
		realm.Issuer, realm.Name, client.Secret))

	s.roles(403, maxes, "assign", "user:"+mo+" manager project:p")
	s.roles(200, roots, "assign", "user:"+mo+" manager project:p")
	s.roles(200, maxes, "assign", "user:"+rae+" researcher project:p")
	s.roles(409, maxes, "assign", "user:"+rae+" output_checker project:p")
	s.decides(raes, envelope.RoleAction("researcher"), "project:p", envelope.ReasonAllowed)
	s.roles(200, maxes, "remove", "user:"+rae+" researcher project:p")
	s.decides(raes, envelope.RoleAction("researcher"), "project:p", envelope.ReasonDenied)

	var told []string
	for _, e := range s.roleHistory("resource=project:p") {
		told = append(told, fmt.Sprint(e.By.Sub, " ", e.By.Username, " ", e.By.Email, " ", e.Event, " ", e.Role.Role, " ", e.User.Sub))
	}
	want := mo + " max max@example.org removed researcher " + rae + "|" + mo + " max max@example.org assigned researcher " + rae + "|" +
		root + " root root@example.org assigned manager " + mo
	if got := strings.Join(told, "|"); got != want {
		t.Errorf("got %s\nwant %s", got, want)
	}
	// The lookup gives up on a slow Keycloak, so it is given more than one chance.
	testenv.Eventually(t, "the realm tells who rae is", func() bool {
		s.roles(200, maxes, "assign", "user:"+rae+" researcher project:p")
		s.roles(200, maxes, "remove", "user:"+rae+" researcher project:p")
		return *s.roleHistory("subject=user:" + rae)[0].User == core.User{Issuer: realm.Issuer, Sub: rae, Email: "rae@example.org", Username: "rae", Verified: true}
	})
}

func TestProjectRolesHoldOnEveryEngine(t *testing.T) {
	for _, engine := range []string{"native", "cedar", "openfga"} {
		t.Run(engine, func(t *testing.T) {
			t.Parallel()
			issuer := gatetest.Issuer(t)
			s := researchSite(t, "", gatetest.Listing("", issuer)+"\nbackends: {b: {adapter: "+engine+", timeout: 1m}}\nroutes: [{backend: b}]")
			results, err := s.hub.RunTests(t.Context())
			for _, r := range results {
				testenv.Valid(t, r.Decision)
				if !r.Passed() {
					t.Errorf("%s: got %s, want the test to pass: %+v", r.Test.Name, r.Decision.Reason, r.Test)
				}
			}
			if err != nil || len(results) == 0 {
				t.Fatalf("got %d results and the error %v, want some and no error", len(results), err)
			}
			s.roles(200, issuer.Token("mia"), "assign", "user:bo researcher project:asthma")
			s.roles(200, issuer.Token("root", issuertest.Roles("research-admin")), "assign", "user:bo senior_checker project:sleep")
			s.roles(403, issuer.Token("bo"), "assign", "user:cy researcher project:asthma")
			s.decides(issuer.Token("bo"), "submit", "project:asthma", envelope.ReasonAllowed)
		})
	}
}

func TestOnlyAnAssignerWhoPassesTheGatesChangesARole(t *testing.T) {
	t.Parallel()
	issuer, stranger := gatetest.Issuer(t), gatetest.Issuer(t)
	s := researchSite(t, t.TempDir(), gatetest.Listing("", issuer))
	s.expect(200, s.admin, http.MethodPut, researchPath, researchManifest(t, "\ntypes:", "\nceiling: {mappings: [{groups: [Admins], roles: [research-admin]}]}\ntypes:"))
	s.expect(200, s.writer, http.MethodPost, researchPath+"/data",
		`{"write": {"subjects": [{"type": "user", "id": "eve", "roles": ["research-admin"]}], "resources": [{"type": "project", "id": "theirs", "tenant": "acme"}]}}`)
	admin, group := issuertest.Roles("research-admin"), issuertest.Groups("Admins")
	mia, root := issuer.Token("mia"), issuer.Token("root", admin, group)

	s.roles(400, "", "assign", "user:bo researcher project:asthma")
	s.roles(400, root, "assign", "user:bo member group:lab")
	s.roles(400, root, "assign", "user:bo resercher project:asthma")
	s.roles(403, stranger.Token("mia"), "assign", "user:bo researcher project:asthma")
	s.roles(403, issuer.Token("root", admin), "assign", "user:bo researcher project:asthma")
	s.roles(403, root, "assign", "user:bo researcher project:theirs")
	s.roles(403, mia, "assign", "user:bo researcher project:asthma", "user:bo researcher project:sleep")
	s.roles(403, mia, "remove", "user:sam senior_checker project:asthma")
	s.expect(401, "", http.MethodPost, researchPath+"/roles", roleBody(root, "assign", "user:bo manager project:p"))
	s.expect(200, s.writer, http.MethodPost, researchPath+"/roles?dry_run", roleBody(mia, "assign", "user:bo researcher project:asthma"))

	s.data(403, s.writer, "write", "user:bo researcher project:asthma")
	s.data(403, s.writer, "write", "user:bo member group:lab")
	s.data(403, s.writer, "delete", "user:sam senior_checker project:asthma")
	s.data(200, s.writer, "write", "user:bo member group:idle")
	s.expect(200, s.admin, http.MethodPut, researchPath, researchManifest(t))
	s.roles(403, issuer.Token("eve"), "assign", "user:bo researcher project:asthma")
	s.decides(issuer.Token("bo"), "submit", "project:asthma", envelope.ReasonDenied)

	s.roles(200, root, "remove", "user:mia manager project:asthma")
	s.roles(403, mia, "assign", "user:bo researcher project:asthma")
}

func TestSeparationOfDutyHoldsOnEveryWayIn(t *testing.T) {
	testenv.EachState(t, func(t *testing.T, place func() string) {
		issuer := gatetest.Issuer(t)
		s := researchSite(t, place(), gatetest.Listing("", issuer))
		root := issuer.Token("root", issuertest.Roles("research-admin"))
		if got := s.roles(409, root, "assign", "user:ann senior_checker project:asthma"); !strings.Contains(got, `"separation_of_duty"`) || !strings.Contains(got, "user:ann would be both") {
			t.Errorf("got %s, want separation_of_duty, saying that user:ann would be both", got)
		}
		s.roles(409, root, "assign", "group:lab#member output_checker project:asthma")
		s.roles(409, root, "assign", "user:bo researcher project:p", "user:bo output_checker project:p")
		s.data(409, s.admin, "write", "user:sam researcher project:asthma")
		s.data(200, s.admin, "write", "group:mid#member member group:lab", "user:sam member group:deep")
		s.data(409, s.admin, "write", "group:deep#member member group:mid")
		s.data(409, s.admin, "write", "user:sam member group:mid")
		s.expect(200, s.writer, http.MethodPost, researchPath+"/roles", fmt.Sprintf(`{"token":%q,"assign":%s,"remove":%s}`, root,
			roleItems("role", []string{"user:sam researcher project:asthma"}), roleItems("role", []string{"user:sam senior_checker project:asthma"})))

		// A manifest with no rules lets in what the ones with rules then refuse.
		s.expect(200, s.admin, http.MethodPut, researchPath, researchManifest(t, "      - [researcher, output_checker]\n", "", "      - [researcher, senior_checker]\n", ""))
		s.roles(200, root, "assign", "user:ann output_checker project:asthma")
		s.expect(409, s.admin, http.MethodPut, researchPath, researchManifest(t))
		s.expect(409, s.admin, http.MethodPost, researchPath+"/rollback", "")
		s.roles(200, root, "remove", "user:ann output_checker project:asthma")
		s.expect(200, s.admin, http.MethodPost, researchPath+"/rollback", "")
		s.roles(409, root, "assign", "user:ann output_checker project:asthma")
		s.expect(200, s.admin, http.MethodPost, researchPath+"/rollback", `{"revision": 1, "data": true}`)
		s.roles(200, root, "assign", "user:cy researcher project:asthma")
		s.roles(409, root, "assign", "user:sam researcher project:asthma")
	})
}

func TestRoleHistoryKeepsUsersAsTheyWere(t *testing.T) {
	testenv.EachState(t, func(t *testing.T, place func() string) {
		issuer := gatetest.Issuer(t)
		s := researchSite(t, place(), gatetest.Listing("", issuer))
		mia := func(email string) string { return issuer.Token("mia", issuertest.Claims{"email": email}) }
		body := strings.Replace(roleBody(mia("old@example.org"), "assign", "user:bo researcher project:asthma"), "}]", `,"email":"bo@example.org"}]`, 1)
		s.expect(200, s.writer, http.MethodPost, researchPath+"/roles", body)
		s.expect(200, s.writer, http.MethodPost, researchPath+"/roles", body)
		if got := s.expect(200, s.writer, http.MethodGet, researchPath+"/roles?subject=user:bo", ""); !strings.Contains(got, `"email":"bo@example.org","verified":false`) {
			t.Errorf("got %s, want bo's email, unverified", got)
		}
		s.roles(200, mia("new@example.org"), "remove", "user:bo researcher project:asthma")
		s.data(200, s.admin, "write", "user:bo manager project:sleep")
		s.expect(200, s.admin, http.MethodDelete, researchPath, "")
		var told []string
		for _, e := range s.roleHistory("subject=user:bo") {
			by := e.Actor
			if e.By != nil {
				by = e.By.Email
			}
			told = append(told, strings.Join([]string{e.Change, by, e.Event, e.User.Email}, " "))
		}
		const want = "remove admin removed bo@example.org, write admin assigned bo@example.org, " +
			"roles new@example.org removed bo@example.org, roles old@example.org assigned bo@example.org"
		if got := strings.Join(told, ", "); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	})
}

func linkRow(holder, holderRelation, held, relation string) string {
	typ, _, _ := strings.Cut(held, ":")
	return fmt.Sprintf(`INSERT INTO writ_role_links VALUES ('research', '%s', '%s', '%s', '%s', '%s', '%[4]s')`, store.Digest(holder), holderRelation, store.Digest(held), relation, typ)
}

func TestTheDatabaseRefusesAConflictThatIsWrittenPastTheAPI(t *testing.T) {
	testenv.EachState(t, func(t *testing.T, place func() string) {
		state := place()
		s := researchSite(t, state, "")
		s.data(200, s.admin, "write", "user:bo researcher project:asthma", "user:cy researcher project:asthma", "user:sam member group:deep")
		s.data(200, s.admin, "delete", "user:cy researcher project:asthma")
		db, err := store.Open(t.Context(), state, store.Options{})
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = db.Close() })
		const conflict, past = "separation of duty", "cannot be changed"
		for statement, want := range map[string]string{
			linkRow("user:bo", "", "project:asthma", "output_checker"):                                           conflict,
			linkRow("user:ann", "", "project:asthma", "senior_checker"):                                          conflict,
			linkRow("user:sam", "", "group:lab", "member"):                                                       conflict,
			linkRow("group:deep", "member", "group:lab", "member"):                                               conflict,
			linkRow("group:lab", "member", "project:sleep", "researcher"):                                        conflict,
			linkRow("user:cy", "", "project:asthma", "output_checker"):                                           "",
			linkRow("user:bo", "", "project:sleep", "output_checker"):                                            "",
			`INSERT INTO writ_role_conflicts VALUES ('research', 'project', 'output_checker', 'senior_checker')`: conflict,
			`UPDATE writ_role_links SET held_relation = 'researcher' WHERE held_relation = 'senior_checker'`:     conflict,
			`UPDATE writ_role_events SET body = ''`:                                                              past,
			`DELETE FROM writ_role_events`:                                                                       past,
		} {
			err := db.Write(t.Context(), "", func(tx *store.Tx) error { return tx.Exec(statement) })
			if (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
				t.Errorf("%s: got %v, want an error with %q, or none if that is empty", statement, err, want)
			}
		}
	})
}

func TestPostgresRefusesTheSecondOfTwoOpenTransactions(t *testing.T) {
	t.Parallel()
	state := testenv.Database(t)
	researchSite(t, state, "")
	for i, level := range []pgx.TxIsoLevel{pgx.ReadCommitted, pgx.RepeatableRead} {
		var both [2]pgx.Tx
		for j := range both {
			conn, err := pgx.Connect(t.Context(), state)
			if err != nil {
				t.Fatal(err)
			}
			t.Cleanup(func() { _ = conn.Close(context.Background()) })
			if both[j], err = conn.BeginTx(t.Context(), pgx.TxOptions{IsoLevel: level}); err == nil {
				_, err = both[j].Exec(t.Context(), "SELECT FROM writ_role_links")
			}
			if err != nil {
				t.Fatal(err)
			}
		}
		var errs [2]error
		var all sync.WaitGroup
		for j, role := range []string{"researcher", "output_checker"} {
			all.Go(func() {
				_, errs[j] = both[j].Exec(t.Context(), linkRow(fmt.Sprint("user:", i), "", "project:p", role))
				if errs[j] == nil {
					errs[j] = both[j].Commit(t.Context())
				}
				_ = both[j].Rollback(t.Context())
			})
		}
		all.Wait()
		if (errs[0] == nil) == (errs[1] == nil) {
			t.Errorf("%s: got %v, want exactly one to succeed", level, errs)
		}
	}
}

func TestOneOfTwoConflictingWritesWinsAcrossReplicas(t *testing.T) {
	t.Parallel()
	issuer, state := gatetest.Issuer(t), testenv.Database(t)
	config := gatetest.Listing("", issuer) + "\nlog: {dir: '%s'}"
	a, b := researchSite(t, state, fmt.Sprintf(config, t.TempDir())), researchSite(t, state, fmt.Sprintf(config, t.TempDir()))
	mia := issuer.Token("mia")
	var statuses [12][2]int
	var all sync.WaitGroup
	for i := range statuses {
		user := fmt.Sprint("user:u", i)
		all.Go(func() {
			statuses[i][0] = a.post(researchPath+"/roles", roleBody(mia, "assign", user+" output_checker project:asthma"), "Authorization", "Bearer "+a.writer).status
		})
		all.Go(func() {
			path, body := "/roles", roleBody(mia, "assign", user+" researcher project:asthma")
			if i%2 == 0 {
				path, body = "/data", `{"write":{"relationships":`+roleItems("relation", []string{user + " member group:lab"})+`}}`
			}
			statuses[i][1] = b.post(researchPath+path, body, "Authorization", "Bearer "+b.admin).status
		})
	}
	all.Wait()
	for _, got := range statuses {
		if got != [2]int{200, 409} && got != [2]int{409, 200} {
			t.Errorf("got %v, want one 200 and one 409", statuses)
			break
		}
	}
}
