package server

import (
	"cmp"
	"errors"
	"net/http"
	"slices"

	"github.com/go-json-experiment/json"

	"github.com/writ/writ/envelope"
)

// maxInheritedBytes bounds a batch's defaults times its items, which is the work that it asks for.
const maxInheritedBytes = 4 * maxBatchBytes

func (s *Server) evaluations(x exchange) error {
	top, err := parseMembers("the body", x.body, "evaluations", "options")
	if err != nil {
		return err
	}
	stopsAt, err := semantic(top["options"])
	if err != nil {
		return err
	}
	var raw list
	if given := top["evaluations"]; given != nil {
		if err := json.Unmarshal(given, &raw); errors.Is(err, errBatchTooLarge) {
			return errBatchTooLarge
		} else if err != nil {
			return badRequest(errors.New("evaluations must be a list"))
		}
	}
	if len(raw) == 0 {
		return s.evaluation(x)
	}
	defaults, size, err := top.request("evaluations", "options")
	if err != nil {
		return err
	}
	if size*len(raw) > maxInheritedBytes {
		return newHTTPError(http.StatusRequestEntityTooLarge, "too_large", "the defaults, once for each item, come to more than %d bytes", maxInheritedBytes)
	}
	items := make([]item, len(raw))
	for i := range raw {
		items[i].request, items[i].err = inherit(raw[i], &defaults)
	}

	// A short-circuiting batch is decided one item at a time, so that no decision is made and then left out of the response.
	step := len(items)
	if stopsAt != nil {
		step = 1
	}
	var decisions []authzenDecision
	for chunk := range slices.Chunk(items, step) {
		envelopes, err := s.decideAll(x.r.Context(), x.from, chunk)
		if err != nil {
			return err
		}
		for i := range envelopes {
			decisions = append(decisions, x.decision(&envelopes[i]))
		}
		if stopsAt != nil && envelopes[0].Allowed() == *stopsAt {
			break
		}
	}
	return writeJSON(x.w, http.StatusOK, struct {
		Evaluations []authzenDecision `json:"evaluations"`
	}{decisions})
}

// semantic returns the decision that ends a batch, or nil if none does.
func semantic(options []byte) (stopsAt *bool, err error) {
	const key = "evaluations_semantic"
	m, err := parseMembers("options", options, key)
	if err != nil || m[key] == nil {
		return nil, err
	}
	var name string
	_ = json.Unmarshal(m[key], &name) // a value of another type is as unknown as a wrong name
	stopsAt, known := map[string]*bool{"execute_all": nil, "deny_on_first_deny": new(false), "permit_on_first_permit": new(true)}[name]
	if !known {
		return nil, badRequest(errors.New("options.evaluations_semantic must be execute_all, deny_on_first_deny or permit_on_first_permit"))
	}
	return stopsAt, nil
}

// inherit reads an item. Each member that it has replaces the whole default,
// except that a subject or resource with no type takes the default's.
func inherit(text []byte, defaults *envelope.Request) (envelope.Request, error) {
	r, err := envelope.ParseAuthZEN(text)
	if err != nil {
		return r, err
	}
	has, err := parseMembers("an item", text)
	if err != nil {
		return r, err
	}
	if has["subject"] == nil {
		r.Subject = defaults.Subject
	}
	if has["action"] == nil {
		r.Action = defaults.Action
	}
	if has["resource"] == nil {
		r.Resource = defaults.Resource
	}
	if has["context"] == nil {
		r.Context = defaults.Context
	}
	r.Subject.Type, r.Resource.Type = cmp.Or(r.Subject.Type, defaults.Subject.Type), cmp.Or(r.Resource.Type, defaults.Resource.Type)
	r.ID, r.System, r.Caring = cmp.Or(r.ID, defaults.ID), cmp.Or(r.System, defaults.System), cmp.Or(r.Caring, defaults.Caring)
	r.MinRevision, r.Explain = max(r.MinRevision, defaults.MinRevision), r.Explain || defaults.Explain
	return r, r.Validate()
}
