package console

import (
	"cmp"
	"crypto/rand"
	"encoding/base64"
	"errors"
	"net/http"
	"net/url"
	"path"
	"strings"
	"time"

	"github.com/writ/writ/core"
)

const (
	formLife    = 12 * time.Hour
	attemptLife = 10 * time.Minute
	// maxNextBytes keeps the attempt's cookie within what browsers store.
	maxNextBytes = 2000
)

type signInView struct {
	CSRF, Next, Problem string
	// Issuer is "" when only keys sign in.
	Issuer string
	Ended  bool
	NoKeys bool
}

// within returns a page of the console: the one that an address names, or else the first.
func within(address string) string {
	u, err := url.Parse(address)
	if err != nil || len(address) > maxNextBytes || !strings.HasPrefix(address, root) || strings.Contains(u.Path, `\`) ||
		u.Path != root && path.Clean(u.Path) != u.Path {
		return root
	}
	return (&url.URL{Path: u.Path, RawQuery: u.Query().Encode()}).String()
}

func (v *visit) toSignIn(ended bool) error {
	query := url.Values{}
	if next := within(v.r.URL.RequestURI()); v.r.Method != http.MethodPost && next != root {
		query.Set("next", next)
	}
	if ended {
		query.Set("ended", "1")
		v.setCookie(sessionCookie, "", 0)
	}
	return v.redirect((&url.URL{Path: root + "sign-in", RawQuery: query.Encode()}).String())
}

func (c *Console) signInPage(v *visit) error { return c.askToSignIn(v, http.StatusOK, "") }

func (c *Console) askToSignIn(v *visit, status int, problem string) error {
	secret := cmp.Or(v.cookie(formCookie), rand.Text())
	v.setCookie(formCookie, secret, formLife)
	return c.render(v, status, "signin", "Sign in", signInView{
		CSRF: derive(secret, "csrf"), Next: within(v.field("next")), Problem: problem, Issuer: c.settings.Issuer,
		Ended: v.field("ended") != "", NoKeys: !c.HasAdminKey && !c.Hub.Keys().Configured(),
	})
}

func (c *Console) signInByKey(v *visit) error {
	if err := c.readForm(v, v.cookie(formCookie)); err != nil {
		return err
	}
	key := strings.TrimSpace(v.field("key"))
	name, ok := c.Admin(v.r.Context(), key)
	if !ok {
		c.Logger.Warn("a console sign-in was refused", "by", "key")
		return c.askToSignIn(v, http.StatusForbidden, "that is not an admin key for all systems")
	}
	session, err := c.SignIns.ByKey(v.r.Context(), key, name)
	return c.enter(v, session, err, v.field("next"))
}

// enter ends a sign-in, however it went.
func (c *Console) enter(v *visit, session core.Session, err error, next string) error {
	if errors.Is(err, core.ErrSignIn) {
		c.Logger.Warn("a console sign-in was refused", "cause", err)
		return c.askToSignIn(v, http.StatusForbidden, err.Error())
	} else if err != nil {
		return err
	}
	v.setCookie(sessionCookie, session.Cookie, time.Until(session.Expires))
	return v.redirect(within(next))
}

// attempt derives all of a sign-in from its cookie, so that any replica can finish it.
func (c *Console) attempt(v *visit, secret string) core.SignInAttempt {
	here := url.URL{Scheme: "http", Host: v.r.Host}
	if v.secure {
		here.Scheme = "https"
	}
	return core.SignInAttempt{
		RedirectURL: cmp.Or(c.settings.URL, here.String()) + root + "callback",
		State:       derive(secret, "state"), Nonce: derive(secret, "nonce"), Verifier: derive(secret, "verifier"),
	}
}

func (c *Console) beginOIDC(v *visit) error {
	if err := c.readForm(v, v.cookie(formCookie)); err != nil {
		return err
	}
	if c.settings.Issuer == "" {
		return refuse(http.StatusNotFound, "writ.yaml has no console.oidc")
	}
	secret := rand.Text() + "." + base64.RawURLEncoding.EncodeToString([]byte(within(v.field("next"))))
	address, err := c.SignIns.Begin(v.r.Context(), c.attempt(v, secret))
	if err != nil {
		c.Logger.Warn("the console's issuer cannot be asked", "cause", err)
		return c.askToSignIn(v, http.StatusBadGateway, "the issuer cannot be asked just now: see the hub's log")
	}
	v.setCookie(attemptCookie, secret, attemptLife)
	// Browsers hold a form's redirects to form-action, which cannot list wherever the issuer sends the user next.
	v.w.Header().Set("Refresh", "0; url="+address)
	return c.render(v, http.StatusOK, "leaving", "Signing in", address)
}

func (c *Console) finishOIDC(v *visit) error {
	secret := v.cookie(attemptCookie)
	if c.settings.Issuer == "" || !derives(secret, "state", v.field("state")) {
		return c.askToSignIn(v, http.StatusForbidden, "that sign-in took too long, or was not begun at this address in this browser")
	}
	v.setCookie(attemptCookie, "", 0)
	if v.field("code") == "" {
		return c.askToSignIn(v, http.StatusForbidden, "the issuer did not sign you in")
	}
	_, encoded, _ := strings.Cut(secret, ".")
	next, _ := base64.RawURLEncoding.DecodeString(encoded)
	session, err := c.SignIns.ByCode(v.r.Context(), c.attempt(v, secret), v.field("code"))
	return c.enter(v, session, err, string(next))
}

func (c *Console) signOut(v *visit) error {
	if err := c.SignIns.End(v.r.Context(), v.session.Cookie); err != nil && !errors.Is(err, core.ErrSignIn) {
		return err
	}
	return v.toSignIn(true)
}
