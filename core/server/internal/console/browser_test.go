package console_test

import (
	"context"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"github.com/writ/writ/core"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/internal/testenv"
	"github.com/writ/writ/manifests"
)

type step = chromedp.Action[chromedp.Void]

// A browser fails its test on any warning or error that the site's pages cause,
// a breach of the content security policy among them.
type browser struct {
	site
	ctx context.Context
	// probed is set once the policy has been heard to stop the probe.
	probed *atomic.Bool
}

// probe breaks the policy on purpose, to show that a breach would be heard.
const probe = "data:,probe"

func (s site) browser() browser {
	t := s.t
	t.Helper()
	options := append(chromedp.DefaultExecAllocatorOptions[:], chromedp.ExecPath(testenv.Tool(t, "chromium")), chromedp.DisableGPU,
		chromedp.Flag("disable-quic", true), chromedp.Flag("disable-component-update", true), chromedp.Flag("no-sandbox", os.Geteuid() == 0),
		chromedp.WSURLReadTimeout(2*time.Minute))
	ctx, cancel := context.WithTimeout(context.Background(), 8*time.Minute)
	ctx, stop := chromedp.NewExecAllocator(ctx, options...)
	ctx, closeTab := chromedp.NewContext(ctx)
	messages, probed := chromedp.Console(ctx), new(atomic.Bool)
	var reading sync.WaitGroup
	reading.Go(func() {
		for m, err := range messages {
			if err != nil {
				return
			}
			// The issuer's pages are not ours, and a test sees the status of a refusal for itself.
			ours := m.URL == "" || strings.HasPrefix(m.URL, s.url)
			if strings.Contains(m.Text, probe) && strings.Contains(m.Text, "Content Security Policy") {
				probed.Store(true)
			} else if ours && m.Type != "debug" && m.Type != "info" && !strings.Contains(m.Text, "status of 403") {
				t.Errorf("the browser reports: %v at %s", m, m.URL)
			}
		}
	})
	t.Cleanup(func() { closeTab(); stop(); cancel(); reading.Wait() })
	return browser{s, ctx, probed}
}

func (b browser) do(steps ...step) {
	b.t.Helper()
	if err := chromedp.Do(b.ctx, steps...); err != nil {
		b.t.Fatal(err)
	}
}

func (b browser) visit(path string, texts ...string) {
	b.t.Helper()
	b.do(chromedp.Navigate(b.url + path))
	b.shows(texts...)
}

// press fills in fields, given as names and values in turn, and follows a button or a link.
func (b browser) press(button string, fields ...string) {
	b.t.Helper()
	for i := 0; i < len(fields); i += 2 {
		b.do(chromedp.SetValue(chromedp.CSS("[name="+fields[i]+"]"), fields[i+1]))
	}
	if _, err := chromedp.RunResponse(b.ctx, chromedp.Click(chromedp.CSS(button))); err != nil {
		b.t.Fatal(err)
	}
}

// shows checks a page's text, and what must hold of every page.
func (b browser) shows(texts ...string) {
	b.t.Helper()
	b.do(chromedp.WaitVisible(chromedp.CSS("main h1")))
	got, err := chromedp.Run(b.ctx, chromedp.Evaluate[struct {
		Text   string
		Faults []string
	}](`({Text: document.body.innerText, Faults: Object.entries({
		"has markup from an id": document.querySelector("#planted, script"),
		"lets scripts read a cookie": document.cookie.includes("writ_"),
		"scrolls sideways": document.documentElement.scrollWidth > innerWidth,
		"has no style": getComputedStyle(document.body).marginTop != "0px",
		"has a field with no label": [...document.querySelectorAll("input:not([type=hidden]), select, textarea")].some(e => !e.labels.length && !e.ariaLabel),
	}).filter(([, found]) => found).map(([fault]) => location.pathname + " " + fault)})`))
	if err != nil || len(got.Faults) > 0 {
		b.t.Fatalf("got the error %v and the faults %v, want neither", err, got.Faults)
	}
	for _, text := range texts {
		if !strings.Contains(got.Text, text) {
			b.t.Errorf("the page lacks %q: %.2000s", text, got.Text)
		}
	}
}

func TestInChromiumEveryPageWorksAndMarkupStaysText(t *testing.T) {
	s := billing(t, patient+"routes: [{backend: native, shadow: cedar}]\nissuers: [{url: https://id.example.org, audience: api}]")
	b, odd := s.browser(), envelope.Ref{Type: "user", ID: markup}
	if _, err := s.hub.Write(t.Context(), "billing", manifests.Change{Write: manifests.Data{
		Subjects:      []manifests.Entity{{Ref: odd}},
		Relationships: []manifests.Relationship{{Subject: odd, Relation: "member", Resource: envelope.Ref{Type: "group", ID: "audit"}}},
	}}); err != nil {
		t.Fatal(err)
	}
	decision := s.check(markup).ID

	b.visit("/console/systems/billing", "Sign in")
	if _, err := chromedp.Run(b.ctx, chromedp.Evaluate[string](`new Image().src = "`+probe+`"`)); err != nil {
		t.Fatal(err)
	}
	testenv.Eventually(t, "the browser reports a breach of the policy", b.probed.Load)
	b.press("#sign-in", "key", adminKey)
	b.shows("Relations", markup)

	b.visit("/console/")
	b.press("#check", "subject", odd.String(), "action", "view", "resource", "invoice:42", "context", fmt.Sprintf(`{"channel": %q}`, markup))
	b.shows("Allowed", "All 2 backends agree", "permit", markup)

	b.visit("/console/log")
	b.press("#search", "subject", odd.String())
	b.press("#records a")
	b.shows(decision, "Allowed", markup)
	b.press("#again")
	b.shows("Allowed", "All 2 backends agree", markup)

	b.visit("/console/conformance", "No report yet")
	b.do(chromedp.SetUploadFiles(chromedp.CSS("[name=report]"), []string{filepath.Join(folder(t, map[string]string{"r.json": report}), "r.json")}))
	b.press("#upload")
	b.shows("<b>mine</b>", "2 unsupported")

	b.visit("/console/revocations")
	b.do(chromedp.Click(chromedp.CSS("[name=suspend]")))
	b.press("#revoke", "name", markup, "reason", markup)
	b.shows("Suspended", markup)
	if s.check(markup).Reason != envelope.ReasonRevoked {
		t.Error("the suspended subject is not denied")
	}
	b.press("#revocations button")
	b.shows("Lifted")
	if s.check(markup).Reason != envelope.ReasonAllowed {
		t.Error("the subject is still denied")
	}

	b.do(chromedp.EmulateViewport(360, 740))
	for _, path := range append(sections, "systems/billing", "log/"+decision) {
		b.visit("/console/"+path, "Sign out")
	}
	b.press("#sign-out")
	b.shows("Your session has ended")
	b.visit("/console/log", "Sign in")
}

func TestInChromiumKeycloakSignsInTheAdminRoleUntilItIsRevoked(t *testing.T) {
	testenv.Tool(t, "chromium")
	realm := testenv.NewRealm(t)
	ann := realm.User(testenv.User{Name: "ann", Roles: []string{"writ-admin"}})
	realm.User(testenv.User{Name: "bob", Roles: []string{"accountant"}})
	s := open(t, core.Options{State: t.TempDir()}, fmt.Sprintf(`issuers: [{url: %q, audience: api, timeout: 1m, admin: {username: %q, password: %q}}]
console: {oidc: {issuer: %[1]q, client_id: console, client_secret: "s3cret+/", role: writ-admin}}`, realm.Issuer, testenv.KeycloakAdmin, testenv.KeycloakPassword))
	realm.Admin(http.MethodPost, "clients", map[string]any{
		"clientId": "console", "secret": "s3cret+/", "redirectUris": []string{s.url + "/console/callback"},
		"attributes": map[string]string{"pkce.code.challenge.method": "S256"},
	}, nil)
	b := s.browser()
	signIn := func(name string) {
		b.visit("/console/backends", "Sign in")
		b.do(chromedp.Click(chromedp.CSS("#oidc")), chromedp.WaitVisible(chromedp.CSS("#kc-login")))
		b.do(chromedp.SetValue(chromedp.CSS("#username"), name), chromedp.SetValue(chromedp.CSS("#password"), testenv.UserPassword))
		b.do(chromedp.Click(chromedp.CSS("#kc-login")), chromedp.WaitVisible(chromedp.CSS(".shell, .door")))
	}
	signIn("bob")
	b.shows(`does not have the role "writ-admin"`)
	realm.Admin(http.MethodPost, "logout-all", nil, nil)

	signIn("ann")
	b.shows("ann", "How this replica")
	b.visit("/console/revocations")
	b.press("#revoke", "name", ann)
	b.shows("Your session has ended")
	if all := s.hub.Revocations(core.RevocationQuery{}); len(all) != 1 || all[0].Actor != "user:"+ann {
		t.Errorf("got %+v, want one revocation, by user:%s", all, ann)
	}
	other := s.holder(adminKey)
	testenv.Eventually(t, "the page shows the delivery", func() bool { return strings.Contains(other.get("/console/revocations").text(), "keycloak: done in") })
}
