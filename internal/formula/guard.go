package formula

import "github.com/writ/writ/manifests"

// Guard holds exactly when the atom has the operands that it needs. Where it does not hold, the atom is unknown.
func (a *Atom) Guard() *Formula {
	if a.Kind == Some || a.Kind == Every {
		empty := &Atom{Source: derive(Test, manifests.TypeBool, a.Operands[0], isEmpty).Source, Kind: Empty, Operands: a.Operands[:1]}
		return All(Guard(a.Operands[0]), Any(Guard(a.Operands[1]), leaf(empty, true)))
	}
	return Guard(a.Operands...)
}

func isEmpty(v manifests.Value) manifests.Value {
	switch v := v.(type) {
	case manifests.List:
		return manifests.Bool(len(v) == 0)
	case manifests.Map:
		return manifests.Bool(len(v) == 0)
	}
	return nil
}

// Guard holds exactly when all the terms have a value. It has a Present leaf for each
// term that may lack one, and that leaf's own guard covers the term's operands.
// So a compiler need only say how one step fails: an absent attribute or key, an overflow.
func Guard(terms ...*Term) *Formula {
	parts := make([]*Formula, len(terms))
	for i, t := range terms {
		switch {
		case t.Kind == Constant:
			parts[i] = fixed(t.Value != nil)
		case t.Kind == Null, t.Kind == Now, t.Kind == Attribute && !t.Field.Optional():
			parts[i] = All()
		case t.Kind == Test:
			parts[i] = Any(t.True, t.False)
		case t.Kind == Choice:
			parts[i] = Any(All(t.True, Guard(t.Operands[0])), All(t.False, Guard(t.Operands[1])))
		default:
			parts[i] = leaf(present(t), true)
		}
	}
	return All(parts...)
}

func present(t *Term) *Atom {
	a := &Atom{Source: t.Source, Kind: Present, Term: t, Operands: t.Operands}
	a.eval = func(f *manifests.Facts) (manifests.Value, error) {
		for _, operand := range t.Operands {
			if v, err := operand.eval(f); v == nil {
				return nil, err
			}
		}
		v, err := t.eval(f)
		if err != nil {
			return nil, err
		}
		return manifests.Bool(v != nil), nil
	}
	return a
}

// Values is Guard for an adapter that computes the terms itself. It reports whether all have a value.
func Values(f *manifests.Facts, terms ...*Term) ([]manifests.Value, bool) {
	values := make([]manifests.Value, len(terms))
	for i, t := range terms {
		values[i] = t.Eval(f)
		if values[i] == nil {
			return nil, false
		}
	}
	return values, true
}
