package formula

import (
	"cmp"
	"slices"
	"strings"

	"cel.dev/cel-go/common/ast"
	"cel.dev/cel-go/common/operators"
	"cel.dev/cel-go/common/overloads"
	"cel.dev/cel-go/common/types"

	"github.com/writ/writ/manifests"
)

// A condition lowers one CEL expression.
type condition struct {
	policy *manifests.Policy
	tree   *ast.AST
	// field returns the attribute or parameter that an expression reads or tests for.
	field func(ast.Expr) (manifests.Field, bool)
	part  func(ast.Expr) func(*manifests.Facts) (manifests.Value, error)
}

func relationCondition(source *manifests.RelationCondition) *condition {
	return &condition{
		policy: &manifests.Policy{Name: source.Name}, tree: source.AST().NativeRep(), part: source.Part,
		field: func(e ast.Expr) (manifests.Field, bool) {
			field := parameter(source, global(e))
			return field, field.Type != ""
		},
	}
}

// global returns an identifier's name. A leading dot reaches past a loop variable of the same name.
func global(e ast.Expr) string { return strings.TrimPrefix(e.AsIdent(), ".") }

func (c *condition) source(e ast.Expr) Source {
	s := Source{Policy: c.policy, Expr: e, tree: c.tree, eval: c.part(e)}
	ast.PreOrderVisit(e, ast.NewExprVisitor(func(part ast.Expr) {
		field, ok := c.field(part)
		if !ok && global(part) == Clock.Name {
			field, ok = Clock, true
		}
		if ok && !slices.Contains(s.reads, field) {
			s.reads = append(s.reads, field)
		}
	}))
	return s
}

// logic lowers a boolean expression.
func (c *condition) logic(e ast.Expr) pair {
	if b, ok := e.AsLiteral().(types.Bool); ok {
		return pair{fixed(bool(b)), fixed(!bool(b))}
	}
	function := e.AsCall().FunctionName()
	if !slices.Contains([]string{operators.LogicalNot, operators.LogicalAnd, operators.LogicalOr, operators.Conditional}, function) {
		return pairOf(c.atom(e))
	}
	var parts []pair
	for _, arg := range e.AsCall().Args() {
		parts = append(parts, c.logic(arg))
	}
	switch function {
	case operators.LogicalNot:
		return pair{parts[0].no, parts[0].yes}
	case operators.LogicalAnd:
		return vote(len(parts), parts)
	case operators.LogicalOr:
		return vote(1, parts)
	}
	test, then, otherwise := parts[0], parts[1], parts[2]
	return pair{Any(All(test.yes, then.yes), All(test.no, otherwise.yes)), Any(All(test.yes, then.no), All(test.no, otherwise.no))}
}

// isTest reports whether e decides something. Reading a stored boolean does not.
func (c *condition) isTest(e ast.Expr) bool {
	function := e.AsCall().FunctionName()
	return c.typeOf(e) == manifests.TypeBool && (e.Kind() == ast.ComprehensionKind || e.AsSelect().IsTestOnly() ||
		e.Kind() == ast.CallKind && function != operators.Index && function != overloads.TypeConvertBool)
}

func (c *condition) atom(e ast.Expr) *Atom {
	a := &Atom{Source: c.source(e)}
	if !c.isTest(e) {
		a.Kind, a.Operands = IsTrue, []*Term{c.term(e)}
		return a
	}
	if c.quantifier(a, e) {
		return a
	}
	t := c.operation(e)
	a.Operator, a.Operands = t.Operator, t.Operands
	switch function := e.AsCall().FunctionName(); {
	case t.Kind == Attribute:
		a.Kind, a.Term = Present, attribute(c.policy, t.Field)
	case t.Kind == Member && isMap(t.Operands[0]):
		element, _ := t.Operands[0].Type.Map()
		a.Kind, a.Term = Present, derive(Member, element, t.Operands[0], func(v manifests.Value) manifests.Value {
			members, _ := v.(manifests.Map)
			return members[e.AsSelect().FieldName()]
		})
		a.Term.Operands = t.Operands
	case slices.Contains([]string{"==", "!=", "<", "<=", ">", ">="}, t.Operator):
		a.Kind = Compare
	case function == operators.In:
		a.Kind = In
	case function == overloads.StartsWith, function == overloads.EndsWith, function == overloads.Contains,
		function == overloads.Matches && t.Operands[1].Kind == Constant:
		a.Kind = Match
	case function == "in_cidr":
		a.Kind, a.Operands = InCIDR, []*Term{t.Operands[0], asRange(t.Operands[1])}
	default:
		a.Kind, a.Term = Opaque, t
	}
	return a
}

func isMap(t *Term) bool {
	_, ok := t.Type.Map()
	return ok
}

func asRange(t *Term) *Term {
	r := derive(Range, manifests.TypeString, t, func(v manifests.Value) manifests.Value {
		if _, ok := ParseRange(v); ok {
			return v
		}
		return nil
	})
	switch {
	case t.Kind == Choice:
		r.Kind, r.True, r.False, r.Operands = Choice, t.True, t.False, []*Term{asRange(t.Operands[0]), asRange(t.Operands[1])}
	case t.Type != manifests.TypeString && t.Type != manifests.TypeAny:
		return r.folded(nil)
	}
	return r
}

// quantifier fills in a if e is an exists() or an all() that only tests its item with ==, != or in.
func (c *condition) quantifier(a *Atom, e ast.Expr) bool {
	if e.Kind() != ast.ComprehensionKind {
		return false
	}
	loop := e.AsComprehension()
	kind := map[string]AtomKind{operators.LogicalOr: Some, operators.LogicalAnd: Every}[loop.LoopStep().AsCall().FunctionName()]
	if kind == 0 {
		return false
	}
	set, outside := c.membership(loop.IterVar(), loop.LoopStep().AsCall().Args()[1])
	if set != nil {
		a.Kind, a.Outside, a.Operands = kind, outside, []*Term{c.term(loop.IterRange()), set}
	}
	return set != nil
}

// membership reads the body of a loop as "the item is in the set", or outside it. The set is nil if it says neither.
func (c *condition) membership(item string, body ast.Expr) (set *Term, outside bool) {
	tests := func(e, other ast.Expr) bool {
		independent := true
		ast.PreOrderVisit(other, ast.NewExprVisitor(func(part ast.Expr) { independent = independent && part.AsIdent() != item }))
		return independent && e.AsIdent() == item
	}
	switch function, args := body.AsCall().FunctionName(), body.AsCall().Args(); function {
	case operators.LogicalNot:
		set, outside = c.membership(item, args[0])
		return set, !outside
	case operators.In:
		if tests(args[0], args[1]) {
			return c.term(args[1]), false
		}
	case operators.Equals, operators.NotEquals:
		for i, arg := range args {
			if tests(args[1-i], arg) {
				only := c.term(arg)
				single := func(v manifests.Value) manifests.Value { return manifests.List{v} }
				return derive(List, "list<"+only.Type+">", only, single), function == operators.NotEquals
			}
		}
	}
	return nil, false
}

func (c *condition) term(e ast.Expr) *Term {
	t := &Term{Type: c.typeOf(e), Operator: operator(e)}
	var test pair
	switch args := e.AsCall().Args(); {
	case c.isTest(e):
		t.Kind, test = Test, c.logic(e)
	case e.AsCall().FunctionName() == operators.Conditional:
		t.Kind, test, t.Operands = Choice, c.logic(args[0]), c.terms(args[1:]...)
	default:
		return c.operation(e)
	}
	t.Source, t.True, t.False = c.source(e), test.yes, test.no
	return t
}

func (c *condition) terms(all ...ast.Expr) []*Term {
	terms := make([]*Term, len(all))
	for i, e := range all {
		terms[i] = c.term(e)
	}
	return terms
}

// operation lowers the outermost step of an expression that is not one of && || ! ?:.
func (c *condition) operation(e ast.Expr) *Term {
	t := &Term{Source: c.source(e), Kind: Other, Type: c.typeOf(e), Operator: operator(e)}
	field, isField := c.field(e)
	switch {
	case isField:
		t.Kind, t.Field = Attribute, field
	case global(e) == Clock.Name:
		t.Kind = Now
	case e.AsLiteral() == types.NullValue:
		t.Kind = Null
	case e.Kind() == ast.LiteralKind && literal(e) != nil:
		return t.folded(literal(e))
	case e.Kind() == ast.SelectKind:
		key := &Term{Source: Source{Policy: c.policy, name: e.AsSelect().FieldName()}, Type: manifests.TypeString}
		t.Kind, t.Operands = Member, []*Term{c.term(e.AsSelect().Operand()), key.folded(manifests.String(key.name))}
	case e.Kind() == ast.ListKind:
		t.Kind, t.Operands = List, c.terms(e.AsList().Elements()...)
	case e.Kind() == ast.MapKind:
		t.Kind = Map
		for _, entry := range e.AsMap().Entries() {
			t.Operands = append(t.Operands, c.terms(entry.AsMapEntry().Key(), entry.AsMapEntry().Value())...)
		}
	case e.Kind() == ast.ComprehensionKind:
		t.Kind = Loop
	case e.Kind() == ast.CallKind:
		t.Kind, t.Operands = cmp.Or(functions[e.AsCall().FunctionName()], Call), c.terms(Arguments(e.AsCall())...)
	}
	return t
}

var functions = map[string]TermKind{
	operators.Index: Member, overloads.Size: Size,
	operators.Add: Arithmetic, operators.Subtract: Arithmetic, operators.Negate: Arithmetic,
	operators.Multiply: Arithmetic, operators.Divide: Arithmetic, operators.Modulo: Arithmetic,
	overloads.TimeGetFullYear: TimePart, overloads.TimeGetMonth: TimePart, overloads.TimeGetDate: TimePart,
	overloads.TimeGetDayOfYear: TimePart, overloads.TimeGetDayOfMonth: TimePart, overloads.TimeGetDayOfWeek: TimePart,
	overloads.TimeGetHours: TimePart, overloads.TimeGetMinutes: TimePart, overloads.TimeGetSeconds: TimePart, overloads.TimeGetMilliseconds: TimePart,
}

// Arguments returns a call's target, if it has one, and then its arguments.
func Arguments(call ast.CallExpr) []ast.Expr {
	if call.IsMemberFunction() {
		return append([]ast.Expr{call.Target()}, call.Args()...)
	}
	return call.Args()
}

// operator returns a call's symbol, such as "<", or else the name of its function.
func operator(e ast.Expr) string {
	symbol, _ := operators.FindReverse(e.AsCall().FunctionName())
	return cmp.Or(symbol, e.AsCall().FunctionName())
}

func literal(e ast.Expr) manifests.Value {
	switch v := e.AsLiteral().(type) {
	case types.String:
		return manifests.String(v)
	case types.Bool:
		return manifests.Bool(v)
	case types.Int:
		return manifests.Int(v)
	case types.Uint:
		return manifests.Uint(v)
	case types.Double:
		return manifests.Double(v)
	}
	return nil
}

func (c *condition) typeOf(e ast.Expr) manifests.Type { return manifestType(c.tree.GetType(e.ID())) }

func manifestType(t *types.Type) manifests.Type {
	switch kind := t.Kind(); {
	case kind == types.ListKind:
		return "list<" + manifestType(t.Parameters()[0]) + ">"
	case kind == types.MapKind && t.Parameters()[0].Kind() == types.StringKind:
		return "map<" + manifestType(t.Parameters()[1]) + ">"
	case t.TypeName() == "IPAddress":
		return manifests.TypeIPAddress
	}
	return cmp.Or(scalars[t.Kind()], manifests.Type(t.String()))
}

var scalars = map[types.Kind]manifests.Type{
	types.StringKind: manifests.TypeString, types.BoolKind: manifests.TypeBool, types.IntKind: manifests.TypeInt,
	types.UintKind: manifests.TypeUint, types.DoubleKind: manifests.TypeDouble, types.TimestampKind: manifests.TypeTimestamp,
	types.DurationKind: manifests.TypeDuration, types.DynKind: manifests.TypeAny,
}
