package translate

import (
	"context"
	"fmt"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
)

// maxWalk is how many pairs of object and relation are looked at after a deny.
const maxWalk = 200_000

// A walk looks at the shape of the data that a check can reach, and decides
// nothing. It finds what OpenFGA does not report: cycles, and conditions that it
// passed over.
type walk struct {
	*Question
	ctx  context.Context
	data *manifests.Dataset
	err  error

	// heights has the longest chain of relationships from each node, or -1 while it is on the path.
	heights map[node]int
	height  int
	cyclic  bool
	sites   []site
	bound   []boundCondition
}

type node struct {
	object     envelope.Ref
	definition *definition
}

type boundCondition struct {
	*condition
	binding *manifests.Binding
}

func (w *walk) run() error {
	w.heights = map[node]int{}
	w.height = w.visit(node{w.facts.Resource.Ref, w.action.root})
	return w.err
}

func (w *walk) visit(n node) int {
	height, seen := w.heights[n]
	switch {
	case seen:
		w.cyclic = w.cyclic || height < 0
		return max(height, 0)
	case len(w.heights) >= maxWalk:
		w.err = fmt.Errorf("%w: the relationships reach more than %d objects", adapters.PartialResult, maxWalk)
		return 0
	case w.ctx.Err() != nil:
		w.err = fmt.Errorf("%w: %w", adapters.Unavailable, w.ctx.Err())
		return 0
	}
	w.heights[n] = -1
	n.definition.body.each(func(e *expr) {
		switch {
		case e.cut != nil:
			w.sites = append(w.sites, site{w.object(n.object), e})
		case e.op == manifests.Computed:
			height = max(height, w.visit(node{n.object, e.target}))
		case e.op == manifests.From:
			height = max(height, w.from(n.object, e))
		case e.op == manifests.Direct && n.definition.slot != nil:
			height = max(height, w.direct(n.object, n.definition.slot))
		}
	})
	w.heights[n] = height
	return height
}

// follow returns the height of the chain that starts with r and goes on to next, which may be nil.
func (w *walk) follow(r manifests.Relationship, e entry, next *definition) (height int) {
	if e.condition != nil {
		w.bound = append(w.bound, boundCondition{e.condition, r.Condition})
	}
	if e.link != nil {
		height++
	}
	if next != nil {
		height += 1 + w.visit(node{r.Subject, next})
	}
	return height
}

func (w *walk) from(object envelope.Ref, e *expr) (height int) {
	s := e.target.slot
	for r := range w.data.Of(object, s.relation.Name) {
		for _, next := range e.onward {
			if next.typ == w.types[r.Subject.Type] {
				height = max(height, w.follow(r, s.entries[r.Restriction()], next))
				break
			}
		}
	}
	return height
}

func (w *walk) direct(object envelope.Ref, s *slot) (height int) {
	take := func(r manifests.Relationship) {
		e := s.entries[r.Restriction()]
		height = max(height, w.follow(r, e, e.userset))
	}
	if s.onward {
		for r := range w.data.Of(object, s.relation.Name) {
			take(r)
		}
		return height
	}
	for r := range w.data.Usersets(object, s.relation.Name) {
		take(r)
	}
	subject := w.facts.Subject.Ref
	for _, own := range [...]manifests.Relationship{{Subject: subject}, {Subject: envelope.Ref{Type: subject.Type}, Wildcard: true}} {
		own.Resource, own.Relation = object, s.relation.Name
		if r, ok := w.data.Find(own); ok {
			take(r)
		}
	}
	return height
}
