package translate

import (
	"slices"
	"strings"

	"github.com/writ/writ/internal/formula"
	"github.com/writ/writ/manifests"
)

// A definition is one relation of one type, in OpenFGA's names.
type definition struct {
	typ, name string
	body      *expr
	// direct is the list in [ ], if body has one.
	direct []restriction
	// slot is set when the manifest's relationships are stored under this relation.
	slot *slot
	// inputTuple is set when a check supplies this relation, as a contextual tuple.
	inputTuple  *inputTuple
	unsupported *formula.Unsupported
}

type restriction struct {
	typ       string
	userset   *definition
	wildcard  bool
	condition *condition
}

func (r restriction) String() string {
	entry := manifests.Restriction{Type: r.typ, Wildcard: r.wildcard}
	if r.userset != nil {
		entry.Relation = r.userset.name
	}
	if r.condition != nil {
		entry.Condition = r.condition.name
	}
	return entry.String()
}

// An expr is a definition's body, or a part of it.
type expr struct {
	op manifests.Operator
	// target is the relation that Computed names, or that From goes through.
	target *definition
	// onward has, for From, the relation that each type of object leads to. They share a name.
	onward []*definition
	parts  []*expr
	// unsure is, for Exclusion, what the second part counts as when it is unknown.
	unsure bool
	// cut is set on an Exclusion whose second part may run into a cycle. See cycles.go.
	cut *definition
}

func this() *expr { return &expr{op: manifests.Direct} }

func ref(d *definition) *expr { return &expr{op: manifests.Computed, target: d} }

func minus(base, other *expr, unsure bool) *expr {
	return &expr{op: manifests.Exclusion, parts: []*expr{base, other}, unsure: unsure}
}

// join makes a union or an intersection of one part or more.
func join(op manifests.Operator, parts ...*expr) *expr {
	var flat []*expr
	seen := map[*definition]bool{}
	for _, part := range parts {
		inner := []*expr{part}
		if part.op == op {
			inner = part.parts
		}
		for _, e := range inner {
			if e.op != manifests.Computed || !seen[e.target] {
				flat = append(flat, e)
			}
			if e.op == manifests.Computed {
				seen[e.target] = true
			}
		}
	}
	if len(flat) == 1 {
		return flat[0]
	}
	return &expr{op: op, parts: flat}
}

// each visits e and everything within it.
func (e *expr) each(visit func(*expr)) {
	visit(e)
	for _, part := range e.parts {
		part.each(visit)
	}
}

// text writes e in OpenFGA's language, with direct as its list.
func (e *expr) text(direct []restriction) string {
	var parts []string
	switch e.op {
	case manifests.Computed:
		return e.target.name
	case manifests.From:
		return e.onward[0].name + " from " + e.target.name
	case manifests.Direct:
		for _, r := range direct {
			parts = append(parts, r.String())
		}
		return "[" + strings.Join(parts, ", ") + "]"
	}
	for _, part := range e.parts {
		if text := part.text(direct); len(part.parts) > 0 {
			parts = append(parts, "("+text+")")
		} else {
			parts = append(parts, text)
		}
	}
	return strings.Join(parts, " "+string(e.op)+" ")
}

func (d *definition) allow(r restriction) {
	if !slices.Contains(d.direct, r) {
		d.direct = append(d.direct, r)
	}
}

// uses returns the definitions that d leads to.
func (d *definition) uses() (used []*definition) {
	d.body.each(func(e *expr) {
		if e.target != nil {
			used = append(append(used, e.target), e.onward...)
		}
	})
	for _, r := range d.direct {
		if r.userset != nil {
			used = append(used, r.userset)
		}
	}
	return used
}

// closure returns the roots and all that they lead to.
func closure(roots ...*definition) (all []*definition) {
	seen := map[*definition]bool{}
	var visit func(*definition)
	visit = func(d *definition) {
		if !seen[d] {
			seen[d], all = true, append(all, d)
			for _, next := range d.uses() {
				visit(next)
			}
		}
	}
	for _, root := range roots {
		visit(root)
	}
	return all
}

// recurs reports whether d leads to a definition that leads back to itself.
// known remembers, and holds true for those that are being looked at.
func (d *definition) recurs(known map[*definition]bool) bool {
	if _, ok := known[d]; !ok {
		known[d] = true
		known[d] = slices.ContainsFunc(d.uses(), func(next *definition) bool { return next.recurs(known) })
	}
	return known[d]
}
