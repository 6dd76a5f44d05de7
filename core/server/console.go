package server

import (
	"context"
	"net/http"

	"github.com/writ/writ/core/server/internal/console"
)

func (s *Server) mountConsole() error {
	signIns := s.hub.SignIns(s.options.AdminKey)
	if signIns.Settings().Disabled {
		return nil
	}
	pages, err := console.New(console.Options{
		Hub: s.hub, SignIns: signIns, Logger: s.options.Logger, HasAdminKey: s.auth.admin != nil, CrossSite: crossSite,
		Rebound: func(host string) bool { return s.options.Loopback && !loopbackHost(host) },
		Admin: func(ctx context.Context, key string) (string, bool) {
			from, err := s.callerOf(ctx, key, scopeAdmin)
			return from.name, err == nil && from.system == ""
		},
	})
	if err != nil {
		return err
	}
	for _, pattern := range []string{"GET /console/", "POST /console/"} {
		s.handle(pattern, scopeOpen, func(w http.ResponseWriter, r *http.Request, _ caller) error {
			pages.ServeHTTP(w, r)
			return nil
		})
	}
	return nil
}
