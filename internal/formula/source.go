package formula

import (
	"cel.dev/cel-go/common/ast"
	"cel.dev/cel-go/common/debug"
	"cel.dev/cel-go/parser"

	"github.com/writ/writ/manifests"
)

// Clock stands for the time of a check where a field is expected.
var Clock = manifests.Field{Name: "now", Type: manifests.TypeTimestamp}

// Source is the part of a manifest that an atom or a term came from. Partial evaluation leaves it as it was.
type Source struct {
	// Policy has only a name if the source is a relationship's condition.
	Policy *manifests.Policy
	// Expr is the part of the condition, for an engine that reads CEL. It is nil for the other models.
	// A term or an atom that the condition does not spell out, as in a guard, has that of its operand.
	Expr ast.Expr

	tree *ast.AST
	// name stands in for Expr.
	name string
	// reads has every field that eval may read.
	reads []manifests.Field
	// eval is as manifests.Condition.Part describes it. It is nil for a relation.
	eval func(*manifests.Facts) (manifests.Value, error)
}

// String returns the source as CEL, for people to read.
func (s *Source) String() string {
	if s.Expr == nil {
		return s.name
	}
	text, err := parser.Unparse(s.Expr, s.tree.SourceInfo())
	if err != nil {
		return "value"
	}
	return text
}

// Key is like String, but two expressions that differ never have the same one.
func (s *Source) Key() string {
	if s.Expr == nil {
		return s.name
	}
	return s.String() + "\n" + debug.ToDebugString(s.Expr)
}

// Eval computes a term, for an adapter to pass to an engine that cannot. It returns nil if there is no value.
func (t *Term) Eval(f *manifests.Facts) manifests.Value {
	v, _ := t.eval(f)
	return v
}
