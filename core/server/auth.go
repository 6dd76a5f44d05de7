package server

import "net/http"

// auth is what the server needs to know its callers.
type auth struct{}

func (s *Server) openAuth() error { return nil }

// A caller is whoever holds the request's key.
type caller struct {
	// name is "" for a request that needed no key.
	name string
	// system is the only one that the caller may touch, or "" for all.
	system string
}

// confine returns the system that a request is about: the one it names, or else
// the caller's own. It refuses any other than the caller's.
func (c caller) confine(system string) (string, error) {
	if c.system == "" || system == c.system {
		return system, nil
	}
	if system == "" {
		return c.system, nil
	}
	return "", refuse(http.StatusForbidden, "forbidden", "this key is for the system %q alone", c.system)
}

// authorize finds the request's caller, who must have the scope.
func (s *Server) authorize(_ *http.Request, needs scope) (caller, error) {
	if needs == scopeOpen || needs == scopeCheck && s.options.Loopback {
		return caller{}, nil
	}
	return caller{}, refuse(http.StatusUnauthorized, "unauthorized", "send a key as Authorization: Bearer KEY")
}
