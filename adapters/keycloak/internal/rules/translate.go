package rules

import (
	"fmt"
	"math/big"
	"slices"
	"strings"

	"cel.dev/cel-go/common/ast"
	"cel.dev/cel-go/common/operators"
	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/parser"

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

// A lack is why a policy cannot be compiled.
type lack struct{ policy, capability, reason string }

func (l *lack) Error() string { return l.reason }

func lacks(p *manifests.Policy, capability, format string, args ...any) error {
	return &lack{p.Name, capability, fmt.Sprintf(format, args...)}
}

func (c *compiler) translate(f *formula.Formula) (r *rule, err error) {
	if r = c.translated[f]; r != nil {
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
	p := l.Policy
	subject := func(name string) fact {
		return fieldFact(manifests.Field{Scope: manifests.ScopeSubject, Name: name, Type: "list<string>"})
	}
	switch p.Model {
	case manifests.RBAC:
		r := &rule{need: 1}
		for i, names := range [][]string{p.Roles, p.Groups} {
			if attribute := []string{manifests.Roles, manifests.Groups}[i]; len(names) > 0 {
				about := fmt.Sprintf("subject.%s has any of %s", attribute, strings.Join(names, ", "))
				r.parts = append(r.parts, c.hasAny(subject(attribute), manifests.StringList(names)).rule(l, about))
			}
		}
		if len(r.parts) == 1 {
			return r.parts[0], nil
		} else if !l.Want {
			r.need = len(r.parts)
		}
		return r, nil
	case manifests.SBAC:
		scopes := manifests.StringList(p.Scopes)
		t := test{claim: c.among(subject(manifests.Scopes), scopes), pattern: "(?=.*," + strings.Join(quoteItems(scopes), ",)(?=.*,") + ",).*"}
		return t.rule(l, "subject.scopes has all of "+strings.Join(p.Scopes, ", ")), nil
	case manifests.DSAC:
		return c.levels(l), nil
	case manifests.ABAC:
		return c.condition(l)
	case manifests.RADAC:
		return nil, lacks(p, "arithmetic", "a regex policy cannot add up weighted risks")
	}
	return nil, lacks(p, "relationships", "Keycloak holds no relationships")
}

func (c *compiler) hasAny(collection fact, sought manifests.List) test {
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
	t := test{claim: c.pair(fieldFact(p.Label), fieldFact(p.Clearance)), pattern: strings.Join(pairs, "|"), inverted: !l.Want}
	return t.rule(l, fmt.Sprintf("%s reaches %s", p.Clearance, p.Label))
}

func (c *compiler) condition(l *formula.Leaf) (*rule, error) {
	p, whole := l.Policy, l.Policy.Condition.AST().NativeRep()
	if value, ok := c.constant(p, l.Expr).(manifests.Bool); ok && bool(value) == l.Want {
		return c.translate(formula.All())
	} else if ok {
		return c.translate(formula.Any())
	}
	function, args := l.Expr.AsCall().FunctionName(), operands(l.Expr)
	isBool := func(e ast.Expr) bool { return whole.GetType(e.ID()).Kind() == types.BoolKind }
	if (function == operators.Equals || function == operators.NotEquals) && isBool(args[0]) && isBool(args[1]) {
		same := (function == operators.Equals) == l.Want
		when := func(left bool) *formula.Formula {
			return formula.All(c.rewriter.Expr(p, args[0], left), c.rewriter.Expr(p, args[1], left == same))
		}
		return c.translate(formula.Any(when(true), when(false)))
	}
	t, err := c.test(p, l.Expr)
	if err != nil {
		return nil, err
	}
	about, _ := parser.Unparse(l.Expr, whole.SourceInfo()) // it only describes
	return t.rule(l, about), nil
}

func (c *compiler) test(p *manifests.Policy, e ast.Expr) (t test, err error) {
	function := e.AsCall().FunctionName()
	compare := map[string]func(p *manifests.Policy, function string, a, b fact) (test, error){
		operators.Equals: c.equal, operators.NotEquals: c.equal, operators.In: c.in,
		operators.Less: c.order, operators.LessEquals: c.order, operators.Greater: c.order, operators.GreaterEquals: c.order,
		"startsWith": c.substring, "endsWith": c.substring, "contains": c.substring,
	}[function]
	args := []ast.Expr{e}
	if compare != nil {
		args = operands(e)
	}
	facts := make([]fact, len(args))
	for i, arg := range args {
		if facts[i], err = c.fact(p, arg); err != nil {
			return t, err
		}
	}
	if compare != nil {
		return compare(p, function, facts[0], facts[1])
	}
	return test{claim: c.plain(facts[0]), pattern: "true"}, sameScalar(p, facts[0], manifests.TypeBool)
}

var orderedTypes = []manifests.Type{manifests.TypeInt, manifests.TypeUint, manifests.TypeDouble, manifests.TypeTimestamp, manifests.TypeDuration}

// sameScalar refuses a fact unless it has the type, and that is one that text can write.
func sameScalar(p *manifests.Policy, f fact, typ manifests.Type) error {
	if f.typ == typ && (typ == manifests.TypeString || typ == manifests.TypeBool || slices.Contains(orderedTypes, typ)) {
		return nil
	}
	return lacks(p, "types", "a regex policy compares only strings, bools, numbers, timestamps and durations, each with its own type, and so not %.80s here", f.name)
}

func (c *compiler) equal(p *manifests.Policy, function string, a, b fact) (test, error) {
	if a.constant != nil {
		a, b = b, a
	}
	inverted := function == operators.NotEquals
	if err := sameScalar(p, a, b.typ); err != nil {
		return test{}, err
	} else if b.constant != nil {
		return test{c.plain(a), quote(text(b.constant)), inverted}, nil
	}
	return test{c.pair(a, b), pairEqual, inverted}, nil
}

func (c *compiler) order(p *manifests.Policy, function string, a, b fact) (test, error) {
	if err := sameScalar(p, a, b.typ); err != nil {
		return test{}, err
	} else if !slices.Contains(orderedTypes, a.typ) {
		return test{}, lacks(p, "string-order", "a regex policy cannot put values of type %s in order", a.typ)
	}
	// Each of the four is a < b or its opposite, with the sides as they are or swapped.
	inverted := function == operators.LessEquals || function == operators.GreaterEquals
	if function == operators.Greater || function == operators.LessEquals {
		a, b = b, a
	}
	switch {
	case b.constant != nil:
		return test{c.plain(a), lessThan(number(b.constant)), inverted}, nil
	case a.constant != nil:
		return test{c.plain(b), lessThan(new(big.Int).Add(number(a.constant), big.NewInt(1))), !inverted}, nil
	}
	return test{c.paddedPair(a, b), pairLess, inverted}, nil
}

func (c *compiler) in(p *manifests.Policy, _ string, a, collection fact) (test, error) {
	if list, ok := collection.constant.(manifests.List); ok {
		choices := make([]string, len(list))
		for i, v := range list {
			if err := sameScalar(p, a, typeOf(v)); err != nil {
				return test{}, err
			}
			choices[i] = quote(text(v))
		}
		return test{claim: c.plain(a), pattern: oneOf(choices)}, sameScalar(p, a, a.typ)
	}
	element, _ := collection.typ.List()
	if _, isMap := collection.typ.Map(); isMap {
		element = manifests.TypeString
	}
	if err := sameScalar(p, a, element); err != nil {
		return test{}, err
	} else if a.constant != nil {
		return c.hasAny(collection, manifests.List{a.constant}), nil
	}
	return test{claim: c.candidate(a, collection), pattern: pairMember}, nil
}

func (c *compiler) substring(p *manifests.Policy, function string, whole, part fact) (test, error) {
	sought, ok := part.constant.(manifests.String)
	if !ok {
		return test{}, lacks(p, "functions", "a regex policy can work out %s only with a constant", function)
	}
	pattern := quote(string(sought))
	if function != "startsWith" {
		pattern = anything + pattern
	}
	if function != "endsWith" {
		pattern += anything
	}
	return test{claim: c.plain(whole), pattern: pattern}, sameScalar(p, whole, manifests.TypeString)
}
