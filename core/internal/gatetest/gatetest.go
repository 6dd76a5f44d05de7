// Package gatetest opens hubs for the tests of tokens and gates, and asks them briefly.
package gatetest

import (
	"context"
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/native"
	"github.com/writ/writ/core"
	"github.com/writ/writ/core/issuertest"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/internal/testenv"
	"github.com/writ/writ/manifests"
)

// Hub is a hub whose clock a test can put forward.
type Hub struct {
	*core.Hub
	t     testing.TB
	ahead atomic.Int64
}

// Issuer starts an issuer for the audience "app", until the test ends.
func Issuer(t testing.TB) *issuertest.Issuer {
	issuer := issuertest.New("app")
	t.Cleanup(issuer.Close)
	return issuer
}

// Options are for a folder with one manifest, and a writ.yaml that has the given
// sections. Its engines are native, and "trusting", which claims to verify tokens and allows all.
func Options(t testing.TB, manifest string, sections ...string) core.Options {
	t.Helper()
	dir := t.TempDir()
	if err := os.WriteFile(filepath.Join(dir, "app.yaml"), []byte("version: 1\nsystem: app\n"+manifest), 0o600); err != nil {
		t.Fatal(err)
	}
	return core.Options{
		Dir: dir, Config: []byte("version: 1\n" + strings.Join(sections, "\n")),
		Engines: []adapters.Engine{native.Engine(), {
			Name: "trusting", Evaluator: "keycloak-authz", VerifiesTokens: true,
			Open: func(context.Context, adapters.Config) (adapters.Adapter, error) { return &trusting{}, nil },
		}},
	}
}

// Trusting is the sections that have the trusting engine decide by its own policies.
const Trusting = "backends: {own: {adapter: trusting, source: backend}}\nroutes: [{backend: own}]"

// Listing is the section that lists some issuers. more is further keys for each, after a comma.
func Listing(more string, issuers ...*issuertest.Issuer) string {
	section := "issuers:"
	for _, issuer := range issuers {
		section += "\n  - {url: '" + issuer.URL + "', audience: " + issuer.Audience + more + "}"
	}
	return section
}

// Open opens a hub until the test ends.
func Open(t testing.TB, o core.Options) *Hub {
	t.Helper()
	h := &Hub{t: t}
	o.Clock = func() time.Time { return time.Now().Add(time.Duration(h.ahead.Load())) }
	var err error
	if h.Hub, err = core.Open(t.Context(), o); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := h.Close(); err != nil {
			t.Error(err)
		}
	})
	return h
}

// Advance puts the hub's clock forward.
func (h *Hub) Advance(by time.Duration) { h.ahead.Add(int64(by)) }

// Request is a request by whoever holds a token. The resource is "type:id".
func Request(token, action, resource string) envelope.Request {
	typ, id, _ := strings.Cut(resource, ":")
	return envelope.Request{
		Subject: envelope.Subject{Type: "user", Token: token}, Action: envelope.Action{Name: action}, Resource: envelope.Resource{Type: typ, ID: id},
	}
}

// Ask returns an envelope that fits the schema.
func (h *Hub) Ask(r envelope.Request) envelope.DecisionEnvelope {
	h.t.Helper()
	return testenv.Valid(h.t, h.Check(h.t.Context(), r))
}

// Expect fails the test unless a request gets a reason, and the effect that goes with it.
func (h *Hub) Expect(what string, r envelope.Request, reason string) envelope.DecisionEnvelope {
	h.t.Helper()
	e := h.Ask(r)
	if e.Reason != reason || e.Allowed() != (reason == envelope.ReasonAllowed) || e.Failed != (reason == core.ReasonIssuerUnavailable) {
		h.t.Errorf("%s: got %s, %s (failed: %t; %s), want %s", what, e.Effect, e.Reason, e.Failed, e.Message, reason)
	}
	return e
}

// Await asks until a request gets a reason.
func (h *Hub) Await(what string, r envelope.Request, reason string) {
	h.t.Helper()
	for deadline := time.Now().Add(2 * time.Minute); h.Ask(r).Reason != reason && time.Now().Before(deadline); {
		time.Sleep(50 * time.Millisecond)
	}
	h.Expect(what, r, reason)
}

// trusting allows everything, and tells in its diagnostics what it was passed of the subject.
type trusting struct{ revision atomic.Uint64 }

func (*trusting) Compile(context.Context, *manifests.System) (adapters.Plan, error) {
	return adapters.Plan{}, nil
}

func (a *trusting) Apply(_ context.Context, u adapters.Update) (adapters.Report, error) {
	a.revision.Store(u.Revision)
	return adapters.Report{}, nil
}

func (a *trusting) Check(_ context.Context, queries []adapters.Query) (answers []adapters.Answer) {
	for _, q := range queries {
		subject, _ := json.Marshal(q.Passed.Subject)
		answers = append(answers, adapters.Answer{
			Allow: true, Version: q.Version, Revision: a.revision.Load(), Diagnostics: map[string]string{"subject": string(subject)},
		})
	}
	return answers
}

func (*trusting) List(context.Context, adapters.Listing) ([]string, error) { return nil, nil }

func (*trusting) Close() error { return nil }
