package rules

import (
	"fmt"
	"math/big"
	"slices"
	"strings"

	"github.com/writ/writ/internal/formula"
	"github.com/writ/writ/manifests"
)

// A rule is a formula.Formula whose leaves are patterns over claims.
type rule struct {
	need  int
	parts []*rule

	// claim is set for a leaf.
	claim   *claim
	pattern string
	// policy and about say where a leaf came from.
	policy, about string
}

func (c *compiler) translate(f *formula.Formula) (r *rule, err error) {
	r = c.translated[f]
	if r != nil {
		return r, nil
	}
	if f.Leaf != nil {
		r, err = c.leaf(f.Leaf)
	} else {
		r = &rule{need: f.Need, parts: make([]*rule, len(f.Parts))}
		for i := 0; i < len(f.Parts) && err == nil; i++ {
			r.parts[i], err = c.translate(f.Parts[i])
		}
	}
	c.translated[f] = r
	return r, err
}

// A test is true or false when its claim is known.
type test struct {
	claim   *claim
	pattern string
	// inverted makes it true when the pattern does not match.
	inverted bool
}

func (t test) rule(l *formula.Leaf, about string) *rule {
	return &rule{
		claim: t.claim, pattern: surely(t.pattern, l.Want != t.inverted),
		policy: l.Policy.Name, about: fmt.Sprintf("%s is %t", about, l.Want),
	}
}

func (c *compiler) leaf(l *formula.Leaf) (*rule, error) {
	switch p := l.Policy; {
	case l.Kind == formula.Related:
		return nil, unsupported(p, "relationships", "Keycloak holds no relationships")
	case p.Model == manifests.RADAC:
		return nil, unsupported(p, "arithmetic", "a regex policy cannot add up weighted risks")
	case l.Kind == formula.HasRole:
		return c.roles(l), nil
	case l.Kind == formula.HasScopes:
		scopes := manifests.StringList(p.Scopes)
		t := test{claim: c.among(l.Operands[0], scopes), pattern: "(?=.*," + strings.Join(quoteItems(scopes), ",)(?=.*,") + ",).*"}
		return t.rule(l, "subject.scopes has all of "+strings.Join(p.Scopes, ", ")), nil
	case p.Model == manifests.DSAC:
		return c.levels(l), nil
	case isEquality(l.Atom) && l.Operands[0].Type == manifests.TypeBool && l.Operands[1].Type == manifests.TypeBool:
		same := (l.Operator == "==") == l.Want
		when := func(left bool) *formula.Formula {
			return formula.All(l.Operands[0].Surely(left), l.Operands[1].Surely(left == same))
		}
		return c.translate(formula.Any(when(true), when(false)))
	}
	t, err := c.test(l.Atom)
	if err != nil {
		return nil, err
	}
	return t.rule(l, l.String()), nil
}

func isEquality(a *formula.Atom) bool { return a.Operator == "==" || a.Operator == "!=" }

func (c *compiler) roles(l *formula.Leaf) *rule {
	r := &rule{need: 1}
	for i, names := range [][]string{l.Policy.Roles, l.Policy.Groups} {
		if len(names) > 0 {
			about := fmt.Sprintf("%s has any of %s", l.Operands[i].Field, strings.Join(names, ", "))
			r.parts = append(r.parts, c.hasAny(l.Operands[i], manifests.StringList(names)).rule(l, about))
		}
	}
	if len(r.parts) == 1 {
		return r.parts[0]
	}
	if !l.Want {
		r.need = len(r.parts)
	}
	return r
}

func (c *compiler) hasAny(collection *formula.Term, sought manifests.List) test {
	return test{claim: c.among(collection, sought), pattern: ".*," + oneOf(quoteItems(sought)) + ",.*"}
}

// levels lists the pairs that give l.Want, so that a value which is no level gives neither.
func (c *compiler) levels(l *formula.Leaf) *rule {
	p := l.Policy
	levels := quoteItems(manifests.StringList(p.Levels))
	var pairs []string
	for i, label := range levels {
		clearances := levels[:i]
		if l.Want {
			clearances = levels[i:]
		}
		pairs = append(pairs, label+","+oneOf(clearances))
	}
	clearance, label := l.Operands[0].Operands[0], l.Operands[1].Operands[0]
	t := test{claim: c.pair(label, clearance), pattern: strings.Join(pairs, "|"), inverted: !l.Want}
	return t.rule(l, l.String())
}

func (c *compiler) test(a *formula.Atom) (test, error) {
	operands := a.Operands
	if !slices.Contains([]formula.AtomKind{formula.IsTrue, formula.Compare, formula.In, formula.Match}, a.Kind) || a.Operator == "matches" {
		// A pattern cannot test any other atom, so it must be one that the adapter may compute.
		operands = []*formula.Term{a.AsTerm()}
	}
	for _, t := range operands {
		if err := checkTerm(t); err != nil {
			return test{}, err
		}
	}
	switch {
	case len(operands) == 1:
		return test{claim: c.plain(operands[0]), pattern: "true"}, sameScalar(operands[0], manifests.TypeBool)
	case a.Kind == formula.In:
		return c.in(operands[0], operands[1])
	case a.Kind == formula.Match:
		return c.substring(a.Operator, operands[0], operands[1])
	case isEquality(a):
		return c.equal(a.Operator, operands[0], operands[1])
	}
	return c.order(a.Operator, operands[0], operands[1])
}

var orderedTypes = []manifests.Type{manifests.TypeInt, manifests.TypeUint, manifests.TypeDouble, manifests.TypeTimestamp, manifests.TypeDuration}

// sameScalar rejects a term unless it has the type, and that is one that text can write.
func sameScalar(t *formula.Term, typ manifests.Type) error {
	if typeOf(t) == typ && (typ == manifests.TypeString || typ == manifests.TypeBool || slices.Contains(orderedTypes, typ)) {
		return nil
	}
	return unsupported(t.Policy, "types", "a regex policy compares only strings, bools, numbers, timestamps and durations, each with its own type, and so not %.80s here", name(t))
}

func (c *compiler) equal(operator string, a, b *formula.Term) (test, error) {
	if a.Value != nil {
		a, b = b, a
	}
	inverted := operator == "!="
	if err := sameScalar(a, typeOf(b)); err != nil {
		return test{}, err
	}
	if b.Value != nil {
		return test{c.plain(a), quote(text(b.Value)), inverted}, nil
	}
	return test{c.pair(a, b), pairEqual, inverted}, nil
}

func (c *compiler) order(operator string, a, b *formula.Term) (test, error) {
	if err := sameScalar(a, typeOf(b)); err != nil {
		return test{}, err
	} else if !slices.Contains(orderedTypes, typeOf(a)) {
		return test{}, unsupported(a.Policy, "string-order", "a regex policy cannot put values of type %s in order", typeOf(a))
	}
	// Each of the four is a < b or its opposite, with the sides as they are or swapped.
	inverted := operator == "<=" || operator == ">="
	if operator == ">" || operator == "<=" {
		a, b = b, a
	}
	switch {
	case b.Value != nil:
		return test{c.plain(a), lessThan(number(b.Value)), inverted}, nil
	case a.Value != nil:
		return test{c.plain(b), lessThan(new(big.Int).Add(number(a.Value), big.NewInt(1))), !inverted}, nil
	}
	return test{c.paddedPair(a, b), pairLess, inverted}, nil
}

func (c *compiler) in(a, collection *formula.Term) (test, error) {
	if list, ok := collection.Value.(manifests.List); ok {
		choices := make([]string, len(list))
		for i, v := range list {
			if err := sameScalar(a, formula.ScalarType(v)); err != nil {
				return test{}, err
			}
			choices[i] = quote(text(v))
		}
		return test{claim: c.plain(a), pattern: oneOf(choices)}, sameScalar(a, typeOf(a))
	}
	element, _ := typeOf(collection).List()
	if _, isMap := typeOf(collection).Map(); isMap {
		element = manifests.TypeString
	}
	if err := sameScalar(a, element); err != nil {
		return test{}, err
	} else if a.Value != nil {
		return c.hasAny(collection, manifests.List{a.Value}), nil
	}
	return test{claim: c.candidate(a, collection), pattern: pairMember}, nil
}

func (c *compiler) substring(function string, whole, part *formula.Term) (test, error) {
	sought, ok := part.Value.(manifests.String)
	if !ok {
		return test{}, unsupported(part.Policy, "functions", "a regex policy can work out %s only with a constant", function)
	}
	pattern := quote(string(sought))
	if function != "startsWith" {
		pattern = anything + pattern
	}
	if function != "endsWith" {
		pattern += anything
	}
	return test{claim: c.plain(whole), pattern: pattern}, sameScalar(whole, manifests.TypeString)
}
