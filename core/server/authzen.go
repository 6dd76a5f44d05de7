package server

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"maps"
	"mime"
	"net/http"
	"net/url"
	"strings"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/writ/writ/core/internal/enforce"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
)

// envelopeHeader asks for each decision's envelope in its context.
const envelopeHeader = "X-Writ-Envelope"

// mountAuthZEN serves AuthZEN 1.0 at the root, and for each system under a path
// of its own, since an AuthZEN client has no other way to name one.
func (s *Server) mountAuthZEN() error {
	for _, base := range []string{"", "/systems/{system}"} {
		s.handle("POST "+base+"/access/v1/evaluation", scopeCheck, authzenBody(maxCheckBytes, s.evaluation))
		s.handle("POST "+base+"/access/v1/evaluations", scopeCheck, authzenBody(maxBatchBytes, s.evaluations))
		for _, open := range []manifests.Scope{manifests.ScopeSubject, manifests.ScopeResource, manifests.ScopeAction} {
			s.handle("POST "+base+"/access/v1/search/"+string(open), scopeCheck, authzenBody(maxCheckBytes, s.search(open)))
		}
		s.handle("GET /.well-known/authzen-configuration"+base, scopeOpen, discovery)
	}
	return nil
}

// An exchange is one AuthZEN request with its body.
type exchange struct {
	w    http.ResponseWriter
	r    *http.Request
	from caller
	body []byte
}

func authzenBody(limit int64, answer func(exchange) error) handler {
	return func(w http.ResponseWriter, r *http.Request, from caller) (err error) {
		if media, _, _ := mime.ParseMediaType(r.Header.Get("Content-Type")); media != "application/json" {
			return badRequest(errors.New("send Content-Type: application/json"))
		}
		if from.system, err = from.resolveSystem(r.PathValue("system")); err != nil {
			return err
		}
		return withBody(w, r, limit, func(body []byte) error {
			return answer(exchange{w, r, from, bytes.TrimPrefix(body, []byte("\ufeff"))})
		})
	}
}

type authzenDecision struct {
	Decision bool           `json:"decision"`
	Context  authzenContext `json:"context,omitzero"`
}

type authzenContext struct {
	Error    authzenError               `json:"error,omitzero"`
	Envelope *envelope.DecisionEnvelope `json:"envelope,omitzero"`
}

type authzenError struct {
	Status  int    `json:"status"`
	Message string `json:"message"`
}

// decision has a context only for a failure, or when asked: a client may refuse
// an allow whose context it does not know, and equal requests get equal bodies.
func (x exchange) decision(e *envelope.DecisionEnvelope) authzenDecision {
	d := authzenDecision{Decision: e.Allowed()}
	if e.Reason == envelope.ReasonInvalidRequest {
		d.Context.Error = authzenError{http.StatusBadRequest, e.Message}
	} else if e.Failed {
		d.Context.Error = authzenError{http.StatusInternalServerError, e.Reason}
	}
	if x.r.Header.Get(envelopeHeader) == "true" {
		d.Context.Envelope = e
	}
	return d
}

func (s *Server) evaluation(x exchange) error {
	request, err := envelope.ParseAuthZEN(x.body)
	if err = cmp.Or(err, request.Validate()); err != nil {
		return badRequest(err)
	}
	if request.System, err = x.from.resolveSystem(request.System); err != nil {
		return err
	}
	e := s.hub.Check(x.r.Context(), request)
	x.w.Header().Set(enforce.DecisionHeader, e.ID)
	return writeJSON(x.w, http.StatusOK, x.decision(&e))
}

// members holds an object's members as raw JSON.
type members map[string]jsontext.Value

// parseMembers refuses a key that differs only in case from one of known, since
// another reader might take it for that one. A null member is nil, and stays
// so that its key is still checked when the members are read as a request.
func parseMembers(name string, object []byte, known ...string) (members, error) {
	var m members
	if len(object) == 0 {
		return m, nil
	}
	if err := json.Unmarshal(object, &m); err != nil {
		return nil, badJSON(err, name+" must be a JSON object")
	}
	for key, value := range m {
		for _, want := range known {
			if key != want && strings.EqualFold(key, want) {
				return nil, badRequest(fmt.Errorf("%s has the key %q: keys are case-sensitive, so write %q", name, key, want))
			}
		}
		if value.Kind() == 'n' {
			m[key] = nil
		}
	}
	return m, nil
}

// request reads the members, except those named, as a request that may be incomplete.
func (m members) request(without ...string) (request envelope.Request, size int, err error) {
	rest := maps.Clone(m)
	for _, key := range without {
		delete(rest, key)
	}
	text, err := json.Marshal(rest)
	if err == nil {
		request, err = envelope.ParseAuthZEN(text)
	}
	if err != nil {
		return request, 0, badRequest(err)
	}
	return request, len(text), nil
}

// origin is the scheme and host by which the client reached the hub.
func origin(r *http.Request) *url.URL {
	if r.TLS != nil || r.Header.Get("X-Forwarded-Proto") == "https" {
		return &url.URL{Scheme: "https", Host: r.Host}
	}
	return &url.URL{Scheme: "http", Host: r.Host}
}

// discovery names the endpoints under the base URL that the client used.
func discovery(w http.ResponseWriter, r *http.Request, _ caller) error {
	base := origin(r)
	if system := r.PathValue("system"); system != "" {
		base.Path = "/systems/" + system
	}
	pdp := base.String()
	w.Header().Set("Cache-Control", "private")
	return writeJSON(w, http.StatusOK, map[string]string{
		"policy_decision_point":       pdp,
		"access_evaluation_endpoint":  pdp + "/access/v1/evaluation",
		"access_evaluations_endpoint": pdp + "/access/v1/evaluations",
		"search_subject_endpoint":     pdp + "/access/v1/search/subject",
		"search_resource_endpoint":    pdp + "/access/v1/search/resource",
		"search_action_endpoint":      pdp + "/access/v1/search/action",
	})
}
