package keycloak_test

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/keycloak"
	"github.com/writ/writ/adapters/native"
	"github.com/writ/writ/core"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/internal/testenv"
	"github.com/writ/writ/manifests"
)

type object = map[string]any

// A server is one client of a real realm, which the adapter reaches through a proxy.
type server struct {
	t      *testing.T
	realm  *testenv.Realm
	client testenv.Client
	proxy  *httptest.Server
	// requests counts what the adapter sends, and writes those that could change something.
	requests, writes atomic.Int64
	fault            atomic.Pointer[fault]
}

// A fault answers a request in Keycloak's place, or passes it on.
type fault func(w http.ResponseWriter, r *http.Request, form url.Values, forward http.Handler)

func newServer(t *testing.T, realm *testenv.Realm, id string, roles ...string) *server {
	s := &server{t: t, realm: realm, client: realm.Client(id, roles...)}
	target, err := url.Parse(realm.URL)
	if err != nil {
		t.Fatal(err)
	}
	forward := &httputil.ReverseProxy{Rewrite: func(r *httputil.ProxyRequest) { r.SetURL(target) }, ErrorLog: log.New(io.Discard, "", 0)}
	s.proxy = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		s.requests.Add(1)
		if r.Method != http.MethodGet && !strings.HasSuffix(r.URL.Path, "/token") {
			s.writes.Add(1)
		}
		body, _ := io.ReadAll(r.Body)
		r.Body = io.NopCloser(bytes.NewReader(body))
		form, _ := url.ParseQuery(string(body))
		if f := s.fault.Load(); f != nil {
			(*f)(w, r, form, forward)
		} else {
			forward.ServeHTTP(w, r)
		}
	}))
	t.Cleanup(s.proxy.Close)
	return s
}

// inject applies a fault until the test ends.
func (s *server) inject(t *testing.T, f fault) {
	s.fault.Store(&f)
	t.Cleanup(func() { s.fault.Store(nil) })
}

// onUserAsk applies a fault to the questions about a user, and to nothing else.
func onUserAsk(f fault) fault {
	return func(w http.ResponseWriter, r *http.Request, form url.Values, forward http.Handler) {
		if form.Has("subject_token") {
			f(w, r, form, forward)
		} else {
			forward.ServeHTTP(w, r)
		}
	}
}

// rewritten passes on another form than the one that was sent.
func rewritten(change func(url.Values)) fault {
	return func(w http.ResponseWriter, r *http.Request, form url.Values, forward http.Handler) {
		change(form)
		r.Body, r.ContentLength = io.NopCloser(strings.NewReader(form.Encode())), int64(len(form.Encode()))
		forward.ServeHTTP(w, r)
	}
}

func answering(status int, body string) fault {
	return func(w http.ResponseWriter, _ *http.Request, _ url.Values, _ http.Handler) {
		w.WriteHeader(status)
		fmt.Fprint(w, body)
	}
}

// authz calls the admin API under the resource server.
func (s *server) authz(method, path string, in, out any) {
	s.t.Helper()
	s.realm.Admin(method, "clients/"+s.client.UUID+"/authz/resource-server"+path, in, out)
}

func (s *server) configure(mode, strategy string, remote bool) {
	s.authz(http.MethodPut, "", object{"policyEnforcementMode": mode, "decisionStrategy": strategy, "allowRemoteResourceManagement": remote}, nil)
}

// all returns every resource or every policy, by name.
func (s *server) all(kind string) map[string]object {
	var list []object
	s.authz(http.MethodGet, "/"+kind+"?deep=true&max=1000", nil, &list)
	byName := map[string]object{}
	for _, item := range list {
		byName[item["name"].(string)] = item
	}
	return byName
}

func (s *server) settings(more object) object {
	all := object{"url": s.proxy.URL, "realm": s.realm.Name, "client_id": s.client.ID, "client_secret": s.client.Secret}
	for key, value := range more {
		all[key] = value
	}
	return all
}

// options routes a manifest to the server, as the backend kc.
func (s *server) options(t *testing.T, manifest string, more object) core.Options {
	backend := s.settings(more)
	backend["adapter"] = "keycloak"
	if backend["timeout"] == nil {
		backend["timeout"] = "2m"
	}
	o := core.Options{Dir: t.TempDir(), Engines: []adapters.Engine{native.Engine(), keycloak.Engine()}}
	o.Config = marshal(t, object{"version": 1, "backends": object{"kc": backend}, "routes": []object{{"backend": "kc"}}})
	if err := os.WriteFile(filepath.Join(o.Dir, "system.yaml"), []byte(manifest), 0o600); err != nil {
		t.Fatal(err)
	}
	return o
}

// adapter opens the adapter with no hub, so that nothing is repaired behind a test's back.
func (s *server) adapter(t *testing.T, source adapters.Source, deployed bool, more object) adapters.Adapter {
	a, err := keycloak.Open(t.Context(), adapters.Config{Source: source, Deployed: deployed, Settings: marshal(t, s.settings(more))})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := a.Close(); err != nil {
			t.Error(err)
		}
	})
	return a
}

func marshal(t *testing.T, v any) []byte {
	text, err := json.Marshal(v)
	if err != nil {
		t.Fatal(err)
	}
	return text
}

func open(t *testing.T, o core.Options, deployed bool) *core.Hub {
	t.Helper()
	o.Deployed = deployed
	hub, err := core.Open(context.Background(), o)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := hub.Close(); err != nil {
			t.Error(err)
		}
	})
	return hub
}

func synced(t *testing.T, o core.Options, dryRun bool) []string {
	t.Helper()
	done, err := core.Sync(t.Context(), o, dryRun)
	if err != nil {
		t.Fatal(err)
	}
	return done[0].Changes
}

func parse(t *testing.T, manifest string) *manifests.System {
	t.Helper()
	system, err := manifests.ParseSystem("system.yaml", []byte(manifest))
	if err != nil {
		t.Fatal(err)
	}
	return system
}

func update(system *manifests.System, mode adapters.Mode, keep ...string) adapters.Update {
	return adapters.Update{Name: system.Name, System: system, Data: system.Data, Revision: 1, Mode: mode, Keep: keep}
}

func apply(t *testing.T, a adapters.Adapter, u adapters.Update) []string {
	t.Helper()
	report, err := a.Apply(t.Context(), u)
	if err != nil {
		t.Fatal(err)
	}
	return report.Changes
}

func request(subject envelope.Subject, action, resource string) envelope.Request {
	typ, id, _ := strings.Cut(resource, ":")
	return envelope.Request{Subject: subject, Action: envelope.Action{Name: action}, Resource: envelope.Resource{Type: typ, ID: id}}
}

// ask puts a request straight to an adapter.
func ask(t *testing.T, a adapters.Adapter, system *manifests.System, r envelope.Request) adapters.Answer {
	t.Helper()
	facts, err := system.Resolve(&r, system.Data, time.Now())
	if err != nil {
		t.Fatal(err)
	}
	passed := &adapters.Passed{Token: r.Subject.Token, TokenSubject: r.Subject.ID}
	return a.Check(t.Context(), []adapters.Query{{Version: system.Version, Facts: facts, Passed: passed}})[0]
}

// Reasons.
const (
	allowed     = envelope.ReasonAllowed
	denied      = envelope.ReasonDenied
	unavailable = "keycloak_unavailable"
	stale       = "keycloak_policy_stale"
	partial     = "keycloak_partial_result"
	incomplete  = "keycloak_request_incomplete"
)

func expect(t *testing.T, hub *core.Hub, r envelope.Request, reason string) envelope.DecisionEnvelope {
	t.Helper()
	e := testenv.Valid(t, hub.Check(t.Context(), r))
	if e.Reason != reason || e.Allowed() != (reason == allowed) {
		t.Fatalf("%s %.80q: got %s (%s), want %s", r.Action.Name, r.Resource.ID, e.Reason, e.Message, reason)
	}
	if e.Failed && (e.Diagnostics["keycloak_failure"] != reason || !slices.ContainsFunc(e.Caring.Findings, func(f envelope.Finding) bool { return f.Severity == envelope.Error })) {
		t.Errorf("the failure lacks its diagnostic or its finding: %+v", e)
	}
	if token := r.Subject.Token; len(token) > 20 && bytes.Contains(marshal(t, e), []byte("eyJ")) {
		t.Errorf("the envelope holds a token: %+v", e)
	}
	return e
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("timed out waiting until %s", what)
		}
	}
}

func becomes(t *testing.T, hub *core.Hub, r envelope.Request, reason string) {
	t.Helper()
	eventually(t, "the check gives "+reason, func() bool { return testenv.Valid(t, hub.Check(t.Context(), r)).Reason == reason })
}

func same(t *testing.T, got []string, want ...string) {
	t.Helper()
	if !slices.Equal(got, want) {
		t.Fatalf("got %q, want %q", got, want)
	}
}
