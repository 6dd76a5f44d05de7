package server

import (
	"cmp"
	"context"
	"crypto/sha256"
	"crypto/subtle"
	"net/http"
	"net/netip"
	"net/url"
	"strings"

	"github.com/writ/writ/core"
)

// adminActor is what the log calls the holder of Options.AdminKey. No stored key can have the name.
const adminActor = "(admin)"

// auth is what the server needs to authenticate callers.
type auth struct {
	// admin is the SHA-256 of Options.AdminKey, or nil.
	admin []byte
}

func (s *Server) openAuth() error {
	if key := strings.TrimSpace(s.options.AdminKey); key != "" {
		digest := sha256.Sum256([]byte(key))
		s.auth.admin = digest[:]
	}
	return nil
}

// A caller is whoever holds the request's key.
type caller struct {
	// name is "" for a request that needed no key.
	name string
	// system is the only one that the caller may touch, or "" for all.
	system string
	// key is the text of a stored key, which may stop working while the request is open.
	key string
}

// resolveSystem returns the system that a request is about: the one it names, or else
// the caller's own. It refuses any other than the caller's.
func (c caller) resolveSystem(system string) (string, error) {
	if c.system == "" || system == c.system {
		return system, nil
	}
	if system == "" {
		return c.system, nil
	}
	return "", newHTTPError(http.StatusForbidden, "forbidden", "this key is for the system %q alone", c.system)
}

var (
	errNoKey    = newHTTPError(http.StatusUnauthorized, "unauthorized", "send a key as Authorization: Bearer KEY")
	errWrongKey = newHTTPError(http.StatusUnauthorized, "unauthorized", "the key is not known, or no longer works")
)

// authorize finds the request's caller, who must have the scope.
func (s *Server) authorize(r *http.Request, needs scope) (caller, error) {
	if needs == scopeOpen {
		return caller{}, nil
	}
	if crossSite(r) {
		return caller{}, newHTTPError(http.StatusForbidden, "forbidden", "a page of another site may not call the hub")
	}
	headers := r.Header["Authorization"]
	if len(headers) == 0 {
		// A page that uses DNS rebinding is not cross-site, so a request without a key must also have a loopback Host.
		if s.options.Loopback && !loopbackHost(r.Host) {
			return caller{}, newHTTPError(http.StatusForbidden, "forbidden", "without a key, call the hub as localhost or by its loopback address")
		}
		return s.callerOf(r.Context(), "", needs)
	}
	scheme, key, _ := strings.Cut(headers[0], " ")
	key = strings.TrimSpace(key)
	if len(headers) > 1 || key == "" || !strings.EqualFold(scheme, "Bearer") {
		return caller{}, errNoKey
	}
	return s.callerOf(r.Context(), key, needs)
}

// callerOf returns the holder of a key, who must have the scope. With "" it
// returns the anonymous caller, if the scope needs no key.
func (s *Server) callerOf(ctx context.Context, text string, needs scope) (caller, error) {
	keys := s.hub.Keys()
	if text == "" {
		if needs > scopeCheck || !s.options.Loopback || keys.Configured() {
			return caller{}, errNoKey
		}
		return caller{}, nil
	}
	if digest := sha256.Sum256([]byte(text)); subtle.ConstantTimeCompare(digest[:], s.auth.admin) == 1 {
		return caller{name: adminActor}, nil
	}
	key, ok := keys.Verify(ctx, text)
	if !ok {
		return caller{}, errWrongKey
	}
	if routeScope(key.Scope) < needs {
		return caller{}, newHTTPError(http.StatusForbidden, "forbidden", "this key's scope is %s, which does not reach this route", key.Scope)
	}
	return caller{name: cmp.Or(key.Name, key.ID), system: key.System, key: text}, nil
}

func routeScope(s core.Scope) scope {
	switch s {
	case core.ScopeCheck:
		return scopeCheck
	case core.ScopeWrite:
		return scopeWrite
	case core.ScopeAdmin:
		return scopeAdmin
	}
	return scopeOpen
}

// crossSite reports whether a browser sent the request for a page that the hub did not serve.
func crossSite(r *http.Request) bool {
	switch r.Header.Get("Sec-Fetch-Site") {
	case "same-origin":
		return false
	case "", "none":
	default:
		return true
	}
	origins := r.Header["Origin"]
	if len(origins) == 0 {
		return false
	}
	origin, err := url.Parse(origins[0])
	return err != nil || origin.Host == "" || !strings.EqualFold(origin.Host, r.Host)
}

// loopbackHost reports whether a Host header names this machine in a way that no DNS server controls.
func loopbackHost(header string) bool {
	host := (&url.URL{Host: header}).Hostname()
	if address, err := netip.ParseAddr(host); err == nil {
		return address.IsLoopback()
	}
	// A browser always sends a Host.
	return header == "" || strings.EqualFold(strings.TrimSuffix(host, "."), "localhost")
}
