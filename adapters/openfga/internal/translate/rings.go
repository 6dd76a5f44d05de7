package translate

import "github.com/writ/writ/manifests"

// OpenFGA rejects relations that refer to each other on the same object. Such a cycle grants nothing,
// so each relation in it is expanded in place, and has no members where it recurs. Nothing is
// expanded on the right of "but not", so a cycle through there is unsupported.

// An expansion is the relations that are being expanded, innermost first.
type expansion struct {
	relation *manifests.Relation
	outer    *expansion
	// room is how many more the outermost may take in.
	room *int
}

func newExpansion(r *manifests.Relation) *expansion {
	return &expansion{relation: r, room: new(maxSize)}
}

// computed translates the name of a relation of the same object.
func (b *builder) computed(home *definition, v variant, target *manifests.Relation) *expr {
	if v.expansion == nil || !b.namedBy(target)[v.relation] {
		return ref(b.relation(target, v.maybe))
	}
	for t := v.expansion; t != nil; t = t.outer {
		if t.relation == target {
			return b.nobody(home.typ)
		}
	}
	*v.expansion.room--
	if *v.expansion.room < 0 {
		home.unsupported = unsupported("relation-cycles", "too many relations are defined by way of each other on the same object")
		return b.nobody(home.typ)
	}
	return b.rewrite(home, variant{relation: target, maybe: v.maybe, expansion: &expansion{target, v.expansion, v.expansion.room}}, target.Rewrite, false)
}

// namedBy returns the relations of the same object that r's definition leads to.
func (b *builder) namedBy(r *manifests.Relation) map[*manifests.Relation]bool {
	if b.reach[r] != nil {
		return b.reach[r]
	}
	found := map[*manifests.Relation]bool{}
	for pending := []*manifests.Relation{r}; len(pending) > 0; pending = pending[1:] {
		for part := range pending[0].Rewrite.All() {
			if next := b.system.Relation(r.Type, part.Relation); part.Operator == manifests.Computed && !found[next] {
				found[next], pending = true, append(pending, next)
			}
		}
	}
	b.reach[r] = found
	return found
}
