package manifests

import (
	"fmt"
	"maps"
	"slices"

	"github.com/writ/writ/manifests/document"
)

func (b *builder) relations() {
	written := map[*Relation]*document.Node{}
	incomplete := false
	for typ, n := range b.members("types") {
		t := b.system.Types[typ.Text()]
		for key, text := range n.Get("relations").Members() {
			r := &Relation{Type: t.Name, Name: b.name(key, "relation", typeName)}
			t.Relations[r.Name] = r
			if text.Kind() != document.String {
				incomplete = true // schema validation has reported it
				continue
			}
			rewrite, direct, err := parseRelation(text.Text())
			b.report(text, "relation "+r.Name+": ", err)
			if err == nil {
				r.Rewrite, r.Direct, written[r] = rewrite, direct, text
			}
		}
	}
	for r, at := range written {
		for _, direct := range r.Direct {
			b.report(at, "relation "+r.Name+": ", b.checkRestriction(direct))
		}
		for part := range r.Rewrite.All() {
			b.report(at, "relation "+r.Name+": ", b.checkRewrite(b.system.Types[r.Type], part))
		}
	}
	if incomplete || b.problems.Err() != nil {
		return
	}
	holds := b.system.canHold()
	for r, at := range written {
		if !holds[r] {
			b.problems.Warn(at, "give it, or a relation that it uses, a list such as [user]", "nobody can have the relation %q", r.Name)
		}
	}
}

func (b *builder) checkRestriction(r Restriction) error {
	s := b.system
	switch {
	case r.Condition != "" && s.Conditions[r.Condition] == nil:
		return undefined("condition", r.Condition, s.Conditions)
	case r.Relation != "" && s.Types[r.Type] == nil:
		return undefined("resource type", r.Type, s.Types)
	case r.Relation != "" && s.Relation(r.Type, r.Relation) == nil:
		return undefined("relation", r.Relation, s.Types[r.Type].Relations)
	case s.Types[r.Type] != nil, s.Subjects[r.Type] != nil, len(s.Subjects) == 0 && r.Type == "user":
		return nil
	}
	known := map[string]bool{}
	for _, name := range slices.Concat(slices.Collect(maps.Keys(s.Types)), slices.Collect(maps.Keys(s.Subjects))) {
		known[name] = true
	}
	return undefined("type", r.Type, known)
}

func (b *builder) checkRewrite(t *ResourceType, r *Rewrite) error {
	if r.Operator == Computed && t.Relations[r.Relation] == nil {
		return undefined("relation", r.Relation, t.Relations)
	}
	if r.Operator != From {
		return nil
	}
	through := t.Relations[r.Through]
	if through == nil {
		return undefined("relation", r.Through, t.Relations)
	}
	if through.Rewrite == nil {
		return nil // its own problem has been reported
	}
	if through.Rewrite.Operator != Direct || slices.ContainsFunc(through.Direct, func(d Restriction) bool { return d.Wildcard || d.Relation != "" }) {
		return fixableError{fmt.Sprintf("%q cannot follow from", r.Through), "define it as a list of plain types, such as [folder]"}
	}
	reachable := map[string]*Relation{}
	for _, d := range through.Direct {
		if parent := b.system.Types[d.Type]; parent != nil {
			maps.Copy(reachable, parent.Relations)
		}
	}
	if reachable[r.Relation] == nil {
		return undefined("relation", r.Relation, reachable)
	}
	return nil
}

// canHold finds the relations that some data could make true.
func (s *System) canHold() map[*Relation]bool {
	holds := map[*Relation]bool{}
	// waiting has, for a relation that does not hold yet, those to look at again once it does.
	waiting, queued := map[*Relation][]*Relation{}, map[*Relation]bool{}
	var queue []*Relation
	enqueue := func(r *Relation) {
		if !queued[r] && !holds[r] {
			queued[r], queue = true, append(queue, r)
		}
	}
	leansOn := func(r *Relation, typ, name string) bool {
		other := s.Relation(typ, name)
		if !holds[other] {
			waiting[other] = append(waiting[other], r)
		}
		return holds[other]
	}
	var possible func(r *Relation, part *Rewrite) bool
	possible = func(r *Relation, part *Rewrite) bool {
		switch part.Operator {
		case Direct:
			return slices.ContainsFunc(r.Direct, func(d Restriction) bool { return d.Relation == "" || leansOn(r, d.Type, d.Relation) })
		case Computed:
			return leansOn(r, r.Type, part.Relation)
		case From:
			return slices.ContainsFunc(s.Relation(r.Type, part.Through).Direct, func(d Restriction) bool { return leansOn(r, d.Type, part.Relation) })
		case Union:
			return slices.ContainsFunc(part.Operands, func(operand *Rewrite) bool { return possible(r, operand) })
		case Intersection:
			return !slices.ContainsFunc(part.Operands, func(operand *Rewrite) bool { return !possible(r, operand) })
		default:
			return possible(r, part.Operands[0])
		}
	}
	for _, t := range s.Types {
		for _, r := range t.Relations {
			enqueue(r)
		}
	}
	for ; len(queue) > 0; queue = queue[1:] {
		r := queue[0]
		queued[r], holds[r] = false, possible(r, r.Rewrite)
		if holds[r] {
			for _, other := range waiting[r] {
				enqueue(other)
			}
		}
	}
	return holds
}
