package restrictions_test

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/cedar"
	"github.com/writ/writ/adapters/native"
	"github.com/writ/writ/core"
	"github.com/writ/writ/core/internal/gatetest"
	"github.com/writ/writ/core/issuertest"
	"github.com/writ/writ/core/server"
	"github.com/writ/writ/envelope"
)

const (
	allowed  = envelope.ReasonAllowed
	denied   = envelope.ReasonDenied
	revoked  = envelope.ReasonRevoked
	invalid  = envelope.ReasonInvalidToken
	crossing = envelope.ReasonCrossTenant
	unknown  = envelope.ReasonFactUnknown
	overage  = envelope.ReasonGroupsOverage

	heading  = "version: 1\nsystem: app\n"
	adminKey = "root"
)

type (
	claims     = issuertest.Claims
	properties = map[string]any
)

// failer is what testing.T and rapid.T share.
type failer interface {
	Helper()
	Fatalf(format string, args ...any)
}

// A site is a hub with a folder, a state and an issuer, behind its server.
type site struct {
	t       failer
	issuer  *issuertest.Issuer
	options core.Options
	hub     *core.Hub
	handler *server.Server
}

// open starts a site with one manifest. entry is more keys for the issuer, after a comma, and sections is the rest of writ.yaml.
func open(t *testing.T, manifest, entry string, sections ...string) *site {
	t.Helper()
	s := newSite(t, gatetest.Issuer(t), t.TempDir())
	s.configure(entry, sections...)
	s.save(manifest)
	s.start()
	t.Cleanup(s.stop)
	return s
}

func newSite(t failer, issuer *issuertest.Issuer, dir string) *site {
	return &site{t: t, issuer: issuer, options: core.Options{Dir: dir, State: filepath.Join(dir, ".writ"), Engines: []adapters.Engine{native.Engine(), cedar.Engine()}}}
}

func (s *site) must(err error) {
	s.t.Helper()
	if err != nil {
		s.t.Fatalf("%v", err)
	}
}

func (s *site) configure(entry string, sections ...string) {
	s.options.Config = []byte("version: 1\n" + gatetest.Listing(", timeout: 1m"+entry, s.issuer) + "\n" + strings.Join(sections, "\n"))
}

// save writes the manifest's file, or for "" removes it. The hub reads it at its next start.
func (s *site) save(manifest string) {
	s.t.Helper()
	if path := filepath.Join(s.options.Dir, "app.yaml"); manifest == "" {
		s.must(os.Remove(path))
	} else {
		s.must(os.WriteFile(path, []byte(heading+manifest), 0o600))
	}
}

func (s *site) start() {
	s.t.Helper()
	var err error
	s.hub, err = core.Open(context.Background(), s.options)
	s.must(err)
	s.handler, err = server.New(s.hub, server.Options{Loopback: true, AdminKey: adminKey})
	s.must(err)
}

func (s *site) stop() {
	if s.hub != nil {
		_, _ = s.handler.Close(), s.hub.Close() // nothing is read from the state afterwards but by another hub, which would fail
	}
}

func (s *site) restart() {
	s.t.Helper()
	s.stop()
	s.start()
}

func (s *site) edit(manifest string) {
	s.t.Helper()
	s.save(manifest)
	s.restart()
}

// answer has the members of any of the hub's answers that a test reads.
type answer struct {
	ID, Key, Status string
	Remaining       int `json:"relationships_remaining"`
	Subject         string
	Reached         core.RevocationReach

	code int
	body string
}

// send makes a request with the admin key. line is the method and the path, and headers are names and values in turn.
func (s *site) send(line, body string, headers ...string) (a answer) {
	method, path, _ := strings.Cut(line, " ")
	r, w := httptest.NewRequestWithContext(context.Background(), method, "http://127.0.0.1"+path, strings.NewReader(body)), httptest.NewRecorder()
	r.Header.Set("Authorization", "Bearer "+adminKey)
	for i := 0; i < len(headers); i += 2 {
		r.Header.Set(headers[i], headers[i+1])
	}
	s.handler.ServeHTTP(w, r)
	_ = json.Unmarshal(w.Body.Bytes(), &a) // a missing member fails the test that needs it
	a.code, a.body = w.Code, w.Body.String()
	return a
}

// do is send for a request that must succeed.
func (s *site) do(line, body string) answer {
	s.t.Helper()
	a := s.send(line, body)
	if a.code >= http.StatusMultipleChoices {
		s.t.Fatalf("%s %s: got %d %s, want a status below 300", line, body, a.code, a.body)
	}
	return a
}

// write and remove take the members of a data section, in YAML.
func (s *site) write(data string) answer {
	s.t.Helper()
	return s.do("POST /v1/systems/app/data", "write: {"+data+"}")
}

func (s *site) remove(data string) answer {
	s.t.Helper()
	return s.do("POST /v1/systems/app/data", "delete: {"+data+"}")
}

func (s *site) revoke(members string) answer {
	s.t.Helper()
	return s.do("POST /v1/revocations", fmt.Sprintf(`{"issuer": %q, %s}`, s.issuer.URL, members))
}

// provision returns the id of a new SCIM User or Group.
func (s *site) provision(kind, members string) string {
	s.t.Helper()
	return s.do("POST /scim/v2/"+kind+"s", "{"+members+"}").ID
}

func patchOf(operations string) string { return `{"Operations": [` + operations + `]}` }

func (s *site) patch(path, operations string) {
	s.t.Helper()
	s.do("PATCH /scim/v2/"+path, patchOf(operations))
}

// by is a request with a new token. It is dated ahead, within the allowed skew, so that only what stands can revoke it.
func (s *site) by(sub, action, resource string, more ...claims) envelope.Request {
	ahead := issuertest.Lifetime(time.Now().Add(10*time.Second), time.Hour)
	return gatetest.Request(s.issuer.Token(sub, append(more, ahead)...), action, resource)
}

// as is a request with no token.
func as(id, action, resource string) envelope.Request {
	r := gatetest.Request("", action, resource)
	r.Subject.ID = id
	return r
}

func with(r envelope.Request, subject, resource properties) envelope.Request {
	r.Subject.Properties, r.Resource.Properties = subject, resource
	return r
}

func (s *site) expect(what string, r envelope.Request, reason string) envelope.DecisionEnvelope {
	s.t.Helper()
	e := s.hub.Check(context.Background(), r)
	if e.Reason != reason || e.Allowed() != (reason == allowed) {
		s.t.Fatalf("%s: got %s, %s (%s), want %s", what, e.Effect, e.Reason, e.Message, reason)
	}
	return e
}

func (s *site) says(what, text, part string) {
	s.t.Helper()
	if !strings.Contains(text, part) {
		s.t.Fatalf("%s lacks %q: %s", what, part, text)
	}
}

// logged returns the lines of the log that a query picks.
func (s *site) logged(q core.LogQuery) string {
	s.t.Helper()
	var lines []string
	for r, err := range s.hub.Log().Search(context.Background(), q) {
		s.must(err)
		lines = append(lines, string(r.Line))
	}
	return strings.Join(lines, "\n")
}
