// Package server serves a hub's HTTP APIs. Every API that makes a decision
// goes through the hub's one Check path.
package server

import (
	"log/slog"
	"net/http"

	"github.com/writ/writ/core"
	"github.com/writ/writ/core/internal/enforce"
)

// Options says how to serve a hub.
type Options struct {
	// Loopback says that the server listens on loopback only. Checks then need no
	// key until a caller key is configured.
	Loopback bool
	// AdminKey is the first admin key, or "".
	AdminKey string
	// Logger is silent unless set.
	Logger *slog.Logger
}

// Server is an http.Handler for a hub.
type Server struct {
	hub     *core.Hub
	options Options
	mux     *http.ServeMux
	// patterns lists the routes, so that a test can compare the OpenAPI document with them.
	patterns []string
	slots    chan struct{}

	auth       auth
	operations operations
}

// New returns the server of a hub, which the caller must still close.
func New(hub *core.Hub, options Options) (*Server, error) {
	if options.Logger == nil {
		options.Logger = slog.New(slog.DiscardHandler)
	}
	s := &Server{hub: hub, options: options, mux: http.NewServeMux(), slots: make(chan struct{}, maxConcurrent)}
	for _, mount := range []func() error{
		s.openAuth, s.mountOperations, s.mountOpenAPI, s.mountCheck, s.mountAuthZEN, s.mountGateway,
		s.mountSystems, s.mountRoles, s.mountSCIM, s.mountRevocations, s.mountConsole,
	} {
		if err := mount(); err != nil {
			return nil, err
		}
	}
	return s, nil
}

// ServeHTTP answers one request.
func (s *Server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if id := r.Header["X-Request-Id"]; len(id) > 0 {
		w.Header()["X-Request-Id"] = id[:1]
	}
	s.mux.ServeHTTP(w, r)
}

// A scope is what a route asks of its caller's key.
type scope int

const (
	// scopeOpen routes need no key, or check credentials of their own.
	scopeOpen scope = iota
	scopeCheck
	scopeWrite
	scopeAdmin
)

// A handler answers a request whose caller has the route's scope. It returns an
// error only before it has written anything.
type handler func(w http.ResponseWriter, r *http.Request, from caller) error

// handle adds a route, behind the concurrency limit and the caller's key.
func (s *Server) handle(pattern string, needs scope, h handler) {
	s.patterns = append(s.patterns, pattern)
	s.mux.Handle(pattern, s.observe(pattern, func(w http.ResponseWriter, r *http.Request) {
		select {
		case s.slots <- struct{}{}:
			defer func() { <-s.slots }()
		default:
			s.writeError(w, errOverloaded)
			return
		}
		from, err := s.authorize(r, needs)
		if err == nil {
			if r.Header[enforce.EndUserHeader] != nil {
				r = r.WithContext(enforce.WithEndUser(r.Context()))
			}
			err = s.actAs(from, needs, h, w, r)
		}
		if err != nil {
			s.writeError(w, err)
		}
	}))
}
