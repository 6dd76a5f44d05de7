package compiled

import (
	"net/netip"
	"slices"
	"sync"
	"time"

	"cel.dev/cel-go/cel"
	"cel.dev/cel-go/common/ast"
	"cel.dev/cel-go/common/debug"
	"cel.dev/cel-go/common/operators"
	celtypes "cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/ref"
	"cel.dev/cel-go/common/types/traits"
	"cel.dev/cel-go/parser"

	"github.com/writ/writ/internal/formula"
	"github.com/writ/writ/manifests"
)

// A fact is a value that is worked out before Cedar is asked, because Cedar has
// no operator for it: the hour of the day, a size, a quotient. It never holds a
// comparison or any other test, so that whatever is decided, Cedar decides.
type fact struct {
	// name is for people. Facts with the same key have the same value.
	name, key string
	constant  bool
	// read returns nil where CEL gives an error.
	read func(*manifests.Facts) manifests.Value
}

// address carries an IP address through CEL, where no fact looks into one.
type address struct {
	celtypes.String
	value manifests.IPAddress
}

var factEnv = sync.OnceValues(func() (*cel.Env, error) {
	parse := cel.UnaryBinding(func(text ref.Val) ref.Val {
		v, err := manifests.TypeIPAddress.Convert(text.Value())
		if err != nil {
			return celtypes.WrapErr(err)
		}
		return toCEL(v)
	})
	return cel.NewEnv(cel.DefaultUTCTimeZone(true),
		cel.Function("ipaddress", cel.Overload("string_to_ipaddress", []*cel.Type{cel.StringType}, cel.DynType, parse)))
})

func (c *condition) fact(e ast.Expr) fact {
	var uses factUses
	c.inspect(e, &uses)
	name, err := parser.Unparse(e, c.ast.SourceInfo())
	if err != nil {
		name = "value"
	}
	f := fact{name: name, key: name + "\n" + debug.ToDebugString(e), constant: !uses.now && len(uses.fields) == 0}
	var program cel.Program
	env, err := factEnv()
	if err == nil && c.refusal == nil {
		program, err = env.PlanProgram(ast.NewCheckedAST(ast.NewAST(e, c.ast.SourceInfo()), c.ast.TypeMap(), c.ast.ReferenceMap()))
	}
	if err != nil {
		c.refuse(lacksFunction, "%.200s cannot be worked out: %v", name, err)
	}
	parameters := c.parameters != nil
	f.read = func(facts *manifests.Facts) manifests.Value {
		if program == nil || slices.ContainsFunc(uses.fields, func(field manifests.Field) bool { return facts.Get(field) == nil }) {
			return nil
		}
		out, _, err := program.Eval(&activation{facts, uses.fields, parameters})
		if err != nil {
			return nil
		}
		return fromCEL(out)
	}
	return f
}

type factUses struct {
	fields []manifests.Field
	now    bool
	joins  int
}

var joinable = []celtypes.Kind{celtypes.StringKind, celtypes.ListKind}

// maxJoins bounds the copies that one fact makes of a request's text.
const maxJoins = 64

// inspect finds what a fact reads, and refuses one that would decide something.
func (c *condition) inspect(e ast.Expr, uses *factUses) {
	c.needPlain(c.ast.GetType(e.ID()))
	var operands []ast.Expr
	switch field, isField := c.field(e); {
	case c.isTest(e) || isConditional(e):
		c.refuse(lacksNestedTest, "it has a test or a ?: inside an operation that Cedar lacks, such as / or size()")
	case isField:
		uses.fields = append(uses.fields, field)
	case e.Kind() == ast.IdentKind && e.AsIdent() == "now":
		uses.now = true
	case e.Kind() == ast.SelectKind:
		operands = []ast.Expr{e.AsSelect().Operand()}
	case e.Kind() == ast.CallKind:
		if operands = arguments(e); e.AsCall().FunctionName() == operators.Add && slices.Contains(joinable, c.ast.GetType(e.ID()).Kind()) {
			if uses.joins++; uses.joins > maxJoins {
				c.refuse(lacksFunction, "it joins more than %d strings or lists into one", maxJoins)
			}
		}
	case e.Kind() == ast.ListKind:
		operands = e.AsList().Elements()
	case e.Kind() == ast.MapKind:
		for _, entry := range e.AsMap().Entries() {
			operands = append(operands, entry.AsMapEntry().Key(), entry.AsMapEntry().Value())
		}
	case e.Kind() == ast.ComprehensionKind:
		c.refuse(lacksLoops, "Cedar has no loops, such as map() and filter()")
	case e.Kind() != ast.LiteralKind:
		c.refuse(lacksFunction, "Cedar has no such kind of value")
	}
	for _, operand := range operands {
		c.inspect(operand, uses)
	}
}

// arguments returns a call's target, if it has one, and then its arguments.
func arguments(call ast.Expr) []ast.Expr {
	if call.AsCall().IsMemberFunction() {
		return append([]ast.Expr{call.AsCall().Target()}, call.AsCall().Args()...)
	}
	return call.AsCall().Args()
}

type activation struct {
	facts  *manifests.Facts
	fields []manifests.Field
	// parameters is set when each field has a name of its own, and no scope.
	parameters bool
}

func (*activation) Parent() cel.Activation { return nil }

func (a *activation) ResolveName(name string) (any, bool) {
	var scope map[string]any
	for _, field := range a.fields {
		switch {
		case a.parameters && field.Name == name:
			return toCEL(a.facts.Get(field)), true
		case !a.parameters && string(field.Scope) == name:
			if scope == nil {
				scope = map[string]any{}
			}
			scope[field.Name] = toCEL(a.facts.Get(field))
		}
	}
	if scope != nil {
		return scope, true
	}
	return celtypes.Timestamp{Time: a.facts.Now}, name == "now"
}

func toCEL(v manifests.Value) ref.Val {
	var native any
	switch v := v.(type) {
	case manifests.IPAddress:
		return address{celtypes.String(netip.Addr(v).String()), v}
	case manifests.Timestamp:
		native = time.Time(v)
	case manifests.Duration:
		native = time.Duration(v)
	case manifests.List:
		return celtypes.NewDynamicList(valueAdapter{}, v)
	case manifests.Map:
		return celtypes.NewDynamicMap(valueAdapter{}, v)
	default:
		native = v // CEL converts a named string, number or bool by its kind
	}
	return celtypes.DefaultTypeAdapter.NativeToValue(native)
}

// valueAdapter converts the items of a list or a map as they are read.
type valueAdapter struct{}

func (valueAdapter) NativeToValue(native any) ref.Val {
	if v, ok := native.(manifests.Value); ok {
		return toCEL(v)
	}
	return celtypes.DefaultTypeAdapter.NativeToValue(native)
}

func fromCEL(v ref.Val) manifests.Value {
	switch v := v.(type) {
	case address:
		return v.value
	case traits.Mapper:
		members := manifests.Map{}
		for keys := v.Iterator(); keys.HasNext() == celtypes.True; {
			key, _ := keys.Next().(celtypes.String)
			if members[string(key)] = fromCEL(v.Get(key)); members[string(key)] == nil {
				return nil
			}
		}
		return members
	case traits.Lister:
		items := manifests.List{}
		for rest := v.Iterator(); rest.HasNext() == celtypes.True; {
			if items = append(items, fromCEL(rest.Next())); items[len(items)-1] == nil {
				return nil
			}
		}
		return items
	}
	return formula.Scalar(v)
}
