package formula

import "github.com/writ/writ/manifests"

// AtomKind says what an atom tests. A and B stand for its Operands.
type AtomKind int

// The kinds of atom.
const (
	// HasRole is true when the subject has any of Policy.Roles or of Policy.Groups.
	// A is the subject's roles, and B its groups.
	HasRole AtomKind = iota + 1
	// HasScopes is true when A, the subject's scopes, has all of Policy.Scopes.
	HasScopes
	// Related is whether the subject has Policy.Relation to the resource. It may be unknown.
	Related
	// IsTrue is the value of the boolean A.
	IsTrue
	// Compare is "A Operator B", for ==, !=, <, <=, > and >=. With NaN, only != is true.
	Compare
	// In is true when A is an item of the list B, or a key of the map B.
	In
	// Match is "A.Operator(B)", for startsWith, endsWith, contains, and matches with a literal pattern.
	Match
	// InCIDR is true when the address A is in the Range B.
	InCIDR
	// Present is true when Term has a value. Its Operands are those of Term, so
	// has(m.k) is false when m has no such key, and unknown when m is absent.
	Present
	// Some is true when some item or key of A is in B. With Outside, it is true when some is not.
	// It is the one kind, with Every, that can do without an operand: B is not read if A is empty.
	Some
	// Every is like Some, for every item or key.
	Every
	// Empty is true when the list or map A is empty.
	Empty
	// Opaque is any other CEL. Term is its outermost call or loop, and has the same
	// Operands. It may be unknown even where its guard holds.
	Opaque
)

// Atom is a test that has no logic inside it, except in its terms. Only the fields that its Kind names are set.
//
// An operand whose Type has "any" in it follows CEL's rules for mixed types, under
// which the atom may be unknown even where its guard holds.
type Atom struct {
	Source
	Kind     AtomKind
	Operator string
	Operands []*Term
	Term     *Term
	Outside  bool
}

// AsTerm returns the atom's value as a Test.
func (a *Atom) AsTerm() *Term {
	return &Term{Source: a.Source, Kind: Test, Type: manifests.TypeBool, Operator: a.Operator, True: leaf(a, true), False: leaf(a, false)}
}
