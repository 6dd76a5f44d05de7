package authored

import (
	"cmp"
	"context"
	"fmt"
	"iter"
	"slices"
	"strconv"
	"sync"

	"github.com/cedar-policy/cedar-go"
	cedarast "github.com/cedar-policy/cedar-go/ast"
	"github.com/cedar-policy/cedar-go/types"
	"github.com/cedar-policy/cedar-go/x/exp/ast"
	"github.com/cedar-policy/cedar-go/x/exp/eval"

	"github.com/writ/writ/manifests/document"
)

type policy struct {
	*cedar.Policy
	id cedar.PolicyID
	at document.Position
	// comparisons are those of a forbid that plain JSON could get past.
	comparisons []comparison
	// onItself is the policy as it runs for a subject that is also the resource.
	onItself func() *policy
}

func newPolicy(parsed *cedar.Policy, id cedar.PolicyID, at document.Position) *policy {
	p := &policy{Policy: parsed, id: id, at: at}
	if p.forbids() {
		p.comparisons = typedComparisons(p.syntax())
	}
	p.onItself = sync.OnceValue(func() *policy {
		return newPolicy(cedar.NewPolicyFromAST((*cedarast.Policy)(rewriter(readingAlias).policy(p.syntax()))), p.id, at)
	})
	return p
}

func (p *policy) syntax() *ast.Policy { return (*ast.Policy)(p.AST()) }

func (p *policy) forbids() bool { return p.Effect() == cedar.Forbid }

// constants yields the values that are written in the policy, its scope included.
func (p *policy) constants(yield func(types.Value)) {
	ast.Inspect(eval.PolicyToNode(p.syntax()), func(n ast.IsNode) bool {
		if constant, ok := n.(ast.NodeValue); ok {
			yield(constant.Value)
		}
		return true
	})
}

func (s *store) readPolicies(all []file) (problems document.Problems) {
	named := map[cedar.PolicyID]*policy{}
	for _, f := range all {
		list, err := parsePolicies(f)
		problems = append(problems, f.problems(err)...)
		if len(all) > 1 {
			s.text += fmt.Sprintf("// %q\n", f.name)
		}
		s.text += string(f.text) + "\n"
		for _, p := range list {
			p.id = cmp.Or(p.id, cedar.PolicyID(p.Annotations()["id"]), cedar.PolicyID("policy"+strconv.Itoa(len(s.policies))))
			if first := named[p.id]; first != nil {
				problems = append(problems, p.at.Problem("give each its own @id", "the policy id %.80q is also that of the policy at %s", p.id, first.at))
			}
			named[p.id], s.policies = p, append(s.policies, p)
			s.noteAttributes(p)
			if s.validator == nil {
				continue
			}
			if err := s.validator.Policy(string(p.id), p.syntax()); err != nil {
				problems = append(problems, p.at.Problem("mend it, or set validation: none", "the policy does not fit the schema: %v", err))
			}
		}
	}
	return problems
}

func parsePolicies(f file) (policies []*policy, err error) {
	if err := f.checkNesting("([{", ")]}"); err != nil {
		return nil, err
	}
	if !f.isJSON() {
		if err := f.checkOperators(); err != nil {
			return nil, err
		}
		list, err := cedar.NewPolicyListFromBytes(f.name, f.text)
		for _, p := range list {
			policies = append(policies, newPolicy(p, "", document.Position{File: f.name, Line: p.Position().Line}))
		}
		return policies, err
	}
	root, err := document.ParseOne(f.name, f.text)
	if err != nil {
		return nil, err
	}
	var set cedar.PolicySet
	if err := set.UnmarshalJSON(f.text); err != nil {
		return nil, err
	}
	for key := range root.Get("staticPolicies").Members() {
		id := cedar.PolicyID(key.Text())
		policies = append(policies, newPolicy(set.Get(id), id, key.Position()))
	}
	return policies, nil
}

func (s *store) noteAttributes(p *policy) {
	isContext := func(n ast.IsNode) bool { return variableName(n) == contextVariable }
	ast.Inspect(eval.PolicyToNode(p.syntax()), func(n ast.IsNode) bool {
		var selection ast.StrOpNode
		switch n := n.(type) {
		case ast.NodeTypeAccess:
			selection = n.StrOpNode
		case ast.NodeTypeHas:
			selection = n.StrOpNode
		default:
			s.readsContext = s.readsContext || isContext(n)
			return true
		}
		s.read[selection.Value] = true
		return !isContext(selection.Arg)
	})
}

// actionPolicies are the policies whose scope takes in one action. Those about one
// principal or one resource are indexed, since they grow in number with the data.
type actionPolicies struct {
	byPrincipal, byResource map[types.EntityUID][]*policy
	rest                    []*policy
	// groups has the action, and all that it is in.
	groups map[types.EntityUID]bool
}

func (s *store) policiesFor(action types.EntityUID) *actionPolicies {
	if known, ok := s.byAction.Load(action.ID); ok {
		return known.(*actionPolicies)
	}
	groups := map[types.EntityUID]bool{action: true}
	for pending := []types.EntityUID{action}; len(pending) > 0; pending = pending[1:] {
		for parent := range s.entities[pending[0]].Parents.All() {
			if !groups[parent] {
				groups[parent], pending = true, append(pending, parent)
			}
		}
	}
	set := &actionPolicies{groups: groups, byPrincipal: map[types.EntityUID][]*policy{}, byResource: map[types.EntityUID][]*policy{}}
	for _, p := range s.policies {
		applies := true
		switch scope := p.syntax().Action.(type) {
		case ast.ScopeTypeEq:
			applies = scope.Entity == action
		case ast.ScopeTypeIn:
			applies = groups[scope.Entity]
		case ast.ScopeTypeInSet:
			applies = slices.ContainsFunc(scope.Entities, func(group types.EntityUID) bool { return groups[group] })
		}
		principal, onePrincipal := p.syntax().Principal.(ast.ScopeTypeEq)
		resource, oneResource := p.syntax().Resource.(ast.ScopeTypeEq)
		switch {
		case !applies:
		case oneResource:
			set.byResource[resource.Entity] = append(set.byResource[resource.Entity], p)
		case onePrincipal:
			set.byPrincipal[principal.Entity] = append(set.byPrincipal[principal.Entity], p)
		default:
			set.rest = append(set.rest, p)
		}
	}
	s.byAction.Store(action.ID, set)
	return set
}

// candidates are the policies whose scope a request may be in.
type candidates struct {
	ctx   context.Context
	lists [3][]*policy
	// onItself is set when the subject is also the resource.
	onItself bool
}

// each stops early when the context ends. The caller must then discard its result.
func (c *candidates) each(yield func(*policy) bool) {
	for _, list := range c.lists {
		for _, p := range list {
			if c.onItself {
				p = p.onItself()
			}
			if c.ctx.Err() != nil || !yield(p) {
				return
			}
		}
	}
}

// All implements cedar.PolicyIterator.
func (c *candidates) All() iter.Seq2[cedar.PolicyID, *cedar.Policy] {
	return func(yield func(cedar.PolicyID, *cedar.Policy) bool) {
		c.each(func(p *policy) bool { return yield(p.id, p.Policy) })
	}
}
