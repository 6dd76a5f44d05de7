package server_test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/native"
	"github.com/writ/writ/core"
	"github.com/writ/writ/core/server"
	"github.com/writ/writ/internal/testenv"
)

const wikiManifest = `version: 1
system: wiki
subjects: {user: {}}
types: {page: {relations: {reader: "[user]"}, actions: {read: {allow: [reader]}}}}
policies: {reader: {rebac: reader}}
`

const (
	annReads = `{"subject": {"type": "user", "id": "ann"}, "action": "read", "resource": {"type": "page", "id": "1"}}`
	shareOne = `{"write": {"relationships": [{"subject": "user:ann", "relation": "reader", "resource": "page:1"}]}}`
)

// A desk sends requests straight to the server of a hub with a state.
type desk struct {
	t       *testing.T
	handler http.Handler
	key     string
}

func openDesk(t *testing.T, loopback bool) desk {
	t.Parallel()
	hub, err := core.Open(t.Context(), core.Options{State: t.TempDir(), Engines: []adapters.Engine{native.Engine()}, Config: []byte("{version: 1, log: {timeout: 1m}}")})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = hub.Close() })
	handler, err := server.New(hub, server.Options{Loopback: loopback, AdminKey: "root"})
	if err != nil {
		t.Fatal(err)
	}
	d := desk{t, handler, "root"}
	d.want(200, "PUT /v1/systems/wiki", wikiManifest)
	return d
}

func (d desk) as(key string) desk { return desk{d.t, d.handler, key} }

type deskAnswer struct {
	ID, Key, Code string
	PolicyVersion string `json:"policy_version"`
	NextCursor    string `json:"next_cursor"`
	Revision      uint64
	Problems      []struct{ Line int }
	Changes       []struct{ Kind, Actor string }
	Manifest      json.RawMessage

	Systems, Keys, Relationships []json.RawMessage

	etag, body string
}

// want makes a request, which must get the status. headers are names and values in turn.
func (d desk) want(status int, line, body string, headers ...string) (a deskAnswer) {
	d.t.Helper()
	method, path, _ := strings.Cut(line, " ")
	r, w := httptest.NewRequestWithContext(d.t.Context(), method, "http://127.0.0.1:8181"+path, strings.NewReader(body)), httptest.NewRecorder()
	if d.key != "" {
		r.Header.Set("Authorization", "Bearer "+d.key)
	}
	for i := 0; i < len(headers); i += 2 {
		r.Header.Set(headers[i], headers[i+1])
		if headers[i] == "Host" {
			r.Host = headers[i+1]
		}
	}
	d.handler.ServeHTTP(w, r)
	a.etag, a.body = w.Header().Get("ETag"), w.Body.String()
	if w.Code != status {
		d.t.Errorf("%s %v with the key %q: got %d, want %d: %.300s", line, headers, d.key, w.Code, status, a.body)
	}
	if w.Code == 200 && path == "/v1/check" {
		testenv.Envelope(d.t, w.Body.Bytes())
	}
	_ = json.Unmarshal(w.Body.Bytes(), &a) // a missing field fails the test that needs it
	return a
}

func (d desk) annMayRead() bool {
	e := testenv.Envelope(d.t, []byte(d.want(200, "POST /v1/check", annReads).body))
	return e.Allowed()
}

func TestASystemIsRegisteredWrittenReadAndRolledBack(t *testing.T) {
	d := openDesk(t, true)
	first := d.want(200, "GET /v1/systems/wiki", "")
	if again := d.want(200, "PUT /v1/systems/wiki", string(first.Manifest), "Content-Type", "text/plain"); again.Revision != 1 || again.etag != first.etag {
		t.Errorf("what GET gave is another manifest: %+v", again)
	}
	d.want(200, "POST /v1/systems/wiki/data?dry_run", shareOne)
	if d.annMayRead() {
		t.Error("a dry run wrote")
	}
	if d.want(200, "POST /v1/systems/wiki/data", shareOne).Revision != 2 || !d.annMayRead() {
		t.Error("the write was not seen")
	}
	closed := strings.Replace(wikiManifest, "allow: [reader]", "allow: []", 1)
	d.want(200, "PUT /v1/systems/wiki?dry_run=true", closed)
	if !d.annMayRead() {
		t.Error("a dry run registered")
	}
	d.want(412, "PUT /v1/systems/wiki", closed, "If-None-Match", "*")
	d.want(412, "PUT /v1/systems/wiki", closed, "If-Match", `"1"`)
	d.want(200, "PUT /v1/systems/wiki", closed, "If-Match", first.etag)
	if d.annMayRead() {
		t.Error("the manifest is not live")
	}
	d.want(412, "PUT /v1/systems/wiki", wikiManifest, "If-Match", first.etag)
	d.want(412, "DELETE /v1/systems/wiki", "", "If-Match", first.PolicyVersion)
	d.want(200, "POST /v1/systems/wiki/rollback", `{"policy_version": "`+first.PolicyVersion+`"}`)
	if !d.annMayRead() {
		t.Error("the rollback is not live")
	}
	d.want(200, "DELETE /v1/systems/wiki", "")
	d.want(404, "GET /v1/systems/wiki", "")
	page := d.want(200, "GET /v1/systems/wiki/history?limit=3", "")
	rest := d.want(200, "GET /v1/systems/wiki/history?cursor="+page.NextCursor, "")
	if got := fmt.Sprint(page.Changes, rest.Changes); got != "[{remove (admin)} {rollback (admin)} {register (admin)}] [{write (admin)} {register (admin)}]" {
		t.Errorf("got %s, want remove, rollback and register, and then write and register, all by (admin)", got)
	}
}

func TestDataIsReadInPagesAndGuardedByItsRevision(t *testing.T) {
	d := openDesk(t, true)
	for i := range 5 {
		d.want(200, "POST /v1/systems/wiki/data", strings.Replace(shareOne, "page:1", fmt.Sprint("page:", i), 1))
	}
	first := d.want(200, "GET /v1/systems/wiki/data?limit=3", "")
	second := d.want(200, "GET /v1/systems/wiki/data?limit=3&cursor="+first.NextCursor, "")
	one := d.want(200, "GET /v1/systems/wiki/data?resource=page:4", "")
	if len(first.Relationships) != 3 || len(second.Relationships) != 2 || second.NextCursor != "" || len(one.Relationships) != 1 {
		t.Fatalf("got %s%s%s, want pages of 3, 2 and 1 relationships, with no cursor after the second", first.body, second.body, one.body)
	}
	remove := `{"delete": {"relationships": [` + string(one.Relationships[0]) + `]}}`
	d.want(200, "POST /v1/systems/wiki/data", remove, "If-Match", first.etag)
	d.want(412, "POST /v1/systems/wiki/data", remove, "If-Match", first.etag)
}

func TestABadChangeIsRefusedWholeAndSaysWhy(t *testing.T) {
	d := openDesk(t, true)
	d.want(200, "POST /v1/systems/wiki/data", shareOne)
	if a := d.want(400, "PUT /v1/systems/wiki", strings.Replace(wikiManifest, "[reader]", "[raeder]", 1)+"extra: 1"); len(a.Problems) != 2 || a.Problems[0].Line != 4 {
		t.Errorf("got %s, want 2 problems, the first at line 4", a.body)
	}
	if a := d.want(409, "PUT /v1/systems/wiki", strings.ReplaceAll(wikiManifest, "reader", "viewer")); !strings.Contains(a.body, "user:ann is reader of page:1") {
		t.Errorf("got %s, want it to name the relationship of user:ann", a.body)
	}
	halfBad := `{"delete": {"relationships": [{"subject": "user:ann", "relation": "reader", "resource": "page:1"}]}, "write": {"subjects": [{"type": "usr", "id": "x"}]}}`
	for _, c := range []struct {
		status     int
		line, body string
	}{
		{400, "POST /v1/systems/wiki/data", halfBad}, {400, "POST /v1/systems/wiki/data", ""}, {404, "POST /v1/systems/none/data", shareOne},
		{400, "PUT /v1/systems/other", wikiManifest}, {400, "PUT /v1/systems/wiki", ""}, {413, "PUT /v1/systems/wiki", strings.Repeat(" ", 32<<20+1)},
		{400, "DELETE /v1/systems/wiki?dryrun=true", ""}, {400, "DELETE /v1/systems/wiki?dry_run=perhaps", ""}, {404, "DELETE /v1/systems/none", ""},
		{400, "GET /v1/systems/wiki/data?limit=0", ""}, {400, "GET /v1/systems/wiki/data?cursor=x", ""}, {400, "GET /v1/systems/wiki/data?kind=x", ""},
		{404, "GET /v1/systems/a%00/history", ""}, {404, "POST /v1/systems/wiki/rollback", ""}, {400, "POST /v1/systems/wiki/rollback", `{"revison": 1}`},
		{400, "POST /v1/keys", `{"scope": "root"}`}, {400, "POST /v1/keys", `{"scope": "check", "name": "(admin)"}`}, {404, "DELETE /v1/keys/none", ""},
	} {
		d.want(c.status, c.line, c.body)
	}
	if !d.annMayRead() || d.want(200, "GET /v1/systems/wiki", "").Revision != 2 {
		t.Error("a refused change was made")
	}
}

func TestAKeyReachesOnlyItsScopeAndItsSystem(t *testing.T) {
	d := openDesk(t, true)
	otherManifest := strings.Replace(wikiManifest, "system: wiki", "system: other", 1)
	d.want(200, "PUT /v1/systems/other", otherManifest)
	theirs := d.want(200, "POST /v1/keys", `{"scope": "check", "system": "other"}`)
	routes := []struct {
		needs      int
		line, body string
	}{
		{0, "POST /v1/check", strings.Replace(annReads, "{", `{"system": "wiki", `, 1)},
		{1, "GET /v1/systems/wiki", ""}, {1, "GET /v1/systems/wiki/data", ""}, {1, "GET /v1/systems/wiki/history", ""}, {1, "POST /v1/systems/wiki/data", shareOne},
		{2, "PUT /v1/systems/wiki", wikiManifest}, {2, "POST /v1/systems/wiki/rollback", `{"revision": 2}`}, {2, "DELETE /v1/systems/wiki?dry_run", ""},
		{2, "POST /v1/keys", `{"scope": "check", "system": "wiki"}`},
	}
	var holder desk
	for has, scope := range []string{"check", "write", "admin"} {
		holder = d.as(d.want(200, "POST /v1/keys", `{"system": "wiki", "scope": "`+scope+`"}`).Key)
		for _, r := range routes {
			holder.want(map[bool]int{true: 200, false: 403}[has >= r.needs], r.line, r.body)
			holder.want(403, strings.Replace(r.line, "wiki", "other", 1), strings.Replace(r.body, "wiki", "other", 1))
			d.as("").want(401, r.line, r.body)
		}
	}
	holder.want(403, "PUT /v1/systems/wiki", otherManifest)
	holder.want(404, "DELETE /v1/keys/"+theirs.ID, "")
	holder.want(404, "POST /v1/keys/"+theirs.ID+"/rotate", "")
	if systems, keys := holder.want(200, "GET /v1/systems", ""), holder.want(200, "GET /v1/keys", ""); strings.Contains(systems.body+keys.body, "other") ||
		len(systems.Systems) != 1 || len(keys.Keys) != 4 {
		t.Errorf("got %s%s, want 1 system and 4 keys, and nothing of the other system", systems.body, keys.body)
	}
	d.as(holder.want(200, "POST /v1/keys", `{"scope": "admin"}`).Key).want(403, "GET /v1/systems/other", "")
}

func TestChecksNeedNoKeyOnlyOnLoopbackUntilOneIsMade(t *testing.T) {
	d := openDesk(t, true)
	d.as("").want(200, "POST /v1/check", annReads)
	d.as("").want(401, "POST /v1/systems/wiki/data", shareOne)
	d.as("wrong").want(401, "POST /v1/check", annReads)
	for _, header := range []string{"Bearer", "Bearer  ", "Basic root", "root"} {
		d.as("").want(401, "POST /v1/check", annReads, "Authorization", header)
	}
	made := d.want(200, "POST /v1/keys", `{"scope": "check"}`)
	rotated := d.want(200, "POST /v1/keys/"+made.ID+"/rotate", "")
	d.as(made.Key).want(401, "POST /v1/check", annReads)
	d.as(rotated.Key).want(200, "POST /v1/check", annReads)
	d.want(200, "DELETE /v1/keys/"+made.ID, "")
	d.as(rotated.Key).want(401, "POST /v1/check", annReads)
	d.as("").want(401, "POST /v1/check", annReads)
}

func TestBeyondLoopbackEveryCheckNeedsAKey(t *testing.T) {
	d := openDesk(t, false)
	d.as("").want(401, "POST /v1/check", annReads)
	d.want(200, "POST /v1/check", annReads, "Host", "writ.example.org")
}

func TestAWebPageCannotDriveALoopbackHub(t *testing.T) {
	page := openDesk(t, true).as("")
	for _, headers := range [][]string{
		{"Origin", "https://evil.example"}, {"Origin", "null"}, {"Origin", "http://127.0.0.1:3000"}, {"Sec-Fetch-Site", "cross-site"}, {"Sec-Fetch-Site", "same-site"},
		{"Host", "evil.example:8181", "Origin", "http://evil.example:8181", "Sec-Fetch-Site", "same-origin"}, {"Host", "127.0.0.1.evil.example"}, {"Host", "0.0.0.0:8181"},
	} {
		page.want(403, "POST /v1/check", annReads, headers...)
	}
	for _, headers := range [][]string{{"Host", "localhost:8181"}, {"Host", "[::1]:8181"}, {"Origin", "http://127.0.0.1:8181", "Sec-Fetch-Site", "same-origin"}} {
		page.want(200, "POST /v1/check", annReads, headers...)
	}
	page.as("wrong").want(200, "GET /healthz", "", "Host", "evil.example", "Origin", "https://evil.example")
}
