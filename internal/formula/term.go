package formula

import (
	"iter"
	"maps"
	"math"
	"net/netip"
	"slices"

	"github.com/writ/writ/manifests"
)

// TermKind says how a term gets its value. A and B stand for its Operands.
type TermKind int

// The kinds of term. Except for a Choice, a term has no value unless all its operands have one.
const (
	// Constant is Value. If that is nil, the term never has a value.
	Constant TermKind = iota + 1
	// Null is CEL's null, which no attribute equals.
	Null
	// Attribute is the value of Field.
	Attribute
	// Now is the hub's clock.
	Now
	// Member is the item of the list A, or the value of the map A, at B.
	Member
	// Size is the size of A.
	Size
	// TimePart is "A.Operator()", such as getHours. B, if there is one, is the time zone.
	TimePart
	// Arithmetic is "A Operator B", for +, -, *, / and %, or "-A". + also joins strings and lists.
	Arithmetic
	// List is the list of its operands.
	List
	// Map has keys and values in turn as its operands.
	Map
	// Rank is the position of the string A among Policy.Levels.
	Rank
	// Range is the string A, if ParseRange accepts it.
	Range
	// Choice is A where True holds, and B where False holds.
	Choice
	// Test is true where True holds, and false where False holds.
	Test
	// Call is any other function of CEL's, which Operator names.
	Call
	// Loop is one of CEL's loops. It lists no operands.
	Loop
	// Other is any other CEL, such as bytes or the name of a type. It lists no operands.
	Other
)

// Term is a typed value that an atom reads. Only the fields that its Kind names are set.
type Term struct {
	Source
	Kind TermKind
	// Type is CEL's name for a type that no attribute can have, such as "bytes".
	Type        manifests.Type
	Value       manifests.Value
	Field       manifests.Field
	Operator    string
	Operands    []*Term
	True, False *Formula
}

// All yields the term and its operands, at every depth. It does not look into True and False.
func (t *Term) All() iter.Seq[*Term] {
	return func(yield func(*Term) bool) { t.walk(yield) }
}

func (t *Term) walk(yield func(*Term) bool) bool {
	return yield(t) && !slices.ContainsFunc(t.Operands, func(operand *Term) bool { return !operand.walk(yield) })
}

// Surely holds when a boolean term has the value want.
func (t *Term) Surely(want bool) *Formula {
	switch {
	case t.Kind == Constant:
		return fixed(t.Value == manifests.Bool(want))
	case t.Kind != Test:
		return leaf(&Atom{Source: t.Source, Kind: IsTrue, Operands: []*Term{t}}, want)
	case want:
		return t.True
	}
	return t.False
}

// Atom returns the atom whose value a Test is. It returns nil for any other term, and for a Test with logic in it.
func (t *Term) Atom() *Atom {
	if t.Kind != Test || t.True.Leaf == nil || t.False.Leaf == nil || t.True.Leaf.Atom != t.False.Leaf.Atom || !t.True.Leaf.Want {
		return nil
	}
	return t.True.Leaf.Atom
}

func attribute(p *manifests.Policy, field manifests.Field) *Term {
	eval := func(f *manifests.Facts) (manifests.Value, error) { return f.Get(field), nil }
	return &Term{Source: Source{Policy: p, name: field.String(), reads: []manifests.Field{field}, eval: eval}, Kind: Attribute, Type: field.Type, Field: field}
}

// derive returns a term whose value is computed from t's by a function that CEL does not have.
func derive(kind TermKind, typ manifests.Type, t *Term, from func(manifests.Value) manifests.Value) *Term {
	derived := &Term{Source: t.Source, Kind: kind, Type: typ, Operands: []*Term{t}}
	derived.eval = func(f *manifests.Facts) (manifests.Value, error) {
		v, err := t.eval(f)
		if v == nil {
			return nil, err
		}
		return from(v), nil
	}
	return derived
}

// ParseRange reads the argument of in_cidr(). A range of IPv4-mapped addresses becomes an IPv4 range.
func ParseRange(v manifests.Value) (netip.Prefix, bool) {
	const mappedBits = 96
	text, _ := v.(manifests.String)
	prefix, err := netip.ParsePrefix(string(text))
	if prefix.Addr().Is4In6() && prefix.Bits() >= mappedBits {
		prefix = netip.PrefixFrom(prefix.Addr().Unmap(), prefix.Bits()-mappedBits)
	}
	return prefix, err == nil
}

// ScalarType returns the type of a value, or "" for a list, a map or nil.
func ScalarType(v manifests.Value) manifests.Type {
	switch v.(type) {
	case manifests.String:
		return manifests.TypeString
	case manifests.Bool:
		return manifests.TypeBool
	case manifests.Int:
		return manifests.TypeInt
	case manifests.Uint:
		return manifests.TypeUint
	case manifests.Double:
		return manifests.TypeDouble
	case manifests.Timestamp:
		return manifests.TypeTimestamp
	case manifests.Duration:
		return manifests.TypeDuration
	case manifests.IPAddress:
		return manifests.TypeIPAddress
	}
	return ""
}

// HasNaN reports whether a constant is NaN, or holds one. No attribute does.
func HasNaN(v manifests.Value) bool {
	switch v := v.(type) {
	case manifests.Double:
		return math.IsNaN(float64(v))
	case manifests.List:
		return slices.ContainsFunc(v, HasNaN)
	case manifests.Map:
		return HasNaN(slices.AppendSeq(manifests.List{}, maps.Values(v)))
	}
	return false
}
