package translate

import "github.com/writ/writ/manifests"

// OpenFGA refuses relations that name each other on the same object. Going round
// such a ring grants nothing, so each is written out in place of its name, and
// has no members where it comes round again. Nothing is written out on the right
// of "but not": a ring that runs through there stays one, and is refused.

// A trail is the relations that are being written out, innermost first.
type trail struct {
	relation *manifests.Relation
	outer    *trail
	// room is how many more the outermost may take in.
	room *int
}

func newTrail(r *manifests.Relation) *trail { return &trail{relation: r, room: new(maxSize)} }

// computed translates the name of a relation of the same object.
func (b *builder) computed(home *definition, v variant, target *manifests.Relation) *expr {
	if v.trail == nil || !b.namedBy(target)[v.relation] {
		return ref(b.relation(target, v.maybe))
	}
	for t := v.trail; t != nil; t = t.outer {
		if t.relation == target {
			return b.nobody(home.typ)
		}
	}
	if *v.trail.room--; *v.trail.room < 0 {
		home.unsupported = unsupported("relation-cycles", "too many relations are defined by way of each other on the same object")
		return b.nobody(home.typ)
	}
	return b.rewrite(home, variant{relation: target, maybe: v.maybe, trail: &trail{target, v.trail, v.trail.room}}, target.Rewrite, false)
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
