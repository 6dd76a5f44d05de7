package manifests

import (
	"errors"
	"sync"

	"cel.dev/cel-go/cel"
	"cel.dev/cel-go/common/ast"
	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/ref"
	"cel.dev/cel-go/common/types/traits"
	"cel.dev/cel-go/interpreter"
)

// freeJoinsInPart is how many strings or lists a part may join before its work is counted.
const freeJoinsInPart = 64

var errNoSuchValue = errors.New("the result is of a type that no attribute can have")

// Part returns a function that evaluates one expression of AST, for an adapter
// whose engine cannot. The expression must not read a variable of a loop around it.
//
// The function returns nil and no error where CEL gives an error, as for an absent
// attribute. It returns an error if the part is too costly, or if no Value can hold
// the result, as for bytes or null. A Double that it returns need not be finite.
func (c *Condition) Part(e ast.Expr) func(*Facts) (Value, error) {
	return part(c.env, c.ast.NativeRep(), e, func(f *Facts) cel.Activation { return &factsActivation{facts: f} })
}

// Part is like Condition.Part. The function reads the parameters from Facts.Context.
func (c *RelationCondition) Part(e ast.Expr) func(*Facts) (Value, error) {
	return part(c.env, c.ast.NativeRep(), e, func(f *Facts) cel.Activation {
		return &parameterActivation{c: c, given: f.Context, now: f.Now}
	})
}

func part(env *cel.Env, whole *ast.AST, e ast.Expr, activation func(*Facts) cel.Activation) func(*Facts) (Value, error) {
	planned := sync.OnceValues(func() (cel.Program, error) {
		tree := ast.NewCheckedAST(ast.NewAST(e, whole.SourceInfo()), whole.TypeMap(), whole.ReferenceMap())
		return env.PlanProgram(tree, programOptions(ast.NavigateAST(tree), freeJoinsInPart)...)
	})
	return func(f *Facts) (Value, error) {
		program, err := planned()
		if err != nil {
			return nil, err
		}
		out, _, err := program.Eval(activation(f))
		if _, cancelled := errors.AsType[interpreter.EvalCancelledError](err); cancelled {
			return nil, ErrTooCostly
		}
		if err != nil {
			return nil, nil //nolint:nilerr,nilnil // an error of CEL's means that the part has no value
		}
		if v := fromCEL(out); v != nil {
			return v, nil
		}
		return nil, errNoSuchValue
	}
}

// fromCEL is the inverse of celValue. It returns nil if no Value can hold v.
func fromCEL(v ref.Val) Value {
	switch v := v.(type) {
	case types.String:
		return String(v)
	case types.Bool:
		return Bool(v)
	case types.Int:
		return Int(v)
	case types.Uint:
		return Uint(v)
	case types.Double:
		return Double(v)
	case types.Timestamp:
		return Timestamp(v.Time)
	case types.Duration:
		return Duration(v.Duration)
	case celIP:
		return IPAddress(v)
	case traits.Mapper:
		members := Map{}
		for keys := v.Iterator(); keys.HasNext() == types.True; {
			key := keys.Next()
			name, isText := key.(types.String)
			member := fromCEL(v.Get(key))
			if !isText || member == nil {
				return nil
			}
			members[string(name)] = member
		}
		return members
	case traits.Lister:
		items := List{}
		for rest := v.Iterator(); rest.HasNext() == types.True; {
			item := fromCEL(rest.Next())
			if item == nil {
				return nil
			}
			items = append(items, item)
		}
		return items
	}
	return nil
}
