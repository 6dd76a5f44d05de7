package translate

import (
	"fmt"
	"slices"
	"strings"

	"cel.dev/cel-go/common/ast"
	"cel.dev/cel-go/common/overloads"

	"github.com/writ/writ/internal/formula"
	"github.com/writ/writ/manifests"
)

// An inputTuple is a contextual tuple from the subject to the resource, by which a check
// passes an input to OpenFGA. With no field set, every check passes it.
type inputTuple struct {
	// list and item say that the subject has one role, group or scope.
	list, item string
	// lacks inverts that: the subject does not have it.
	lacks bool
	// condition is for OpenFGA to evaluate, on the check's values.
	condition *condition
	// levels, when set, turns each of those values into its place among them.
	levels []string
	// matching is the policy that the condition is a part of, if that part matches a pattern.
	matching *manifests.Policy
}

// A policyWriter defines the relations for one action's policies, on its type.
type policyWriter struct {
	*builder
	typ    string
	action *manifests.Action
	styles []style
	// policies names the formulas that are whole policies.
	policies map[*formula.Formula]string
	done     map[*formula.Formula]*expr
	// leaves has what each policy's leaves became, to find the one at fault.
	leaves map[string][]*expr
	// choices has the sets of input tuples of which any one decides a policy.
	choices [][]*definition
}

func (b *builder) newPolicyWriter(a *manifests.Action, styles ...style) *policyWriter {
	w := &policyWriter{
		builder: b, typ: b.typeName(a.Type), action: a, styles: styles,
		policies: map[*formula.Formula]string{}, done: map[*formula.Formula]*expr{}, leaves: map[string][]*expr{},
	}
	seen := map[*manifests.Policy]bool{}
	var visit func([]*manifests.Policy)
	visit = func(policies []*manifests.Policy) {
		for _, p := range policies {
			if !seen[p] {
				seen[p] = true
				w.policies[b.lowerer.Policy(p, true)], w.policies[b.lowerer.Policy(p, false)] = p.Name, "not_"+p.Name
				visit(p.Policies)
			}
		}
	}
	visit(slices.Concat(a.Allow, a.Deny))
	return w
}

// shared returns the type's one definition for a key, and has fill make it the first time.
func (b *builder) shared(typ, key, hint string, fill func(*definition)) *expr {
	d := b.byContent[[2]string{typ, key}]
	if d == nil {
		d = b.define(typ, b.relationNames.name(key, hint))
		b.byContent[[2]string{typ, key}] = d
		fill(d)
	}
	return ref(d)
}

func (b *builder) nobody(typ string) *expr {
	return b.shared(typ, "nobody", "nobody", func(d *definition) { d.allow(restriction{typ: nobodyType}) })
}

func (w *policyWriter) share(hint string, e *expr) *expr {
	if e.op == manifests.Computed {
		return e
	}
	return w.shared(w.typ, "is "+e.text(nil), hint, func(d *definition) { d.body = e })
}

func (w *policyWriter) inputTuple(key, hint string, f inputTuple) *expr {
	return w.shared(w.typ, key, hint, func(d *definition) {
		d.inputTuple = &f
		for _, typ := range w.subjects {
			d.allow(restriction{typ: typ, condition: f.condition})
		}
	})
}

func (w *policyWriter) anyone() *expr { return w.inputTuple("anyone", "anyone", inputTuple{}) }

func (w *policyWriter) formula(f *formula.Formula) *expr {
	if e := w.done[f]; e != nil {
		return e
	}
	var e *expr
	switch value, constant := f.Constant(); {
	case constant && value:
		e = w.anyone()
	case constant:
		e = w.nobody(w.typ)
	case f.Leaf != nil:
		e = w.leaf(f.Leaf)
		w.leaves[f.Leaf.Policy.Name] = append(w.leaves[f.Leaf.Policy.Name], e)
	default:
		parts := make([]*expr, len(f.Parts))
		for i, part := range f.Parts {
			parts[i] = w.formula(part)
			if part.Leaf == nil && w.policies[part] == "" {
				parts[i] = w.share(w.action.Name+"_part", parts[i])
			}
		}
		e = w.atLeast(f.Need, parts, map[[3]int]*expr{}, 0)
		if w.policies[f] != "" {
			e = w.share(w.policies[f], e)
		}
	}
	w.done[f] = e
	return e
}

// maxVotes is how many parts a threshold may have. Far fewer can be evaluated: see maxSize.
const maxVotes = 64

// atLeast splits the parts in two, and asks for some from each half. OpenFGA
// remembers nothing within a check, and this is far less to evaluate than every choice.
func (w *policyWriter) atLeast(need int, parts []*expr, done map[[3]int]*expr, offset int) *expr {
	switch {
	case need == 1:
		return join(manifests.Union, parts...)
	case need == len(parts):
		return w.all(parts)
	case len(parts) > maxVotes:
		return w.shared(w.typ, "too many", "too_many", func(d *definition) { d.unsupported = tooLarge })
	}
	half := len(parts) / 2
	some := func(need, from, to int) []*expr {
		key := [3]int{need, offset + from, offset + to}
		if need == 0 {
			return nil
		}
		if done[key] == nil {
			done[key] = w.share(fmt.Sprintf("at_least_%d_of_%d", need, to-from), w.atLeast(need, parts[from:to], done, offset+from))
		}
		return []*expr{done[key]}
	}
	var ways []*expr
	for left := max(0, need-(len(parts)-half)); left <= min(need, half); left++ {
		ways = append(ways, join(manifests.Intersection, append(some(left, 0, half), some(need-left, half, len(parts))...)...))
	}
	return join(manifests.Union, ways...)
}

// all writes "a and (anyone but not b)" as "a but not b".
func (w *policyWriter) all(parts []*expr) *expr {
	var wanted, unwanted []*expr
	for _, part := range parts {
		if part.op == manifests.Exclusion && part.parts[0].op == manifests.Computed && part.parts[0].target == w.anyone().target {
			unwanted = append(unwanted, part.parts[1])
		} else {
			wanted = append(wanted, part)
		}
	}
	if len(wanted) == 0 {
		wanted = append(wanted, w.anyone())
	}
	if len(unwanted) == 0 {
		return join(manifests.Intersection, wanted...)
	}
	return minus(join(manifests.Intersection, wanted...), join(manifests.Union, unwanted...), true)
}

func (w *policyWriter) leaf(l *formula.Leaf) *expr {
	p := l.Policy
	var holds *expr
	switch {
	case l.Kind == formula.HasRole:
		holds = w.share(p.Name, w.anyOf(append(w.items(manifests.Roles, p.Roles, false), w.items(manifests.Groups, p.Groups, false)...)))
	case l.Kind == formula.HasScopes:
		// A check can pass only so many contextual tuples, and one missing scope decides a long list.
		const few = 8
		if len(p.Scopes) > few {
			holds = w.share(p.Name, minus(w.anyone(), w.anyOf(w.items(manifests.Scopes, p.Scopes, true)), true))
		} else {
			holds = w.share(p.Name, join(manifests.Intersection, w.items(manifests.Scopes, p.Scopes, false)...))
		}
	case l.Kind == formula.Related:
		holds = ref(w.relation(w.system.Relation(w.action.Type, p.Relation), !l.Want))
	case p.Model == manifests.DSAC:
		return w.conditional(l, inputTuple{condition: sensitivity(p, l.Want), levels: p.Levels})
	default:
		return w.conditional(l, inputTuple{matching: matching(p, l.Expr), condition: newCondition(source{
			tree: p.Condition.AST().NativeRep(), root: l.Expr,
			field: func(e ast.Expr) (manifests.Field, bool) {
				if strings.TrimPrefix(e.AsIdent(), ".") == formula.Clock.Name {
					return formula.Clock, true
				}
				return p.Condition.Field(e)
			},
		}, l.Want, nil, w.styles...)})
	}
	if l.Want {
		return holds
	}
	return minus(w.anyone(), holds, true)
}

func matching(p *manifests.Policy, part ast.Expr) (found *manifests.Policy) {
	ast.PreOrderVisit(part, ast.NewExprVisitor(func(e ast.Expr) {
		if e.AsCall().FunctionName() == overloads.Matches {
			found = p
		}
	}))
	return found
}

func (w *policyWriter) items(list string, items []string, lacks bool) []*expr {
	kind := strings.TrimSuffix(list, "s")
	if lacks {
		kind = "lacks_" + kind
	}
	all := make([]*expr, len(items))
	for i, item := range items {
		all[i] = w.inputTuple(kind+" "+item, kind+"_"+item, inputTuple{list: list, item: item, lacks: lacks})
	}
	return all
}

// anyOf is for input tuples that are used only in a union, so that a check need pass at most one of them.
func (w *policyWriter) anyOf(facts []*expr) *expr {
	choice := make([]*definition, len(facts))
	for i, f := range facts {
		choice[i] = f.target
	}
	w.choices = append(w.choices, choice)
	return join(manifests.Union, facts...)
}

func (w *policyWriter) conditional(l *formula.Leaf, f inputTuple) *expr {
	hint := l.Policy.Name
	if !l.Want {
		hint = "not_" + hint
	}
	w.nameCondition(f.condition, hint)
	// Conditions with the same text are still different inputs if they are given different values.
	key := fmt.Sprintf("if %s %d %q %v", f.condition.name, f.condition.stringEncoding, f.levels, f.condition.unsupported)
	for _, p := range f.condition.parameters {
		key += fmt.Sprintf(" %#v", *p)
	}
	return w.inputTuple(key, hint, f)
}

func sensitivity(p *manifests.Policy, want bool) *condition {
	level := func(name string, field manifests.Field) *parameter {
		field.Type = manifests.TypeInt
		return &parameter{field: field, name: name, strict: true}
	}
	c := &condition{text: "clearance_level >= label_level", parameters: []*parameter{level("clearance_level", p.Clearance), level("label_level", p.Label)}}
	if !want {
		c.text = "clearance_level < label_level"
	}
	return c
}
