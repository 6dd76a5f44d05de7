package authored

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/cedar-policy/cedar-go"
	"github.com/cedar-policy/cedar-go/types"
	"github.com/cedar-policy/cedar-go/x/exp/schema/resolved"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/manifests"
)

// The keys of an answer's diagnostics.
const (
	policiesKey = "cedar_policies"
	errorsKey   = "cedar_errors"
	filesKey    = "cedar_files"
)

// An overlay is the stored entities, with a request's properties on top.
type overlay struct {
	stored  types.EntityMap
	changed []types.Entity
}

// Get implements types.EntityGetter.
func (o *overlay) Get(uid types.EntityUID) (types.Entity, bool) {
	for i := range o.changed {
		if o.changed[i].UID == uid {
			return o.changed[i], true
		}
	}
	return o.stored.Get(uid)
}

func (o *overlay) lay(uid types.EntityUID, properties types.RecordMap) {
	if len(properties) == 0 {
		return
	}
	e := o.stored[uid]
	for name, v := range e.Attributes.All() {
		if properties[name] == nil {
			properties[name] = v
		}
	}
	e.UID, e.Attributes = uid, types.NewRecord(properties)
	o.changed = append(o.changed, e)
}

// decide returns an error for a request that Cedar cannot be given exactly.
func (s *store) decide(ctx context.Context, system *manifests.System, q *adapters.Query) (adapters.Answer, error) {
	resourceType := system.Types[q.Facts.Resource.Type]
	if q.Passed == nil || resourceType == nil || resourceType.Actions[q.Facts.Action] == nil || system.SubjectType(q.Facts.Subject.Type) == nil {
		return adapters.Answer{}, errors.New("the query has no request, or the manifest has no such type or action")
	}
	request := cedar.Request{
		Principal: types.NewEntityUID(s.entityType(q.Facts.Subject.Type), types.String(q.Facts.Subject.ID)),
		Action:    s.action(q.Facts.Action),
		Resource:  types.NewEntityUID(s.entityType(q.Facts.Resource.Type), types.String(q.Facts.Resource.ID)),
	}
	if err := s.declares(request); err != nil {
		return adapters.Answer{}, err
	}
	var contextType resolved.RecordType
	if applies := s.schema.Actions[request.Action].AppliesTo; applies != nil {
		contextType = applies.Context
	}
	var err error
	wanted := func(name types.String) bool { return s.readsContext || s.read[name] }
	if request.Context, err = (converter{store: s}).record(q.Passed.Context, contextType, wanted); err != nil {
		return adapters.Answer{}, fmt.Errorf("context%w", err)
	}
	entities, err := s.overlay(request, q.Passed, system.SubjectType(q.Facts.Subject.Type).Declared, resourceType.Declared)
	if err != nil {
		return adapters.Answer{}, err
	}
	set := s.policiesFor(request.Action)
	policies := &candidates{ctx, [...][]*policy{set.byResource[request.Resource], set.byPrincipal[request.Principal], set.rest}}
	decision, diagnostic := cedar.Authorize(policies, entities, request)
	answer := s.answer(policies, decision, diagnostic)
	if err := ctx.Err(); err != nil { // a forbid may have been left unread
		return adapters.Failed(err), nil
	}
	return answer, nil
}

// declares refuses a name that no validated policy can mention. Every forbid that was
// meant for it, under another spelling, would pass it by.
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

func (s *store) overlay(request cedar.Request, passed *adapters.Passed, ofSubject, ofResource manifests.Declared) (*overlay, error) {
	var errs []error
	convert := func(what string, uid types.EntityUID, given map[string]any) types.RecordMap {
		members, err := converter{store: s}.members(given, s.schema.Entities[uid.Type].Shape, func(name types.String) bool { return s.read[name] })
		if err != nil {
			errs = append(errs, fmt.Errorf("%s.properties%w", what, err))
		}
		return members
	}
	subject, resource := convert("subject", request.Principal, passed.Subject), convert("resource", request.Resource, passed.Resource)
	o := &overlay{stored: s.entities}
	if request.Principal == request.Resource {
		both, err := merge(subject, resource, ofSubject, ofResource)
		subject, resource, errs = both, nil, append(errs, err)
	}
	o.lay(request.Principal, subject)
	o.lay(request.Resource, resource)
	o.lay(request.Action, convert("action", request.Action, passed.Action))
	return o, errors.Join(errs...)
}

// merge serves a subject that acts on itself, and so is one entity to Cedar. What
// the manifest declares for one side cannot come from the other's properties:
// those would get round the token and stored_only.
func merge(subject, resource types.RecordMap, ofSubject, ofResource manifests.Declared) (types.RecordMap, error) {
	both := types.RecordMap{}
	for _, name := range slices.Sorted(slices.Values(slices.AppendSeq(slices.Collect(maps.Keys(subject)), maps.Keys(resource)))) {
		mine, its := subject[name], resource[name]
		key := string(name)
		switch bySubject, byResource := ofSubject.Attributes[key] != "", ofResource.Attributes[key] != ""; {
		case bySubject && !byResource:
			its = nil
		case byResource && !bySubject:
			mine = nil
		case ofSubject.StoredOnly[key] && !ofResource.StoredOnly[key], key == manifests.Tenant:
			its = nil
		case ofResource.StoredOnly[key] && !ofSubject.StoredOnly[key]:
			mine = nil
		}
		switch {
		case mine != nil && its != nil && !mine.Equal(its):
			return nil, fmt.Errorf("the subject is the resource, and their properties give %.80s two values", name)
		case mine != nil:
			both[name] = mine
		case its != nil:
			both[name] = its
		}
	}
	return both, nil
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
			if errs = append(errs, fmt.Sprintf("%s: %s", e.PolicyID, e.Message)); effects[e.PolicyID] == cedar.Forbid {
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
	if slices.Sort(deciding); len(deciding) > 0 {
		answer.Diagnostics[policiesKey] = strings.Join(deciding, ", ")
	}
	return answer
}
