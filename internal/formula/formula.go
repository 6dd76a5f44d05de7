// Package formula is the form of a policy that compilers and analyses share.
//
// A policy is true, false or unknown, while most engines have two values. A Lowerer
// therefore turns it into two formulas, "surely true" and "surely false", and it is
// unknown where neither holds. A Formula counts its parts and has no negation, so a
// leaf that fails to hold, for whatever reason, can only deny.
//
// A Leaf says that an Atom, such as a role or a comparison, is surely true or surely
// false. The operands of an atom are typed Terms. A term has no value if it needs an
// absent attribute or meets an error, and Leaf.Guard says when that does not happen.
// So a compiler writes each leaf as "the guard holds, and the atom has the wanted
// value", and reports what its engine cannot write as Unsupported.
//
// Partial folds what is already known of a check into a formula.
//
// Formulas, atoms and terms never change once built, and goroutines may share them.
package formula

import "slices"

// Formula is a leaf, or holds when at least Need of its Parts do. So a Need of 0
// with no parts always holds, and a Need of 1 with none never does. Formulas
// share parts, and the same part may be listed twice and then counts twice.
type Formula struct {
	Need  int
	Parts []*Formula
	Leaf  *Leaf
}

// Leaf holds when its atom surely has the value Want. It must not hold when the atom is unknown.
type Leaf struct {
	*Atom
	Want bool
}

func leaf(a *Atom, want bool) *Formula { return &Formula{Leaf: &Leaf{Atom: a, Want: want}} }

func fixed(holds bool) *Formula {
	if holds {
		return All()
	}
	return Any()
}

func (f *Formula) is(holds bool) bool {
	value, constant := f.Constant()
	return constant && value == holds
}

// Constant returns the value of a formula that does not depend on the check.
func (f *Formula) Constant() (value, ok bool) {
	return f.Need == 0, f.Leaf == nil && len(f.Parts) == 0
}

// AtLeast holds when need of the parts do. It folds constants away.
func AtLeast(need int, parts ...*Formula) *Formula {
	parts = slices.DeleteFunc(slices.Clone(parts), func(part *Formula) bool {
		value, constant := part.Constant()
		if constant && value {
			need--
		}
		return constant
	})
	switch {
	case need <= 0:
		return &Formula{}
	case need > len(parts):
		return &Formula{Need: 1}
	case len(parts) == 1:
		return parts[0]
	}
	return &Formula{Need: need, Parts: parts}
}

// All holds when every part does.
func All(parts ...*Formula) *Formula { return AtLeast(len(parts), parts...) }

// Any holds when some part does.
func Any(parts ...*Formula) *Formula { return AtLeast(1, parts...) }
