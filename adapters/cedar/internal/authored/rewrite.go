package authored

import (
	"slices"

	"github.com/cedar-policy/cedar-go/types"
	"github.com/cedar-policy/cedar-go/x/exp/ast"
)

// The names of Cedar's variables.
const (
	principalVariable types.String = "principal"
	actionVariable    types.String = "action"
	resourceVariable  types.String = "resource"
	contextVariable   types.String = "context"
)

// variableName returns "" for a node that is not a variable.
func variableName(n ast.IsNode) types.String {
	variable, _ := n.(ast.NodeTypeVariable)
	return variable.Name
}

// A rewriter gives the node that takes another's place. It sees a node after the node's children.
type rewriter func(ast.IsNode) ast.IsNode

// policy returns a copy with its conditions rewritten.
func (r rewriter) policy(p *ast.Policy) *ast.Policy {
	rewritten := *p
	rewritten.Conditions = slices.Clone(p.Conditions)
	for i := range rewritten.Conditions {
		r.replace(&rewritten.Conditions[i].Body)
	}
	return &rewritten
}

func (r rewriter) replace(nodes ...*ast.IsNode) {
	for _, n := range nodes {
		*n = r(r.children(*n))
	}
}

func (r rewriter) binary(n ast.BinaryNode) ast.BinaryNode {
	r.replace(&n.Left, &n.Right)
	return n
}

func (r rewriter) unary(n ast.UnaryNode) ast.UnaryNode {
	r.replace(&n.Arg)
	return n
}

func (r rewriter) list(nodes []ast.IsNode) []ast.IsNode {
	nodes = slices.Clone(nodes)
	for i := range nodes {
		r.replace(&nodes[i])
	}
	return nodes
}

// children returns a copy of a node with its children rewritten.
func (r rewriter) children(n ast.IsNode) ast.IsNode {
	switch n := n.(type) {
	case ast.NodeTypeOr:
		return ast.NodeTypeOr{BinaryNode: r.binary(n.BinaryNode)}
	case ast.NodeTypeAnd:
		return ast.NodeTypeAnd{BinaryNode: r.binary(n.BinaryNode)}
	case ast.NodeTypeLessThan:
		return ast.NodeTypeLessThan{BinaryNode: r.binary(n.BinaryNode)}
	case ast.NodeTypeLessThanOrEqual:
		return ast.NodeTypeLessThanOrEqual{BinaryNode: r.binary(n.BinaryNode)}
	case ast.NodeTypeGreaterThan:
		return ast.NodeTypeGreaterThan{BinaryNode: r.binary(n.BinaryNode)}
	case ast.NodeTypeGreaterThanOrEqual:
		return ast.NodeTypeGreaterThanOrEqual{BinaryNode: r.binary(n.BinaryNode)}
	case ast.NodeTypeEquals:
		return ast.NodeTypeEquals{BinaryNode: r.binary(n.BinaryNode)}
	case ast.NodeTypeNotEquals:
		return ast.NodeTypeNotEquals{BinaryNode: r.binary(n.BinaryNode)}
	case ast.NodeTypeIn:
		return ast.NodeTypeIn{BinaryNode: r.binary(n.BinaryNode)}
	case ast.NodeTypeHasTag:
		return ast.NodeTypeHasTag{BinaryNode: r.binary(n.BinaryNode)}
	case ast.NodeTypeGetTag:
		return ast.NodeTypeGetTag{BinaryNode: r.binary(n.BinaryNode)}
	case ast.NodeTypeAdd:
		return ast.NodeTypeAdd{BinaryNode: r.binary(n.BinaryNode)}
	case ast.NodeTypeSub:
		return ast.NodeTypeSub{BinaryNode: r.binary(n.BinaryNode)}
	case ast.NodeTypeMult:
		return ast.NodeTypeMult{BinaryNode: r.binary(n.BinaryNode)}
	case ast.NodeTypeContains:
		return ast.NodeTypeContains{BinaryNode: r.binary(n.BinaryNode)}
	case ast.NodeTypeContainsAll:
		return ast.NodeTypeContainsAll{BinaryNode: r.binary(n.BinaryNode)}
	case ast.NodeTypeContainsAny:
		return ast.NodeTypeContainsAny{BinaryNode: r.binary(n.BinaryNode)}
	case ast.NodeTypeNot:
		return ast.NodeTypeNot{UnaryNode: r.unary(n.UnaryNode)}
	case ast.NodeTypeNegate:
		return ast.NodeTypeNegate{UnaryNode: r.unary(n.UnaryNode)}
	case ast.NodeTypeIsEmpty:
		return ast.NodeTypeIsEmpty{UnaryNode: r.unary(n.UnaryNode)}
	case ast.NodeTypeAccess:
		r.replace(&n.Arg)
		return n
	case ast.NodeTypeHas:
		r.replace(&n.Arg)
		return n
	case ast.NodeTypeLike:
		r.replace(&n.Arg)
		return n
	case ast.NodeTypeIs:
		r.replace(&n.Left)
		return n
	case ast.NodeTypeIsIn:
		r.replace(&n.Left, &n.Entity)
		return n
	case ast.NodeTypeIfThenElse:
		r.replace(&n.If, &n.Then, &n.Else)
		return n
	case ast.NodeTypeExtensionCall:
		return ast.NodeTypeExtensionCall{Name: n.Name, Args: r.list(n.Args)}
	case ast.NodeTypeSet:
		return ast.NodeTypeSet{Elements: r.list(n.Elements)}
	case ast.NodeTypeRecord:
		n.Elements = slices.Clone(n.Elements)
		for i := range n.Elements {
			r.replace(&n.Elements[i].Value)
		}
		return n
	}
	return n
}
