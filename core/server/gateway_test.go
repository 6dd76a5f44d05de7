package server_test

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	authv3 "github.com/envoyproxy/go-control-plane/envoy/service/auth/v3"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/writ/writ/core"
	"github.com/writ/writ/core/client"
	"github.com/writ/writ/core/issuertest"
	"github.com/writ/writ/core/server"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/internal/testenv"
)

func shopSite(t *testing.T, moreConfig string) (site, *issuertest.Issuer) {
	t.Helper()
	issuer := issuertest.New("shop")
	t.Cleanup(issuer.Close)
	return openSite(t, core.Options{Dir: testenv.Root("examples", "gateway"), Config: append(issuer.Config(), "\n"+moreConfig...)}), issuer
}

func portOf(url string) string { return url[strings.LastIndex(url, ":")+1:] }

// startProxy runs a real proxy on the example's configuration, with only its ports changed, and any pairs of edits.
func startProxy(t *testing.T, tool, file string, args []string, hubURL, appURL string, edits ...string) (address string) {
	t.Helper()
	program, dir := testenv.Tool(t, tool), t.TempDir()
	free := httptest.NewServer(nil)
	free.Close()
	config, err := os.ReadFile(testenv.Root("examples", "gateway", "proxies", file))
	if err == nil {
		ports := strings.NewReplacer(append(edits, "8000", portOf(free.URL), "8181", portOf(hubURL), "9000", portOf(appURL))...)
		err = os.WriteFile(filepath.Join(dir, file), []byte(ports.Replace(string(config))), 0o644)
	}
	if err != nil {
		t.Fatal(err)
	}
	var output bytes.Buffer
	cmd := exec.CommandContext(t.Context(), program, args...)
	cmd.Dir, cmd.Env, cmd.Stdout, cmd.Stderr = dir, []string{"HOME=" + dir, "PATH=" + os.Getenv("PATH")}, &output, &output
	cmd.Cancel, cmd.WaitDelay = func() error { return cmd.Process.Signal(syscall.SIGTERM) }, 20*time.Second
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		_ = cmd.Wait()
		if t.Failed() {
			t.Logf("%s said:\n%.4000s", tool, &output)
		}
	})
	address = "127.0.0.1:" + portOf(free.URL)
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(50 * time.Millisecond) {
		if conn, err := net.Dial("tcp", address); err == nil {
			_ = conn.Close()
			return address
		} else if time.Now().After(deadline) {
			t.Fatalf("%s did not start: %v", tool, err)
		}
	}
}

// raw sends a request exactly as typed, which net/http would tidy.
func raw(t *testing.T, address, line string, headers ...string) reply {
	t.Helper()
	conn, err := net.Dial("tcp", address)
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close() //nolint:errcheck // only read from
	fmt.Fprintf(conn, "%s HTTP/1.1\r\n%s\r\n\r\n", line, strings.Join(append(headers, "Host: shop.example"), "\r\n"))
	response, err := http.ReadResponse(bufio.NewReader(conn), nil)
	if err != nil {
		t.Fatalf("%s: %v", line, err)
	}
	defer response.Body.Close()
	body, _ := io.ReadAll(response.Body)
	return reply{response.StatusCode, response.Header, string(body)}
}

func TestRealProxiesEnforceWithTheDocumentedConfigurations(t *testing.T) {
	for tool, c := range map[string]struct {
		file string
		args []string
	}{
		"nginx": {"nginx.conf", []string{"-p", ".", "-c", "nginx.conf", "-e", "stderr"}},
		"caddy": {"Caddyfile", []string{"run", "--config", "Caddyfile"}},
		"envoy": {"envoy.yaml", []string{"-c", "envoy.yaml", "--disable-hot-restart", "--concurrency", "1", "--log-level", "warn"}},
	} {
		t.Run(tool, func(t *testing.T) {
			s, issuer := shopSite(t, "")
			app := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				fmt.Fprint(w, "reached by ", r.Header.Values("X-Writ-Subject"))
			}))
			defer app.Close()
			address := startProxy(t, tool, c.file, c.args, s.url, app.URL)
			ann, support := "Authorization: Bearer "+issuer.Token("ann"), "Authorization: Bearer "+issuer.Token("sue é", issuertest.Roles("support"))

			for _, c := range []struct {
				line    string
				headers []string
				want    string
			}{
				{"GET /orders/1001", []string{ann}, "reached by [user:ann]"},
				{"GET /orders/1001?system=other", []string{ann, "Origin: https://shop.example", "Sec-Fetch-Site: cross-site"}, "reached by [user:ann]"},
				{"GET /orders/summary", []string{support}, "reached by [user:sue%20%C3%A9]"},
				{"GET /orders/1001", []string{ann, "X-Writ-Subject: user:root"}, "reached by [user:ann]"},
				{"DELETE /orders/1001", []string{ann, "X-Confirm: yes"}, "reached by [user:ann]"},
				{"GET /orders/1001", nil, "401"},
				{"GET /orders/1001", []string{ann + "x"}, "401"},
				{"GET /unmapped", []string{ann + "x"}, "401"},
				{"GET /orders/1001", []string{"X-Writ-Subject: user:ann"}, "401"},
				{"GET /orders/1002", []string{ann}, "403"},
				{"GET /orders/summary", []string{ann}, "403"},
				{"GET /orders/SUMMARY", []string{support}, "403"},
				{"GET /orders/1001/", []string{ann}, "403"},
				{"GET /unmapped", []string{support}, "403"},
				{"PUT /orders/1001", []string{ann, "Content-Length: 0"}, "403"},
				{"DELETE /orders/1001", []string{ann}, "403"},
				{"DELETE /orders/1001", []string{ann, "X-Confirm: yes", "X-Confirm: no"}, "403"},
				{"DELETE /orders/1001", []string{ann, "X-Forwarded-Method: GET", "X-Original-Method: GET"}, "403"},
				{"GET /orders/1002", []string{ann, "X-Forwarded-Uri: /orders/1001"}, "403"},
				{"GET /orders/1002", []string{ann, "X-Original-URI: /orders/1001"}, "403"},
				{"GET /orders/1001", []string{ann, "X-HTTP-Method-Override: DELETE"}, "403"},
				{"GET /orders/1001", []string{ann, "X-Original-URL: /orders/1002"}, "403"},
			} {
				r := raw(t, address, c.line, c.headers...)
				got := r.body
				if r.status != http.StatusOK {
					got = fmt.Sprint(r.status)
				}
				if got != c.want || r.status != http.StatusOK && r.header.Get("X-Writ-Decision-Id") == "" {
					t.Errorf("%s %.40q: got %+v, want %s", c.line, c.headers, r, c.want)
				}
			}
			for _, target := range server.AmbiguousPaths {
				// A proxy may itself mend a path, such as by dropping a fragment, but then for both.
				if r := raw(t, address, "GET "+target, support); r.status == http.StatusOK && !strings.Contains(target, "#") {
					t.Errorf("%s reached the application", target)
				}
			}
			if r := raw(t, address, "GET /orders/1001", ann, "Connection: X-Writ-Subject"); r.status == http.StatusOK && r.body != "reached by [user:ann]" {
				t.Errorf("a client had the identity header dropped: %+v", r)
			}
			forbidden, missing := raw(t, address, "GET /orders/1002", ann), raw(t, address, "GET /orders/9999", ann)
			withoutID := func(r reply) string { return strings.ReplaceAll(r.body, r.header.Get("X-Writ-Decision-Id"), "") }
			if forbidden.status != missing.status || withoutID(forbidden) != withoutID(missing) || strings.Contains(forbidden.body, "polic") {
				t.Errorf("forbidden is %+v, and missing %+v", forbidden, missing)
			}
			_ = s.hub.Close()
			if r := raw(t, address, "GET /orders/1001", ann); r.status == http.StatusOK {
				t.Errorf("with the hub closed: %+v", r)
			}
		})
	}
}

func TestOnlyTheConfiguredPairOfHeadersIsRead(t *testing.T) {
	s, issuer := shopSite(t, "gateway: {method_header: X-Original-Method, uri_header: X-Original-URI}")
	for want, headers := range map[int][][]string{
		200: {{"X-Original-Method", "GET", "X-Original-Uri", "/orders/1001"}},
		403: {
			{"X-Forwarded-Method", "GET", "X-Forwarded-Uri", "/orders/1001"},
			{"X-Original-Method", "GET", "X-Original-Uri", "/orders/1001", "X-Original-Uri", "/orders/1002"},
			{"X-Original-Method", "GET", "X-Original-Uri", "/orders/1001", "X_Writ_Subject", "user:root"},
		},
		401: {{"X-Original-Method", "GET", "X-Original-Uri", "/orders/1001", "X-Writ-Key", "wrong"}},
	} {
		for _, headers := range headers {
			if r := s.send(http.MethodGet, "/v1/gateway", "", append(headers, "Authorization", "Bearer "+issuer.Token("ann"))...); r.status != want {
				t.Errorf("%q: got %+v, want %d", headers, r, want)
			}
		}
	}
}

func TestEveryFaceGivesTheSameDecision(t *testing.T) {
	s, issuer := shopSite(t, "")
	remote, err := client.New(s.url, client.Options{Timeout: time.Minute})
	if err != nil {
		t.Fatal(err)
	}
	guarded := func(checker client.Checker, token, id string) bool {
		r, w := httptest.NewRequestWithContext(t.Context(), http.MethodGet, "/", nil), httptest.NewRecorder()
		r.Header.Set("Authorization", "Bearer "+token)
		require := client.Guard{Checker: checker, System: "shop"}.Require("read", "order", func(*http.Request) string { return id })
		require(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {})).ServeHTTP(w, r)
		return w.Code == http.StatusOK
	}
	config := filepath.Join(t.TempDir(), "shop")
	if err := os.CopyFS(config, os.DirFS(testenv.Root("examples", "gateway"))); err != nil {
		t.Fatal(err)
	}
	if err := os.WriteFile(filepath.Join(config, "writ.yaml"), issuer.Config(), 0o600); err != nil {
		t.Fatal(err)
	}

	for _, c := range []struct {
		token, order string
		want         bool
	}{
		{issuer.Token("ann"), "1001", true},
		{issuer.Token("ann"), "1002", false},
		{issuer.Token("ann", issuertest.Roles("support")), "1002", true},
		{issuer.Token("ann", issuertest.Claims{"aud": "other"}), "1001", false},
	} {
		request := envelope.Request{
			Subject: envelope.Subject{Type: "user", ID: "ann", Token: c.token}, Action: envelope.Action{Name: "read"}, Resource: envelope.Resource{Type: "order", ID: c.order},
		}
		text, _ := envelope.Marshal(request)
		allowed := func(e envelope.DecisionEnvelope) bool { return new(testenv.Valid(t, e)).Allowed() }
		for face, got := range map[string]bool{
			"Go API":            allowed(s.hub.Check(t.Context(), request)),
			"client":            allowed(remote.Check(t.Context(), request)),
			"client batch":      allowed(remote.CheckBatch(t.Context(), []envelope.Request{request})[0]),
			"embedded guard":    guarded(s.hub, c.token, c.order),
			"remote guard":      guarded(remote, c.token, c.order),
			"AuthZEN":           s.post("/access/v1/evaluation", string(text)).body == yes,
			"AuthZEN batch":     s.post("/access/v1/evaluations", object(evaluations(string(text)))).body == object(evaluations(yes)),
			"AuthZEN resources": strings.Contains(s.post("/access/v1/search/resource", string(text)).body, c.order),
			"AuthZEN actions":   strings.Contains(s.post("/access/v1/search/action", string(text)).body, "read"),
			"forward auth": s.send(http.MethodGet, "/v1/gateway", "",
				"Authorization", "Bearer "+c.token, "X-Forwarded-Method", "GET", "X-Forwarded-Uri", "/orders/"+c.order).status == http.StatusOK,
			"ext_authz":    extAuthz(t, s, c.token, "/orders/"+c.order),
			"command line": exec.Command(testenv.Binary(t), "check", "-d", config, "--token", c.token, "user:ann", "read", "order:"+c.order).Run() == nil,
		} {
			if got != c.want {
				t.Errorf("order %s: %s gives %v", c.order, face, got)
			}
		}
	}
}

func extAuthz(t *testing.T, s site, token, path string) bool {
	t.Helper()
	conn, err := grpc.NewClient(strings.TrimPrefix(s.url, "http://"), grpc.WithTransportCredentials(insecure.NewCredentials()))
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close() //nolint:errcheck // the answer is in
	answer, err := authv3.NewAuthorizationClient(conn).Check(t.Context(), &authv3.CheckRequest{Attributes: &authv3.AttributeContext{
		Request: &authv3.AttributeContext_Request{Http: &authv3.AttributeContext_HttpRequest{
			Method: "GET", Path: path, Headers: map[string]string{"authorization": "Bearer " + token},
		}},
	}})
	if err != nil {
		t.Fatal(err)
	}
	return answer.GetStatus().GetCode() == 0
}
