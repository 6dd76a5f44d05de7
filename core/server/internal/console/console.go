// Package console is the pages at /console/. They are rendered here, run no
// script, and load nothing but their own stylesheet and icon.
package console

import (
	"context"
	"errors"
	"fmt"
	"html/template"
	"log/slog"
	"net/http"
	"net/url"
	"strings"
	"sync/atomic"

	"github.com/writ/writ/core"
)

const (
	root = "/console/"
	// contentPolicy allows no script at all, and no style but the stylesheet.
	contentPolicy = "default-src 'none'; style-src 'self'; img-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
	maxFormBytes  = 256 << 10
)

// Options is what the console needs of the server that mounts it.
type Options struct {
	Hub     *core.Hub
	SignIns *core.SignIns
	Logger  *slog.Logger
	// HasAdminKey says that the server has a first admin key.
	HasAdminKey bool
	// Admin returns the name of a key's holder, if it is an admin key for all systems.
	Admin func(ctx context.Context, key string) (name string, ok bool)
	// CrossSite reports whether a browser sent a request for another site's page.
	CrossSite func(*http.Request) bool
	// Rebound reports whether a Host header could be another site's name, pointed at this machine.
	Rebound func(host string) bool
}

// Console is an http.Handler for the paths under /console/.
type Console struct {
	Options
	settings core.ConsoleSettings
	// origin is the settings' URL, and is empty without one.
	origin    *url.URL
	mux       *http.ServeMux
	templates map[string]*template.Template
	uploaded  atomic.Pointer[matrix]
}

// New returns the console of a hub.
func New(o Options) (_ *Console, err error) {
	c := &Console{Options: o, settings: o.SignIns.Settings(), mux: http.NewServeMux()}
	if c.origin, err = url.Parse(c.settings.URL); err != nil {
		return nil, err
	}
	if c.templates, err = parseTemplates(); err != nil {
		return nil, err
	}
	for pattern, page := range map[string]handler{
		"GET /console/sign-in":       c.signInPage,
		"POST /console/sign-in":      c.signInByKey,
		"POST /console/sign-in/oidc": c.beginOIDC,
		"GET /console/callback":      c.finishOIDC,
	} {
		c.route(pattern, page)
	}
	for pattern, page := range map[string]handler{
		"POST /console/sign-out":         c.signOut,
		"GET /console/{$}":               c.playground,
		"POST /console/{$}":              c.playground,
		"GET /console/systems":           c.systems,
		"GET /console/systems/{system}":  c.system,
		"GET /console/log":               c.log,
		"GET /console/log/{id}":          c.decision,
		"GET /console/backends":          c.backends,
		"GET /console/shadows":           c.shadows,
		"GET /console/conformance":       c.conformance,
		"POST /console/conformance":      c.conformance,
		"GET /console/revocations":       c.revocations,
		"POST /console/revocations":      c.revoke,
		"POST /console/revocations/lift": c.lift,
		"GET /console/":                  func(*visit) error { return refuse(http.StatusNotFound, "there is no such page") },
	} {
		c.route(pattern, c.signedIn(page))
	}
	c.mux.HandleFunc("GET /console/assets/{file}", func(w http.ResponseWriter, r *http.Request) {
		http.ServeFileFS(w, r, files, "assets/"+r.PathValue("file"))
	})
	return c, nil
}

// ServeHTTP answers one request.
func (c *Console) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	for name, value := range map[string]string{
		"Content-Security-Policy": contentPolicy, "X-Frame-Options": "DENY", "X-Content-Type-Options": "nosniff",
		"Referrer-Policy": "same-origin", "Cache-Control": "no-store",
		"Cross-Origin-Opener-Policy": "same-origin", "Cross-Origin-Resource-Policy": "same-origin",
	} {
		w.Header().Set(name, value)
	}
	if c.Rebound(r.Host) && !strings.EqualFold(r.Host, c.origin.Host) {
		http.Error(w, "open the console as localhost, or name this address as console.url in writ.yaml", http.StatusForbidden)
		return
	}
	c.mux.ServeHTTP(w, r)
}

// A visit is one request for a page.
type visit struct {
	w http.ResponseWriter
	r *http.Request
	// secure is set when the browser reached the hub over TLS.
	secure bool
	// session is zero until the visitor is known to be signed in.
	session core.Session
}

// A handler returns an error only before it has written anything.
type handler func(*visit) error

// A refusal is an error whose text the visitor may see.
type refusal struct {
	status  int
	message string
}

func (r *refusal) Error() string { return r.message }

func refuse(status int, format string, args ...any) error {
	return &refusal{status, fmt.Sprintf(format, args...)}
}

func (c *Console) route(pattern string, page handler) {
	c.mux.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
		v := &visit{w: w, r: r, secure: r.TLS != nil || c.origin.Scheme == "https" || r.Header.Get("X-Forwarded-Proto") == "https"}
		err := page(v)
		if err == nil {
			return
		}
		refused, ok := errors.AsType[*refusal](err)
		switch {
		case ok:
		case errors.Is(err, core.ErrUnavailable):
			refused = &refusal{http.StatusServiceUnavailable, err.Error()}
		default:
			c.Logger.Error("a console page failed", "page", pattern, "cause", err)
			refused = &refusal{http.StatusInternalServerError, "the hub could not do that: see its log"}
		}
		if c.render(v, refused.status, "error", http.StatusText(refused.status), refused.message) != nil {
			http.Error(w, refused.message, refused.status)
		}
	})
}

// signedIn keeps a page for those with a session, and its form for that session's own pages.
func (c *Console) signedIn(page handler) handler {
	return func(v *visit) (err error) {
		cookie := v.cookie(sessionCookie)
		v.session, err = c.SignIns.Resume(v.r.Context(), cookie)
		if err == nil && v.r.Method == http.MethodPost {
			// The session may end while a form is on its way.
			if err = c.readForm(v, cookie); err == nil {
				v.session, err = c.SignIns.Resume(v.r.Context(), cookie)
			}
		}
		if errors.Is(err, core.ErrSignIn) {
			return v.toSignIn(cookie != "")
		} else if err != nil {
			return err
		}
		v.r = v.r.WithContext(core.WithActor(v.r.Context(), v.session.Actor))
		return page(v)
	}
}

func (v *visit) redirect(to string) error {
	v.w.Header().Set("Location", to)
	v.w.WriteHeader(http.StatusSeeOther)
	return nil
}

// field returns a form's value as it was typed: ids may begin or end with spaces.
func (v *visit) field(name string) string {
	if v.r.Method == http.MethodPost {
		return v.r.PostFormValue(name)
	}
	return v.r.URL.Query().Get(name)
}
