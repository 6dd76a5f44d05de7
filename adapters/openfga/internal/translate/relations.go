package translate

import (
	"maps"
	"slices"
	"strings"

	"cel.dev/cel-go/common/ast"

	"github.com/writ/writ/internal/formula"
	"github.com/writ/writ/manifests"
)

// A relation of the manifest becomes one that surely holds and, where it is
// taken away from something and a condition can leave it unknown, a second that
// may hold. So a condition that fails, or that OpenFGA passes over because it
// fails, can only ever deny.
type variant struct {
	relation *manifests.Relation
	maybe    bool
	// onward, when set, makes each subject stand for those who have that relation to it.
	onward string
	// expansion is set where rings are written out, and never in a key. See rings.go.
	expansion *expansion
}

func (v variant) hint() string {
	if v.maybe {
		return v.relation.Name + "_maybe"
	}
	return v.relation.Name
}

// A slot says how the relationships of one relation are stored under one definition.
type slot struct {
	relation *manifests.Relation
	entries  map[manifests.Restriction]entry
	// onward is set when every subject leads on to a relation of its own, as with "from".
	onward bool
	// model is the place of a model that has the definition.
	model int
}

// An entry is how a slot stores the relationships of one kind.
type entry struct {
	// userset is the relation that the subject must have, if it is not meant itself.
	userset *definition
	// condition is true when the relationship surely holds or, with a link, when it surely does not.
	condition *condition
	link      *link
}

// A link is an object that stands between a resource and a subject. It leads on
// unless its condition is surely false.
type link struct{ via, to, fails *definition }

func (b *builder) typeName(typ string) string { return b.typeNames.name(typ, typ) }

func (b *builder) define(typ, name string) *definition {
	d := &definition{typ: typ, name: name, body: this()}
	b.definitions = append(b.definitions, d)
	return d
}

// leadsTo returns the relations that a relation's definition reads.
func (b *builder) leadsTo(r *manifests.Relation) (next []*manifests.Relation) {
	for _, d := range r.Direct {
		next = append(next, b.system.Relation(d.Type, d.Relation))
	}
	for part := range r.Rewrite.All() {
		switch part.Operator {
		case manifests.Computed:
			next = append(next, b.system.Relation(r.Type, part.Relation))
		case manifests.From:
			through := b.system.Relation(r.Type, part.Through)
			next = append(next, through)
			for _, d := range through.Direct {
				next = append(next, b.system.Relation(d.Type, part.Relation))
			}
		}
	}
	return slices.DeleteFunc(next, func(r *manifests.Relation) bool { return r == nil })
}

// analyzeRelations finds the relations that a condition can leave unknown and the
// types that can be subjects, and gives the manifest's own names first choice.
func (b *builder) analyzeRelations() {
	readers := map[*manifests.Relation][]*manifests.Relation{}
	var queue []*manifests.Relation
	named := map[string]bool{}
	for _, typ := range slices.Sorted(maps.Keys(b.system.Types)) {
		b.typeName(typ)
		for _, name := range slices.Sorted(maps.Keys(b.system.Types[typ].Relations)) {
			r := b.system.Relation(typ, name)
			b.relationNames.name("sure "+name, name)
			for _, next := range b.leadsTo(r) {
				readers[next] = append(readers[next], r)
			}
			for _, d := range r.Direct {
				named[d.Type] = named[d.Type] || d.Relation == ""
				if d.Condition != "" {
					queue = append(queue, r)
				}
			}
		}
	}
	for ; len(queue) > 0; queue = queue[1:] {
		if r := queue[0]; !b.conditional[r] {
			b.conditional[r], queue = true, append(queue, readers[r]...)
		}
	}
	named["user"] = true
	for _, typ := range slices.Sorted(maps.Keys(named)) {
		if named[typ] && b.system.SubjectType(typ) != nil {
			b.subjects = append(b.subjects, b.typeName(typ))
		}
	}
	if len(b.system.Subjects) == 0 || len(b.subjects) < len(b.system.Subjects) {
		b.subjects = append(b.subjects, otherType)
	}
}

func (b *builder) relation(r *manifests.Relation, maybe bool) *definition {
	v := variant{relation: r, maybe: maybe && b.conditional[r]}
	if d := b.relations[v]; d != nil {
		return d
	}
	key := "sure " + r.Name
	if v.maybe {
		key = "maybe " + r.Name
	}
	d := b.define(b.typeName(r.Type), b.relationNames.name(key, v.hint()))
	b.relations[v] = d
	v.expansion = newExpansion(r)
	d.body = b.rewrite(d, v, r.Rewrite, r.Rewrite.Operator == manifests.Direct || !b.padded)
	return d
}

// rewrite translates a part of a relation. first is set while the part comes
// first in home's body, which is the one place where a list in [ ] can stand.
func (b *builder) rewrite(home *definition, v variant, r *manifests.Rewrite, first bool) *expr {
	switch r.Operator {
	case manifests.Direct:
		if first {
			b.store(home, v)
			return this()
		}
		key := variant{relation: v.relation, maybe: v.maybe}
		if b.directs[key] == nil {
			b.directs[key] = b.define(home.typ, b.relationNames.fresh(v.hint()+"_direct"))
			b.store(b.directs[key], key)
		}
		return ref(b.directs[key])
	case manifests.Computed:
		return b.computed(home, v, b.system.Relation(v.relation.Type, r.Relation))
	case manifests.From:
		return b.from(v, r)
	case manifests.Exclusion:
		return b.subtract(home, v, b.rewrite(home, v, r.Operands[0], first && !excludes(r.Operands[1])), r.Operands[1])
	}
	parts := make([]*expr, len(r.Operands))
	for i, operand := range r.Operands {
		parts[i] = b.rewrite(home, v, operand, first && i == 0)
	}
	return join(r.Operator, parts...)
}

func excludes(r *manifests.Rewrite) bool {
	for part := range r.All() {
		if part.Operator == manifests.Exclusion {
			return true
		}
	}
	return false
}

// subtract takes r away from base. It multiplies out a "but not" within r, since
// what is taken away twice is granted, and a cycle through that grants nothing.
func (b *builder) subtract(home *definition, v variant, base *expr, r *manifests.Rewrite) *expr {
	if !excludes(r) {
		return minus(base, b.rewrite(home, variant{relation: v.relation, maybe: !v.maybe}, r, false), !v.maybe)
	}
	base = b.named(home.typ, home.name+"_base", base)
	if r.Operator == manifests.Exclusion {
		return join(manifests.Union, b.subtract(home, v, base, r.Operands[0]), join(manifests.Intersection, base, b.rewrite(home, v, r.Operands[1], false)))
	}
	parts := make([]*expr, len(r.Operands))
	for i, operand := range r.Operands {
		parts[i] = b.subtract(home, v, base, operand)
	}
	if r.Operator == manifests.Union {
		return join(manifests.Intersection, parts...)
	}
	return join(manifests.Union, parts...)
}

// named makes a relation of e, which has no list in [ ].
func (b *builder) named(typ, hint string, e *expr) *expr {
	if e.op == manifests.Computed {
		return e
	}
	d := b.define(typ, b.relationNames.fresh(hint))
	d.body = e
	return ref(d)
}

func (b *builder) from(v variant, r *manifests.Rewrite) *expr {
	through := b.system.Relation(v.relation.Type, r.Through)
	var targets []*manifests.Relation
	for _, d := range through.Direct {
		if target := b.system.Relation(d.Type, r.Relation); target != nil {
			targets = append(targets, target)
		}
	}
	if b.conditional[through] || v.maybe && slices.ContainsFunc(targets, func(t *manifests.Relation) bool { return b.conditional[t] }) {
		// "from" cannot go through a link or an isolated relation, nor lead to relations of different names. A userset can.
		key := variant{relation: through, maybe: v.maybe, onward: r.Relation}
		if b.relations[key] == nil {
			b.relations[key] = b.define(b.typeName(through.Type), b.relationNames.fresh(r.Relation+"_from_"+key.hint()))
			b.store(b.relations[key], key)
		}
		return ref(b.relations[key])
	}
	e := &expr{op: manifests.From, target: b.relation(through, false)}
	for _, target := range targets {
		e.onward = append(e.onward, b.relation(target, false))
	}
	return e
}

// store makes d hold the relationships of a relation.
func (b *builder) store(d *definition, v variant) {
	d.slot = &slot{relation: v.relation, onward: v.onward != "", entries: map[manifests.Restriction]entry{}}
	for _, kind := range v.relation.Direct {
		var e entry
		if name := v.onward + kind.Relation; name != "" {
			target := b.system.Relation(kind.Type, name)
			if target == nil {
				continue
			}
			e.userset = b.relation(target, v.maybe)
		}
		r := restriction{typ: b.typeName(kind.Type), userset: e.userset, wildcard: kind.Wildcard}
		switch {
		case kind.Condition != "" && v.maybe:
			e.condition = b.relationCondition(kind.Condition, false)
			e.link = b.link(r, e.condition)
			r = restriction{typ: linkType, userset: e.link.via}
		case kind.Condition != "":
			e.condition = b.relationCondition(kind.Condition, true)
			r.condition = e.condition
		}
		d.slot.entries[kind] = e
		d.allow(r)
	}
	b.isolate(d)
}

// isolate keeps a relation whose subjects can have conditions from being read
// backwards. As a short cut, OpenFGA may list a subject's tuples on all objects
// at once, and then a condition that fails on one object fails the check of
// another. It does that only for a relation that takes no userset of its own.
func (b *builder) isolate(d *definition) {
	if !slices.ContainsFunc(d.direct, func(r restriction) bool { return r.condition != nil && r.userset == nil }) {
		return
	}
	if b.empty == nil {
		b.empty = b.define(nobodyType, b.relationNames.fresh("none"))
		for _, typ := range b.subjects {
			b.empty.allow(restriction{typ: typ})
		}
	}
	d.allow(restriction{typ: nobodyType, userset: b.empty})
}

func (b *builder) link(to restriction, fails *condition) *link {
	key := to
	key.condition = fails
	if b.links[key] == nil {
		part := func(hint string) *definition { return b.define(linkType, b.relationNames.fresh(hint)) }
		kind := strings.Replace(to.String(), ":*", "_any", 1)
		l := &link{via: part(kind + "_unless_" + fails.name), to: part("to_" + kind), fails: part(fails.name)}
		l.via.body = minus(ref(l.to), ref(l.fails), false)
		l.to.allow(to)
		for _, typ := range b.subjects {
			l.fails.allow(restriction{typ: typ, wildcard: true, condition: fails})
		}
		b.isolate(l.fails)
		b.links[key] = l
	}
	return b.links[key]
}

// relationCondition returns the condition that is true when the manifest's surely has the value want.
func (b *builder) relationCondition(name string, want bool) *condition {
	pair, ok := b.relationConditions[name]
	if !ok {
		c := b.system.Conditions[name]
		tree := c.AST().NativeRep()
		var required []manifests.Field
		for _, name := range slices.Sorted(maps.Keys(c.Parameters)) {
			required = append(required, manifests.Field{Scope: parameterScope, Name: name, Type: c.Parameters[name]})
		}
		// All conditions read the one context of a check, so their parameters share a namer.
		pair[0] = newCondition(source{tree: tree, root: tree.Expr(), required: required, field: func(e ast.Expr) (manifests.Field, bool) {
			name := strings.TrimPrefix(e.AsIdent(), ".")
			if typ, ok := c.Parameters[name]; ok {
				return manifests.Field{Name: name, Type: typ, Scope: parameterScope}, true
			}
			return formula.Clock, name == formula.Clock.Name
		}}, true, &b.parameterNames, readable, short, generic)
		pair[1] = pair[0].negated()
		b.nameCondition(pair[0], name)
		b.nameCondition(pair[1], "not_"+name)
		b.relationConditions[name] = pair
	}
	if want {
		return pair[0]
	}
	return pair[1]
}

func (b *builder) nameCondition(c *condition, hint string) {
	if len(hint) < 2 { // too short for a tuple to name
		hint = "is_" + hint
	}
	c.name = b.conditionNames.name(c.definition(), hint)
}
