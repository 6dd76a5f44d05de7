package native

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"time"

	"cel.dev/cel-go/common/ast"

	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
)

func explainAction(a *manifests.Action, result, allowed, denied manifests.Truth, allow, deny *envelope.Step) *envelope.Step {
	allow.Result, allow.Detail = allowed.String(), needed(a.Strategy, len(a.Allow))
	deny.Result, deny.Detail = denied.String(), "each must be false"
	step := &envelope.Step{Kind: "action", Name: a.Name, Result: result.String(), Steps: []envelope.Step{*allow}}
	if len(a.Deny) > 0 {
		step.Steps = append(step.Steps, *deny)
	}
	return step
}

func needed(strategy manifests.Strategy, n int) string {
	if n == 0 {
		return "the list is empty"
	}
	return fmt.Sprintf("%s: needs %d of %d", strategy, strategy.Needs(n), n)
}

// rule says in words what a policy asks.
func rule(p *manifests.Policy) string {
	list := func(what string, names []string) string {
		if len(names) == 0 {
			return ""
		}
		return " or " + what + " " + quoted(manifests.StringList(names))
	}
	switch p.Model {
	case manifests.RBAC:
		return "needs" + strings.TrimPrefix(list("a role in", p.Roles)+list("a group in", p.Groups), " or")
	case manifests.SBAC:
		return "needs the scopes " + quoted(manifests.StringList(p.Scopes))
	case manifests.DSAC:
		return fmt.Sprintf("needs %s to reach %s in %s", p.Clearance, p.Label, quoted(manifests.StringList(p.Levels)))
	case manifests.ReBAC:
		return "needs the relation " + p.Relation
	case manifests.PBAC:
		return needed(p.Strategy, len(p.Policies))
	default:
		return strings.Join(strings.Fields(p.Condition.Source), " ")
	}
}

// describe gives a policy's rule with the values that it met.
func (e *evaluation) describe(p *manifests.Policy) string {
	var values []string
	if p.Condition != nil {
		isNow := func(e ast.NavigableExpr) bool { return e.AsIdent() == "now" }
		if len(ast.MatchDescendants(ast.NavigateAST(p.Condition.AST().NativeRep()), isNow)) > 0 {
			values = append(values, "now = "+e.facts.Now.Format(time.RFC3339))
		}
	}
	for _, field := range p.Fields() {
		if v := e.facts.Get(field); v != nil {
			values = append(values, field.String()+" = "+quoted(v))
		}
	}
	if len(values) == 0 {
		return rule(p)
	}
	return rule(p) + ", with " + strings.Join(values, ", ")
}

func quoted(v manifests.Value) string {
	const longest = 200
	var text strings.Builder
	enc := json.NewEncoder(&text)
	enc.SetEscapeHTML(false)
	_ = enc.Encode(v.JSON()) // every Value is JSON
	if runes := []rune(text.String()); len(runes) > longest {
		return string(runes[:longest]) + "..."
	}
	return strings.TrimSpace(text.String())
}

// explain adds the relationships that made the root true, or else those that
// took it away through a "but not".
func (s *solver) explain(root node, step *envelope.Step) {
	s.budget = solveBudget
	shown := map[node]bool{}
	switch s.truth(root) {
	case manifests.True:
		step.Steps = s.proof(s.cells[root], root.relation.Rewrite, shown)
	case manifests.False:
		step.Detail = "no chain of relationships gives it"
		for _, c := range s.order {
			for r := range c.relation.Rewrite.All() {
				if r.Operator == manifests.Exclusion && s.value(c.node, r.Operands[0]) == manifests.True && s.value(c.node, r.Operands[1]) == manifests.True {
					step.Detail = fmt.Sprintf("but not takes away %s of %s", c.relation.Name, c.object)
					step.Steps = s.proof(&cell{node: c.node, provedAt: len(s.cells) + 1}, r.Operands[1], shown)
					return
				}
			}
		}
	case manifests.Unknown:
		step.Detail = cmp.Or(s.limit, errUndecided).Error()
	}
}

var errUndecided = errors.New("a condition on the way is unknown, or the relation depends on its own negation")

// proof lists the relationships that make r true for a cell. It uses only cells
// that were proved earlier, so it cannot follow a cycle.
func (s *solver) proof(c *cell, r *manifests.Rewrite, shown map[node]bool) (steps []envelope.Step) {
	earlier := s.graph
	earlier.next = func(n node, _ int) manifests.Truth {
		if other := s.cells[n]; other != nil && other.provedAt >= c.provedAt {
			return manifests.Unknown
		}
		return s.truth(n)
	}
	onward := func(n node) []envelope.Step {
		if n.relation == nil || shown[n] {
			return nil
		}
		shown[n] = true
		return s.proof(s.cells[n], n.relation.Rewrite, shown)
	}
	switch r.Operator {
	case manifests.Computed:
		return onward(node{c.object, s.system.Relation(c.object.Type, r.Relation)})
	case manifests.Direct, manifests.From:
		s.links(c.node, r, func(link manifests.Relationship, to node) bool {
			if earlier.follow(link.Condition, to) == manifests.True {
				steps = append([]envelope.Step{{Kind: "relationship", Result: "true", Detail: link.String()}}, onward(to)...)
			}
			return steps == nil
		})
	case manifests.Union:
		for _, operand := range r.Operands {
			if earlier.value(c.node, operand) == manifests.True {
				return s.proof(c, operand, shown)
			}
		}
	case manifests.Intersection:
		for _, operand := range r.Operands {
			steps = append(steps, s.proof(c, operand, shown)...)
		}
	case manifests.Exclusion:
		return s.proof(c, r.Operands[0], shown)
	}
	return steps
}

// outline prints each action with its policies. The native evaluator has no other compiled form.
func outline(system *manifests.System) string {
	var b strings.Builder
	for a := range system.Actions() {
		fmt.Fprintf(&b, "%s %s\n", a.Type, a.Name)
		shown := map[*manifests.Policy]bool{}
		var list func(indent string, policies []*manifests.Policy)
		list = func(indent string, policies []*manifests.Policy) {
			for _, p := range policies {
				fmt.Fprintf(&b, "%s%s (%s): %s\n", indent, p.Name, p.Model, rule(p))
				if !shown[p] {
					shown[p] = true
					list(indent+"  ", p.Policies)
				}
			}
		}
		fmt.Fprintf(&b, "  allow: %s\n", needed(a.Strategy, len(a.Allow)))
		list("    ", a.Allow)
		if len(a.Deny) > 0 {
			b.WriteString("  deny: each must be false\n")
			list("    ", a.Deny)
		}
	}
	return b.String()
}
