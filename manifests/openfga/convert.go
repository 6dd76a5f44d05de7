package openfga

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	fga "github.com/openfga/api/proto/openfga/v1"
	fgatuple "github.com/openfga/openfga/pkg/tuple"

	"github.com/writ/writ/manifests"
	"github.com/writ/writ/manifests/document"
)

// A converter works out the manifest for a store.
type converter struct {
	*store
	problems document.Problems
	out      output

	// types has the relations of every type.
	types      map[string]map[string]*relation
	subjects   map[string]bool
	conditions map[string]*condition
	// inline has the name that was given to each distinct inline condition.
	inline map[string]string
	// probeType stands for the usersets that checks ask about.
	probeType string
}

type relation struct {
	rewrite *fga.Userset
	direct  []manifests.Restriction
	// named replaces each entry of direct that takes an inline condition.
	named map[manifests.Restriction][]string
	// probeVia is the relation by which a probe has this one, or "".
	probeVia string
	// forProbes marks a relation that the model does not have.
	forProbes bool
}

func convert(s *store, name string) *converter {
	c := &converter{
		store: s, types: map[string]map[string]*relation{}, subjects: map[string]bool{},
		conditions: map[string]*condition{}, inline: map[string]string{},
	}
	c.readModel()
	for _, t := range slices.Concat(s.tuples, s.testTuples) {
		if err := c.acceptTuple(t); err != nil {
			t.dropped = true
			warning := t.at.Problem("", "dropped %.300q, as OpenFGA ignores it: %v", t.user+" "+t.relation+" "+t.object, err)
			warning.Warning = true
			c.problems = append(c.problems, warning)
		}
	}
	for i := range s.assertions {
		c.prepare(&s.assertions[i])
	}
	if c.problems.Err() == nil {
		c.write(name)
	}
	return c
}

func (c *converter) refuse(at document.Position, suggestion, format string, args ...any) {
	c.problems = append(c.problems, at.Problem(suggestion, format, args...))
}

func (c *converter) readModel() {
	for name, given := range c.model.GetConditions() {
		c.conditions[name] = &condition{expression: given.GetExpression(), parameters: parametersOf(given), at: c.modelAt}
	}
	for _, t := range c.model.GetTypeDefinitions() {
		if c.types[t.GetType()] != nil {
			c.refuse(c.modelAt, "keep one", "the type %.80q is defined twice", t.GetType())
		}
		relations := map[string]*relation{}
		for name, rewrite := range t.GetRelations() {
			r := &relation{rewrite: rewrite, named: map[manifests.Restriction][]string{}}
			for _, ref := range t.GetMetadata().GetRelations()[name].GetDirectlyRelatedUserTypes() {
				r.direct = append(r.direct, manifests.Restriction{
					Type: ref.GetType(), Relation: ref.GetRelation(), Wildcard: ref.GetWildcard() != nil, Condition: ref.GetCondition(),
				})
			}
			relations[name] = r
		}
		c.types[t.GetType()] = relations
		if len(relations) == 0 {
			c.subjects[t.GetType()] = true
		}
	}
	for _, relations := range c.types {
		for _, r := range relations {
			for _, d := range r.direct {
				// An undefined type is left for the manifest's reader to report.
				if d.Relation == "" && c.types[d.Type] != nil {
					c.subjects[d.Type] = true
				}
			}
		}
	}
	c.probeType = unused("userset", c.types)
}

// unused returns name, or a longer one if that is taken.
func unused[V any](name string, taken map[string]V) string {
	for {
		if _, isTaken := taken[name]; !isTaken {
			return name
		}
		name += "_"
	}
}

// find returns the relation of an object. The error says what is wrong with either.
func (c *converter) find(object, name string) (*relation, error) {
	typ, id := fgatuple.SplitObject(object)
	switch r := c.types[typ][name]; {
	case !fgatuple.IsValidObject(object) || id == "*":
		return nil, fmt.Errorf("%.80q is not an object of the form type:id", object)
	case c.types[typ] == nil:
		return nil, fmt.Errorf("the model has no type %.80q", typ)
	case r == nil || r.forProbes:
		return nil, fmt.Errorf("the type %s has no relation %.80q", typ, name)
	default:
		return r, nil
	}
}

// shapeOf returns the entry that a relation's list needs in order to take a user.
func (c *converter) shapeOf(user string) (shape manifests.Restriction, err error) {
	object, relation, isUserset := strings.Cut(user, "#")
	typ, id := fgatuple.SplitObject(object)
	switch {
	case isUserset:
		_, err = c.find(object, relation)
	case !fgatuple.IsValidObject(object):
		err = errors.New("the user is not of the form type:id, type:id#relation or type:*")
	case c.types[typ] == nil:
		err = fmt.Errorf("the model has no type %.80q", typ)
	}
	return manifests.Restriction{Type: typ, Relation: relation, Wildcard: id == "*"}, err
}

// acceptTuple prepares a tuple for the manifest, or says why OpenFGA would ignore it. A tuple
// that only Writ cannot hold is an error instead, since it may be a ban.
func (c *converter) acceptTuple(t *tuple) error {
	r, err := c.find(t.object, t.relation)
	if err != nil {
		return err
	}
	shape, err := c.shapeOf(t.user)
	if err != nil {
		return err
	}
	shape.Condition = t.condition
	if !slices.Contains(r.direct, shape) {
		return fmt.Errorf("the relation does not take %.200s", shape)
	}
	if t.condition == inlineCondition {
		t.condition, t.context = c.nameInline(t), nil
		if !slices.Contains(r.named[shape], t.condition) {
			r.named[shape] = append(r.named[shape], t.condition)
		}
		return nil
	}
	if c.conditions[t.condition] == nil {
		return nil
	}
	for _, name := range slices.Sorted(maps.Keys(t.context)) {
		typ, declared := c.conditions[t.condition].parameters[name]
		if !declared {
			return fmt.Errorf("the condition has no parameter %.80q", name)
		}
		// A null would read as absent, and so let the request choose the value.
		t.context[name] = withNumbers(t.context[name], typ)
		if t.context[name] == nil {
			c.refuse(t.at, "give it a value, or remove it", "the parameter %s is null", name)
		}
	}
	return nil
}

// prepare makes the manifest able to ask what an assertion does.
func (c *converter) prepare(a *assertion) {
	_, err := c.find(a.object, a.relation)
	shape, userErr := c.shapeOf(a.user)
	if err == nil {
		err = userErr
	}
	if err != nil {
		c.refuse(a.at, "correct it, or remove it", "OpenFGA cannot answer this assertion: %v", err)
		return
	}
	a.context = c.arguments(a.context)
	if shape.Relation == "" {
		c.subjects[shape.Type] = true
		return
	}

	// A probe must have the userset's relation outright, whatever else that asks of a user.
	r := c.types[shape.Type][shape.Relation]
	c.subjects[c.probeType] = true
	if r.probeVia != "" {
		return
	}
	probe := manifests.Restriction{Type: c.probeType}
	this := &fga.Userset{Userset: &fga.Userset_This{}}
	or := func(operands ...*fga.Userset) *fga.Userset {
		return &fga.Userset{Userset: &fga.Userset_Union{Union: &fga.Usersets{Child: operands}}}
	}
	r.probeVia = shape.Relation
	switch {
	case isDirect(r.rewrite) || slices.ContainsFunc(r.rewrite.GetUnion().GetChild(), isDirect):
		r.direct = append(r.direct, probe)
	case len(r.direct) == 0:
		r.direct, r.rewrite = append(r.direct, probe), or(this, r.rewrite)
	default:
		r.probeVia = unused(shape.Relation+"_userset", c.types[shape.Type])
		c.types[shape.Type][r.probeVia] = &relation{rewrite: this, direct: []manifests.Restriction{probe}, forProbes: true}
		r.rewrite = or(r.rewrite, &fga.Userset{Userset: &fga.Userset_ComputedUserset{ComputedUserset: &fga.ObjectRelation{Relation: r.probeVia}}})
	}
}

func isDirect(rewrite *fga.Userset) bool {
	_, ok := rewrite.GetUserset().(*fga.Userset_This)
	return ok
}
