package formula

import (
	"maps"
	"slices"

	"github.com/writ/writ/manifests"
)

// Partial is a partial evaluation: it folds what is known of a check into formulas.
// The zero value knows nothing, and so folds only constants. It caches its results,
// so formulas that shared a part or an atom still do. It is for one goroutine.
type Partial struct {
	// Known reports whether a field, or the Clock, is known.
	Known func(manifests.Field) bool
	// Facts has the known values. A known field that it lacks is known to be absent.
	Facts manifests.Facts

	formulas map[*Formula]*Formula
	atoms    map[*Atom]pair
}

// Fold returns a formula that agrees with f on every check that has the known values.
// What it cannot compute stays as it is: relations, parts that are too costly, and
// loops that also read something unknown. The limit on cost applies to each part alone.
func (p *Partial) Fold(f *Formula) *Formula {
	if p.formulas == nil {
		p.formulas, p.atoms = map[*Formula]*Formula{}, map[*Atom]pair{}
	}
	if folded := p.formulas[f]; folded != nil {
		return folded
	}
	if f.Leaf != nil {
		if _, done := p.atoms[f.Leaf.Atom]; !done {
			p.atoms[f.Leaf.Atom] = p.atom(*f.Leaf.Atom)
		}
		return p.atoms[f.Leaf.Atom].surely(f.Leaf.Want)
	}
	parts := make([]*Formula, len(f.Parts))
	for i, part := range f.Parts {
		parts[i] = p.Fold(part)
	}
	p.formulas[f] = AtLeast(f.Need, parts...)
	return p.formulas[f]
}

func (p *Partial) atom(a Atom) pair {
	v, known := p.value(&a.Source, nil)
	if !known {
		a.Operands = p.terms(a.Operands)
		v, known = p.value(&a.Source, a.Operands)
	}
	if known || a.Guard().is(false) {
		return pair{fixed(v == manifests.Bool(true)), fixed(v == manifests.Bool(false))}
	}
	if a.Term != nil {
		t := *a.Term
		t.Operands, a.Term = a.Operands, &t
	}
	return pairOf(&a)
}

func (p *Partial) terms(terms []*Term) []*Term {
	folded := make([]*Term, len(terms))
	for i, t := range terms {
		folded[i] = p.term(*t)
	}
	return folded
}

func (p *Partial) term(t Term) *Term {
	if t.Kind == Constant {
		return &t
	}
	if v, known := p.value(&t.Source, nil); known {
		return t.folded(v)
	}
	t.Operands = p.terms(t.Operands)
	if t.Kind == Test || t.Kind == Choice {
		return p.branch(&t)
	}
	if v, known := p.value(&t.Source, t.Operands); known || Guard(t.Operands...).is(false) {
		return t.folded(v)
	}
	return &t
}

// branch folds a Test or a Choice.
func (p *Partial) branch(t *Term) *Term {
	t.True, t.False = p.Fold(t.True), p.Fold(t.False)
	taken := slices.IndexFunc([]*Formula{t.True, t.False}, func(f *Formula) bool { return f.is(true) })
	switch {
	case Guard(t).is(false):
		return t.folded(nil)
	case taken >= 0 && t.Kind == Test:
		return t.folded(manifests.Bool(taken == 0))
	case taken >= 0 && t.Operands[taken].Kind == Constant:
		return t.folded(t.Operands[taken].Value)
	case taken >= 0 && t.Operands[taken].Type == t.Type:
		// A branch of another type would hide from a compiler that the choice mixes types.
		return t.Operands[taken]
	}
	return t
}

// value evaluates a source if all that it reads is known, or if its operands have all become constants.
func (p *Partial) value(s *Source, operands []*Term) (v manifests.Value, known bool) {
	open := slices.ContainsFunc(s.reads, func(field manifests.Field) bool { return p.Known == nil || !p.Known(field) })
	if len(operands) > 0 {
		open = slices.ContainsFunc(operands, func(t *Term) bool { return t.Kind != Constant })
	}
	if open || s.eval == nil {
		return nil, false
	}
	v, err := s.eval(&p.Facts)
	return v, err == nil
}

// folded returns the constant that takes t's place.
func (t *Term) folded(v manifests.Value) *Term {
	constant := &Term{Source: t.Source, Kind: Constant, Type: t.Type, Value: v}
	constant.reads, constant.eval = nil, func(*manifests.Facts) (manifests.Value, error) { return v, nil }
	// With dyn(), CEL can give a value that is not of the type that it promised.
	if v != nil && !hasType(v, t.Type) {
		constant.Type = manifests.TypeAny
	}
	return constant
}

func hasType(v manifests.Value, typ manifests.Type) bool {
	var items []manifests.Value
	element, ok := typ, ScalarType(v) == typ
	switch v := v.(type) {
	case manifests.List:
		items = v
		element, ok = typ.List()
	case manifests.Map:
		items = slices.Collect(maps.Values(v))
		element, ok = typ.Map()
	}
	return typ == manifests.TypeAny || ok && !slices.ContainsFunc(items, func(item manifests.Value) bool { return !hasType(item, element) })
}
