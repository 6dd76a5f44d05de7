package authored

import (
	"maps"
	"slices"
	"strings"

	"github.com/cedar-policy/cedar-go/types"
	"github.com/cedar-policy/cedar-go/x/exp/schema/resolved"

	"github.com/writ/writ/manifests/document"
)

type typeSet map[types.EntityType]bool

func (set typeSet) names() []string {
	var names []string
	for typ := range set {
		names = append(names, string(typ))
	}
	return names
}

// A requestSpace describes the requests that some systems can make, in Cedar's terms.
type requestSpace struct {
	*store
	// actions has the resource types of each action.
	actions             map[types.EntityUID]typeSet
	subjects, resources typeSet
	// anySubject is set when some system lists no subject types. subjects then
	// also has the types that the files treat as principals.
	anySubject bool
	// members has the types of the entities that are in each parent, at any depth.
	members map[types.EntityUID]typeSet
	// referred has the types of the entities that an attribute can hold.
	referred typeSet
	// namedElsewhere has the types that something other than a forbid names.
	namedElsewhere typeSet
	// hasIDAttribute is set when the entities or the schema give some entity an attribute named id.
	hasIDAttribute bool
}

func (s *store) requestSpace(systems []vocabulary) *requestSpace {
	r := &requestSpace{
		store: s, actions: map[types.EntityUID]typeSet{}, members: map[types.EntityUID]typeSet{},
		subjects: typeSet{}, resources: typeSet{}, referred: typeSet{}, namedElsewhere: typeSet{},
	}
	for _, v := range systems {
		r.anySubject = r.anySubject || len(v.subjects) == 0
		for _, name := range v.subjects {
			r.subjects[s.entityType(name)] = true
		}
		for name, actions := range v.actions {
			r.resources[s.entityType(name)] = true
			for _, action := range actions {
				add(r.actions, s.action(action), s.entityType(name))
			}
		}
	}
	r.noteEntities()
	r.noteSchema()
	r.notePolicies()
	return r
}

// add reports whether the type is new to the key's set.
func add(sets map[types.EntityUID]typeSet, key types.EntityUID, typ types.EntityType) bool {
	if sets[key] == nil {
		sets[key] = typeSet{}
	}
	isNew := !sets[key][typ]
	sets[key][typ] = true
	return isNew
}

func (r *requestSpace) noteEntities() {
	refer := func(uid types.EntityUID) { r.referred[uid.Type] = true }
	for uid, e := range r.entities {
		r.namedElsewhere[uid.Type] = true
		if _, ok := e.Attributes.Get(idAttribute); ok {
			r.hasIDAttribute = true
		}
		references(e.Attributes, refer)
		references(e.Tags, refer)
		for pending := e.Parents.Slice(); len(pending) > 0; pending = pending[1:] {
			if add(r.members, pending[0], uid.Type) {
				pending = slices.AppendSeq(pending, r.entities[pending[0]].Parents.All())
			}
		}
	}
}

func (r *requestSpace) noteSchema() {
	var refer func(resolved.IsType)
	refer = func(typ resolved.IsType) {
		switch typ := typ.(type) {
		case resolved.EntityType:
			r.referred[types.EntityType(typ)] = true
		case resolved.SetType:
			refer(typ.Element)
		case resolved.RecordType:
			for _, attribute := range typ {
				refer(attribute.Type)
			}
		}
	}
	for typ, e := range r.schema.Entities {
		r.namedElsewhere[typ] = true
		if _, ok := e.Shape[idAttribute]; ok {
			r.hasIDAttribute = true
		}
		refer(e.Shape)
		refer(e.Tags)
	}
	for typ := range r.schema.Enums {
		r.namedElsewhere[typ] = true
	}
	for _, action := range r.schema.Actions {
		if action.AppliesTo != nil {
			refer(action.AppliesTo.Context)
			r.noteSubjects(action.AppliesTo.Principals...)
		}
	}
}

func (r *requestSpace) notePolicies() {
	for name := range r.renamed {
		r.namedElsewhere[r.entityType(name)] = true
	}
	var principals []types.EntityType
	for _, p := range r.policies {
		for _, n := range requirements(p.syntax()) {
			for _, t := range n.tests {
				if !p.forbids() {
					r.namedElsewhere[t.name.Type] = true
				}
				if t.operand == principalVariable && t.operator != operatorIn {
					principals = append(principals, t.name.Type)
				}
			}
		}
	}
	slices.Sort(principals)
	r.noteSubjects(slices.DeleteFunc(slices.Compact(principals), r.looksMisspelt)...)
}

func (r *requestSpace) noteSubjects(principals ...types.EntityType) {
	for _, typ := range principals {
		if r.canBeSubject(typ) {
			r.subjects[typ] = true
		}
	}
}

// looksMisspelt is the only test possible for a subject's type when a request may have any type.
func (r *requestSpace) looksMisspelt(typ types.EntityType) bool {
	if r.namedElsewhere[typ] || r.resources[typ] {
		return false
	}
	var others []string
	for other := range r.namedElsewhere {
		others = append(others, baseName(other))
	}
	return strings.HasPrefix(document.Suggest(baseName(typ), slices.Values(others)), "did you mean")
}

// canBeSubject leaves out a type that a request would have to give with its namespace, unless the schema has it.
func (r *requestSpace) canBeSubject(typ types.EntityType) bool {
	if r.subjects[typ] || !r.anySubject {
		return r.subjects[typ]
	}
	gives := func(name string) bool { return r.entityType(name) == typ }
	return r.isDeclared(typ) || gives(baseName(typ)) || slices.ContainsFunc(slices.Collect(maps.Keys(r.renamed)), gives)
}

// meets reports whether some request can pass a test.
func (r *requestSpace) meets(t test) bool {
	switch t.operand {
	case principalVariable:
		return r.subjects[t.name.Type] || t.operator == operatorIn && some(r.members[t.name], r.canBeSubject)
	case actionVariable:
		return some(r.actions, func(action types.EntityUID) bool { return r.actionMeets(action, t) })
	case resourceVariable:
		return some(r.resources, func(typ types.EntityType) bool { return r.resourceMeets(typ, t) })
	}
	return r.referred[t.name.Type] || t.operator == operatorIn && len(r.members[t.name]) > 0
}

func (r *requestSpace) actionMeets(action types.EntityUID, t test) bool {
	switch t.operator {
	case operatorIs:
		return action.Type == t.name.Type
	case operatorIn:
		return r.policiesFor(action).groups[t.name]
	default:
		return action == t.name
	}
}

func (r *requestSpace) resourceMeets(typ types.EntityType, t test) bool {
	return typ == t.name.Type || t.operator == operatorIn && r.members[t.name][typ]
}

// fitsTogether reports whether some action and resource type together meet all of
// a policy's unconditional requirements on them.
func (r *requestSpace) fitsTogether(all []requirement) bool {
	fits := func(operand types.String, meets func(test) bool) bool {
		return !slices.ContainsFunc(all, func(n requirement) bool {
			return n.always && n.tests[0].operand == operand && !slices.ContainsFunc(n.tests, meets)
		})
	}
	return some(r.actions, func(action types.EntityUID) bool {
		return fits(actionVariable, func(t test) bool { return r.actionMeets(action, t) }) && some(r.actions[action], func(typ types.EntityType) bool {
			return fits(resourceVariable, func(t test) bool { return r.resourceMeets(typ, t) })
		})
	})
}

func some[K comparable, V any](m map[K]V, holds func(K) bool) bool {
	for key := range m {
		if holds(key) {
			return true
		}
	}
	return false
}

func baseName(typ types.EntityType) string {
	return string(typ[strings.LastIndex(string(typ), ":")+1:])
}

func namespaceOf(typ types.EntityType) string {
	return strings.TrimSuffix(strings.TrimSuffix(string(typ), baseName(typ)), "::")
}
