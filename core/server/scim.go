package server

import (
	"errors"
	"net/http"
	"net/url"
	"time"

	"github.com/writ/writ/core/internal/scimapi"
)

func (s *Server) mountSCIM() error {
	// The key is checked here, so that an authentication error also has SCIM's format.
	answer := func(w http.ResponseWriter, r *http.Request, _ caller) error {
		from, err := s.authorize(r, scopeAdmin)
		if err == nil {
			err = httpErrorFor(s.actAs(from, scopeAdmin, s.serveSCIM, w, r))
		}
		refused, ok := errors.AsType[*httpError](err)
		if !ok {
			return err
		}
		if refused.status == http.StatusUnauthorized {
			w.Header().Set("WWW-Authenticate", `Bearer realm="writ"`)
		}
		scimapi.WriteError(w, refused.status, refused.Message)
		return nil
	}
	s.handle("/scim/v2/{path...}", scopeOpen, answer)
	s.handle("/scim/issuers/{issuer}/{path...}", scopeOpen, answer)
	return nil
}

func (s *Server) serveSCIM(w http.ResponseWriter, r *http.Request, from caller) error {
	if from.system != "" {
		return newHTTPError(http.StatusForbidden, "forbidden", "this key is for the system %q alone, and a directory is the whole hub's", from.system)
	}
	issuer, base := r.PathValue("issuer"), "/scim/v2"
	if issuer != "" {
		base = "/scim/issuers/" + url.PathEscape(issuer)
	}
	endpoint, err := s.hub.SCIM(issuer, origin(r).String()+base)
	if err == nil {
		err = s.hub.Refresh(r.Context())
	}
	if err != nil {
		return err
	}
	_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(changeTimeout)) // some writers have no deadline to move
	w.Header().Set("Cache-Control", "no-store")
	inner := r.Clone(r.Context())
	inner.URL.Path, inner.URL.RawPath = "/"+r.PathValue("path"), ""
	endpoint.ServeHTTP(w, inner)
	return nil
}
