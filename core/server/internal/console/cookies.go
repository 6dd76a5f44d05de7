package console

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"net/http"
	"strings"
	"time"
)

// The cookies. Each holds a secret that only its browser has.
const (
	sessionCookie = "writ_session"
	// formCookie stands in for the session on the sign-in page.
	formCookie = "writ_form"
	// attemptCookie lasts while the user is at the issuer.
	attemptCookie = "writ_attempt"
)

// place gives a cookie, over TLS, a name that no other host can set. Such a name needs the path /.
func (v *visit) place(name string) (fullName, path string) {
	if v.secure {
		return "__Host-" + name, "/"
	}
	return name, root
}

func (v *visit) cookie(name string) string {
	name, _ = v.place(name)
	if found := v.r.CookiesNamed(name); len(found) > 0 {
		return found[0].Value
	}
	return ""
}

// setCookie removes the cookie when its life is under a second.
func (v *visit) setCookie(name, value string, life time.Duration) {
	seconds := int(life.Seconds())
	if seconds <= 0 {
		seconds = -1
	}
	name, path := v.place(name)
	// Strict would withhold it on the way back from the issuer.
	http.SetCookie(v.w, &http.Cookie{ //nolint:gosec // Secure over TLS; a hub on loopback has none
		Name: name, Value: value, Path: path, MaxAge: seconds, HttpOnly: true, Secure: v.secure, SameSite: http.SameSiteLaxMode,
	})
}

// derive makes a value for one purpose from a cookie's secret, which it does not give away.
func derive(secret, purpose string) string {
	mac := hmac.New(sha256.New, []byte(secret))
	mac.Write([]byte("writ console v1 " + purpose))
	return base64.RawURLEncoding.EncodeToString(mac.Sum(nil))
}

func derives(secret, purpose, value string) bool {
	return secret != "" && hmac.Equal([]byte(derive(secret, purpose)), []byte(value))
}

// readForm reads a form, which must come from a page that was served to the holder of a cookie.
func (c *Console) readForm(v *visit, secret string) (err error) {
	if c.CrossSite(v.r) {
		return refuse(http.StatusForbidden, "a page of another site may not use the console")
	}
	limit := int64(maxFormBytes)
	if v.session.Cookie != "" && strings.HasPrefix(v.r.Header.Get("Content-Type"), "multipart/") {
		limit += maxReportBytes
		v.r.Body = http.MaxBytesReader(v.w, v.r.Body, limit)
		err = v.r.ParseMultipartForm(limit)
	} else {
		v.r.Body = http.MaxBytesReader(v.w, v.r.Body, limit)
		err = v.r.ParseForm()
	}
	if _, over := errors.AsType[*http.MaxBytesError](err); over {
		return refuse(http.StatusRequestEntityTooLarge, "the form is larger than %d bytes", limit)
	} else if err != nil {
		return refuse(http.StatusBadRequest, "the form cannot be read")
	}
	if !derives(secret, "csrf", v.r.PostForm.Get("csrf")) {
		return refuse(http.StatusForbidden, "the form is out of date, or not the console's own: go back, reload the page and try again")
	}
	return nil
}
