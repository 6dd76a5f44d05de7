package console_test

import (
	"cmp"
	"html"
	"io"
	"net/http"
	"net/http/cookiejar"
	"net/http/httptest"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/cedar"
	"github.com/writ/writ/adapters/native"
	"github.com/writ/writ/adapters/openfga"
	"github.com/writ/writ/core"
	"github.com/writ/writ/core/server"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/internal/testenv"
)

const (
	adminKey = "the-first-admin-key"
	// markup is an id that would break out of text, of an attribute and of a text area.
	markup = `"'></textarea></code><img id=planted src=x onerror=alert(1)><script>alert(1)</script>`
)

// A site is a hub and its server, on loopback.
type site struct {
	t   *testing.T
	hub *core.Hub
	url string
}

func hubOptions(o core.Options, config string) core.Options {
	o.Engines = []adapters.Engine{native.Engine(), cedar.Engine(), openfga.Engine()}
	o.Config = []byte("version: 1\n" + config)
	return o
}

func open(t *testing.T, o core.Options, config string) site {
	t.Helper()
	hub, err := core.Open(t.Context(), hubOptions(o, config))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = hub.Close() })
	return serve(t, hub, adminKey)
}

func serve(t *testing.T, hub *core.Hub, key string) site {
	t.Helper()
	handler, err := server.New(hub, server.Options{Loopback: true, AdminKey: key})
	if err != nil {
		t.Fatal(err)
	}
	s := httptest.NewServer(handler)
	t.Cleanup(s.Close)
	return site{t, hub, s.URL}
}

func billing(t *testing.T, config string) site {
	t.Helper()
	return open(t, core.Options{Dir: testenv.Root("examples", "billing"), State: t.TempDir()}, config)
}

func folder(t *testing.T, files map[string]string) string {
	t.Helper()
	dir := t.TempDir()
	for name, text := range files {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	return dir
}

// check is traffic: somebody views invoice 42.
func (s site) check(user string) envelope.DecisionEnvelope {
	s.t.Helper()
	return testenv.Valid(s.t, s.hub.Check(s.t.Context(), envelope.Request{
		Subject: envelope.Subject{Type: "user", ID: user}, Action: envelope.Action{Name: "view"}, Resource: envelope.Resource{Type: "invoice", ID: "42"},
	}))
}

// A user has cookies, and follows no redirect.
type user struct {
	site
	client *http.Client
	// csrf is that of the last page with a form.
	csrf string
}

type page struct {
	*http.Response
	body string
}

func (s site) visitor() *user {
	jar, _ := cookiejar.New(nil)
	return &user{site: s, client: &http.Client{Jar: jar, CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }}}
}

var csrfField = regexp.MustCompile(`name="csrf" value="([^"]+)"`)

// send makes a request. headers are names and values in turn.
func (u *user) send(method, path, body string, headers ...string) page {
	u.t.Helper()
	r, err := http.NewRequestWithContext(u.t.Context(), method, u.url+path, strings.NewReader(body))
	if err != nil {
		u.t.Fatal(err)
	}
	for i := 0; i < len(headers); i += 2 {
		r.Header.Set(headers[i], headers[i+1])
	}
	r.Host = cmp.Or(r.Header.Get("Host"), r.Host)
	response, err := u.client.Do(r)
	if err != nil {
		u.t.Fatal(err)
	}
	defer response.Body.Close()
	text, _ := io.ReadAll(response.Body)
	if found := csrfField.FindSubmatch(text); found != nil {
		u.csrf = string(found[1])
	}
	return page{response, string(text)}
}

func (u *user) get(path string, headers ...string) page {
	u.t.Helper()
	return u.send(http.MethodGet, path, "", headers...)
}

// post sends a form, with the user's CSRF token unless it has its own.
func (u *user) post(path string, form url.Values, headers ...string) page {
	u.t.Helper()
	body := form.Encode()
	if !form.Has("csrf") {
		body += "&csrf=" + u.csrf
	}
	return u.send(http.MethodPost, path, body, append(headers, "Content-Type", "application/x-www-form-urlencoded")...)
}

func (u *user) signIn(key string) page {
	u.t.Helper()
	u.get("/console/sign-in")
	return u.post("/console/sign-in", url.Values{"key": {key}})
}

func (u *user) signedIn() bool {
	u.t.Helper()
	return u.get("/console/systems").StatusCode == http.StatusOK
}

func (s site) holder(key string) *user {
	s.t.Helper()
	u := s.visitor()
	if p := u.signIn(key); !u.signedIn() {
		s.t.Fatalf("not signed in: %d %s", p.StatusCode, p.body)
	}
	return u
}

func (p page) session() *http.Cookie {
	for _, cookie := range p.Cookies() {
		if strings.HasSuffix(cookie.Name, "writ_session") {
			return cookie
		}
	}
	return nil
}

// takes reports whether a session's cookie alone opens a page.
func (s site) takes(cookie string) bool {
	s.t.Helper()
	return s.visitor().get("/console/systems", "Cookie", "writ_session="+cookie).StatusCode == http.StatusOK
}

var tags = regexp.MustCompile(`<[^>]*>`)

func (p page) text() string {
	return html.UnescapeString(strings.Join(strings.Fields(tags.ReplaceAllString(p.body, " ")), " "))
}

func (p page) shows(t *testing.T, status int, texts ...string) page {
	t.Helper()
	all := p.text()
	if p.StatusCode != status {
		t.Fatalf("%s: status %d, want %d: %.2000s", p.Request.URL, p.StatusCode, status, all)
	}
	for _, text := range texts {
		if !strings.Contains(all, text) {
			t.Errorf("%s lacks %q: %.3000s", p.Request.URL, text, all)
		}
	}
	return p
}
