package candidates

import (
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
)

// A node is a relation of one object. Both walks over the nodes ignore conditions, read "and" as "or", and
// leave out what follows a "but not". None of that can lose a subject that has the relation.

type node struct {
	object   envelope.Ref
	relation *manifests.Relation
}

// A walk visits each node once.
type walk struct {
	seen  map[node]bool
	queue []node
}

func (w *walk) add(object envelope.Ref, relation *manifests.Relation) {
	if n := (node{object, relation}); relation != nil && !w.seen[n] {
		w.seen[n], w.queue = true, append(w.queue, n)
	}
}

func (w *walk) all(yield func(node) bool) {
	for i := 0; i < len(w.queue); i++ {
		if !yield(w.queue[i]) {
			return
		}
	}
}

// granting returns the leaves of a definition that can make it true.
func granting(r *manifests.Rewrite) (leaves []*manifests.Rewrite) {
	if len(r.Operands) == 0 {
		return []*manifests.Rewrite{r}
	}
	operands := r.Operands
	if r.Operator == manifests.Exclusion {
		operands = operands[:1]
	}
	for _, operand := range operands {
		leaves = append(leaves, granting(operand)...)
	}
	return leaves
}

// holders walks from the resource to the subjects that could have the relation.
// It returns nil if it meets a wildcard.
func (s *Search) holders(target *manifests.Relation) Set {
	ids, w := Set{}, walk{seen: map[node]bool{}}
	w.add(s.Facts.Resource.Ref, target)
	for n := range w.all {
		for _, leaf := range granting(n.relation.Rewrite) {
			switch leaf.Operator {
			case manifests.Computed:
				w.add(n.object, s.System.Relation(n.object.Type, leaf.Relation))
			case manifests.From:
				for link := range s.Data.Of(n.object, leaf.Through) {
					w.add(link.Subject, s.System.Relation(link.Subject.Type, leaf.Relation))
				}
			default:
				for link := range s.Data.Of(n.object, n.relation.Name) {
					switch {
					case link.SubjectRelation != "":
						w.add(link.Subject, s.System.Relation(link.Subject.Type, link.SubjectRelation))
					case link.Subject.Type != s.Facts.Subject.Type:
					case link.Wildcard:
						return nil
					default:
						ids[link.Subject.ID] = true
					}
				}
			}
		}
	}
	return ids
}

// uses is how a relation can lead on to the target.
type uses struct {
	// direct is set when the relation's own relationships can make it true.
	direct bool
	// computed are relations of the same object.
	computed []*manifests.Relation
	// userset is set when some relationship may name the relation as its subject.
	userset bool
	// from has, by the relation that is followed, the relations of the child.
	from map[*manifests.Relation][]*manifests.Relation
}

// leadingTo finds the relations from which the target can be reached.
func (s *Search) leadingTo(target *manifests.Relation) map[*manifests.Relation]*uses {
	all, queue := map[*manifests.Relation]*uses{}, []*manifests.Relation{}
	of := func(r *manifests.Relation) *uses {
		if all[r] == nil {
			all[r], queue = &uses{from: map[*manifests.Relation][]*manifests.Relation{}}, append(queue, r)
		}
		return all[r]
	}
	for of(target); len(queue) > 0; queue = queue[1:] {
		r := queue[0]
		for _, leaf := range granting(r.Rewrite) {
			switch leaf.Operator {
			case manifests.Computed:
				u := of(s.System.Relation(r.Type, leaf.Relation))
				u.computed = append(u.computed, r)
			case manifests.From:
				through := s.System.Relation(r.Type, leaf.Through)
				for _, d := range through.Direct {
					if parent := s.System.Relation(d.Type, leaf.Relation); parent != nil {
						of(parent).from[through] = append(of(parent).from[through], r)
					}
				}
			default:
				of(r).direct = true
				for _, d := range r.Direct {
					if d.Relation != "" {
						of(s.System.Relation(d.Type, d.Relation)).userset = true
					}
				}
			}
		}
	}
	return all
}

// reached walks from the subject to the resources to which it could have the
// relation, at a cost in proportion to what it passes.
func (s *Search) reached(target *manifests.Relation) Set {
	ids, w, leading := Set{}, walk{seen: map[node]bool{}}, s.leadingTo(target)
	grant := func(link manifests.Relationship) {
		if r := s.System.Relation(link.Resource.Type, link.Relation); leading[r] != nil && leading[r].direct {
			w.add(link.Resource, r)
		}
	}
	for _, subject := range [...]envelope.Ref{s.Facts.Subject.Ref, {Type: s.Facts.Subject.Type}} {
		for link := range s.Data.Naming(subject) {
			if link.SubjectRelation == "" {
				grant(link)
			}
		}
	}
	for n := range w.all {
		if n.relation == target {
			ids[n.object.ID] = true
		}
		u := leading[n.relation]
		for _, r := range u.computed {
			w.add(n.object, r)
		}
		links := s.Data.NamingUsersets(n.object)
		if len(u.from) > 0 {
			links = s.Data.Naming(n.object)
		} else if !u.userset {
			continue
		}
		for link := range links {
			if link.SubjectRelation == n.relation.Name {
				grant(link)
			}
			for _, r := range u.from[s.System.Relation(link.Resource.Type, link.Relation)] {
				w.add(link.Resource, r)
			}
		}
	}
	return ids
}
