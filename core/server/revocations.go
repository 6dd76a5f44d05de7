package server

import (
	"errors"
	"fmt"
	"mime"
	"net/http"
	"net/url"
	"strconv"

	"github.com/writ/writ/core"
	"github.com/writ/writ/manifests/document"
)

func (s *Server) mountRevocations() error {
	s.handleAdmin("POST /v1/revocations", scopeAdmin, requireHubWide(s.revoke))
	s.handleAdmin("GET /v1/revocations", scopeAdmin, requireHubWide(s.listRevocations),
		"issuer", "session", "subject", "organization", "standing", "pending", "before", "limit")
	s.handleAdmin("GET /v1/revocations/{id}", scopeAdmin, requireHubWide(func(c adminCall) (core.Revocation, error) {
		return s.hub.Revocation(c.r.PathValue("id"))
	}))
	s.handleAdmin("POST /v1/revocations/{id}/lift", scopeAdmin, requireHubWide(func(c adminCall) (core.Revocation, error) {
		return s.hub.LiftRevocation(c.ctx, c.r.PathValue("id"))
	}))
	// The logout token is the credential.
	s.handle("POST /v1/backchannel-logout", scopeOpen, s.backchannelLogout)
	return nil
}

// requireHubWide refuses a key that is for one system, since a revocation holds for all.
func requireHubWide[T any](answer func(adminCall) (T, error)) func(adminCall) error {
	return func(c adminCall) error {
		if c.from.system != "" {
			return newHTTPError(http.StatusForbidden, "forbidden", "this key is for the system %q alone, and this route is about the whole hub", c.from.system)
		}
		body, err := answer(c)
		if err != nil {
			return err
		}
		return writeJSON(c.w, http.StatusOK, body)
	}
}

func (s *Server) revoke(c adminCall) (core.Revocation, error) {
	const form = `{"issuer": URL, "subject": SUB}, or session or organization in place of subject; it may add suspend, entitlement, roles and reason`
	var wanted core.RevocationRequest
	if err := readOptions(c, form, &wanted); err != nil {
		return core.Revocation{}, err
	}
	return s.hub.Revoke(c.ctx, wanted)
}

type revocationPage struct {
	Revocations []core.Revocation `json:"revocations"`
	// Next is the before of the next page, if there is one.
	Next uint64 `json:"next,omitzero"`
}

func (s *Server) listRevocations(c adminCall) (page revocationPage, err error) {
	const usual, most = 100, 10_000
	q := core.RevocationQuery{
		Issuer: c.query.Get("issuer"), Session: c.query.Get("session"), Subject: c.query.Get("subject"), Organization: c.query.Get("organization"),
	}
	if q.Standing, err = c.flag("standing"); err != nil {
		return page, err
	}
	if q.Pending, err = c.flag("pending"); err != nil {
		return page, err
	}
	if c.query.Has("before") {
		if q.Before, err = strconv.ParseUint(c.query.Get("before"), 10, 64); err != nil {
			return page, badRequest(fmt.Errorf("before is a revision, not %.80q", c.query.Get("before")))
		}
	}
	if q.Limit, err = c.limit(usual, most); err != nil {
		return page, err
	}
	page.Revocations = s.hub.Revocations(q)
	if len(page.Revocations) >= q.Limit {
		q.Before, q.Limit = page.Revocations[len(page.Revocations)-1].Revision, 1
		if len(s.hub.Revocations(q)) > 0 {
			page.Next = q.Before
		}
	}
	return page, nil
}

// backchannelLogout is the endpoint of OpenID Connect Back-Channel Logout 1.0, which has 400 for every failure.
func (s *Server) backchannelLogout(w http.ResponseWriter, r *http.Request, _ caller) error {
	const maxLogoutBytes = 128 << 10
	w.Header().Set("Cache-Control", "no-store")
	err := withBody(w, r, maxLogoutBytes, func(body []byte) error {
		kind, _, _ := mime.ParseMediaType(r.Header.Get("Content-Type"))
		form, err := url.ParseQuery(string(body))
		if kind != "application/x-www-form-urlencoded" || err != nil || len(form["logout_token"]) != 1 {
			return badRequest(errors.New("send a form with one logout_token"))
		}
		return s.hub.Logout(r.Context(), form.Get("logout_token"))
	})
	if err == nil {
		w.WriteHeader(http.StatusOK)
		return nil
	}
	failure := struct {
		Error       string `json:"error"`
		Description string `json:"error_description"`
	}{"invalid_request", err.Error()}
	_, refused := errors.AsType[*httpError](err)
	if _, invalid := errors.AsType[document.Problems](err); !refused && !invalid {
		s.options.Logger.Error("a back-channel logout failed", "cause", err)
		failure.Error, failure.Description = "temporarily_unavailable", "the hub could not do that: see its log"
	}
	return writeJSON(w, http.StatusBadRequest, failure)
}

// revocationSteps counts, for each target, the steps that are pending and those of them that are late.
func (s *Server) revocationSteps() (pending, late map[string]uint64) {
	pending, late = map[string]uint64{"keycloak": 0, "redis": 0}, map[string]uint64{}
	for _, r := range s.hub.Revocations(core.RevocationQuery{Pending: true}) {
		for _, step := range r.Steps {
			if step.Pending() {
				pending[step.Target]++
				if step.Late {
					late[step.Target]++
				}
			}
		}
	}
	return pending, late
}
