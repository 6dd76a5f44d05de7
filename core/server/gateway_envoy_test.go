package server_test

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"runtime/debug"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	authv3 "github.com/envoyproxy/go-control-plane/envoy/service/auth/v3"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/encoding/gzip"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/writ/writ/core"
	"github.com/writ/writ/core/internal/gatetest"
	"github.com/writ/writ/core/server"
	"github.com/writ/writ/internal/testenv"
)

const guardedDocs = `
types:
  doc: {actions: {read: {allow: [anyone], deny: [bulk]}}}
policies:
  anyone: {abac: "true"}
  bulk: {abac: '"x-mode" in context.headers && context.headers["x-mode"] == "bulk"'}
gateway:
  headers: [X-Mode]
  routes: [{method: [GET, POST], path: "/docs/{id}", action: read, resource: "doc:{id}"}]
`

// A faultySite is a served hub whose checks, when they read the clock, meet a fault.
type faultySite struct {
	site
	server *server.Server
	fault  atomic.Pointer[func()]
	bearer string
}

// inCheck reports whether the caller is on the gateway's path, and not one of the hub's workers.
func inCheck() bool { return strings.Contains(string(debug.Stack()), "(*Server).decideProxied") }

func openFaultySite(t *testing.T) *faultySite {
	t.Helper()
	issuer := gatetest.Issuer(t)
	s, o := &faultySite{bearer: "Bearer " + issuer.Token("ann")}, gatetest.Options(t, guardedDocs, gatetest.Listing(", timeout: 1m", issuer))
	o.Clock = func() time.Time {
		if fault := s.fault.Load(); fault != nil && inCheck() {
			(*fault)()
		}
		return time.Now()
	}
	hub, err := core.Open(t.Context(), o)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = hub.Close() })
	if s.server, err = server.New(hub, server.Options{Loopback: true}); err != nil {
		t.Fatal(err)
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	stopped := make(chan error)
	go func() { stopped <- s.server.Serve(t.Context(), listener, server.ServeOptions{}) }()
	t.Cleanup(func() {
		if err := <-stopped; err != nil {
			t.Errorf("got %v, want a clean stop", err)
		}
	})
	s.site = site{t, hub, "http://" + listener.Addr().String()}
	return s
}

func (s *faultySite) dial(t *testing.T) *grpc.ClientConn {
	t.Helper()
	conn, err := grpc.NewClient(strings.TrimPrefix(s.url, "http://"), grpc.WithTransportCredentials(insecure.NewCredentials()))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = conn.Close() })
	return conn
}

// behindEnvoy starts an Envoy that fails open, and returns how to get a POST's status from it.
func (s *faultySite) behindEnvoy(t *testing.T, edits ...string) func(path, body string, headers ...string) int {
	t.Helper()
	app := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
	t.Cleanup(app.Close)
	address := startProxy(t, "envoy", "envoy.yaml", []string{"-c", "envoy.yaml", "--disable-hot-restart", "--concurrency", "1", "--log-level", "warn"},
		s.url, app.URL, append(edits, "system: shop", "system: app", "failure_mode_allow: false", "failure_mode_allow: true")...)
	return func(path, body string, headers ...string) int {
		request, err := http.NewRequestWithContext(t.Context(), http.MethodPost, "http://"+address+path, strings.NewReader(body))
		if err != nil {
			t.Fatal(err)
		}
		request.Header.Set("Authorization", s.bearer)
		for _, line := range headers {
			name, value, _ := strings.Cut(line, ":")
			request.Header.Add(name, value)
		}
		response, err := app.Client().Do(request)
		if err != nil {
			t.Fatal(err)
		}
		defer response.Body.Close()
		return response.StatusCode
	}
}

func TestAHeaderThatEnvoyJoinsGetsPastNoDeny(t *testing.T) {
	s := openFaultySite(t)
	for rawHeaders, withComma := range map[bool]int{true: http.StatusOK, false: http.StatusForbidden} {
		ask := s.behindEnvoy(t, "encode_raw_headers: true", fmt.Sprint("encode_raw_headers: ", rawHeaders))
		for headers, want := range map[string]int{
			"X-Mode: one\nAccept: a, b\nAccept: c":       http.StatusOK,
			"X-Mode: bulk":                               http.StatusForbidden,
			"X-Mode: bulk\nX-Mode: bulk":                 http.StatusForbidden,
			"X-Mode:\nX-Mode: bulk":                      http.StatusForbidden,
			"X-Mode: bulk\nX-Mode:":                      http.StatusForbidden,
			"X-Mode: one,two":                            withComma,
			"X-Original-URL: /docs/1\nX-Original-URL: 2": http.StatusForbidden,
		} {
			if got := ask("/docs/1,2", "", strings.Split(headers, "\n")...); got != want {
				t.Errorf("with encode_raw_headers %t, %q got %d, want %d", rawHeaders, headers, got, want)
			}
		}
	}
}

func TestAnEnvoyThatFailsOpenGetsADenyForEveryFailure(t *testing.T) {
	s := openFaultySite(t)
	ask := s.behindEnvoy(t, "encode_raw_headers: true", "with_request_body: {max_request_bytes: 16777216}")
	denied := func(what string, status int, counted string) {
		t.Helper()
		if status != http.StatusForbidden {
			t.Errorf("%s: got %d, want 403", what, status)
		}
		testenv.Eventually(t, what+" is counted as "+counted, func() bool {
			return strings.Contains(s.send(http.MethodGet, "/metrics", "").body, `{code="`+counted+`",route="POST /envoy.`)
		})
		s.fault.Store(nil)
		if ask("/docs/1", "small") != http.StatusOK {
			t.Errorf("after %s, a good request is denied", what)
		}
	}

	for _, size := range []int{1 << 20, 3 << 20, 12 << 20} {
		denied("a large body", ask("/docs/1", strings.Repeat("x", size)), "413")
	}
	if status := ask("/docs/1", "\xff", "X-Mode: bulk", "X-Other: \xff"); status != http.StatusForbidden {
		t.Errorf("bytes that are not UTF-8 got past a deny, with %d", status)
	}
	denied("a wrong key", s.behindEnvoy(t, "timeout: 5s", "timeout: 5s, initial_metadata: [{key: x-writ-key, value: wrong}]")("/docs/1", ""), "401")

	free := s.server.Overload()
	status := ask("/docs/1", "")
	free()
	denied("overload", status, "503")

	s.fault.Store(new(func() { panic("the test's") }))
	denied("a panic", ask("/docs/1", ""), "500")

	stuck, release := context.WithCancel(t.Context())
	s.fault.Store(new(func() { <-stuck.Done() }))
	status = ask("/docs/1", "")
	release()
	denied("a check that is stuck", status, "504")

	_ = s.hub.Close()
	if ask("/docs/1", "") != http.StatusForbidden {
		t.Error("a closed hub let a request through")
	}
}

func TestACompressedCallIsDecidedUnlessItUnpacksTooLarge(t *testing.T) {
	s := openFaultySite(t)
	conn := s.dial(t)
	for size, want := range map[int]bool{10: true, 2 << 20: false} {
		answer, err := authv3.NewAuthorizationClient(conn).Check(t.Context(), &authv3.CheckRequest{Attributes: &authv3.AttributeContext{
			Request: &authv3.AttributeContext_Request{Http: &authv3.AttributeContext_HttpRequest{
				Method: "GET", Path: "/docs/1", Headers: map[string]string{"authorization": s.bearer}, Body: strings.Repeat("x", size),
			}},
		}}, grpc.UseCompressor(gzip.Name))
		if allowed := answer.GetOkResponse() != nil; err != nil || allowed != want {
			t.Errorf("a body of %d bytes got %v, %v; want allowed = %t", size, answer, err, want)
		}
	}
}

func TestAMessageThatCannotBeReadIsDenied(t *testing.T) {
	s := openFaultySite(t)
	conn := s.dial(t)
	var answer authv3.CheckResponse
	err := conn.Invoke(t.Context(), authv3.Authorization_Check_FullMethodName, wrapperspb.Bytes([]byte{0xff}), &answer)
	if err != nil || answer.GetDeniedResponse() == nil || answer.GetStatus().GetCode() == 0 {
		t.Errorf("got %v, %v; want a denied response whose status is not OK", &answer, err)
	}
}
