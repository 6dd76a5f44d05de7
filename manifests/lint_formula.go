package manifests

import (
	"math"
	"slices"

	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/ref"
)

// maxSolverSteps bounds the search for one formula.
const maxSolverSteps = 20_000

// A formula is the logic of a policy or a condition: a test of one term, or else
// a count of its parts. Terms with different texts are taken to be independent, so
// a formula that cannot be true proves the same of what it stands for, and no more.
type formula struct {
	negated bool

	term  string
	holds func(ref.Val) bool
	// samples has a value of the term from each stretch over which holds stays the same, at its ends.
	samples []ref.Val

	// needs is how many of parts must be true.
	needs int
	parts []*formula
}

func allOf(parts ...*formula) *formula { return &formula{needs: len(parts), parts: parts} }
func anyOf(parts ...*formula) *formula { return &formula{needs: 1, parts: parts} }
func not(f *formula) *formula          { return &formula{negated: true, needs: 1, parts: []*formula{f}} }

func always(value bool) *formula { return &formula{negated: !value} }

// opaque stands for something that may be true or false.
func opaque(term string) *formula {
	return &formula{term: term, holds: func(v ref.Val) bool { return v == types.True }, samples: []ref.Val{types.True, types.False}}
}

// around returns a value with its neighbours, or nil for a type whose values are not searched.
func around(v ref.Val) []ref.Val {
	switch v := v.(type) {
	case types.Bool:
		return []ref.Val{types.True, types.False}
	case types.String:
		// This stands for all other strings: it is not UTF-8, so no constant equals it.
		return []ref.Val{v, types.String("\xff")}
	case types.Int:
		return []ref.Val{v, v - 1, v + 1}
	case types.Uint:
		return []ref.Val{v, v - 1, v + 1}
	case types.Double:
		if math.IsNaN(float64(v)) {
			return nil
		}
		return []ref.Val{v, types.Double(math.Nextafter(float64(v), math.Inf(-1))), types.Double(math.Nextafter(float64(v), math.Inf(1)))}
	case types.Timestamp:
		return []ref.Val{v, types.Timestamp{Time: v.Time.Add(-1)}, types.Timestamp{Time: v.Time.Add(1)}}
	case types.Duration:
		return []ref.Val{v, types.Duration{Duration: v.Duration - 1}, types.Duration{Duration: v.Duration + 1}}
	}
	return nil
}

// canHold reports whether some values of its terms make a formula true. When in doubt, it says yes.
func (l *linter) canHold(f *formula) bool {
	s := solver{samples: map[string][]ref.Val{}, values: map[string]ref.Val{}, seen: map[*formula]bool{}}
	if !l.spend(0) {
		return true
	}
	s.gather(f)
	found := s.search(f, s.terms)
	l.spend(s.steps)
	return found
}

type solver struct {
	terms   []string
	samples map[string][]ref.Val
	values  map[string]ref.Val
	seen    map[*formula]bool
	steps   int
}

func (s *solver) gather(f *formula) {
	if s.seen[f] {
		return
	}
	s.seen[f], s.steps = true, s.steps+1+len(f.samples)
	if f.holds != nil {
		if s.samples[f.term] == nil {
			s.terms = append(s.terms, f.term)
		}
		s.samples[f.term] = append(s.samples[f.term], f.samples...)
	}
	for _, part := range f.parts {
		s.gather(part)
	}
}

func (s *solver) search(f *formula, open []string) bool {
	if t := s.eval(f); s.steps > maxSolverSteps || t != Unknown {
		return s.steps > maxSolverSteps || t == True
	}
	defer delete(s.values, open[0])
	return slices.ContainsFunc(s.samples[open[0]], func(v ref.Val) bool {
		s.values[open[0]] = v
		return s.search(f, open[1:])
	})
}

// eval is Unknown while the formula depends on a term that has no value yet.
func (s *solver) eval(f *formula) (t Truth) {
	s.steps += 1 + len(f.samples)
	if s.steps > maxSolverSteps {
		return Unknown
	}
	if f.holds != nil {
		if v := s.values[f.term]; v != nil {
			return TruthOf(f.holds(v))
		}
		return Unknown
	}
	var count [3]int
	for _, part := range f.parts {
		count[s.eval(part)]++
	}
	if count[True] >= f.needs {
		t = True
	} else if count[True]+count[Unknown] < f.needs {
		t = False
	}
	if f.negated {
		return t.Not()
	}
	return t
}
