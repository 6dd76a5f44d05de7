package manifests

import (
	"fmt"
	"slices"
	"strings"

	celast "cel.dev/cel-go/common/ast"
	"cel.dev/cel-go/common/operators"
	"cel.dev/cel-go/common/overloads"
	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/ref"
	"cel.dev/cel-go/common/types/traits"
)

// checkConstantPart warns of a part that reads something but always has the same value. It
// accepts an always-true part of a larger condition, as in hour >= 0 && hour < 6.
func (in *conditionLinter) checkConstantPart(e celast.NavigableExpr) {
	function := e.AsCall().FunctionName()
	_, compares := orders[function]
	parent, within := e.Parent()
	chain := function == operators.LogicalAnd || function == operators.LogicalOr
	switch {
	case in.constant(e) != nil, within && !chain && !compares && function != operators.In, isLoopStep(e):
	case chain && within && parent.AsCall().FunctionName() == function && !isLoopStep(parent):
	case !in.canHold(in.formula(e)):
		in.warn(in.at, in.suggestFix(e, operators.LogicalAnd, "for either of the two, write ||"), "%.200s is never true", in.text(e))
	case (!within || function == operators.LogicalOr) && !in.canHold(not(in.formula(e))):
		in.warn(in.at, in.suggestFix(e, operators.LogicalOr, "for both of the two, write &&"), "%.200s is never false", in.text(e))
	}
}

// isLoopStep reports whether a part is what all() or exists() adds to its predicate.
func isLoopStep(e celast.Expr) bool {
	args := e.AsCall().Args()
	return len(args) > 0 && strings.HasPrefix(args[0].AsIdent(), "@")
}

func (in *conditionLinter) suggestFix(e celast.NavigableExpr, operator, otherOperator string) string {
	for _, part := range celast.MatchDescendants(e, celast.AllMatcher()) {
		if f, ok := in.field(part); ok && part.AsSelect().IsTestOnly() && !f.Optional() {
			return f.String() + " is always there, so test its size"
		}
	}
	if e.AsCall().FunctionName() == operator {
		return "mend it: " + otherOperator
	}
	for _, side := range e.Children() {
		if low, high, ok := bounds(side); ok && high < maxSize {
			return fmt.Sprintf("%s() runs from %d to %d", side.AsCall().FunctionName(), low, high)
		}
	}
	return "mend it or remove it"
}

func (in *conditionLinter) field(e celast.Expr) (Field, bool) {
	if in.condition == nil {
		return Field{}, false
	}
	return in.condition.Field(e)
}

// formula returns the logic of a boolean part.
func (in *conditionLinter) formula(e celast.NavigableExpr) *formula {
	if value, ok := in.constant(e).(types.Bool); ok {
		return always(bool(value))
	}
	if f, ok := in.field(e); ok && e.AsSelect().IsTestOnly() && !f.Optional() {
		return always(true)
	}
	function, args := e.AsCall().FunctionName(), e.Children()
	holds, compares := orders[function]
	switch {
	case function == operators.LogicalNot:
		return not(in.formula(args[0]))
	case function == operators.LogicalAnd:
		return allOf(in.formula(args[0]), in.formula(args[1]))
	case function == operators.LogicalOr:
		return anyOf(in.formula(args[0]), in.formula(args[1]))
	case function == operators.In && args[1].Kind() == celast.ListKind:
		var items []*formula
		for _, item := range args[1].Children() {
			items = append(items, in.order(args[0], item, orders[operators.Equals]))
		}
		return anyOf(items...)
	case compares:
		return in.order(args[0], args[1], holds)
	}
	return opaque(in.text(e))
}

// order returns the logic of a comparison, which holds as given for less, equal and greater.
func (in *conditionLinter) order(left, right celast.NavigableExpr, holds [3]bool) *formula {
	if in.constant(left) != nil {
		left, right, holds = right, left, [3]bool{holds[2], holds[1], holds[0]}
	}
	term, limit, equality := in.text(left), in.constant(right), holds[0] == holds[2]
	_, isField := in.field(left)
	samples := around(limit)
	switch {
	case term == in.text(right):
		return always(holds[1])
	case isField && equality && limit == types.NullValue:
		return always(holds[0])
	case samples == nil || left.Type().TypeName() != limit.Type().TypeName() || !equality && limit.Type() == types.StringType:
		if equality && holds[0] {
			return not(in.order(left, right, orders[operators.Equals]))
		}
		return opaque(fmt.Sprint(term, holds, in.text(right)))
	}
	if low, high, ok := bounds(left); ok {
		samples = append(slices.DeleteFunc(samples, func(v ref.Val) bool { return v.(types.Int) < low || v.(types.Int) > high }), low)
	}
	return &formula{term: term, samples: samples, holds: func(v ref.Val) bool {
		misleadingNotation, _ := v.(traits.Comparer).Compare(limit).(types.Int)
		return holds[misleadingNotation+1]
	}}
}

const maxSize = 1<<63 - 1

// clockRanges has the least and the greatest value of each part of a time.
var clockRanges = map[string][2]types.Int{
	overloads.TimeGetMonth: {0, 11}, overloads.TimeGetDayOfYear: {0, 365}, overloads.TimeGetDate: {1, 31}, overloads.TimeGetDayOfMonth: {0, 30},
	overloads.TimeGetDayOfWeek: {0, 6}, overloads.TimeGetHours: {0, 23}, overloads.TimeGetMinutes: {0, 59}, overloads.TimeGetSeconds: {0, 59},
	overloads.TimeGetMilliseconds: {0, 999},
}

// bounds returns the range of a part whose function has one.
func bounds(e celast.NavigableExpr) (low, high types.Int, ok bool) {
	function := e.AsCall().FunctionName()
	if r, ok := clockRanges[function]; ok && e.Children()[0].Type().Kind() == types.TimestampKind {
		return r[0], r[1], true
	}
	return 0, maxSize, function == overloads.Size
}
