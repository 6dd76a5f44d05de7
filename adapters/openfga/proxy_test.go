package openfga_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/http"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/openfga/internal/api"
	"github.com/writ/writ/manifests"
)

// fold has the server behind a site take users for the same whatever their case, and returns what undoes that.
func (s *site) fold() (undo func()) {
	exact, user := s.upstream.Load(), regexp.MustCompile(`"user":"(?i:user):[^"]*"`) //nolint:bodyclose // this is the function, not a response
	s.upstream.Store(new(func(r *http.Request) (*http.Response, error) {
		if r.Body != nil {
			body := user.ReplaceAllFunc(must(io.ReadAll(r.Body)), bytes.ToLower)
			r = must(http.NewRequest(r.Method, r.URL.String(), bytes.NewReader(body)))
		}
		return (*exact)(r)
	}))
	return func() { s.upstream.Store(exact) }
}

func expectRefusal(t *testing.T, a adapters.Adapter, u adapters.Update) {
	t.Helper()
	_, err := a.Apply(t.Context(), u)
	if _, passing := errors.AsType[adapters.Failure](err); err == nil || passing || !strings.Contains(err.Error(), "migration 008") {
		t.Errorf("got %v, want a permanent error that names migration 008", err)
	}
}

func TestAServerThatFoldsCaseIsRefused(t *testing.T) {
	own := parse(t, ownManifest)
	shouting := query(own, "user:ANN", "read", "doc:1", nil)
	t.Run("for a manifest", func(t *testing.T) {
		s, system := realSite(t), parse(t, library)
		s.fold()
		for _, a := range []adapters.Adapter{s.replica(t), open(t, adapters.Config{}, object{"url": s.url})} {
			expectRefusal(t, a, first(system, adapters.Push))
			expect(t, a, reads(system, "ANN"), "unavailable")
		}
	})
	t.Run("for a store's own model, until it is migrated", func(t *testing.T) {
		s := realSite(t)
		settings := ownStore(t, s)
		a, _ := delegate(t, settings)
		undo := s.fold()
		expectRefusal(t, open(t, adapters.Config{Source: adapters.Backend}, settings), first(own, adapters.Push))
		expectRefusal(t, a, first(own, adapters.Push))
		expect(t, a, shouting, "unavailable")
		undo()
		apply(t, a, first(own, adapters.Push))
		expect(t, a, shouting, "deny")
	})
	t.Run("though its store was empty at first", func(t *testing.T) {
		s := realSite(t)
		s.fold()
		store := must(s.client.CreateStore(t.Context(), s.prefix))
		must(s.client.WriteModel(t.Context(), store, model(t, ownModel)))
		a, _ := delegate(t, object{"url": s.url, "store_id": store})
		if err := s.client.Write(t.Context(), store, nil, []api.Tuple{viewer("user:ann", "1", nil)}); err != nil {
			t.Fatal(err)
		}
		expect(t, a, shouting, "unavailable")
	})
}

func TestIDsThatDifferOnlyInCaseAreNotTakenForFolding(t *testing.T) {
	a, system := delegate(t, ownStore(t, realSite(t), viewer("user:ANN", "1", nil), viewer("user:ANN", "a", nil), viewer("user:ANN", "A", nil)))
	expect(t, a, query(system, "user:ANN", "read", "doc:1", nil), "allow")
}

func TestAProxysAnswerIsNoWordThatAStoreIsGone(t *testing.T) {
	s, system := realSite(t), parse(t, library)
	apply(t, s.replica(t), first(system, adapters.Push))
	for name, proxy := range map[string]intercept{
		"a 404":         answering(http.StatusNotFound, "text/html", "<html>"),
		"a 404 in JSON": answering(http.StatusNotFound, "application/json", `{"code": "not_found"}`),
		"a page":        answering(http.StatusOK, "text/html", "<html>"),
		"a 204":         answering(http.StatusNoContent, "", ""),
		"no list":       answering(http.StatusOK, "application/json", `{"continuation_token": ""}`),
	} {
		for _, method := range []string{http.MethodDelete, http.MethodGet} {
			s.on("", func(w http.ResponseWriter, r *http.Request, pass func()) {
				if r.Method == method {
					proxy(w, r, pass)
				} else {
					pass()
				}
			})
			if report, err := s.replica(t).Apply(t.Context(), adapters.Update{Name: system.Name, Mode: adapters.Push}); err == nil || len(report.Changes) > 0 {
				t.Errorf("%s for a %s: got %q, %v, want an error and no changes", name, method, report.Changes, err)
			}
		}
	}
}

func TestAProxysAnswerIsNoWordThatTuplesAreWritten(t *testing.T) {
	var many []string
	for i := range 250 {
		many = append(many, fmt.Sprint("u", i))
	}
	for _, c := range []struct {
		banned []string
		// The proxy answers one of the change's requests, counted from 1.
		request int64
		answer  string
	}{{many[:1], 1, `{}`}, {many, 2, `{"status": "queued"}`}} {
		s, u := realSite(t), first(parse(t, library), adapters.Push)
		a := s.replica(t, object{"changelog": false})
		apply(t, a, u)
		var writes atomic.Int64
		s.on("/write", func(w http.ResponseWriter, r *http.Request, pass func()) {
			if writes.Add(1) == c.request {
				answering(http.StatusOK, "application/json", c.answer)(w, r, pass)
			} else {
				pass()
			}
		})
		_, err := a.Apply(t.Context(), after(u, manifests.Change{Write: related("banned", c.banned...)}))
		written := 0
		if err := s.client.Read(t.Context(), s.stores()[0].ID, &api.Key{Relation: "banned", Object: "doc:1"}, func(api.Tuple) { written++ }); err != nil {
			t.Fatal(err)
		}
		if err == nil && written != len(c.banned) {
			t.Errorf("%s was taken for done, with %d of %d tuples written", c.answer, written, len(c.banned))
		}
	}
}
