package authored

import (
	"slices"
	"strings"

	"github.com/cedar-policy/cedar-go/types"
	"github.com/cedar-policy/cedar-go/x/exp/ast"
	"github.com/cedar-policy/cedar-go/x/exp/eval"
)

type operator string

const (
	operatorEquals operator = "=="
	operatorIn     operator = "in"
	operatorIs     operator = "is"
)

// A test is a part of a policy that compares an operand with a name.
type test struct {
	// operand is a variable, or is "" for an attribute.
	operand  types.String
	operator operator
	// name has only a type if the operator is "is".
	name types.EntityUID
}

func (t test) String() string {
	operand, name := string(t.operand), t.name.String()
	if operand == "" {
		operand = "an attribute"
	}
	if t.operator == operatorIs {
		name = string(t.name.Type)
	}
	return operand + " " + string(t.operator) + " " + name
}

// A requirement is a set of tests, one of which must pass for it to help a policy apply.
type requirement struct {
	tests []test
	// always is set when the policy cannot fire in any other way.
	always bool
}

// requirements returns those of a policy's scope and conditions. A test that can
// only hold the policy back, such as one under unless, is not among them.
func requirements(p *ast.Policy) (found []requirement) {
	add := func(operand ast.IsNode, op operator, names ast.IsNode, always bool) {
		if tests, complete := testsOf(operand, op, names); len(tests) > 0 {
			found = append(found, requirement{tests, always && complete})
		}
	}
	equality := func(n ast.BinaryNode, always bool) {
		add(n.Left, operatorEquals, n.Right, always)
		add(n.Right, operatorEquals, n.Left, always)
	}
	is := func(n ast.NodeTypeIs, always bool) {
		add(n.Left, operatorIs, ast.NodeValue{Value: types.NewEntityUID(n.EntityType, "")}, always)
	}
	eachHelpingTerm(p, func(n ast.IsNode, always bool) {
		switch n := n.(type) {
		case ast.NodeTypeEquals:
			equality(n.BinaryNode, always)
		case ast.NodeTypeContains:
			equality(n.BinaryNode, always)
		case ast.NodeTypeContainsAny:
			equality(n.BinaryNode, always)
		case ast.NodeTypeIn:
			add(n.Left, operatorIn, n.Right, always)
		case ast.NodeTypeIs:
			is(n, always)
		case ast.NodeTypeIsIn:
			is(n.NodeTypeIs, always)
			add(n.Left, operatorIn, n.Entity, always)
		}
	})
	return found
}

// eachHelpingTerm visits each part of a policy that helps it apply by being true.
// always is set when the policy cannot apply without that part.
func eachHelpingTerm(p *ast.Policy, visit func(n ast.IsNode, always bool)) {
	var walk func(n ast.IsNode, wanted, always bool)
	walk = func(n ast.IsNode, wanted, always bool) {
		switch n := n.(type) {
		case ast.NodeTypeNot:
			walk(n.Arg, !wanted, always)
		case ast.NodeTypeAnd:
			walk(n.Left, wanted, always && wanted)
			walk(n.Right, wanted, always && wanted)
		case ast.NodeTypeOr:
			walk(n.Left, wanted, always && !wanted)
			walk(n.Right, wanted, always && !wanted)
		case ast.NodeTypeIfThenElse:
			// The condition helps by holding, unless it then leads straight to the wrong answer.
			then, isConstant := n.Then.(ast.NodeValue)
			walk(n.If, !isConstant || then.Value.Equal(types.Boolean(wanted)), false)
			walk(n.Then, wanted, false)
			walk(n.Else, wanted, false)
		case ast.NodeTypeNotEquals:
			walk(ast.NodeTypeEquals(n), !wanted, always)
		}
		if wanted {
			visit(n, always)
		}
	}
	walk(eval.PolicyToNode(p).AsIsNode(), true, true)
}

// testsOf returns a test for each entity that is written out in names, and whether there is nothing else in it.
func testsOf(operand ast.IsNode, op operator, names ast.IsNode) (tests []test, complete bool) {
	if _, isAttribute := operand.(ast.NodeTypeAccess); !isAttribute && variableName(operand) == "" {
		return nil, false
	}
	complete = true
	for _, element := range elements(names) {
		constant, _ := element.(ast.NodeValue)
		for _, item := range items(constant.Value) {
			if name, ok := item.(types.EntityUID); ok {
				tests = append(tests, test{variableName(operand), op, name})
			} else {
				complete = false
			}
		}
	}
	slices.SortFunc(tests, func(a, b test) int { return strings.Compare(a.String(), b.String()) })
	return tests, complete
}
