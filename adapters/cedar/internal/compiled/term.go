package compiled

import (
	"math"
	"math/big"
	"strconv"

	"cel.dev/cel-go/common/ast"
	"cel.dev/cel-go/common/operators"
	celtypes "cel.dev/cel-go/common/types"
	"github.com/cedar-policy/cedar-go/types"

	"github.com/writ/writ/manifests"
)

// A term is a value in Cedar. Its guard never errors, and holds exactly where CEL
// gives the value and not an error. Its code cannot error where the guard holds.
type term struct {
	code
	guard code
	// constant is set when the value is known already.
	constant types.Value
}

func constant(v types.Value) term {
	if v == nil {
		return term{code: boolean(false), guard: boolean(false)}
	}
	return term{code: literal(v), guard: boolean(true), constant: v}
}

// member selects from a record that is known to have the attribute.
func (t term) member(name string) code {
	if record, ok := t.constant.(types.Record); ok {
		if v, ok := record.Get(types.String(name)); ok {
			return literal(v)
		}
	}
	return attribute(t.code, name)
}

// field returns an attribute of the check.
func (c *compiler) field(field manifests.Field, v view) term {
	h := map[manifests.Scope]holder{
		manifests.ScopeSubject: onPrincipal, manifests.ScopeResource: onResource,
		manifests.ScopeAction: onAction, manifests.ScopeContext: onContext,
	}[field.Scope]
	t := c.pass(h, field.Name+v.suffix, "field "+v.suffix+"\n"+field.Name, func(f *manifests.Facts) types.Value { return v.encode(f.Get(field)) })
	if !field.Optional() && v.suffix != rangeSuffix {
		t.guard = boolean(true)
	}
	return t
}

func (c *compiler) present(field manifests.Field) code {
	if _, isList := field.Type.List(); isList {
		return c.field(field, view{"", asSet}).guard
	}
	return c.field(field, exactView(false)).guard
}

const rangeSuffix = " as a range"

// value returns e in a form that can be compared.
func (c *condition) value(e ast.Expr) term {
	t := c.ast.GetType(e.ID())
	c.needPlain(t)
	return c.term(e, exactView(t.Kind() == celtypes.ListKind))
}

func exactView(list bool) view {
	if list {
		return view{" in order", exactly}
	}
	return view{"", exactly}
}

// members returns the set of a list's items or of a map's keys.
func (c *condition) members(e ast.Expr) term {
	t := c.ast.GetType(e.ID())
	if t.Kind() == celtypes.MapKind {
		c.needPlain(t.Parameters()[0])
		return c.term(e, view{" keys", asSet})
	}
	c.needPlain(t)
	if e.Kind() != ast.ListKind {
		return c.term(e, view{"", asSet})
	}
	var items, guards []code
	for _, element := range e.AsList().Elements() {
		item := c.value(element)
		items, guards = append(items, item.code), append(guards, item.guard)
	}
	return term{code: set(items...), guard: and(guards...)}
}

func (c *condition) term(e ast.Expr, v view) term {
	if c.refusal != nil {
		return constant(nil)
	}
	t := c.translate(e, v)
	t.code, t.guard = c.bounded(t.code), c.bounded(t.guard)
	return t
}

func (c *condition) translate(e ast.Expr, v view) term {
	if c.isTest(e) {
		holds := c.surely(e, true)
		return term{code: holds, guard: or(holds, c.surely(e, false))}
	}
	if field, ok := c.field(e); ok {
		return c.compiler.field(field, v)
	}
	args, kind := e.AsCall().Args(), c.ast.GetType(e.ID()).Kind()
	if isConditional(e) {
		holds, then, otherwise := c.surely(args[0], true), c.term(args[1], v), c.term(args[2], v)
		return term{code: choose(holds, then.code, otherwise.code), guard: or(and(holds, then.guard), and(c.surely(args[0], false), otherwise.guard))}
	}
	// A record holds a list in order, and so cannot give it as a set.
	if from, key, ok := c.lookup(e); ok && v.suffix == "" && kind != celtypes.ListKind {
		record := c.value(from)
		return term{code: attribute(record.code, key), guard: and(record.guard, has(record.code, key))}
	}
	if kind == celtypes.IntKind {
		if t, ok := c.arithmetic(e.AsCall().FunctionName(), args); ok {
			return t
		}
	}
	f := c.fact(e)
	if f.constant {
		return constant(v.encode(f.read(&manifests.Facts{})))
	}
	return c.pass(onContext, f.name+v.suffix, "fact "+v.suffix+"\n"+f.key, func(facts *manifests.Facts) types.Value { return v.encode(f.read(facts)) })
}

// lookup recognises m.key, m["key"] and list[0].
func (c *condition) lookup(e ast.Expr) (from ast.Expr, key string, ok bool) {
	if e.Kind() == ast.SelectKind {
		return e.AsSelect().Operand(), e.AsSelect().FieldName(), true
	}
	if args := e.AsCall().Args(); e.AsCall().FunctionName() == operators.Index {
		switch key := args[1].AsLiteral().(type) {
		case celtypes.String:
			return args[0], string(key), true
		case celtypes.Int:
			return args[0], strconv.FormatInt(int64(key), 10), true
		}
	}
	return nil, "", false
}

// arithmetic guards against overflow, which in Cedar would void the whole policy.
func (c *condition) arithmetic(function string, args []ast.Expr) (term, bool) {
	switch function {
	case operators.Negate:
		return scale(c.value(args[0]), -1), true
	case operators.Add:
		return add(c.value(args[0]), c.value(args[1])), true
	case operators.Subtract:
		return subtract(c.value(args[0]), c.value(args[1])), true
	case operators.Multiply:
		// Telling whether any other product overflows would take a division.
		for i, arg := range args {
			if factor, ok := arg.AsLiteral().(celtypes.Int); ok {
				return scale(c.value(args[1-i]), int64(factor)), true
			}
		}
	}
	return term{}, false
}

func add(a, b term) term {
	sum := compute(a.code, "+", b.code)
	if a.constant != nil {
		a, b = b, a
	}
	fits := choose(relate(b.code, ">", long(0)),
		relate(a.code, "<=", compute(long(math.MaxInt64), "-", b.code)), relate(a.code, ">=", compute(long(math.MinInt64), "-", b.code)))
	if n, ok := b.constant.(types.Long); ok {
		fits = within(a.code, math.MinInt64-min(int64(n), 0), math.MaxInt64-max(int64(n), 0))
	}
	return term{code: sum, guard: and(a.guard, b.guard, fits)}
}

func subtract(a, b term) term {
	fits := choose(relate(b.code, "<", long(0)),
		relate(a.code, "<=", compute(long(math.MaxInt64), "+", b.code)), relate(a.code, ">=", compute(long(math.MinInt64), "+", b.code)))
	if n, ok := b.constant.(types.Long); ok {
		fits = within(a.code, math.MinInt64+max(int64(n), 0), math.MaxInt64+min(int64(n), 0))
	}
	return term{code: compute(a.code, "-", b.code), guard: and(a.guard, b.guard, fits)}
}

func scale(a term, factor int64) term {
	if factor == 1 {
		return a
	}
	product := term{code: compute(long(factor), "*", a.code), guard: a.guard}
	if factor == 0 {
		return product
	}
	// A quotient is cut towards zero, which here is towards the values that fit.
	bound := func(limit int64) int64 {
		if q := new(big.Int).Quo(big.NewInt(limit), big.NewInt(factor)); q.IsInt64() {
			return q.Int64()
		}
		return math.MaxInt64
	}
	one, other := bound(math.MinInt64), bound(math.MaxInt64)
	product.guard = and(a.guard, within(a.code, min(one, other), max(one, other)))
	return product
}

func within(c code, lowest, highest int64) code {
	var tests []code
	if lowest > math.MinInt64 {
		tests = append(tests, relate(c, ">=", long(lowest)))
	}
	if highest < math.MaxInt64 {
		tests = append(tests, relate(c, "<=", long(highest)))
	}
	return and(tests...)
}
