package server_test

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/cedar"
	"github.com/writ/writ/adapters/native"
	"github.com/writ/writ/adapters/openfga"
	"github.com/writ/writ/core"
	"github.com/writ/writ/core/server"
	"github.com/writ/writ/internal/testenv"
)

// A site is a hub and its server, on loopback.
type site struct {
	t   *testing.T
	hub *core.Hub
	url string
}

func openSite(t *testing.T, o core.Options) site {
	t.Helper()
	o.Engines = []adapters.Engine{native.Engine(), cedar.Engine(), openfga.Engine()}
	hub, err := core.Open(t.Context(), o)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = hub.Close() })
	handler, err := server.New(hub, server.Options{Loopback: true})
	if err != nil {
		t.Fatal(err)
	}
	s := httptest.NewUnstartedServer(handler)
	s.Config.Protocols = new(http.Protocols)
	s.Config.Protocols.SetHTTP1(true)
	s.Config.Protocols.SetUnencryptedHTTP2(true)
	s.Start()
	t.Cleanup(s.Close)
	return site{t, hub, s.URL}
}

func exampleSite(t *testing.T, example, backend string) site {
	t.Helper()
	config := fmt.Appendf(nil, "{version: 1, backends: {b: {adapter: %s, timeout: 1m}}, routes: [{backend: b}]}", backend)
	return openSite(t, core.Options{Dir: testenv.Root("examples", example), Config: config})
}

type reply struct {
	status int
	header http.Header
	body   string
}

// send makes a request. headers are names and values in turn.
func (s site) send(method, path, body string, headers ...string) reply {
	s.t.Helper()
	r, err := http.NewRequestWithContext(s.t.Context(), method, s.url+path, strings.NewReader(body))
	if err != nil {
		s.t.Fatal(err)
	}
	for i := 0; i < len(headers); i += 2 {
		r.Header[headers[i]] = append(r.Header[headers[i]], headers[i+1])
	}
	response, err := http.DefaultClient.Do(r)
	if err != nil {
		s.t.Fatal(err)
	}
	defer response.Body.Close()
	text, _ := io.ReadAll(response.Body)
	return reply{response.StatusCode, response.Header, strings.TrimSpace(string(text))}
}

func (s site) post(path, body string, headers ...string) reply {
	s.t.Helper()
	return s.send(http.MethodPost, path, body, append(headers, "Content-Type", "application/json")...)
}

const boViews = `{"id":"r1","subject":{"type":"user","id":"bo"},"action":"view","resource":{"type":"invoice","id":"42"}}`

func TestADenyIs200AndAMalformedRequestIs400(t *testing.T) {
	s := exampleSite(t, "billing", "native")
	for body, allowed := range map[string]bool{boViews: true, strings.Replace(boViews, "42", "43", 1): false} {
		r := s.send(http.MethodPost, "/v1/check", body)
		if e := testenv.Envelope(t, []byte(r.body)); r.status != http.StatusOK || e.Allowed() != allowed || e.RequestID != "r1" {
			t.Errorf("got %+v, want 200 for the request r1, with allowed = %t", r, allowed)
		}
	}
	for body, status := range map[string]int{
		"": 400, "{}": 400, strings.Replace(boViews, `"id":"bo"`, `"id":"x","id":"bo"`, 1): 400,
		strings.Replace(boViews, "}}", `},"now":"2026-03-02T10:00:00Z"}`, 1): 400, boViews + strings.Repeat(" ", 1<<20): 413,
	} {
		if r := s.post("/v1/check", body); r.status != status || !strings.Contains(r.body, `"error":"`) {
			t.Errorf("%.100s: got %+v, want %d with an error", body, r, status)
		}
	}
}

func TestAMalformedItemFailsAloneInItsPlace(t *testing.T) {
	s := exampleSite(t, "billing", "native")
	var answer struct{ Decisions []json.RawMessage }
	r := s.post("/v1/check/batch", `{"requests": [`+boViews+`, 7, {"id": "r3"}, `+boViews+`]}`)
	if err := json.Unmarshal([]byte(r.body), &answer); err != nil {
		t.Fatal(r, err)
	}
	var got []string
	for _, text := range answer.Decisions {
		e := testenv.Envelope(t, text)
		got = append(got, e.RequestID+":"+e.Reason)
	}
	if fmt.Sprint(got) != "[r1:allowed :invalid_request r3:invalid_request r1:allowed]" {
		t.Errorf("got %v, want an allow, two invalid requests and an allow, each with its request's id", got)
	}
	for body, status := range map[string]int{
		`{"requests": []}`: 200, `{}`: 400, `{"Requests": []}`: 400, `{"requests": [], "requests": []}`: 400, `{"requests": {}}`: 400,
		`{"requests": [` + strings.Repeat("{},", 1000) + `{}]}`: 413,
	} {
		if r := s.post("/v1/check/batch", body); r.status != status || status == 200 && r.body != `{"decisions":[]}` {
			t.Errorf("%.60s: got %+v, want %d, and no decisions", body, r, status)
		}
	}
}

func ExampleNew() {
	hub, err := core.Open(context.Background(), core.Options{Dir: "../../examples/billing", Engines: []adapters.Engine{native.Engine()}})
	if err != nil {
		log.Fatal(err)
	}
	defer hub.Close() //nolint:errcheck // nothing is left to do about it
	handler, err := server.New(hub, server.Options{Loopback: true})
	if err != nil {
		log.Fatal(err)
	}
	r := httptest.NewRequest(http.MethodPost, "http://127.0.0.1/access/v1/evaluation", strings.NewReader(
		`{"subject": {"type": "user", "id": "bo"}, "action": {"name": "view"}, "resource": {"type": "invoice", "id": "42"}}`))
	r.Header.Set("Content-Type", "application/json")
	w := httptest.NewRecorder()
	handler.ServeHTTP(w, r)
	fmt.Print(w.Body)
	// Output: {"decision":true}
}
