package server

import (
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/writ/writ/core"
)

func (s *Server) mountKeys() {
	s.handleAdmin("GET /v1/keys", scopeAdmin, s.listKeys)
	s.handleAdmin("POST /v1/keys", scopeAdmin, s.createKey)
	s.handleAdmin("POST /v1/keys/{id}/rotate", scopeAdmin, s.rotateKey)
	s.handleAdmin("DELETE /v1/keys/{id}", scopeAdmin, s.revokeKey)
}

func (s *Server) listKeys(c adminCall) error {
	return writeJSON(c.w, http.StatusOK, struct {
		Keys []core.Key `json:"keys"`
	}{s.hub.Keys().List(c.system)})
}

func (s *Server) createKey(c adminCall) error {
	var wanted struct {
		Name   string     `json:"name"`
		Scope  core.Scope `json:"scope"`
		System string     `json:"system"`
	}
	if err := readOptions(c, `{"name": "billing-api", "scope": "check", "system": "billing"}`, &wanted); err != nil {
		return err
	}
	system, err := c.from.resolveSystem(wanted.System)
	if err != nil {
		return err
	}
	key, err := s.hub.Keys().Create(c.ctx, wanted.Name, wanted.Scope, system)
	if err != nil {
		return err
	}
	return writeJSON(c.w, http.StatusOK, key)
}

// keyID returns the id in the path. To a caller, another system's key is one that does not exist.
func (s *Server) keyID(c adminCall) (string, error) {
	id := c.r.PathValue("id")
	if !slices.ContainsFunc(s.hub.Keys().List(c.system), func(key core.Key) bool { return key.ID == id }) {
		return "", newHTTPError(http.StatusNotFound, "not_found", "no key has that id")
	}
	return id, nil
}

func (s *Server) rotateKey(c adminCall) error {
	id, err := s.keyID(c)
	if err != nil {
		return err
	}
	wanted := struct {
		Overlap string `json:"overlap"`
	}{"0s"}
	if err := readOptions(c, `{"overlap": "1h"}`, &wanted); err != nil {
		return err
	}
	overlap, err := time.ParseDuration(wanted.Overlap)
	if err != nil {
		return badRequest(fmt.Errorf("overlap is a duration such as 1h, not %.80q", wanted.Overlap))
	}
	key, err := s.hub.Keys().Rotate(c.ctx, id, overlap)
	if err != nil {
		return err
	}
	return writeJSON(c.w, http.StatusOK, key)
}

func (s *Server) revokeKey(c adminCall) error {
	id, err := s.keyID(c)
	if err != nil {
		return err
	}
	revision, err := s.hub.Keys().Revoke(c.ctx, id)
	if err != nil {
		return err
	}
	return writeJSON(c.w, http.StatusOK, core.Receipt{Revision: revision})
}
