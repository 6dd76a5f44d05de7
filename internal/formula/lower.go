package formula

import (
	"fmt"
	"maps"
	"slices"

	"github.com/writ/writ/manifests"
)

// Lowerer turns policies into formulas. It caches them, so that one policy always gives
// the same *Formula, and its two formulas share their atoms. The zero value is ready.
type Lowerer struct{ done map[*manifests.Policy]pair }

// A pair has the formulas for "surely true" and "surely false".
type pair struct{ yes, no *Formula }

func (p pair) surely(want bool) *Formula {
	if want {
		return p.yes
	}
	return p.no
}

func pairOf(a *Atom) pair { return pair{leaf(a, true), leaf(a, false)} }

// vote is true when need of the parts are, and false when too many are false for that.
func vote(need int, parts []pair) pair {
	yes, no := make([]*Formula, len(parts)), make([]*Formula, len(parts))
	for i, part := range parts {
		yes[i], no[i] = part.yes, part.no
	}
	return pair{AtLeast(need, yes...), AtLeast(len(parts)-need+1, no...)}
}

// Action holds exactly when the action is allowed.
func (l *Lowerer) Action(a *manifests.Action) *Formula {
	parts := []*Formula{l.combine(a.Strategy, a.Allow).yes}
	for _, p := range a.Deny {
		parts = append(parts, l.Policy(p, false))
	}
	return All(parts...)
}

// Policy holds when p surely has the value want.
func (l *Lowerer) Policy(p *manifests.Policy, want bool) *Formula { return l.policy(p).surely(want) }

func (l *Lowerer) combine(strategy manifests.Strategy, policies []*manifests.Policy) pair {
	parts := make([]pair, len(policies))
	for i, p := range policies {
		parts[i] = l.policy(p)
	}
	return vote(strategy.Needs(len(policies)), parts)
}

func (l *Lowerer) policy(p *manifests.Policy) pair {
	lowered, done := l.done[p]
	switch {
	case done:
		return lowered
	case p.Model == manifests.PBAC:
		lowered = l.combine(p.Strategy, p.Policies)
	case p.Condition != nil:
		c := condition{policy: p, tree: p.Condition.AST().NativeRep(), field: p.Condition.Field, part: p.Condition.Part}
		lowered = c.logic(c.tree.Expr())
	default:
		lowered = pairOf(modelAtom(p))
	}
	if l.done == nil {
		l.done = map[*manifests.Policy]pair{}
	}
	l.done[p] = lowered
	return lowered
}

// modelAtom lowers a policy that has no condition and no children.
func modelAtom(p *manifests.Policy) *Atom {
	a := &Atom{Source: Source{Policy: p, name: p.Name, reads: p.Fields()}}
	a.eval = func(f *manifests.Facts) (manifests.Value, error) {
		truth, _ := p.Eval(f)
		return map[manifests.Truth]manifests.Value{manifests.True: manifests.Bool(true), manifests.False: manifests.Bool(false)}[truth], nil
	}
	subject := func(name string) *Term {
		return attribute(p, manifests.Field{Scope: manifests.ScopeSubject, Name: name, Type: "list<string>"})
	}
	switch p.Model {
	case manifests.RBAC:
		a.Kind, a.Operands = HasRole, []*Term{subject(manifests.Roles), subject(manifests.Groups)}
	case manifests.SBAC:
		a.Kind, a.Operands = HasScopes, []*Term{subject(manifests.Scopes)}
	case manifests.DSAC:
		a.Kind, a.Operator, a.Operands = Compare, ">=", []*Term{rank(p, p.Clearance), rank(p, p.Label)}
		a.name = fmt.Sprintf("%s reaches %s", p.Clearance, p.Label)
	case manifests.ReBAC:
		a.Kind, a.eval = Related, nil
	default:
		panic("formula: no atom for the model " + p.Model)
	}
	return a
}

func rank(p *manifests.Policy, field manifests.Field) *Term {
	return derive(Rank, manifests.TypeInt, attribute(p, field), func(v manifests.Value) manifests.Value {
		level, _ := v.(manifests.String)
		if i := slices.Index(p.Levels, string(level)); i >= 0 {
			return manifests.Int(i)
		}
		return nil
	})
}

// RelationCondition returns the formulas that hold when a relationship's condition is
// surely true, and surely false. Its parameters become attributes of the context.
func RelationCondition(source *manifests.RelationCondition) (holds, fails *Formula) {
	c := relationCondition(source)
	// The condition is unknown while any parameter is absent, even one that it does not need.
	var parameters []*Term
	for _, name := range slices.Sorted(maps.Keys(source.Parameters)) {
		parameters = append(parameters, attribute(c.policy, parameter(source, name)))
	}
	complete, lowered := Guard(parameters...), c.logic(c.tree.Expr())
	return All(complete, lowered.yes), All(complete, lowered.no)
}

func parameter(source *manifests.RelationCondition, name string) manifests.Field {
	return manifests.Field{Scope: manifests.ScopeContext, Name: name, Type: source.Parameters[name]}
}
