package manifests

import (
	"iter"
	"slices"

	"github.com/writ/writ/envelope"
)

// Holders is all who have a relation to a resource or, with no relation, one subject.
type Holders struct {
	envelope.Ref
	Relation string
}

// Link says that Holder may be among Held, by a relationship under the relation Via of Held's resource.
type Link struct {
	Holder, Held Holders
	Via          string
}

type typedRelation struct{ typ, name string }

// A step is one effect of the relationships under a relation: they grant the relation held, on the same resource. They
// grant it to their subject or, if through is set, to those who have that relation to the subject.
type step struct{ held, through string }

// A linker reads relationships as a graph of links, as far as they lead to the
// relations that it tracks. It takes every condition for true.
type linker struct {
	steps map[typedRelation][]step
	// sources has, for each tracked relation, those whose relationships give it.
	sources map[typedRelation][]string
}

func newLinker() linker {
	return linker{steps: map[typedRelation][]step{}, sources: map[typedRelation][]string{}}
}

// track adds a relation and those that it depends on, and returns any among them
// that takes a wildcard. Of an "and" or a "but not" it follows only the first
// operand, which all holders are in, unless whole is set. It passes over a
// relation that is nil or was not understood, whose problem has been reported.
func (l linker) track(s *System, target *Relation, whole bool) (open []*Relation) {
	if target == nil {
		return nil
	}
	key := typedRelation{target.Type, target.Name}
	if _, tracked := l.sources[key]; tracked {
		return nil
	}
	l.sources[key] = nil
	add := func(via, through string) {
		from, next := typedRelation{target.Type, via}, step{target.Name, through}
		if !slices.Contains(l.steps[from], next) {
			l.steps[from] = append(l.steps[from], next)
		}
		if !slices.Contains(l.sources[key], via) {
			l.sources[key] = append(l.sources[key], via)
		}
	}
	visited := map[*Rewrite]bool{nil: true}
	var visit func(r *Relation, part *Rewrite)
	visit = func(r *Relation, part *Rewrite) {
		if visited[part] {
			return
		}
		visited[part] = true
		switch part.Operator {
		case Direct:
			add(r.Name, "")
			for _, d := range r.Direct {
				if d.Wildcard {
					open = append(open, r)
				}
				open = append(open, l.track(s, s.Relation(d.Type, d.Relation), whole)...)
			}
		case Computed:
			if other := s.Relation(r.Type, part.Relation); other != nil {
				visit(other, other.Rewrite)
			}
		case From:
			if through := s.Relation(r.Type, part.Through); through != nil {
				add(through.Name, part.Relation)
				for _, d := range through.Direct {
					open = append(open, l.track(s, s.Relation(d.Type, part.Relation), whole)...)
				}
			}
		case Union, Intersection, Exclusion:
			for i, operand := range part.Operands {
				if i == 0 || whole || part.Operator == Union {
					visit(r, operand)
				}
			}
		}
	}
	visit(target, target.Rewrite)
	return open
}

func (l linker) links(r Relationship) (links []Link) {
	for _, s := range l.steps[typedRelation{r.Resource.Type, r.Relation}] {
		holder := Holders{r.Subject, r.SubjectRelation}
		if s.through != "" {
			holder.Relation = s.through
		}
		links = append(links, Link{Holder: holder, Held: Holders{r.Resource, s.held}, Via: r.Relation})
	}
	return links
}

// above yields start and every set that contains it. It skips what is in seen, and adds to seen what it yields.
func (l linker) above(data *Dataset, start Holders, seen map[Holders]bool) iter.Seq[Holders] {
	return walkHolders(start, seen, func(at Holders, reach func(Holders)) {
		for r := range data.Naming(at.Ref) {
			for _, link := range l.links(r) {
				if link.Holder == at {
					reach(link.Held)
				}
			}
		}
	})
}

// below is like above, for everything that start contains.
func (l linker) below(data *Dataset, start Holders, seen map[Holders]bool) iter.Seq[Holders] {
	return walkHolders(start, seen, func(at Holders, reach func(Holders)) {
		for _, via := range l.sources[typedRelation{at.Type, at.Relation}] {
			for r := range data.Of(at.Ref, via) {
				for _, link := range l.links(r) {
					if link.Held == at {
						reach(link.Holder)
					}
				}
			}
		}
	})
}

func walkHolders(start Holders, seen map[Holders]bool, neighbours func(at Holders, reach func(Holders))) iter.Seq[Holders] {
	return func(yield func(Holders) bool) {
		var pending []Holders
		reach := func(next Holders) {
			if !seen[next] {
				seen[next], pending = true, append(pending, next)
			}
		}
		for reach(start); len(pending) > 0 && yield(pending[0]); pending = pending[1:] {
			neighbours(pending[0], reach)
		}
	}
}
