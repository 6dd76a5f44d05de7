package rules

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"time"
	"unicode/utf8"

	"cel.dev/cel-go/cel"
	"cel.dev/cel-go/common/ast"
	"cel.dev/cel-go/common/operators"
	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/ref"
	"cel.dev/cel-go/common/types/traits"

	"github.com/writ/writ/internal/formula"
	"github.com/writ/writ/manifests"
)

// A fact is something that the adapter may work out and push: an attribute or a
// member of one, whether it is there, its size, the time, or a part of a time.
// Nothing that compares or combines two values is a fact.
type fact struct {
	// name tells it from the action's other facts.
	name string
	typ  manifests.Type
	// get returns nil when the fact is unknown.
	get func(*manifests.Facts) manifests.Value
	// constant is set, and typ is not for a list, when the value is known already.
	constant manifests.Value
}

func fieldFact(field manifests.Field) fact {
	return fact{name: field.String(), typ: field.Type, get: func(f *manifests.Facts) manifests.Value { return f.Get(field) }}
}

// derive returns a fact that is unknown whenever f is.
func (f fact) derive(suffix string, typ manifests.Type, from func(manifests.Value) manifests.Value) fact {
	return fact{name: f.name + suffix, typ: typ, get: func(facts *manifests.Facts) manifests.Value {
		if v := f.get(facts); v != nil {
			return from(v)
		}
		return nil
	}}
}

func (c *compiler) fact(p *manifests.Policy, e ast.Expr) (fact, error) {
	if value := c.constant(p, e); value != nil {
		return fact{name: fmt.Sprintf("%q", fmt.Sprint(value.JSON())), typ: typeOf(value), constant: value,
			get: func(*manifests.Facts) manifests.Value { return value }}, nil
	}
	if field, ok := p.Condition.Field(e); ok && e.AsSelect().IsTestOnly() {
		present := func(f *manifests.Facts) manifests.Value { return manifests.Bool(f.Get(field) != nil) }
		return fact{name: "has " + field.String(), typ: manifests.TypeBool, get: present}, nil
	} else if ok {
		return fieldFact(field), nil
	}
	args := operands(e)
	switch function := e.AsCall().FunctionName(); {
	case e.AsIdent() == "now":
		return fact{name: "now", typ: manifests.TypeTimestamp, get: func(f *manifests.Facts) manifests.Value { return manifests.Timestamp(f.Now) }}, nil
	case e.Kind() == ast.SelectKind:
		return c.member(p, e.AsSelect().Operand(), manifests.String(e.AsSelect().FieldName()), e.AsSelect().IsTestOnly())
	case function == operators.Index:
		return c.member(p, args[0], c.constant(p, args[1]), false)
	case function == "size":
		return c.size(p, args[0])
	case slices.Contains(timeParts, function):
		return c.timePart(p, function, args)
	case e.Kind() == ast.ComprehensionKind:
		return fact{}, lacks(p, "loops", "a regex policy cannot loop over a list, as all, exists, filter and map do")
	case slices.Contains([]string{operators.Add, operators.Subtract, operators.Multiply, operators.Divide, operators.Modulo, operators.Negate}, function):
		return fact{}, lacks(p, "arithmetic", "a regex policy cannot do arithmetic on attributes")
	case function == "matches":
		return fact{}, lacks(p, "regex", "Keycloak's patterns are Java's, which mean other things than CEL's")
	case function != "":
		name, _ := operators.FindReverse(function)
		return fact{}, lacks(p, "functions", "a regex policy cannot work out %s here", cmp.Or(name, function))
	}
	return fact{}, lacks(p, "collections", "a regex policy cannot build a list or a map")
}

// operands returns a call's arguments, after its target if it has one.
func operands(e ast.Expr) []ast.Expr {
	if call := e.AsCall(); call.IsMemberFunction() {
		return append([]ast.Expr{call.Target()}, call.Args()...)
	}
	return e.AsCall().Args()
}

// member is a map's value or a list's item, or with presence whether a map has the key.
func (c *compiler) member(p *manifests.Policy, of ast.Expr, key manifests.Value, presence bool) (fact, error) {
	whole, err := c.fact(p, of)
	if err != nil {
		return fact{}, err
	}
	value, isMap := whole.typ.Map()
	element, isList := whole.typ.List()
	name, byName := key.(manifests.String)
	index, byIndex := key.(manifests.Int)
	switch {
	case isMap && byName && presence:
		return whole.derive(fmt.Sprintf(" has %q", name), manifests.TypeBool, func(v manifests.Value) manifests.Value {
			members, _ := v.(manifests.Map)
			return manifests.Bool(members[string(name)] != nil)
		}), nil
	case isMap && byName:
		return whole.derive(fmt.Sprintf("[%q]", name), value, func(v manifests.Value) manifests.Value {
			members, _ := v.(manifests.Map)
			return members[string(name)]
		}), nil
	case isList && byIndex:
		return whole.derive(fmt.Sprintf("[%d]", index), element, func(v manifests.Value) manifests.Value {
			if list, _ := v.(manifests.List); index >= 0 && int64(index) < int64(len(list)) {
				return list[index]
			}
			return nil
		}), nil
	}
	return fact{}, lacks(p, "collections", "a member of %.80s can be read only from a typed list or map, by a constant key", whole.name)
}

func (c *compiler) size(p *manifests.Policy, of ast.Expr) (fact, error) {
	whole, err := c.fact(p, of)
	return whole.derive(".size", manifests.TypeInt, func(v manifests.Value) manifests.Value {
		switch v := v.(type) {
		case manifests.String:
			return manifests.Int(utf8.RuneCountInString(string(v)))
		case manifests.List:
			return manifests.Int(len(v))
		case manifests.Map:
			return manifests.Int(len(v))
		}
		return nil
	}), err
}

var timeParts = []string{
	"getFullYear", "getMonth", "getDate", "getDayOfYear", "getDayOfMonth", "getDayOfWeek", "getHours", "getMinutes", "getSeconds", "getMilliseconds",
}

// timePart leaves calendars and zones to CEL, so that they mean what they do elsewhere.
func (c *compiler) timePart(p *manifests.Policy, function string, args []ast.Expr) (fact, error) {
	whole, err := c.fact(p, args[0])
	if err != nil {
		return fact{}, err
	}
	call := "." + function + "()"
	if len(args) > 1 {
		zone, ok := c.constant(p, args[1]).(manifests.String)
		if !ok {
			return fact{}, lacks(p, "functions", "the time zone of %s must be a constant", function)
		}
		call = fmt.Sprintf(".%s(%q)", function, zone)
	}
	checked, issues := c.env.Compile("at" + call)
	if issues.Err() != nil {
		return fact{}, issues.Err()
	}
	program, err := c.env.Program(checked)
	return whole.derive(call, manifests.TypeInt, func(v manifests.Value) manifests.Value {
		var at ref.Val = types.NullValue
		switch v := v.(type) {
		case manifests.Timestamp:
			at = types.Timestamp{Time: time.Time(v)}
		case manifests.Duration:
			at = types.Duration{Duration: time.Duration(v)}
		}
		part, _, _ := program.Eval(map[string]any{"at": at})
		return fromCEL(part)
	}), err
}

// constant returns the value of an expression that reads nothing, if it is a scalar or a list of them.
func (c *compiler) constant(p *manifests.Policy, e ast.Expr) manifests.Value {
	if e.Kind() == ast.LiteralKind {
		return fromCEL(e.AsLiteral())
	}
	reads := false
	ast.PostOrderVisit(e, ast.NewExprVisitor(func(e ast.Expr) { reads = reads || e.Kind() == ast.IdentKind }))
	if reads {
		return nil
	}
	whole := p.Condition.AST().NativeRep()
	program, err := c.env.PlanProgram(ast.NewCheckedAST(ast.NewAST(e, whole.SourceInfo()), whole.TypeMap(), whole.ReferenceMap()))
	if err != nil {
		return nil
	}
	value, _, _ := program.Eval(cel.NoVars())
	return fromCEL(value)
}

func fromCEL(v ref.Val) manifests.Value {
	switch v := v.(type) {
	case types.Double:
		if math.IsNaN(float64(v)) {
			return nil
		}
	case traits.Lister:
		list := manifests.List{}
		for items := v.Iterator(); items.HasNext() == types.True; {
			list = append(list, fromCEL(items.Next()))
		}
		if !slices.ContainsFunc(list, func(v manifests.Value) bool { return typeOf(v) == "" }) {
			return list
		}
	}
	return formula.Scalar(v)
}

// typeOf returns the type of a scalar that can be compared, or "".
func typeOf(v manifests.Value) manifests.Type {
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
	}
	return ""
}
