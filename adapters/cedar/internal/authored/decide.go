package authored

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/cedar-policy/cedar-go"
	"github.com/cedar-policy/cedar-go/types"
	"github.com/cedar-policy/cedar-go/x/exp/schema/resolved"

	"github.com/writ/writ/adapters"
)

// The keys of an answer's diagnostics.
const (
	policiesKey = "cedar_policies"
	errorsKey   = "cedar_errors"
	filesKey    = "cedar_files"
)

// decide returns an error for a request that Cedar cannot be given exactly.
// If the query may have been narrowed, wide is the one that it was narrowed from.
func (s *store) decide(ctx context.Context, held *state, q, wide *adapters.Query) (adapters.Answer, error) {
	subjectType, resourceType := held.system.SubjectType(q.Facts.Subject.Type), held.system.Types[q.Facts.Resource.Type]
	if q.Passed == nil || resourceType == nil || resourceType.Actions[q.Facts.Action] == nil || subjectType == nil {
		return adapters.Answer{}, errors.New("the query has no request, or the manifest has no such type or action")
	}
	subject := s.side("subject.properties", q.Facts.Subject, subjectType.Declared, held.data.Subject(q.Facts.Subject.Ref))
	resource := s.side("resource.properties", q.Facts.Resource, resourceType.Declared, held.data.Resource(q.Facts.Resource.Ref))
	action := &side{uid: s.action(q.Facts.Action), field: "action.properties"}
	request := cedar.Request{Principal: subject.uid, Action: action.uid, Resource: resource.uid}
	err := s.declares(request)
	if err == nil {
		request.Context, err = s.context(request.Action, q.Passed.Context)
	}
	if err == nil {
		err = errors.Join(s.readSide(subject, q.Passed.Subject), s.readSide(resource, q.Passed.Resource), s.readSide(action, q.Passed.Action))
	}
	subjects := []*side{subject}
	if err == nil && q.Passed.Token != "" {
		subjects, err = s.withToken(subject, held.system, wide)
	}
	if err != nil {
		return adapters.Answer{}, err
	}
	if left := s.withdraw(subjects[len(subjects)-1], q.Passed.Withdrawn); left != nil {
		subjects = append(subjects, left)
	}
	var answer adapters.Answer
	for _, subject := range subjects {
		if answer, err = s.authorize(ctx, request, subject, action, resource); err != nil || !answer.Allow {
			break
		}
	}
	return answer, err
}

func (s *store) context(action types.EntityUID, passed map[string]any) (types.Record, error) {
	var typ resolved.RecordType
	if applies := s.schema.Actions[action].AppliesTo; applies != nil {
		typ = applies.Context
	}
	record, err := converter{store: s}.record(passed, typ, func(name types.String) bool { return s.readsContext || s.read[name] })
	if err != nil {
		return record, fmt.Errorf("context%w", err)
	}
	return record, nil
}

// authorize asks Cedar once.
func (s *store) authorize(ctx context.Context, request cedar.Request, subject, action, resource *side) (adapters.Answer, error) {
	entities, err := s.overlay(subject, action, resource)
	if err != nil {
		return adapters.Answer{}, err
	}
	set := s.policiesFor(request.Action)
	policies := &candidates{
		ctx: ctx, lists: [...][]*policy{set.byResource[request.Resource], set.byPrincipal[request.Principal], set.rest},
		onItself: request.Principal == request.Resource,
	}
	decision, diagnostic := cedar.Authorize(policies, entities, request)
	answer := s.answer(policies, decision, diagnostic)
	// A validated policy compares only what the schema gives a type.
	if answer.Allow && s.validator == nil {
		if err := checkComparisons(policies, entities, request); err != nil {
			return adapters.Answer{}, err
		}
	}
	if err := ctx.Err(); err != nil { // a forbid may have been left unread
		return adapters.Failed(err), nil
	}
	return answer, nil
}

// declares rejects a name that no validated policy can mention. If it is a
// misspelling, it would bypass every forbid that was meant for it.
func (s *store) declares(request cedar.Request) error {
	if s.validator == nil {
		return nil
	}
	for _, typ := range []types.EntityType{request.Principal.Type, request.Resource.Type} {
		if !s.isDeclared(typ) {
			return fmt.Errorf("the schema has no entity type %.80s: declare it, or give its Cedar name under types", typ)
		}
	}
	if err := s.checkEnum(request.Principal); err != nil {
		return fmt.Errorf("subject%w", err)
	}
	if err := s.checkEnum(request.Resource); err != nil {
		return fmt.Errorf("resource%w", err)
	}
	if _, ok := s.schema.Actions[request.Action]; !ok {
		return fmt.Errorf("the schema has no action %.200s: declare it", request.Action)
	}
	return nil
}

func (s *store) answer(policies *candidates, decision cedar.Decision, diagnostic cedar.Diagnostic) adapters.Answer {
	answer := adapters.Answer{Allow: decision == cedar.Allow, Diagnostics: map[string]string{filesKey: s.digest}}
	var deciding, errs, unsure []string
	for _, reason := range diagnostic.Reasons {
		deciding = append(deciding, string(reason.PolicyID))
	}
	if len(diagnostic.Errors) > 0 {
		effects := map[cedar.PolicyID]cedar.Effect{}
		for id, p := range policies.All() {
			effects[id] = p.Effect()
		}
		for _, e := range diagnostic.Errors {
			errs = append(errs, fmt.Sprintf("%s: %s", e.PolicyID, e.Message))
			if effects[e.PolicyID] == cedar.Forbid {
				unsure = append(unsure, string(e.PolicyID))
			}
		}
		slices.Sort(errs)
		answer.Diagnostics[errorsKey] = strings.Join(errs, "; ")
	}
	// Cedar skips a forbid that errs, which would let a missing attribute lift it.
	if answer.Allow && len(unsure) > 0 {
		answer.Allow, answer.Message, deciding = false, "a Cedar forbid could not be evaluated, and so denies", unsure
	}
	slices.Sort(deciding)
	if len(deciding) > 0 {
		answer.Diagnostics[policiesKey] = strings.Join(deciding, ", ")
	}
	return answer
}
