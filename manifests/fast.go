package manifests

import (
	"cmp"
	"slices"

	"cel.dev/cel-go/common/ast"
	"cel.dev/cel-go/common/operators"
	"cel.dev/cel-go/common/types"
)

// Most conditions only compare strings, integers and booleans. Those are turned
// into closures, which take a tenth of the interpreter's time and allocate
// nothing. Any other condition is left to CEL, whole.

// A fastCondition evaluates a boolean expression.
type fastCondition func(*Facts) Truth

// An operand is a value, and whether it is present.
type operand[T any] func(*Facts) (T, bool)

// compileFast returns nil for an expression that it does not cover.
func (c *Condition) compileFast(e ast.Expr) fastCondition {
	if value, ok := e.AsLiteral().(types.Bool); ok {
		return func(*Facts) Truth { return TruthOf(bool(value)) }
	}
	if field, ok := c.Field(e); ok {
		if e.AsSelect().IsTestOnly() {
			return func(f *Facts) Truth { return TruthOf(f.Get(field) != nil) }
		}
		if field.Type != TypeBool {
			return nil
		}
		return func(f *Facts) Truth {
			if value, present := f.Get(field).(Bool); present {
				return TruthOf(bool(value))
			}
			return Unknown
		}
	}
	function, args := e.AsCall().FunctionName(), e.AsCall().Args()
	if function == operators.LogicalNot {
		if inner := c.compileFast(args[0]); inner != nil {
			return func(f *Facts) Truth { return inner(f).Not() }
		}
	}
	if len(args) != 2 {
		return nil
	}
	switch function {
	case operators.LogicalAnd, operators.LogicalOr:
		left, right := c.compileFast(args[0]), c.compileFast(args[1])
		switch {
		case left == nil || right == nil:
			return nil
		case function == operators.LogicalAnd:
			return func(f *Facts) Truth { return left(f).And(right(f)) }
		}
		return func(f *Facts) Truth { return left(f).Or(right(f)) }
	case operators.In:
		return c.member(c.text(args[0]), args[1])
	}
	if q := comparison(function, c.text(args[0]), c.text(args[1])); q != nil {
		return q
	}
	return comparison(function, c.integer(args[0]), c.integer(args[1]))
}

// Field returns the attribute that a part of the condition selects, as in
// resource.amount or has(resource.amount).
func (c *Condition) Field(e ast.Expr) (Field, bool) {
	if e.Kind() == ast.SelectKind {
		for _, f := range c.Fields {
			if string(f.Scope) == e.AsSelect().Operand().AsIdent() && f.Name == e.AsSelect().FieldName() {
				return f, true
			}
		}
	}
	return Field{}, false
}

func (c *Condition) read(e ast.Expr, typ Type) (Field, bool) {
	field, ok := c.Field(e)
	return field, ok && field.Type == typ && !e.AsSelect().IsTestOnly()
}

func (c *Condition) text(e ast.Expr) operand[String] {
	if value, ok := e.AsLiteral().(types.String); ok {
		return func(*Facts) (String, bool) { return String(value), true }
	}
	switch field, ok := c.read(e, TypeString); {
	case !ok:
		return nil
	case field.String() == "subject.id":
		return func(f *Facts) (String, bool) { return String(f.Subject.ID), true }
	case field.String() == "resource.id":
		return func(f *Facts) (String, bool) { return String(f.Resource.ID), true }
	default:
		return attribute[String](field)
	}
}

func (c *Condition) integer(e ast.Expr) operand[Int] {
	if value, ok := e.AsLiteral().(types.Int); ok {
		return func(*Facts) (Int, bool) { return Int(value), true }
	}
	if field, ok := c.read(e, TypeInt); ok {
		return attribute[Int](field)
	}
	return nil
}

func attribute[T Value](field Field) operand[T] {
	return func(f *Facts) (T, bool) {
		value, present := f.Get(field).(T)
		return value, present
	}
}

// orders says, for each comparison, whether it holds for less, equal and greater.
var orders = map[string][3]bool{
	operators.Equals: {false, true, false}, operators.NotEquals: {true, false, true},
	operators.Less: {true, false, false}, operators.LessEquals: {true, true, false},
	operators.Greater: {false, false, true}, operators.GreaterEquals: {false, true, true},
}

func comparison[T cmp.Ordered](function string, left, right operand[T]) fastCondition {
	holds, ok := orders[function]
	if !ok || left == nil || right == nil {
		return nil
	}
	return func(f *Facts) Truth {
		a, hasLeft := left(f)
		b, hasRight := right(f)
		if !hasLeft || !hasRight {
			return Unknown
		}
		return TruthOf(holds[cmp.Compare(a, b)+1])
	}
}

func (c *Condition) member(item operand[String], list ast.Expr) fastCondition {
	field, ok := c.read(list, stringList)
	if !ok || item == nil {
		return nil
	}
	return func(f *Facts) Truth {
		wanted, hasItem := item(f)
		have, hasList := f.Get(field).(List)
		if !hasItem || !hasList {
			return Unknown
		}
		return TruthOf(slices.ContainsFunc(have, func(v Value) bool { s, ok := v.(String); return ok && s == wanted }))
	}
}
