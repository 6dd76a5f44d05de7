package compiled

import (
	"cmp"
	"context"
	"fmt"
	"iter"
	"slices"
	"strings"

	"github.com/cedar-policy/cedar-go"
	"github.com/cedar-policy/cedar-go/types"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/internal/formula"
	"github.com/writ/writ/manifests"
)

// The entity types of a check, besides the resource's.
const (
	subjectType   = "Subject"
	actionType    = "Action"
	conditionType = "Condition"
	usersetType   = "Userset"
)

// A model is one version of a system in Cedar. It holds no data.
type model struct {
	system     *manifests.System
	actions    map[*manifests.Action]*action
	unions     map[*manifests.Relation]*union
	conditions map[string]*edgeCondition
	refused    []adapters.Refusal
}

// An action has its own policies and inputs, so a check costs the same however many others there are.
type action struct {
	*manifests.Action
	resourceType types.EntityType
	inputs       [holders]inputs
	roots        []root
	conditions   []string
	// deciding are the permits and forbids. Under consensus, votes has a permit
	// for each policy that is counted, to tell afterwards which of them held.
	deciding, votes policies
}

// An edgeCondition has Cedar decide whether a conditional relationship is in the hierarchy.
type edgeCondition struct {
	context      inputs
	holds, fails policies
	unsupported  *formula.Unsupported
}

// A statement is one Cedar policy. Its id is the manifest's name for it, or "" if it stands for several.
type statement struct {
	id     cedar.PolicyID
	text   string
	policy *cedar.Policy
}

// policies keeps its order, and so do Cedar's reasons.
type policies []statement

// All implements cedar.PolicyIterator.
func (ps *policies) All() iter.Seq2[cedar.PolicyID, *cedar.Policy] {
	return func(yield func(cedar.PolicyID, *cedar.Policy) bool) {
		for _, p := range *ps {
			if !yield(p.id, p.policy) {
				return
			}
		}
	}
}

func compile(ctx context.Context, system *manifests.System) (*model, error) {
	m := &model{system: system, actions: map[*manifests.Action]*action{}, unions: map[*manifests.Relation]*union{}, conditions: map[string]*edgeCondition{}}
	for _, t := range system.Types {
		for _, r := range t.Relations {
			if err := ctx.Err(); err != nil {
				return nil, fmt.Errorf("%w: %w", adapters.Unavailable, err)
			}
			m.unions[r] = flatten(system, r)
		}
	}
	for name, source := range system.Conditions {
		m.conditions[name] = m.condition(source)
	}
	for a := range system.Actions() {
		if err := ctx.Err(); err != nil {
			return nil, fmt.Errorf("%w: %w", adapters.Unavailable, err)
		}
		c := newCompiler(m, a.Type)
		if written := c.action(a); c.firstUnsupported == nil {
			m.actions[a] = written
		} else {
			u := c.firstUnsupported
			m.refused = append(m.refused, adapters.Refusal{Type: a.Type, Action: a.Name, Policy: u.Policy, Capability: u.Capability, Reason: u.Reason})
		}
	}
	return m, nil
}

func (m *model) condition(source *manifests.RelationCondition) *edgeCondition {
	c := newCompiler(m, "")
	write := func(f *formula.Formula, want bool, use string) policies {
		return policies{{text: comment("%s is surely %t, which %s: %s", source.Name, want, use, source.Source) +
			fmt.Sprintf("permit (principal, action == %s, resource)\n", conditionUID(source.Name, want)) +
			clause("when", c.formula(c.partial.Fold(f))) + ";"}}
	}
	surelyTrue, surelyFalse := formula.RelationCondition(source)
	holds := write(surelyTrue, true, "puts a relationship into the hierarchy")
	fails := write(surelyFalse, false, `takes it out of a userset marked "possibly"`)
	if c.firstUnsupported != nil {
		return &edgeCondition{unsupported: c.firstUnsupported}
	}
	return &edgeCondition{context: c.inputs[onContext], holds: holds, fails: fails}
}

func conditionUID(name string, want bool) types.EntityUID {
	if want {
		return types.NewEntityUID(conditionType+"::True", types.String(name))
	}
	return types.NewEntityUID(conditionType+"::False", types.String(name))
}

func (c *compiler) action(source *manifests.Action) *action {
	a := &action{Action: source, resourceType: resourceType(source.Type)}
	scope := fmt.Sprintf(" (principal, action == %s, resource is %s)\n", types.NewEntityUID(actionType, types.String(a.Name)), a.resourceType)
	var each policies
	var clauses, votes []string
	for _, p := range a.Allow {
		holds, about := c.policy(p, true), describe(p)
		each = append(each, statement{id: cedar.PolicyID(p.Name), text: about + "permit" + scope + clause("when", holds) + ";"})
		clauses, votes = append(clauses, about+clause("when", holds)), append(votes, about+voteLines(holds, 0))
	}
	switch needs := a.Strategy.Needs(len(a.Allow)); {
	case needs == 1:
		a.deciding = each
	case needs == len(a.Allow):
		a.deciding = policies{{text: "permit" + scope + strings.Join(clauses, "\n") + ";"}}
	default:
		a.deciding, a.votes = policies{{text: "permit" + scope + "when {" + block(countLines(votes, needs)) + "};"}}, each
	}
	for _, p := range a.Deny {
		a.deciding = append(a.deciding, statement{id: cedar.PolicyID(p.Name), text: describe(p) + "forbid" + scope + clause("unless", c.policy(p, false)) + ";"})
	}
	a.inputs, a.roots, a.conditions = c.inputs, c.roots, c.conditions
	return a
}

func clause(keyword string, c code) string {
	if text := c.lines(ifLevel, 0); strings.Contains(text, "\n") {
		return keyword + " {" + block(text) + "}"
	}
	return keyword + " { " + c.text + " }"
}

// describe has a comment for a policy, and one for each that it combines.
func describe(top *manifests.Policy) string {
	var text strings.Builder
	seen := map[*manifests.Policy]bool{top: true}
	for pending := []*manifests.Policy{top}; len(pending) > 0; pending = pending[1:] {
		p := pending[0]
		detail, names := p.Relation, []string{}
		for _, child := range p.Policies {
			names = append(names, child.Name)
			if !seen[child] {
				seen[child], pending = true, append(pending, child)
			}
		}
		if p.Condition != nil {
			detail = p.Condition.Source
		} else if p.Model == manifests.PBAC {
			detail = fmt.Sprintf("%s of %s", p.Strategy, strings.Join(names, ", "))
		}
		if detail != "" {
			detail = ": " + detail
		}
		text.WriteString(comment("%s (%s)%s", p.Name, p.Model, detail))
	}
	return text.String()
}

// text is the policies that decide, exactly as Cedar reads them.
func (m *model) text() string {
	var text strings.Builder
	write := func(ps policies) {
		for _, p := range ps {
			text.WriteString("\n" + p.text + "\n")
		}
	}
	text.WriteString(comment("System %s. A forbid holds unless its policy is surely false.", m.system.Name))
	var conditions []string
	for source := range m.system.Actions() {
		a := m.actions[source]
		if a == nil {
			continue
		}
		summary := fmt.Sprintf("%s, so %d of %d", a.Strategy, a.Strategy.Needs(len(a.Allow)), len(a.Allow))
		if len(a.Allow) == 0 {
			summary = "nothing allows it"
		}
		text.WriteString("\n" + comment("=== %s %s: %s", a.Type, a.Name, summary))
		if len(a.roots) > 0 {
			text.WriteString(comment(`resource["#NAME"] is a userset. Its parents are the usersets and subjects that it takes in.`))
		}
		write(a.deciding)
		conditions = append(conditions, a.conditions...)
	}
	for _, name := range slices.Compact(slices.Sorted(slices.Values(conditions))) {
		text.WriteString("\n" + comment("=== condition %s, asked for each relationship that carries it", name))
		write(slices.Concat(m.conditions[name].holds, m.conditions[name].fails))
	}
	for _, r := range m.refused {
		text.WriteString("\n" + comment("Cedar %s", r))
	}
	return text.String()
}

// parse has Cedar read the model's text.
func (m *model) parse() (err error) {
	read := func(sets ...policies) {
		for _, ps := range sets {
			for i := range ps {
				ps[i].policy = &cedar.Policy{}
				err = cmp.Or(err, ps[i].policy.UnmarshalCedar([]byte(ps[i].text)))
			}
		}
	}
	for _, a := range m.actions {
		read(a.deciding, a.votes)
	}
	for _, c := range m.conditions {
		read(c.holds, c.fails)
	}
	if err != nil {
		return fmt.Errorf("read the Cedar that was written for system %q: %w", m.system.Name, err)
	}
	return nil
}
