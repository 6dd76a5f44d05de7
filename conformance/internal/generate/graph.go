package generate

import (
	"fmt"
	"slices"

	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
)

const parent = "parent"

var (
	// relatedTypes is in the order in which they refer to one another, when they form no cycle.
	relatedTypes  = []string{"group", "folder", resourceType}
	relationNames = map[string][]string{"group": {"member", "head"}, "folder": {"r0", "r1", "r2"}, resourceType: {"r0", "r1", "r2", "r3"}}
)

// graph is how a world's relations and relationships are made.
type graph struct {
	languageLevel languageLevel
	// mutuallyRecursive lets any relation refer to any other. cyclic lets the relationships form cycles.
	mutuallyRecursive, cyclic bool
	ids                       map[string][]string
	// written has every relationship so far, deleted or not.
	written []manifests.Relationship
}

func (g *Generator) makeGraph(scale int) {
	g.graph = graph{languageLevel: pick(g.Rand, []languageLevel{plain, common, whole}), cyclic: g.chance(50), ids: map[string][]string{}}
	g.mutuallyRecursive = g.languageLevel != plain && g.chance(30)
	// The types share their ids, which the policies' constants also name.
	ids := slices.Concat(g.texts[:1], slices.DeleteFunc(g.confusable(5), func(id string) bool { return id == g.texts[0] }))[:4]
	for i := range 4 * (scale - 1) {
		ids = append(ids, fmt.Sprint("n", i))
	}
	g.ids = map[string][]string{"user": ids[:4], "service": ids[:2], "group": ids, "folder": ids, resourceType: ids}

	w := g.World
	for i := 0; i < 2 && g.languageLevel == whole; i++ {
		parameters := slices.DeleteFunc(slices.Clone(fields), func(f field) bool { return f.scope != "" })
		author := writer{g, pick(g.Rand, []languageLevel{plain, common, whole}), parameters}
		w.conditions = append(w.conditions, condition{fmt.Sprint("c", i), author.boolean(g.IntN(3))})
	}
	for _, typ := range relatedTypes {
		if typ != "group" {
			r := manifests.Relation{Type: typ, Name: parent, Rewrite: &manifests.Rewrite{Operator: manifests.Direct}}
			r.Direct = []manifests.Restriction{g.maybeConditional(manifests.Restriction{Type: "folder"})}
			if typ == resourceType && g.chance(30) {
				r.Direct = append(r.Direct, manifests.Restriction{Type: pick(g.Rand, []string{resourceType, "group"})})
			}
			w.relations = append(w.relations, r)
		}
		for i, name := range relationNames[typ] {
			r := manifests.Relation{Type: typ, Name: name}
			r.Rewrite = g.rewrite(&r, i, g.IntN(3))
			w.relations = append(w.relations, r)
		}
	}
}

func (g *Generator) maybeConditional(r manifests.Restriction) manifests.Restriction {
	if len(g.World.conditions) > 0 && g.chance(25) {
		r.Condition = pick(g.Rand, g.World.conditions).name
	}
	return r
}

// rewrite defines a part of a type's nth relation, and gives the relation its restrictions.
func (g *Generator) rewrite(r *manifests.Relation, n, depth int) *manifests.Rewrite {
	// A group's first relation has nothing to be made of but its list.
	if depth > 0 && (g.mutuallyRecursive || r.Type != "group" || n > 0) {
		out := &manifests.Rewrite{Operator: manifests.Union}
		if g.languageLevel != plain {
			out.Operator = pick(g.Rand, []manifests.Operator{manifests.Union, manifests.Union, manifests.Intersection, manifests.Exclusion})
		}
		for len(out.Operands) < 2 || out.Operator == manifests.Union && len(out.Operands) < 3 && g.chance(30) {
			out.Operands = append(out.Operands, g.rewrite(r, n, g.IntN(depth)))
		}
		return out
	}
	others := relationNames[r.Type][:n]
	if g.mutuallyRecursive {
		others = relationNames[r.Type]
	}
	switch {
	case r.Direct == nil && (g.chance(75) || len(others) == 0):
		r.Direct = g.restrictions(r, n)
		return &manifests.Rewrite{Operator: manifests.Direct}
	case r.Type != "group" && (len(others) == 0 || g.chance(50)):
		reachable := relationNames["folder"]
		if r.Type == "folder" && !g.mutuallyRecursive {
			reachable = reachable[:n+1]
		}
		return &manifests.Rewrite{Operator: manifests.From, Relation: pick(g.Rand, reachable), Through: parent}
	}
	return &manifests.Rewrite{Operator: manifests.Computed, Relation: pick(g.Rand, others)}
}

func (g *Generator) restrictions(r *manifests.Relation, n int) []manifests.Restriction {
	candidates := []manifests.Restriction{
		{Type: "user"}, {Type: "user", Wildcard: true}, {Type: "service"}, {Type: "group", Relation: "member"}, {Type: "group", Relation: "member"},
		{Type: r.Type, Relation: pick(g.Rand, relationNames[r.Type][:n+1])},
	}
	if typ := pick(g.Rand, relatedTypes); g.mutuallyRecursive {
		candidates = append(candidates, manifests.Restriction{Type: typ, Relation: pick(g.Rand, relationNames[typ])})
	}
	var direct []manifests.Restriction
	for _, d := range append(candidates[:1:1], some(g.Rand, candidates, g.IntN(4))...) {
		d = g.maybeConditional(d)
		if !slices.Contains(direct, d) {
			direct = append(direct, d)
		}
	}
	return direct
}

func (g *Generator) ref(typ string) envelope.Ref {
	return envelope.Ref{Type: typ, ID: pick(g.Rand, g.ids[typ])}
}

// relationships returns up to n, no two with one identity.
func (g *Generator) relationships(n int) (all []manifests.Relationship) {
	seen := map[manifests.Relationship]bool{}
	for range n {
		relation := pick(g.Rand, g.World.relations)
		if relation.Direct == nil {
			continue
		}
		d := pick(g.Rand, relation.Direct)
		r := manifests.Relationship{Resource: g.ref(relation.Type), Relation: relation.Name, Subject: g.ref(d.Type), SubjectRelation: d.Relation, Wildcard: d.Wildcard}
		if d.Wildcard {
			r.Subject.ID = ""
		}
		if seen[r] || !g.cyclic && r.Subject.Type == r.Resource.Type && r.Subject.ID >= r.Resource.ID {
			continue
		}
		seen[r] = true
		if d.Condition != "" {
			r.Condition = g.binding(d.Condition)
		}
		all = append(all, r)
	}
	g.written = append(g.written, all...)
	return all
}

func (g *Generator) binding(name string) *manifests.Binding {
	b := &manifests.Binding{Name: name}
	for f := range g.World.condition(name).fields {
		if g.chance(35) {
			b.Context = b.Context.With(f.name, g.value(f.typ))
		}
	}
	return b
}

func (w *World) condition(name string) *expr {
	return w.conditions[slices.IndexFunc(w.conditions, func(c condition) bool { return c.name == name })].expr
}
