package server

import (
	"net/http"

	"github.com/writ/writ/core"
	"github.com/writ/writ/manifests/document"
)

// A componentHealth is the health of one component. Its problem may name systems and files.
type componentHealth struct {
	Status  string `json:"status"`
	Problem string `json:"problem,omitempty"`
}

type backendHealth struct {
	core.BackendHealth
	Status string `json:"status"`
}

type health struct {
	Status    string           `json:"status"`
	State     componentHealth  `json:"state"`
	Manifests componentHealth  `json:"manifests"`
	Log       *componentHealth `json:"log,omitempty"`
	Backends  []backendHealth  `json:"backends"`
	// Warnings do not change the status. They name files and systems, so without details there is only their number.
	Warnings     document.Problems `json:"warnings,omitempty"`
	WarningCount int               `json:"warning_count,omitzero"`
}

const (
	statusOK      = "ok"
	statusFailing = "failing"
)

// health tells any caller what is unhealthy, and gives the causes only with details. ready is
// unset while every check would be denied. A backend that is down leaves it set:
// the other backends still decide, and another replica would do no better.
func (s *Server) health(details bool) (h health, ready bool) {
	h = health{Status: statusOK, Backends: []backendHealth{}}
	healthOf := func(problem error) componentHealth {
		if problem == nil {
			return componentHealth{Status: statusOK}
		}
		h.Status = "degraded"
		if details {
			return componentHealth{Status: statusFailing, Problem: problem.Error()}
		}
		return componentHealth{Status: statusFailing}
	}
	h.State, h.Manifests = healthOf(s.hub.Ready()), healthOf(s.hub.ReloadProblem())
	ready = h.State.Status == statusOK
	if log := s.hub.Stats().Log; log != nil {
		h.Log, ready = new(healthOf(log.Problem)), ready && (log.Problem == nil || !log.Required)
	}
	for _, b := range s.hub.BackendHealth() {
		status := statusOK
		if len(b.Problems) > 0 {
			status, h.Status = statusFailing, "degraded"
		}
		if !details {
			b.Problems = nil
		}
		h.Backends = append(h.Backends, backendHealth{b, status})
	}
	return h, ready
}

// seesDetails reports whether a request may learn about every system.
func (s *Server) seesDetails(r *http.Request) bool {
	if s.options.Loopback {
		return true
	}
	from, err := s.authorize(r, scopeAdmin)
	return err == nil && from.system == ""
}

// healthz answers 200 whatever it reports: a restart would fix none of it.
func (s *Server) healthz(w http.ResponseWriter, r *http.Request) {
	details, warnings := s.seesDetails(r), s.hub.Warnings()
	h, _ := s.health(details)
	h.WarningCount = len(warnings)
	if details {
		h.Warnings = warnings[:min(len(warnings), maxProblems)]
	}
	_ = writeJSON(w, http.StatusOK, h) // it is a plain struct
}

func (s *Server) readyz(w http.ResponseWriter, r *http.Request) {
	h, ready := s.health(s.seesDetails(r))
	status := http.StatusOK
	if !ready {
		status = http.StatusServiceUnavailable
	}
	_ = writeJSON(w, status, struct { // it is a plain struct
		Ready bool             `json:"ready"`
		State componentHealth  `json:"state"`
		Log   *componentHealth `json:"log,omitempty"`
	}{ready, h.State, h.Log})
}
