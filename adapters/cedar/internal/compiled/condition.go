package compiled

import (
	"slices"
	"strings"

	"cel.dev/cel-go/common/ast"
	"cel.dev/cel-go/common/operators"
	"cel.dev/cel-go/common/overloads"
	celtypes "cel.dev/cel-go/common/types"
	"github.com/cedar-policy/cedar-go/types"

	"github.com/writ/writ/manifests"
)

// A condition is one CEL expression on its way to Cedar.
type condition struct {
	*compiler
	policy *manifests.Policy
	ast    *ast.AST
	// parameters is set for a relationship's condition. They are passed as its context.
	parameters map[string]manifests.Type
}

// surely holds when a boolean part of the condition surely has the value want.
func (c *condition) surely(e ast.Expr, want bool) code {
	return c.formula(c.rewriter.Expr(c.policy, e, want))
}

// field returns the attribute or parameter that e names.
func (c *condition) field(e ast.Expr) (manifests.Field, bool) {
	if c.parameters == nil {
		return c.policy.Condition.Field(e)
	}
	typ, ok := c.parameters[e.AsIdent()]
	return manifests.Field{Scope: manifests.ScopeContext, Name: e.AsIdent(), Type: typ}, ok
}

func isConditional(e ast.Expr) bool { return e.AsCall().FunctionName() == operators.Conditional }

// isTest reports whether e decides something. Reading a stored boolean does not.
func (c *condition) isTest(e ast.Expr) bool {
	if c.ast.GetType(e.ID()).Kind() != celtypes.BoolKind {
		return false
	}
	function := e.AsCall().FunctionName()
	return e.Kind() == ast.ComprehensionKind || e.AsSelect().IsTestOnly() ||
		e.Kind() == ast.CallKind && function != operators.Index && function != overloads.TypeConvertBool
}

// needPlain refuses a type whose values Cedar cannot be given exactly.
func (c *condition) needPlain(t *celtypes.Type) {
	switch kind := t.Kind(); {
	case kind == celtypes.ListKind:
		c.needPlain(t.Parameters()[0])
	case kind == celtypes.MapKind && t.Parameters()[0].Kind() == celtypes.StringKind:
		c.needPlain(t.Parameters()[1])
	case kind == celtypes.DynKind:
		c.refuse(lacksDynamicTypes, "it reads a value of type any, or a list of mixed types, and Cedar needs to know each type")
	case t.TypeName() == "IPAddress":
	case !slices.Contains([]celtypes.Kind{
		celtypes.BoolKind, celtypes.StringKind, celtypes.IntKind, celtypes.UintKind, celtypes.DoubleKind, celtypes.TimestampKind, celtypes.DurationKind,
	}, kind):
		c.refuse(lacksFunction, "Cedar has no values of type %s", t)
	}
}

// test translates a leaf of a formula. As with a term, holds means something
// only where guard does.
func (c *condition) test(e ast.Expr) (guard, holds code) {
	switch {
	case !c.isTest(e):
		t := c.value(e)
		return t.guard, t.code
	case e.Kind() == ast.ComprehensionKind:
		return c.loop(e.AsComprehension())
	case e.Kind() == ast.SelectKind:
		return c.presence(e)
	}
	switch function, args := e.AsCall().FunctionName(), arguments(e); function {
	case operators.Equals:
		return c.equal(args[0], args[1])
	case operators.NotEquals:
		guard, holds = c.equal(args[0], args[1])
		return guard, not(holds)
	case operators.Less, operators.LessEquals, operators.Greater, operators.GreaterEquals:
		return c.order(args[0], strings.Trim(function, "_"), args[1])
	case operators.In:
		item, among := c.value(args[0]), c.members(args[1])
		return and(item.guard, among.guard), and(c.isNumber(args[0], item), method(among.code, "contains", item.code))
	case overloads.StartsWith, overloads.EndsWith, overloads.Contains:
		return c.substring(function, args[0], args[1])
	case "in_cidr":
		ip, cidr := c.value(args[0]), c.term(args[1], view{rangeSuffix, asRange})
		return and(ip.guard, cidr.guard), method(ip.code, "isInRange", cidr.code)
	case overloads.Matches:
		return c.refuse(lacksRegex, "Cedar has no regular expressions, only startsWith(), endsWith() and contains()"), boolean(false)
	default:
		return c.refuse(lacksFunction, "Cedar has no %s()", function), boolean(false)
	}
}

func (c *condition) presence(e ast.Expr) (guard, holds code) {
	if field, ok := c.field(e); ok {
		return boolean(true), c.present(field)
	}
	from := e.AsSelect().Operand()
	if t := c.ast.GetType(from.ID()); t.Kind() != celtypes.MapKind || t.Parameters()[0].Kind() != celtypes.StringKind {
		c.needPlain(t)
	}
	record := c.term(from, exactView(false))
	return record.guard, has(record.code, e.AsSelect().FieldName())
}

func (c *condition) equal(left, right ast.Expr) (guard, holds code) {
	for _, sides := range [][2]ast.Expr{{left, right}, {right, left}} {
		if _, isNull := sides[0].AsLiteral().(celtypes.Null); isNull {
			return c.value(sides[1]).guard, boolean(false) // a value that is present is never null
		}
	}
	a, b := c.value(left), c.value(right)
	return and(a.guard, b.guard), and(c.isNumber(left, a), relate(a.code, "==", b.code))
}

// isNumber fails for NaN, with which every comparison but != is false.
func (c *condition) isNumber(e ast.Expr, t term) code {
	switch {
	case !c.mayHoldNaN(e):
		return boolean(true)
	case c.ast.GetType(e.ID()).Kind() == celtypes.DoubleKind:
		return relate(t.code, "!=", long(notANumber))
	}
	return c.refuse(lacksFunction, "it compares lists or maps of doubles that are worked out")
}

// mayHoldNaN relies on attributes and literals being finite.
func (c *condition) mayHoldNaN(e ast.Expr) bool {
	t := c.ast.GetType(e.ID())
	for len(t.Parameters()) > 0 {
		t = t.Parameters()[len(t.Parameters())-1]
	}
	return t.Kind() == celtypes.DoubleKind && c.mentions(e, func(part ast.Expr) bool {
		return part.Kind() == ast.CallKind && part.AsCall().FunctionName() != operators.Index && c.ast.GetType(part.ID()).Kind() == celtypes.DoubleKind
	})
}

func (*condition) mentions(e ast.Expr, matches func(ast.Expr) bool) (found bool) {
	ast.PreOrderVisit(e, ast.NewExprVisitor(func(part ast.Expr) { found = found || matches(part) }))
	return found
}

func (c *condition) order(left ast.Expr, operator string, right ast.Expr) (guard, holds code) {
	a, b := c.value(left), c.value(right)
	guard = and(a.guard, b.guard)
	switch c.ast.GetType(left.ID()).Kind() {
	case celtypes.StringKind:
		return guard, c.refuse(lacksStringOrder, "Cedar cannot say which of two strings comes first")
	case celtypes.BoolKind:
		return guard, relate(vote(a.code), operator, vote(b.code))
	case celtypes.TimestampKind:
		by := func(part, operator string) code { return relate(a.member(part), operator, b.member(part)) }
		return guard, or(by(millisecondPart, operator[:1]), and(by(millisecondPart, "=="), by(nanosecondPart, operator)))
	default:
		return guard, and(c.isNumber(left, a), c.isNumber(right, b), relate(a.code, operator, b.code))
	}
}

func (c *condition) substring(function string, whole, part ast.Expr) (guard, holds code) {
	p := c.value(part)
	if text, ok := p.constant.(types.String); ok {
		w := c.value(whole)
		pattern := map[string][]any{
			overloads.StartsWith: {text, types.Wildcard{}},
			overloads.EndsWith:   {types.Wildcard{}, text},
			overloads.Contains:   {types.Wildcard{}, text, types.Wildcard{}},
		}[function]
		return w.guard, like(w.code, types.NewPattern(pattern...))
	}
	if function == overloads.Contains {
		return c.refuse(lacksSubstring, "Cedar can look inside a string only for constant text"), boolean(false)
	}
	// Cedar's patterns are constant, so it is given one end of the string to compare.
	w, length, end := c.fact(whole), c.fact(part), strings.TrimSuffix(function, "sWith")
	cut := c.pass(onContext, end+" of "+w.name+", as long as "+length.name, end+"\n"+w.key+"\n"+length.key, func(f *manifests.Facts) types.Value {
		text, hasText := w.read(f).(manifests.String)
		other, hasOther := length.read(f).(manifests.String)
		switch n := min(len(text), len(other)); {
		case !hasText || !hasOther:
			return nil
		case function == overloads.StartsWith:
			return types.String(text[:n])
		default:
			return types.String(text[len(text)-n:])
		}
	})
	return and(cut.guard, p.guard), relate(cut.code, "==", p.code)
}

// loop translates those uses of exists() and all() that compare two sets.
func (c *condition) loop(loop ast.ComprehensionExpr) (guard, holds code) {
	step := loop.LoopStep().AsCall()
	all := step.FunctionName() == operators.LogicalAnd
	if all || step.FunctionName() == operators.LogicalOr {
		if other, inside, ok := c.loopBody(loop.IterVar(), step.Args()[1]); ok && !c.mayHoldNaN(loop.IterRange()) {
			// all() holds when there is no item on which its body is false.
			items := c.members(loop.IterRange())
			some := not(method(other.code, "containsAll", items.code))
			if inside != all {
				some = method(items.code, "containsAny", other.code)
			}
			// With no items the body is never read, and so cannot be unknown.
			return and(items.guard, or(other.guard, method(items.code, "isEmpty"))), surely(boolean(true), and(other.guard, some), !all)
		}
	}
	return c.refuse(lacksLoops, "Cedar has no loops: exists() and all() can only test the item with ==, != or in"), boolean(false)
}

// loopBody reads a body as "the item is inside the set", or as its opposite.
func (c *condition) loopBody(item string, body ast.Expr) (other term, inside, ok bool) {
	isItem := func(e ast.Expr) bool { return e.AsIdent() == item }
	switch function, args := body.AsCall().FunctionName(), body.AsCall().Args(); function {
	case operators.LogicalNot:
		other, inside, ok = c.loopBody(item, args[0])
		return other, !inside, ok
	case operators.In:
		if isItem(args[0]) && !c.mentions(args[1], isItem) {
			return c.members(args[1]), true, true
		}
	case operators.Equals, operators.NotEquals:
		for i, arg := range args {
			if isItem(args[1-i]) && !c.mentions(arg, isItem) {
				other = c.value(arg)
				return term{code: set(other.code), guard: other.guard}, function == operators.Equals, true
			}
		}
	}
	return term{}, false, false
}
