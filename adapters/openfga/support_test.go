package openfga_test

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/json"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/openfga"
	"github.com/writ/writ/adapters/openfga/internal/api"
	"github.com/writ/writ/adapters/openfga/internal/embedded"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/internal/testenv"
	"github.com/writ/writ/manifests"
)

type object = map[string]any

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func open(t testing.TB, config adapters.Config, settings ...object) adapters.Adapter {
	t.Helper()
	all := object{}
	for _, more := range settings {
		maps.Copy(all, more)
	}
	config.Name, config.Settings = "fga", must(json.Marshal(all))
	a, err := openfga.Open(t.Context(), config)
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

// onBoth runs a test on the embedded server, and on a real remote one.
func onBoth(t *testing.T, test func(t *testing.T, a adapters.Adapter)) {
	t.Run("embedded", func(t *testing.T) { test(t, open(t, adapters.Config{})) })
	t.Run("remote", func(t *testing.T) { test(t, open(t, adapters.Config{}, object{"url": testenv.OpenFGA(t)})) })
}

func parse(t testing.TB, text string) *manifests.System {
	t.Helper()
	system, err := manifests.ParseSystem("test.yaml", []byte(text))
	if err != nil {
		t.Fatalf("%v\n%s", err, text)
	}
	return system
}

func first(system *manifests.System, mode adapters.Mode) adapters.Update {
	return adapters.Update{Name: system.Name, System: system, Data: system.Data, Revision: 1, Mode: mode}
}

// after returns the update that takes u one change further.
func after(u adapters.Update, change manifests.Change) adapters.Update {
	u.Data, u.Since, u.Revision = u.Data.Apply(change), u.Revision, u.Revision+1
	u.Change = new(u.Data.Net(change))
	return u
}

func in(mode adapters.Mode, u adapters.Update) adapters.Update {
	u.Mode = mode
	return u
}

// whole asks for a comparison of everything.
func whole(u adapters.Update) adapters.Update {
	u.Change = nil
	return u
}

func apply(t testing.TB, a adapters.Adapter, u adapters.Update) []string {
	t.Helper()
	report, err := a.Apply(t.Context(), u)
	if err != nil {
		t.Fatalf("apply revision %d in mode %q: %v", u.Revision, u.Mode, err)
	}
	return report.Changes
}

func query(system *manifests.System, subject, action, resource string, context object) adapters.Query {
	s, r := must(envelope.ParseRef(subject)), must(envelope.ParseRef(resource))
	request := envelope.Request{
		Subject: envelope.Subject{Type: s.Type, ID: s.ID}, Action: envelope.Action{Name: action},
		Resource: envelope.Resource{Type: r.Type, ID: r.ID}, Context: context,
	}
	facts := must(system.Resolve(&request, system.Data, time.Date(2026, 3, 2, 10, 0, 0, 0, time.UTC)))
	return adapters.Query{Version: system.Version, Facts: facts, Passed: &adapters.Passed{Context: context}}
}

// outcome is "allow", "deny" or the name of a failure.
func outcome(answer adapters.Answer) string {
	switch {
	case answer.Failure != "":
		return string(answer.Failure)
	case answer.Allow:
		return "allow"
	}
	return "deny"
}

func expect(t testing.TB, a adapters.Adapter, q adapters.Query, want string) adapters.Answer {
	t.Helper()
	answer := a.Check(t.Context(), []adapters.Query{q})[0]
	if got := outcome(answer); got != want {
		t.Errorf("%.40s %s %.40s: got %s, want %s: %s", q.Facts.Subject.Ref, q.Facts.Action, q.Facts.Resource.Ref, got, want, answer.Message)
	}
	return answer
}

// An intercept stands between an adapter and a server. It may call pass for the server's answer.
type intercept func(w http.ResponseWriter, r *http.Request, pass func())

// A site is a loopback address that leads to an OpenFGA server.
type site struct {
	url       string
	upstream  atomic.Pointer[func(*http.Request) (*http.Response, error)]
	intercept atomic.Pointer[intercept]
	calls     atomic.Int64
	// client goes round the intercept.
	client *api.Client
	prefix string
}

func (s *site) RoundTrip(r *http.Request) (*http.Response, error) { return (*s.upstream.Load())(r) }

func newSite(t testing.TB) *site {
	s := &site{prefix: rand.Text()[:12]}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		s.calls.Add(1)
		body, _ := io.ReadAll(r.Body)
		r.Body = io.NopCloser(bytes.NewReader(body))
		pass := func() {
			// What has reached the server goes on, even if the caller leaves.
			reply, err := s.RoundTrip(must(http.NewRequest(r.Method, "http://upstream"+r.URL.RequestURI(), bytes.NewReader(body))))
			if err != nil {
				w.WriteHeader(http.StatusBadGateway)
				return
			}
			defer reply.Body.Close()
			w.Header().Set("Content-Type", reply.Header.Get("Content-Type"))
			w.WriteHeader(reply.StatusCode)
			_, _ = io.Copy(w, reply.Body)
		}
		if between := s.intercept.Load(); between != nil {
			(*between)(w, r, pass)
		} else {
			pass()
		}
	}))
	t.Cleanup(server.Close)
	s.url, s.client = server.URL, must(api.New("http://upstream", s))
	return s
}

// realSite leads to the shared server, and removes the stores that have its prefix.
func realSite(t testing.TB) *site {
	host, pool := strings.TrimPrefix(testenv.OpenFGA(t), "http://"), &http.Transport{MaxIdleConnsPerHost: 64}
	s := newSite(t)
	s.upstream.Store(new(func(r *http.Request) (*http.Response, error) {
		r = r.Clone(r.Context())
		r.URL.Host = host
		return pool.RoundTrip(r)
	}))
	t.Cleanup(func() {
		for _, store := range s.stores() {
			_ = s.client.DeleteStore(context.Background(), store.ID)
		}
		pool.CloseIdleConnections()
	})
	return s
}

// restart puts a new, empty server behind the address. It keeps no changelog.
func (s *site) restart(t testing.TB) {
	server := must(embedded.Start())
	t.Cleanup(server.Close)
	s.upstream.Store(new(server.RoundTrip))
}

func (s *site) stores() (own []api.Store) {
	for _, store := range must(s.client.Stores(context.Background())) {
		if strings.HasPrefix(store.Name, s.prefix) {
			own = append(own, store)
		}
	}
	return own
}

func (s *site) replica(t testing.TB, more ...object) adapters.Adapter {
	return open(t, adapters.Config{Deployed: true}, append(more, object{"url": s.url, "store_prefix": s.prefix})...)
}

// on intercepts the requests whose paths end in suffix.
func (s *site) on(suffix string, between intercept) {
	s.intercept.Store(new(intercept(func(w http.ResponseWriter, r *http.Request, pass func()) {
		if strings.HasSuffix(r.URL.Path, suffix) {
			between(w, r, pass)
		} else {
			pass()
		}
	})))
}

func (s *site) heal() { s.intercept.Store(nil) }

func answering(status int, kind, body string) intercept {
	return func(w http.ResponseWriter, _ *http.Request, _ func()) {
		w.Header().Set("Content-Type", kind)
		w.WriteHeader(status)
		_, _ = io.WriteString(w, body)
	}
}
