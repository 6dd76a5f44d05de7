package native

import (
	"errors"
	"slices"

	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
)

// A node is the question whether the check's subject has a relation to an object.
type node struct {
	object   envelope.Ref
	relation *manifests.Relation
}

// A graph evaluates relation definitions. Its user supplies the values of the nodes that a
// definition refers to: probe recurses, and a solver reads its table.
type graph struct {
	*state
	timeLimit
	facts *manifests.Facts
	// next returns the value of a node that is hops relationships further on.
	next func(n node, hops int) manifests.Truth
	// budget is how many more relationships may be read. After that, all is unknown.
	budget int
	// missing has the absent parameters of the conditions that were unknown.
	missing []string
	// costly is set when a condition ran out of its own budget.
	costly bool
}

func (g *graph) value(n node, r *manifests.Rewrite) manifests.Truth {
	t := manifests.False
	switch r.Operator {
	case manifests.Computed:
		return g.next(node{n.object, g.system.Relation(n.object.Type, r.Relation)}, 0)
	case manifests.Direct, manifests.From:
		g.links(n, r, func(link manifests.Relationship, to node) bool {
			t = t.Or(g.follow(link.Condition, to))
			return t != manifests.True && g.budget > 0
		})
		if g.budget <= 0 {
			t = t.Or(manifests.Unknown)
		}
	case manifests.Union:
		for _, operand := range r.Operands {
			t = t.Or(g.value(n, operand))
			if t == manifests.True {
				break
			}
		}
	case manifests.Intersection:
		t = manifests.True
		for _, operand := range r.Operands {
			t = t.And(g.value(n, operand))
			if t == manifests.False {
				break
			}
		}
	case manifests.Exclusion:
		t = g.value(n, r.Operands[0])
		if t != manifests.False {
			t = t.And(g.value(n, r.Operands[1]).Not())
		}
	}
	return t
}

// links yields the relationships that bear on a Direct or From rewrite, each
// with the node that it leads to. One that names the subject leads to no node.
func (g *graph) links(n node, r *manifests.Rewrite, yield func(link manifests.Relationship, to node) bool) {
	if r.Operator == manifests.From {
		for link := range g.data.Of(n.object, r.Through) {
			if relation := g.system.Relation(link.Subject.Type, r.Relation); relation != nil && !yield(link, node{link.Subject, relation}) {
				return
			}
		}
		return
	}
	var named, everyone, usersets bool
	subject := g.facts.Subject.Ref
	for _, d := range n.relation.Direct {
		usersets = usersets || d.Relation != ""
		everyone = everyone || d.Type == subject.Type && d.Wildcard
		named = named || d.Type == subject.Type && d.Relation == "" && !d.Wildcard
	}
	find := func(subject envelope.Ref, wildcard bool) bool {
		link, stored := g.data.Find(manifests.Relationship{Resource: n.object, Relation: n.relation.Name, Subject: subject, Wildcard: wildcard})
		return !stored || yield(link, node{})
	}
	if named && !find(subject, false) || everyone && !find(envelope.Ref{Type: subject.Type}, true) || !usersets {
		return
	}
	for link := range g.data.Usersets(n.object, n.relation.Name) {
		if relation := g.system.Relation(link.Subject.Type, link.SubjectRelation); relation != nil && !yield(link, node{link.Subject, relation}) {
			return
		}
	}
}

// follow is the value of a relationship, which may have a condition, and of what it leads to.
func (g *graph) follow(condition *manifests.Binding, to node) manifests.Truth {
	g.budget--
	t := manifests.True
	if condition != nil {
		t = g.condition(condition)
	}
	if t == manifests.False || to.relation == nil {
		return t
	}
	return t.And(g.next(to, 1))
}

func (g *graph) condition(b *manifests.Binding) manifests.Truth {
	c := g.system.Conditions[b.Name]
	if c == nil {
		return manifests.Unknown
	}
	if g.exceeded() != nil {
		g.budget = 0
		return manifests.Unknown
	}
	t, cause := c.Eval(b.Context, g.facts)
	if t != manifests.Unknown {
		return t
	}
	if errors.Is(cause, manifests.ErrTooCostly) {
		// Ten of these spend the whole budget.
		g.costly, g.budget = true, g.budget-solveBudget/10
	}
	for name := range c.Parameters {
		if b.Context.Get(name) == nil && g.facts.Arguments[b.Name].Get(name) == nil && !slices.Contains(g.missing, "context."+name) {
			g.missing = append(g.missing, "context."+name)
		}
	}
	slices.Sort(g.missing)
	return t
}

// probeBudget is enough for most checks, and wastes little time on the rest.
const probeBudget = 400

// probe is a depth-first search with no cache, so it allocates almost nothing. It treats a cycle or an exhausted
// budget as unknown, so a true or false result is final. It reports whether its result is final.
func (g *graph) probe(root node) (t manifests.Truth, exact bool) {
	path, depth, gaveUp := make([]node, 0, 16), 0, false
	g.budget = probeBudget
	g.next = func(n node, hops int) manifests.Truth {
		g.budget--
		if g.budget <= 0 || depth+hops > manifests.MaxRelationDepth || slices.Contains(path, n) {
			gaveUp = true
			return manifests.Unknown
		}
		path, depth = append(path, n), depth+hops
		t := g.value(n, n.relation.Rewrite)
		path, depth = path[:len(path)-1], depth-hops
		return t
	}
	t = g.next(root, 0)
	return t, t != manifests.Unknown || !gaveUp && g.budget > 0
}
