package manifests

// Truth is the value of a policy. The zero value is Unknown, which denies both
// in an allow list and in a deny list.
type Truth uint8

// The three values.
const (
	Unknown Truth = iota
	False
	True
)

// TruthOf returns True or False.
func TruthOf(b bool) Truth {
	if b {
		return True
	}
	return False
}

// String returns "true", "false" or "unknown".
func (t Truth) String() string { return [...]string{"unknown", "false", "true"}[t] }

// Not swaps True and False.
func (t Truth) Not() Truth { return [...]Truth{Unknown, True, False}[t] }

// Or is True if either is, False if both are, and otherwise Unknown.
func (t Truth) Or(u Truth) Truth {
	switch {
	case t == True || u == True:
		return True
	case t == False && u == False:
		return False
	}
	return Unknown
}

// And is False if either is, True if both are, and otherwise Unknown.
func (t Truth) And(u Truth) Truth { return t.Not().Or(u.Not()).Not() }

// Strategy is how several results become one.
type Strategy string

// The three strategies.
const (
	// Affirmative is true if any is true.
	Affirmative Strategy = "affirmative"
	// Unanimous is true if all are true.
	Unanimous Strategy = "unanimous"
	// Consensus is true if more than half are true, so a tie is false.
	Consensus Strategy = "consensus"
)

// Needs returns how many of n results must be true. It is at least one, so an
// empty list is never true.
func (s Strategy) Needs(n int) int {
	switch s {
	case Affirmative:
		return 1
	case Consensus:
		return n/2 + 1
	default:
		return max(n, 1)
	}
}

// Combine applies the strategy to n results. It is Unknown when the unknown
// results could still make it true.
func (s Strategy) Combine(n, trues, unknowns int) Truth {
	switch needs := s.Needs(n); {
	case trues >= needs:
		return True
	case trues+unknowns >= needs:
		return Unknown
	}
	return False
}
