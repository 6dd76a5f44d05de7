package openfga_test

import (
	"context"
	"encoding/json"
	"encoding/pem"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	openfgav1 "github.com/openfga/api/proto/openfga/v1"
	"github.com/openfga/language/pkg/go/transformer"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/openfga"
	"github.com/writ/writ/adapters/openfga/internal/api"
	"github.com/writ/writ/manifests"
)

const ownModel = `model
  schema 1.1
type user
type group
  relations
    define member: [user]
type document
  relations
    define viewer: [user, user:*, group, group#member, user with exact, user with before]
condition exact(number: int, wanted: int) { number == wanted }
condition before(time: timestamp) { time < timestamp("2026-03-02T12:00:00Z") }
`

const ownManifest = `{version: 1, system: own, types: {doc: {actions: {read: {allow: []}, burn: {allow: []}}}}}`

var ownSettings = object{"relations": object{"doc#read": "viewer"}, "types": object{"doc": "document"}, "parameters": object{"time": "now"}}

func model(t testing.TB, text string) *openfgav1.AuthorizationModel {
	t.Helper()
	m, err := transformer.TransformDSLToProto(text)
	if err != nil {
		t.Fatalf("%v\n%s", err, text)
	}
	return m
}

func viewer(user, document string, condition *api.Condition) api.Tuple {
	return api.Tuple{Key: api.Key{User: user, Relation: "viewer", Object: "document:" + document}, Condition: condition}
}

// ownStore makes a store as its owner would, and returns the settings that name it.
func ownStore(t *testing.T, s *site, more ...api.Tuple) object {
	store := must(s.client.CreateStore(t.Context(), s.prefix))
	must(s.client.WriteModel(t.Context(), store, model(t, ownModel)))
	if err := s.client.Write(t.Context(), store, nil, append(more,
		viewer("user:ann", "1", nil), viewer("user:*", "public", nil), viewer("group:eng#member", "1", nil),
		viewer("user:cy", "1", &api.Condition{Name: "exact", Context: object{"wanted": "9007199254740992"}}), viewer("user:di", "1", &api.Condition{Name: "before"}),
	)); err != nil {
		t.Fatal(err)
	}
	return object{"url": s.url, "store_id": store}
}

func delegate(t *testing.T, settings ...object) (adapters.Adapter, *manifests.System) {
	a, system := open(t, adapters.Config{Source: adapters.Backend, Deployed: true}, append(settings, ownSettings)...), parse(t, ownManifest)
	apply(t, a, first(system, adapters.Push))
	return a, system
}

func TestAStoresOwnModelDecidesAndIsNeverWrittenTo(t *testing.T) {
	s := realSite(t)
	settings := ownStore(t, s)
	s.on("", func(_ http.ResponseWriter, r *http.Request, pass func()) {
		pass()
		if r.Method != http.MethodGet && !strings.HasSuffix(r.URL.Path, "check") && !strings.HasSuffix(r.URL.Path, "/read") {
			t.Errorf("got %s %s, want only reads and checks", r.Method, r.URL.Path)
		}
	})
	a, system := delegate(t, settings)
	var queries []adapters.Query
	var want []string
	for _, c := range []struct {
		subject, action, resource string
		context                   object
		want                      string
	}{
		{"user:ann", "read", "doc:1", object{"unrelated": "a\nb"}, "allow"},
		{"user:bo", "read", "doc:1", nil, "deny"},
		{"user:bo", "read", "doc:public", nil, "allow"},
		{"user:cy", "read", "doc:1", object{"number": json.Number("9007199254740992")}, "allow"},
		{"user:cy", "read", "doc:1", object{"number": json.Number("9007199254740993")}, "deny"},
		{"user:cy", "read", "doc:1", object{"number": json.Number("9007199254740992.1")}, "request_incomplete"},
		{"user:cy", "read", "doc:1", nil, "request_incomplete"},
		{"user:di", "read", "doc:1", object{"time": "2030-01-01T00:00:00Z"}, "allow"},
		{"user:*", "read", "doc:public", nil, "request_incomplete"},
		{"group:eng#member", "read", "doc:1", nil, "request_incomplete"},
		{"user:a b", "read", "doc:public", nil, "request_incomplete"},
		{"user:a:b", "read", "doc:public", nil, "request_incomplete"},
		{"user:ann", "read", "doc:*", nil, "request_incomplete"},
		{"user:ann", "read", "doc:" + strings.Repeat("x", 300), nil, "request_incomplete"},
		{"robot:ann", "read", "doc:1", nil, "request_incomplete"},
		{"user:ann", "burn", "doc:1", nil, "request_incomplete"},
	} {
		queries, want = append(queries, query(system, c.subject, c.action, c.resource, c.context)), append(want, c.want)
		expect(t, a, queries[len(queries)-1], c.want)
	}
	for i, answer := range a.Check(t.Context(), slices.Repeat(queries, 8)) {
		if got := outcome(answer); got != want[i%len(want)] {
			t.Errorf("check %d of a batch: got %s, want %s: %s", i, got, want[i%len(want)], answer.Message)
		}
	}
}

func TestOnlyAWholeAndPlainAnswerIsBelieved(t *testing.T) {
	s := realSite(t)
	a, system := delegate(t, ownStore(t, s))
	const kind = "application/json"
	for name, c := range map[string]struct {
		batch bool
		reply intercept
		want  string
	}{
		"a page":          {false, answering(200, "text/html", `{"allowed": true}`), "partial_result"},
		"nothing":         {false, answering(200, kind, ``), "partial_result"},
		"no verdict":      {false, answering(200, kind, `{"Allowed": true}`), "partial_result"},
		"null":            {false, answering(200, kind, `{"allowed": null}`), "partial_result"},
		"text":            {false, answering(200, kind, `{"allowed": "true"}`), "partial_result"},
		"two verdicts":    {false, answering(200, kind, `{"allowed": false, "allowed": true}`), "partial_result"},
		"more after it":   {false, answering(200, kind, `{"allowed": true} {`), "partial_result"},
		"half a batch":    {true, answering(200, kind, `{"result": {"0": {"allowed": true}}}`), "partial_result"},
		"another's batch": {true, answering(200, kind, `{"result": {"0": {"allowed": true}, "7": {"allowed": true}}}`), "partial_result"},
		"allow and error": {true, answering(200, kind, `{"result": {"0": {"allowed": true, "error": {}}, "1": {"allowed": true, "error": {}}}}`), "unavailable"},
		"a server error":  {false, answering(500, kind, `{"allowed": true}`), "unavailable"},
		"too many":        {false, answering(429, kind, `{"code": "rate_limit_exceeded"}`), "unavailable"},
		"no model":        {false, answering(400, kind, `{"code": "authorization_model_not_found"}`), "policy_stale"},
		"cut short": {false, func(w http.ResponseWriter, r *http.Request, pass func()) {
			w.Header().Set("Content-Length", "99")
			answering(200, kind, `{"allowed": true}`)(w, r, pass)
		}, "partial_result"},
		"a redirect": {false, func(w http.ResponseWriter, r *http.Request, _ func()) {
			http.Redirect(w, r, r.URL.Path, http.StatusTemporaryRedirect)
		}, "unavailable"},
	} {
		s.on("check", c.reply)
		s.calls.Store(0)
		queries := []adapters.Query{reads(system, "bo")}
		if c.batch {
			queries = append(queries, queries[0])
		}
		for _, answer := range a.Check(t.Context(), queries) {
			if outcome(answer) != c.want || answer.Allow || s.calls.Load() != 1 {
				t.Errorf("%s: got %s after %d requests, want %s after one", name, outcome(answer), s.calls.Load(), c.want)
			}
		}
	}
}

func TestAListIsCompleteOrAnError(t *testing.T) {
	s := realSite(t)
	var many []api.Tuple
	for i := range 1200 {
		many = append(many, viewer("user:ann", fmt.Sprint("d", i), nil))
	}
	a, system := delegate(t, ownStore(t, s, many...))
	documents := adapters.Listing{Version: system.Version, Scope: manifests.ScopeResource, Type: "doc"}
	if ids := must(a.List(t.Context(), documents)); len(ids) != 1202 {
		t.Errorf("got %d documents, want 1202", len(ids))
	}
	if ids := must(a.List(t.Context(), adapters.Listing{Version: system.Version, Scope: manifests.ScopeSubject, Type: "user"})); !slices.Equal(ids, []string{"ann", "cy", "di"}) {
		t.Errorf("got the users %q, want ann, cy and di", ids)
	}
	var pages atomic.Int64
	s.on("/read", func(w http.ResponseWriter, r *http.Request, pass func()) {
		if pages.Add(1) == 3 {
			answering(200, "application/json", `{"tuples": []}`)(w, r, pass)
		} else {
			pass()
		}
	})
	if ids, err := a.List(t.Context(), documents); ids != nil || !errors.Is(err, adapters.PartialResult) {
		t.Errorf("with a page cut short: got %d ids and %v, want no ids and partial_result", len(ids), err)
	}
}

func TestAModelIsPinnedUntilAResyncOrForGoodByItsID(t *testing.T) {
	s := realSite(t)
	settings := ownStore(t, s)
	store := settings["store_id"].(string)
	latest, system := delegate(t, settings)
	fixed, _ := delegate(t, settings, object{"model_id": must(s.client.Model(t.Context(), store, "")).GetId()})
	must(s.client.WriteModel(t.Context(), store, model(t, strings.Replace(ownModel, "[user, user:*,", "[user:*,", 1))))
	expect(t, latest, reads(system, "ann"), "allow")
	for a, want := range map[adapters.Adapter]string{latest: "deny", fixed: "allow"} {
		apply(t, a, first(system, adapters.Push))
		expect(t, a, reads(system, "ann"), want)
	}
	if err := s.client.DeleteStore(t.Context(), store); err != nil {
		t.Fatal(err)
	}
	expectStale(t, fixed, first(system, adapters.Push))
	expect(t, fixed, reads(system, "ann"), "policy_stale")
}

// demand refuses the requests that lack a token, and repeats what it was sent.
func (s *site) demand(token *atomic.Value) {
	s.on("", func(w http.ResponseWriter, r *http.Request, pass func()) {
		if sent := r.Header.Get("Authorization"); sent == fmt.Sprint("Bearer ", token.Load()) {
			pass()
		} else {
			answering(http.StatusUnauthorized, "application/json", fmt.Sprintf(`{"code": "unauthenticated", "message": %q}`, sent))(w, r, pass)
		}
	})
}

func TestAnAPITokenIsSentAndNeverRepeated(t *testing.T) {
	s := realSite(t)
	settings := ownStore(t, s)
	var token atomic.Value
	token.Store("hunter2")
	s.demand(&token)
	a, system := delegate(t, settings, object{"api_token": "hunter2"})
	expect(t, a, reads(system, "ann"), "allow")
	token.Store("rotated")
	said := expect(t, a, reads(system, "ann"), "unavailable").Message
	s.on("", answering(500, "application/json", `{"code": "internal_error", "message": "Bearer hunter2"}`))
	said += expect(t, a, reads(system, "ann"), "unavailable").Message
	if strings.Contains(said, "hunter2") {
		t.Error(said)
	}
}

func TestClientCredentialsGetATokenOnceAndAgainWhenItIsRefused(t *testing.T) {
	s := realSite(t)
	settings := ownStore(t, s)
	var token atomic.Value
	var issued atomic.Int64
	issuer := httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if _, secret, _ := r.BasicAuth(); secret != "hunter2" || r.URL.Path != "/oauth/token" || r.FormValue("audience") != "fga" {
			answering(http.StatusUnauthorized, "text/plain", "bad "+secret+r.FormValue("client_secret"))(w, r, nil)
			return
		}
		token.Store(fmt.Sprint("token", issued.Add(1)))
		answering(200, "application/json", fmt.Sprintf(`{"access_token": %q, "expires_in": 3600}`, token.Load()))(w, r, nil)
	}))
	defer issuer.Close()
	s.demand(&token)
	dir := files(t, object{"ca.pem": string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: issuer.Certificate().Raw}))})
	grant := object{"client_id": "writ", "client_secret": "hunter2", "token_issuer": issuer.URL, "audience": "fga", "ca_file": filepath.Join(dir, "ca.pem")}
	a, system := delegate(t, settings, grant)
	expect(t, a, reads(system, "ann"), "allow")
	token.Store("revoked")
	expect(t, a, reads(system, "ann"), "unavailable")
	expect(t, a, reads(system, "ann"), "allow")
	if issued.Load() != 2 {
		t.Errorf("%d tokens were issued, want 2", issued.Load())
	}
	s.on("", answering(500, "application/json", `{"code": "internal_error", "message": "Bearer token2"}`))
	if said := expect(t, a, reads(system, "ann"), "unavailable").Message; strings.Contains(said, "token2") {
		t.Error(said)
	}
	wrong := open(t, adapters.Config{Source: adapters.Backend}, settings, grant, object{"client_secret": "swordfish"})
	if _, err := wrong.Apply(t.Context(), first(system, adapters.Push)); !errors.Is(err, adapters.Unavailable) || strings.Contains(err.Error(), "swordfish") {
		t.Errorf("with the wrong secret: %v, want unavailable, without the secret", err)
	}
}

func files(t *testing.T, contents object) string {
	dir := t.TempDir()
	for name, content := range contents {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(content.(string)), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	return dir
}

func TestTheEmbeddedServerTakesAModelAndTuplesFromFiles(t *testing.T) {
	tuples := "- {user: 'user:cy', relation: viewer, object: 'document:1', condition: {name: exact, context: {wanted: 9007199254740993}}}\n"
	for i := range 250 {
		tuples += fmt.Sprintf("- {user: 'user:idp|%d', relation: viewer, object: 'document:1'}\n", i)
	}
	dir := files(t, object{"model.fga": "\uFEFF" + strings.ReplaceAll(ownModel, "\n", "\r\n"), "tuples.yaml": tuples})
	a, system := delegate(t, object{"model": filepath.Join(dir, "model.fga"), "tuples": filepath.Join(dir, "tuples.yaml")})
	expect(t, a, reads(system, "idp|7"), "allow")
	expect(t, a, query(system, "user:cy", "read", "doc:1", object{"number": json.Number("9007199254740993")}), "allow")
	expect(t, a, query(system, "user:cy", "read", "doc:1", object{"number": json.Number("9007199254740992")}), "deny")
	if ids := must(a.List(t.Context(), adapters.Listing{Version: system.Version, Scope: manifests.ScopeSubject, Type: "user"})); len(ids) != 251 {
		t.Errorf("got %d users, want 251", len(ids))
	}
}

func TestBadSettingsAreRefusedForGoodWithAdvice(t *testing.T) {
	dir := files(t, object{"good.fga": ownModel, "bad.fga": "model\n  schema 1.1\ntipe user", "keys.yaml": "- user: user:a\n  rel: viewer", "alien.yaml": "- {user: 'cat:a', relation: viewer, object: 'document:1'}"})
	for _, c := range []struct {
		source         adapters.Source
		settings, want string
	}{
		{adapters.Manifest, `{"url": "localhost:8080"}`, "url must be"},
		{adapters.Manifest, `{"url": "http://me:hunter2@127.0.0.1"}`, "url must be"},
		{adapters.Manifest, `{"api_token": "hunter2"}`, "add its url"},
		{adapters.Manifest, `{"api_token": ["hunter2"]}`, `"api_token"`},
		{adapters.Manifest, `{"url": "http://127.0.0.1", "client_secret": "hunter2"}`, "need client_id"},
		{adapters.Manifest, `{"url": "http://127.0.0.1", "store_id": "01ARZ3NDEKTSV4RRFFQ69G5FAV"}`, "need source: backend"},
		{adapters.Backend, `{"url": "http://127.0.0.1", "store_id": "../stores"}`, "needs store_id"},
		{adapters.Backend, `{}`, "or a model file"},
		{adapters.Backend, `{"model": "bad.fga"}`, "bad.fga is not an OpenFGA model"},
		{adapters.Backend, `{"model": "good.fga", "tuples": "keys.yaml"}`, "keys.yaml:2"},
		{adapters.Backend, `{"model": "good.fga", "tuples": "alien.yaml"}`, "cat:a"},
	} {
		_, err := openfga.Open(context.Background(), adapters.Config{Source: c.source, Dir: dir, Settings: json.RawMessage(c.settings)})
		if _, passing := errors.AsType[adapters.Failure](err); err == nil || passing || !strings.Contains(err.Error(), c.want) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%s: got %v, want %q", c.settings, err, c.want)
		}
	}
}
