// Package formula brings a manifest's three-valued policies to two-valued
// engines. Each policy becomes a pair of formulas, "surely true" and "surely
// false", and is unknown where neither holds. Formulas hold no negation, so a
// leaf that fails to hold, for whatever reason, can only deny.
package formula

import (
	"slices"

	"cel.dev/cel-go/common/ast"
	"cel.dev/cel-go/common/operators"
	"cel.dev/cel-go/common/types"

	"github.com/writ/writ/manifests"
)

// Formula is a leaf, or holds when at least Need of its Parts do. So a Need of 0
// with no parts always holds, and a Need of 1 with none never does. Formulas
// share parts, and the same part may be listed twice and then counts twice.
type Formula struct {
	Need  int
	Parts []*Formula
	Leaf  *Leaf
}

// Leaf holds when a policy, or a part of its condition, surely has the value
// Want. It must not hold when that is unknown: see manifests.Condition.
type Leaf struct {
	Policy *manifests.Policy
	// Expr is set for ABAC and RADAC. It is boolean, and not one of && || ! ?: or a constant.
	Expr ast.Expr
	Want bool
}

// Constant returns the value of a formula that does not depend on the check.
func (f *Formula) Constant() (value, ok bool) {
	return f.Need == 0, f.Leaf == nil && len(f.Parts) == 0
}

// AtLeast holds when need of the parts do. It folds constants away.
func AtLeast(need int, parts ...*Formula) *Formula {
	parts = slices.DeleteFunc(slices.Clone(parts), func(part *Formula) bool {
		value, constant := part.Constant()
		if constant && value {
			need--
		}
		return constant
	})
	switch {
	case need <= 0:
		return &Formula{}
	case need > len(parts):
		return &Formula{Need: 1}
	case len(parts) == 1:
		return parts[0]
	}
	return &Formula{Need: need, Parts: parts}
}

// All holds when every part does.
func All(parts ...*Formula) *Formula { return AtLeast(len(parts), parts...) }

// Any holds when some part does.
func Any(parts ...*Formula) *Formula { return AtLeast(1, parts...) }

// Size counts the leaves that f has once shared parts are written out. It stops at most.
func (f *Formula) Size(most int) int {
	size := 0
	if f.Leaf != nil {
		size = 1
	}
	for _, part := range f.Parts {
		if size >= most {
			break
		}
		size += part.Size(most - size)
	}
	return size
}

// Rewriter remembers what it has rewritten, so that one policy always gives the
// same *Formula. The zero value is ready.
type Rewriter struct{ done map[key]*Formula }

type key struct {
	policy *manifests.Policy
	expr   int64
	want   bool
}

func (r *Rewriter) once(k key, rewrite func() *Formula) *Formula {
	if r.done == nil {
		r.done = map[key]*Formula{}
	}
	if r.done[k] == nil {
		r.done[k] = rewrite()
	}
	return r.done[k]
}

// Action holds exactly when the action is allowed.
func (r *Rewriter) Action(a *manifests.Action) *Formula {
	parts := []*Formula{r.Combined(a.Strategy, a.Allow, true)}
	for _, p := range a.Deny {
		parts = append(parts, r.Policy(p, false))
	}
	return All(parts...)
}

// Combined holds when the policies surely give want under the strategy.
func (r *Rewriter) Combined(strategy manifests.Strategy, policies []*manifests.Policy, want bool) *Formula {
	parts := make([]*Formula, len(policies))
	for i, p := range policies {
		parts[i] = r.Policy(p, want)
	}
	need := strategy.Needs(len(policies))
	if !want {
		need = len(policies) - need + 1
	}
	return AtLeast(need, parts...)
}

// Policy holds when p surely has the value want.
func (r *Rewriter) Policy(p *manifests.Policy, want bool) *Formula {
	return r.once(key{p, -1, want}, func() *Formula {
		switch {
		case p.Model == manifests.PBAC:
			return r.Combined(p.Strategy, p.Policies, want)
		case p.Condition != nil:
			return r.Expr(p, p.Condition.AST().NativeRep().Expr(), want)
		}
		return &Formula{Leaf: &Leaf{Policy: p, Want: want}}
	})
}

// Expr holds when a boolean part of p's condition surely has the value want.
func (r *Rewriter) Expr(p *manifests.Policy, e ast.Expr, want bool) *Formula {
	return r.once(key{p, e.ID(), want}, func() *Formula {
		if b, ok := e.AsLiteral().(types.Bool); ok {
			if bool(b) == want {
				return All()
			}
			return Any()
		}
		args := e.AsCall().Args()
		switch function := e.AsCall().FunctionName(); function {
		case operators.LogicalNot:
			return r.Expr(p, args[0], !want)
		case operators.LogicalAnd, operators.LogicalOr:
			parts := make([]*Formula, len(args))
			for i, arg := range args {
				parts[i] = r.Expr(p, arg, want)
			}
			if (function == operators.LogicalAnd) == want {
				return All(parts...)
			}
			return Any(parts...)
		case operators.Conditional:
			return Any(All(r.Expr(p, args[0], true), r.Expr(p, args[1], want)), All(r.Expr(p, args[0], false), r.Expr(p, args[2], want)))
		}
		return &Formula{Leaf: &Leaf{Policy: p, Expr: e, Want: want}}
	})
}
