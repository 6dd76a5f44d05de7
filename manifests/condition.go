package manifests

import (
	"errors"
	"fmt"
	"time"

	"cel.dev/cel-go/cel"
	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/interpreter"
)

// ErrTooCostly is why a condition is unknown when it ran out of its budget.
var ErrTooCostly = errors.New("the condition takes too many steps")

var (
	errAbsentAttribute = errors.New("an attribute is absent")
	errAbsentParameter = errors.New("a parameter is absent")
)

// Condition is a type-checked CEL expression over subject, resource, action,
// context and now. It is unknown wherever CEL gives an error: when its value
// depends on an absent attribute or map key, on an overflow, or on a division
// by zero. So unknown || true is true, and has() guards.
type Condition struct {
	Source string
	// Fields are the attributes that it mentions, sorted.
	Fields []Field

	env     *cel.Env
	ast     *cel.Ast
	program cel.Program
	// fastCondition is nil unless the expression is a simple one.
	fastCondition fastCondition
}

// AST returns the checked expression, for an adapter to compile. The scopes
// appear in it only as the operand of a field selection.
func (c *Condition) AST() *cel.Ast { return c.ast }

// Eval returns the condition's value, and with Unknown the cause.
func (c *Condition) Eval(f *Facts) (Truth, error) {
	if c.fastCondition == nil {
		return run(c.program, &factsActivation{facts: f})
	}
	if t := c.fastCondition(f); t != Unknown {
		return t, nil
	}
	return Unknown, errAbsentAttribute
}

// RelationCondition is a CEL expression over named parameters, on which a
// relationship can depend. It may read now, unless a parameter has that name.
type RelationCondition struct {
	Name       string
	Source     string
	Parameters map[string]Type

	env     *cel.Env
	ast     *cel.Ast
	program cel.Program
}

// AST returns the checked expression, for an adapter to compile.
func (c *RelationCondition) AST() *cel.Ast { return c.ast }

// Eval returns the condition's value for one relationship, and with Unknown the
// cause. fixed is the relationship's own context. As in OpenFGA, the condition
// is unknown while any parameter is absent, even one that would not matter.
func (c *RelationCondition) Eval(fixed Attributes, f *Facts) (Truth, error) {
	given := f.Arguments[c.Name]
	for name := range c.Parameters {
		if fixed.Get(name) == nil && given.Get(name) == nil {
			return Unknown, errAbsentParameter
		}
	}
	return run(c.program, &parameterActivation{c: c, fixed: fixed, given: given, now: f.Now})
}

func run(program cel.Program, activation cel.Activation) (Truth, error) {
	out, _, err := program.Eval(activation)
	if err != nil {
		if _, cancelled := errors.AsType[interpreter.EvalCancelledError](err); cancelled {
			err = ErrTooCostly
		}
		return Unknown, err
	}
	if b, ok := out.(types.Bool); ok {
		return TruthOf(bool(b)), nil
	}
	return Unknown, fmt.Errorf("the condition gave %s, not true or false", out.Type().TypeName())
}

type factsActivation struct {
	meter
	facts *Facts
}

func (*factsActivation) Parent() cel.Activation { return nil }

// ResolveName gives the activation itself for every scope: each field knows where to look.
func (a *factsActivation) ResolveName(name string) (any, bool) {
	switch Scope(name) {
	case ScopeSubject, ScopeResource, ScopeAction, ScopeContext:
		return a, true
	case meterName:
		return &a.meter, true
	}
	if name == "now" {
		return types.Timestamp{Time: a.facts.Now}, true
	}
	return nil, false
}

type parameterActivation struct {
	meter
	c            *RelationCondition
	fixed, given Attributes
	now          time.Time
}

func (*parameterActivation) Parent() cel.Activation { return nil }

func (a *parameterActivation) ResolveName(name string) (any, bool) {
	if name == meterName {
		return &a.meter, true
	}
	if _, isParameter := a.c.Parameters[name]; !isParameter {
		return types.Timestamp{Time: a.now}, name == "now"
	}
	if v := a.fixed.Get(name); v != nil {
		return a.convert(Field{Name: name}, v), true
	}
	return a.convert(Field{Name: name}, a.given.Get(name)), true
}
