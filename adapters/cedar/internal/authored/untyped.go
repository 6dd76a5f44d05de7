package authored

import (
	"fmt"
	"slices"

	"github.com/cedar-policy/cedar-go"
	"github.com/cedar-policy/cedar-go/types"
	"github.com/cedar-policy/cedar-go/x/exp/ast"
	"github.com/cedar-policy/cedar-go/x/exp/eval"
)

// Only a schema makes a request's JSON an entity or an extension value. With none,
// "ann" and {"type": "User", "id": "ann"} both differ from User::"ann", and Cedar
// says so with no error. This file finds the forbids that would be lifted by that.

// A comparison tests an attribute for equality with another operand, or with the items of one.
type comparison struct {
	attribute ast.NodeTypeAccess
	other     ast.IsNode
}

// comparedPairs returns the operands of a test for equality or membership, in both orders.
func comparedPairs(n ast.IsNode) [][2]ast.IsNode {
	var operands ast.BinaryNode
	switch n := n.(type) {
	case ast.NodeTypeEquals:
		operands = n.BinaryNode
	case ast.NodeTypeNotEquals:
		operands = n.BinaryNode
	case ast.NodeTypeContains:
		operands = n.BinaryNode
	case ast.NodeTypeContainsAll:
		operands = n.BinaryNode
	case ast.NodeTypeContainsAny:
		operands = n.BinaryNode
	default:
		return nil
	}
	return [][2]ast.IsNode{{operands.Left, operands.Right}, {operands.Right, operands.Left}}
}

// comparisons returns one for each side of a node that is an attribute.
func comparisons(n ast.IsNode) (found []comparison) {
	for _, pair := range comparedPairs(n) {
		for _, operand := range elements(pair[0]) {
			if attribute, ok := operand.(ast.NodeTypeAccess); ok {
				found = append(found, comparison{attribute, pair[1]})
			}
		}
	}
	return found
}

// elements returns those of a set that is written out, or else the node itself.
func elements(n ast.IsNode) []ast.IsNode {
	if set, ok := n.(ast.NodeTypeSet); ok {
		return set.Elements
	}
	return []ast.IsNode{n}
}

// items returns those of a set, or else the value itself.
func items(v types.Value) []types.Value {
	if set, ok := v.(types.Set); ok {
		return set.Slice()
	}
	return []types.Value{v}
}

// typedComparisons returns those of a policy whose other operand may be an entity or an extension value.
func typedComparisons(p *ast.Policy) (found []comparison) {
	mayNeedType := func(n ast.IsNode) bool {
		constant, ok := n.(ast.NodeValue)
		return !ok || slices.ContainsFunc(items(constant.Value), needsType)
	}
	ast.Inspect(eval.PolicyToNode(p), func(n ast.IsNode) bool {
		for _, c := range comparisons(n) {
			if slices.ContainsFunc(elements(c.other), mayNeedType) {
				found = append(found, c)
			}
		}
		return true
	})
	return found
}

func needsType(v types.Value) bool {
	switch v.(type) {
	case types.EntityUID, types.IPAddr, types.Decimal, types.Datetime, types.Duration:
		return true
	}
	return false
}

// checkComparisons fails if a forbid would fire had such a comparison come out the other way.
func checkComparisons(policies *candidates, entities *overlay, request cedar.Request) error {
	env := eval.Env{Entities: entities, Principal: request.Principal, Action: request.Action, Resource: request.Resource, Context: request.Context}
	untyped := func(c comparison) bool { return c.untypedField(env, entities) != "" }
	for p := range policies.each {
		first := slices.IndexFunc(p.comparisons, untyped)
		if first < 0 {
			continue
		}
		opposite := rewriter(func(n ast.IsNode) ast.IsNode {
			if slices.ContainsFunc(comparisons(n), untyped) {
				return ast.Not(ast.NewNode(n)).AsIsNode()
			}
			return n
		}).policy(p.syntax())
		if fires, err := eval.Eval(eval.PolicyToNode(opposite).AsIsNode(), env); err != nil || fires.Equal(types.True) {
			return fmt.Errorf("%.200s is plain JSON, and the forbid at %s compares it with an entity or an extension value: give it that type in a schema",
				p.comparisons[first].untypedField(env, entities), p.at)
		}
	}
	return nil
}

// untypedField names the attribute if the query gave it, as plain JSON, and the other operand needs a type.
func (c comparison) untypedField(env eval.Env, entities *overlay) string {
	field := givenField(c.attribute, env, entities)
	if field == "" {
		return ""
	}
	given, err := eval.Eval(c.attribute, env)
	if err != nil || len(items(given)) == 0 || slices.ContainsFunc(items(given), needsType) {
		return ""
	}
	if other, err := eval.Eval(c.other, env); err != nil || !slices.ContainsFunc(items(other), needsType) {
		return ""
	}
	return field
}

// givenField returns the request's name for an attribute, or "" if it is from the entities files.
func givenField(attribute ast.NodeTypeAccess, env eval.Env, entities *overlay) string {
	suffix := "." + string(attribute.Value)
	if variableName(attribute.Arg) == contextVariable {
		return string(contextVariable) + suffix
	}
	holder, _ := eval.Eval(attribute.Arg, env) // Cedar has already dealt with any error
	switch holder := holder.(type) {
	case types.EntityUID:
		for i, s := range entities.sides {
			if entities.changed[i].UID == holder && s.values[attribute.Value] != nil {
				return s.field + suffix
			}
		}
	case types.Record:
		if outer, ok := attribute.Arg.(ast.NodeTypeAccess); ok {
			if field := givenField(outer, env, entities); field != "" {
				return field + suffix
			}
		}
	}
	return ""
}
