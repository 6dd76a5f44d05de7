package server_test

import (
	"context"
	"encoding/hex"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	collector "go.opentelemetry.io/proto/otlp/collector/trace/v1"
	"google.golang.org/protobuf/proto"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/native"
	"github.com/writ/writ/core"
	"github.com/writ/writ/core/server"
	"github.com/writ/writ/internal/testenv"
)

const (
	operatorKey = "the-operators-own-admin-key-0123456789"
	annViews    = `{"subject":{"type":"user","id":"ann"},"action":"view","resource":{"type":"invoice","id":"42"}}`
)

// An unreachable engine takes no system.
type unreachable struct{ adapters.Adapter }

func (unreachable) Apply(context.Context, adapters.Update) (adapters.Report, error) {
	return adapters.Report{}, fmt.Errorf("%w: nobody is home", adapters.Unavailable)
}

// An operated server serves the billing example, with a state.
type operated struct {
	*server.Server
	t     *testing.T
	state string
}

func operate(t *testing.T, config string, loopback bool) operated {
	t.Helper()
	down := adapters.Engine{Name: "down", Evaluator: "plugin:down", Implicit: true, Open: func(ctx context.Context, c adapters.Config) (adapters.Adapter, error) {
		inner, err := native.Open(ctx, c)
		return unreachable{inner}, err
	}}
	state := t.TempDir()
	hub, err := core.Open(t.Context(), core.Options{
		Dir: testenv.Root("examples", "billing"), Config: []byte("version: 1\n" + config), State: state, Deployed: true, Engines: []adapters.Engine{native.Engine(), down},
	})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = hub.Close() })
	s, err := server.New(hub, server.Options{Loopback: loopback, AdminKey: operatorKey})
	if err != nil {
		t.Fatal(err)
	}
	return operated{s, t, state}
}

// expect makes a request, a POST if it has a body, and returns the answer.
func (o operated) expect(status int, path, body string, header ...string) string {
	o.t.Helper()
	r, w := httptest.NewRequest(http.MethodGet, "http://127.0.0.1"+path, strings.NewReader(body)), httptest.NewRecorder()
	if body != "" {
		r.Method = http.MethodPost
		r.Header.Set("Content-Type", "application/json")
	}
	for i := 0; i < len(header); i += 2 {
		r.Header.Set(header[i], header[i+1])
	}
	o.ServeHTTP(w, r)
	if w.Code != status {
		o.t.Errorf("%s: status %d, want %d: %s", path, w.Code, status, w.Body)
	}
	return w.Body.String()
}

func (o operated) shows(text string, wanted ...string) {
	o.t.Helper()
	for _, want := range wanted {
		if !strings.Contains(text, want) {
			o.t.Errorf("no %s in\n%s", want, text)
		}
	}
}

func TestHealthIsByBackendAndAStrangerLearnsOfNoSystem(t *testing.T) {
	const config = "routes: [{action: pay, backend: down}]"
	local, public := operate(t, config, true), operate(t, config, false)
	local.shows(local.expect(200, "/healthz", ""), `"status":"degraded"`, `{"name":"native","evaluator":"native","status":"ok"}`, "billing", "nobody is home")
	public.shows(public.expect(200, "/healthz", "", "Authorization", "Bearer "+operatorKey), "nobody is home")
	public.expect(200, "/v1/check", annViews, "Authorization", "Bearer "+operatorKey)
	seen := public.expect(200, "/healthz", "") + public.expect(200, "/readyz", "") + public.expect(200, "/metrics", "")
	public.shows(seen, `{"name":"down","evaluator":"plugin:down","status":"failing"}`, `"ready":true`, `writ_backend_up{backend="down"} 0`)
	for _, detail := range []string{"billing", "invoice", "nobody is home"} {
		if strings.Contains(seen, detail) {
			t.Errorf("a stranger sees %q", detail)
		}
	}
}

func TestMetricsCountDecisionsAndRequests(t *testing.T) {
	o := operate(t, "routes: [{backend: native, shadow: down}]", true)
	o.expect(200, "/v1/check", annViews)
	o.expect(200, "/v1/check/batch", `{"requests":[`+annViews+`,`+strings.Replace(annViews, "ann", "eve", 1)+`,{}]}`)
	o.expect(400, "/v1/check", "{")
	o.shows(o.expect(200, "/metrics", ""),
		`writ_decisions_total{backend="native",outcome="allow"} 2`, `writ_decisions_total{backend="native",outcome="deny"} 1`,
		`writ_decision_failures_total{reason="invalid_request"} 1`, `writ_http_requests_total{code="400",route="POST /v1/check"} 1`,
		`writ_http_request_duration_seconds_count{route="POST /v1/check"} 2`, `writ_shadow_checks_total{backend="down",outcome="agreed"} 0`,
		"writ_log_up 1", "writ_ready 1", "writ_systems 1", "go_goroutines ")
}

func TestAHubThatCannotLogIsNotReady(t *testing.T) {
	o := operate(t, "log: {rotate_bytes: 8192, checkpoint: 1h}", true)
	o.expect(200, "/v1/check/batch", `{"requests":[`+strings.Repeat(annViews+",", 20)+annViews+`]}`)
	next := filepath.Join(o.state, "decisions-1-000002.jsonl")
	if err := os.Mkdir(next, 0o700); err != nil {
		t.Fatal(err)
	}
	o.shows(o.expect(200, "/v1/check", annViews), `"reason":"log_unavailable"`)
	o.expect(503, "/readyz", "")
	o.shows(o.expect(200, "/metrics", ""), "writ_log_up 0", `writ_log_gaps_total{outcome="denied"} 1`)
	if err := os.Remove(next); err != nil {
		t.Fatal(err)
	}
	o.shows(o.expect(200, "/v1/check", annViews), `"effect":"allow"`)
	o.expect(200, "/readyz", "")
}

func TestATraceGoesOnFromTheCallersAndNamesTheDecision(t *testing.T) {
	const traceID, parentID = "4bf92f3577b34da6a3ce929d0e0e4736", "00f067aa0ba902b7"
	for _, by := range []string{"writ.yaml", "variable", "nothing"} {
		t.Run(by, func(t *testing.T) {
			var mu sync.Mutex
			var got collector.ExportTraceServiceRequest
			sink := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
				mu.Lock()
				defer mu.Unlock()
				body, _ := io.ReadAll(r.Body)
				if err := proto.Unmarshal(body, &got); err != nil || r.URL.Path != "/v1/traces" {
					t.Errorf("got %s, %v; want an OTLP request to /v1/traces", r.URL, err)
				}
			}))
			defer sink.Close()
			config := ""
			for _, name := range []string{"OTEL_EXPORTER_OTLP_ENDPOINT", "OTEL_EXPORTER_OTLP_TRACES_ENDPOINT", "OTEL_TRACES_EXPORTER"} {
				t.Setenv(name, "")
			}
			switch by {
			case "writ.yaml":
				config = fmt.Sprintf("tracing: {endpoint: %q, sample: 0}", sink.URL)
			case "variable":
				t.Setenv("OTEL_EXPORTER_OTLP_ENDPOINT", sink.URL)
			}
			o := operate(t, config, true)
			e := testenv.Envelope(t, []byte(o.expect(200, "/v1/check", annViews, "traceparent", "00-"+traceID+"-"+parentID+"-01")))
			if err := o.Close(); err != nil {
				t.Fatal(err)
			}
			mu.Lock()
			defer mu.Unlock()
			if sent := len(got.ResourceSpans) > 0; sent != (by != "nothing") {
				t.Fatalf("sent %v", &got)
			} else if sent {
				span := got.ResourceSpans[0].ScopeSpans[0].Spans[0]
				o.shows(hex.EncodeToString(span.TraceId)+hex.EncodeToString(span.ParentSpanId)+got.String(), traceID+parentID, "POST /v1/check", e.ID, `"writ"`)
			}
		})
	}
}
