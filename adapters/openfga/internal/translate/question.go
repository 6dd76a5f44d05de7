package translate

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/openfga/internal/api"
	"github.com/writ/writ/internal/formula"
	"github.com/writ/writ/manifests"
)

// Question is one check, as OpenFGA is asked it.
type Question struct {
	Check api.Check

	*Translation
	action *action
	facts  *manifests.Facts
	ids    []string
	// unsent is set when a value could not be passed. An allow is still valid, but a deny is not.
	unsent error
}

// Question translates the facts of a check. ids are those of the Models.
func (t *Translation) Question(f *manifests.Facts, ids []string) (*Question, error) {
	var a *action
	if typ := t.system.Types[f.Resource.Type]; typ != nil {
		a = t.actions[typ.Actions[f.Action]]
	}
	if a == nil || t.system.SubjectType(f.Subject.Type) == nil || f.Subject.ID == "" || f.Resource.ID == "" {
		return nil, fmt.Errorf("%w: the model has no such subject, resource or action", adapters.RequestIncomplete)
	}
	q := &Question{Translation: t, action: a, facts: f, ids: ids, Check: api.Check{
		Model: ids[a.model], User: t.object(f.Subject.Ref), Relation: a.root.name, Object: t.object(f.Resource.Ref),
	}}
	if !slices.Contains(t.subjects, t.types[f.Subject.Type]) {
		q.Check.User = otherType + ":" + encodeID(f.Subject.String())
	}
	for _, choice := range a.inputs {
		q.addInput(choice)
	}
	if n := len(q.Check.Contextual); n > api.MaxContextual {
		return nil, fmt.Errorf("%w: the check has %d contextual tuples, and OpenFGA takes %d", adapters.RequestIncomplete, n, api.MaxContextual)
	}
	if len(a.conditions) > 0 {
		q.Check.Context = map[string]any{}
	}
	for name, c := range a.conditions {
		// What the request lacks, a relationship may have.
		_, err := c.fill(q.Check.Context, func(field manifests.Field) manifests.Value {
			if field == formula.Clock {
				return manifests.Timestamp(f.Now)
			}
			return f.Arguments[name].Get(field.Name)
		})
		q.unsent = cmp.Or(q.unsent, err)
	}
	return q, nil
}

func (q *Question) addInput(choice []*definition) {
	for _, d := range choice {
		condition, holds := q.state(d.inputTuple)
		if !holds {
			continue
		}
		key := api.Key{User: q.Check.User, Relation: d.name, Object: q.Check.Object}
		if !slices.ContainsFunc(q.Check.Contextual, func(t api.Tuple) bool { return t.Key == key }) {
			q.Check.Contextual = append(q.Check.Contextual, api.Tuple{Key: key, Condition: condition})
		}
		return
	}
}

// state reports whether the check passes an input tuple, and with what condition.
func (q *Question) state(f *inputTuple) (*api.Condition, bool) {
	if f.condition == nil {
		list, _ := q.facts.Subject.Attributes.Get(f.list).(manifests.List)
		return nil, f.list == "" || slices.Contains(list, manifests.Value(manifests.String(f.item))) != f.lacks
	}
	// OpenFGA counts the cost of a match only once it is over, and no deadline interrupts one.
	if f.matching != nil {
		if _, cause := f.matching.Eval(q.facts); errors.Is(cause, manifests.ErrTooCostly) {
			q.unsent = cmp.Or(q.unsent, fmt.Errorf("%w: %w", adapters.PartialResult, cause))
			return nil, false
		}
	}
	bound := &api.Condition{Name: f.condition.name, Context: make(map[string]any, len(f.condition.parameters))}
	complete, err := f.condition.fill(bound.Context, func(field manifests.Field) manifests.Value {
		if field == formula.Clock {
			return manifests.Timestamp(q.facts.Now)
		}
		v := q.facts.Get(field)
		if level, isText := v.(manifests.String); isText && f.levels != nil {
			if place := slices.Index(f.levels, string(level)); place >= 0 {
				return manifests.Int(place)
			}
			return nil
		}
		return v
	})
	q.unsent = cmp.Or(q.unsent, err)
	return bound, complete && err == nil
}

// Ask puts checks to the store that a question is for.
type Ask func(context.Context, []api.Check) []api.Verdict

// Decide interprets OpenFGA's verdict on q.Check. An allow is final. A deny becomes an error if one of
// OpenFGA's limits may have caused it, and is asked again if a cycle in the data may have.
func (q *Question) Decide(ctx context.Context, v api.Verdict, data *manifests.Dataset, ask Ask) (bool, error) {
	if v.Allowed || v.Err != nil && !api.Undecided(v.Err) {
		return v.Allowed, v.Err
	}
	w := &walk{Question: q, ctx: ctx, data: data}
	if q.action.cuts || len(q.action.conditions) > 0 || v.Err != nil {
		if err := w.run(); err != nil {
			return false, err
		}
	}
	if w.cyclic && len(w.sites) > 0 {
		var err error
		if v, err = w.resolve(ask); v.Allowed || err != nil {
			return v.Allowed, err
		}
	}
	return false, cmp.Or(q.unsent, w.checkLimits(v.Err))
}

// Matched names the policies that decided, where the verdict alone tells: those
// of an allow list that needs them all.
func (q *Question) Matched(allowed bool) (names []string) {
	if a := q.action.source; allowed && a.Strategy.Needs(len(a.Allow)) == len(a.Allow) {
		for _, p := range a.Allow {
			names = append(names, p.Name)
		}
	}
	return names
}
