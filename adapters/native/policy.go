package native

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
)

// An evaluation is one check in progress.
type evaluation struct {
	*state
	timeLimit
	facts   *manifests.Facts
	explain bool

	// combined has the results of PBAC policies, which may share children. It is
	// kept only once nestings shows that there are more than a few.
	nestings int
	combined map[*manifests.Policy]manifests.Truth
	// missing has the absent attributes that left a policy unknown.
	missing []string
	// limit is set when a policy is unknown only because a limit was reached.
	limit error
}

func (e *evaluation) action(a *manifests.Action) adapters.Answer {
	var answer adapters.Answer
	var allowStep, denyStep *envelope.Step
	if e.explain {
		allowStep, denyStep = &envelope.Step{Kind: "allow"}, &envelope.Step{Kind: "deny"}
	}
	var denials []string
	denied := manifests.False
	for _, p := range a.Deny {
		t := e.policy(p, denyStep)
		denied = denied.Or(t)
		if t != manifests.False {
			denials = append(denials, p.Name)
		}
	}
	allowed := manifests.Unknown
	if denied != manifests.True || e.explain {
		allowed = e.combine(a.Strategy, a.Allow, allowStep, &answer.Matched)
	}

	result := allowed.And(denied.Not())
	answer.Allow = result == manifests.True
	if !answer.Allow {
		answer.Matched = denials
	}
	if result == manifests.Unknown && e.limit != nil {
		answer = adapters.Failed(e.limit)
	} else if result == manifests.Unknown && len(e.missing) > 0 {
		slices.Sort(e.missing)
		answer.Diagnostics = map[string]string{"missing_attributes": strings.Join(slices.Compact(e.missing), ", ")}
	}
	if e.explain {
		answer.Explanation = explainAction(a, result, allowed, denied, allowStep, denyStep)
	}
	return answer
}

// combine applies a strategy. It adds the policies that are true to held, if that is not nil.
func (e *evaluation) combine(strategy manifests.Strategy, policies []*manifests.Policy, parent *envelope.Step, held *[]string) manifests.Truth {
	n, needs := len(policies), strategy.Needs(len(policies))
	trues, falses := 0, 0
	for i, p := range policies {
		if settled := trues >= needs || n-falses < needs; settled && parent == nil {
			break
		}
		switch e.policy(p, parent) {
		case manifests.True:
			trues++
			if held != nil {
				*held = append(slices.Grow(*held, n-i), p.Name)
			}
		case manifests.False:
			falses++
		case manifests.Unknown:
		}
	}
	return strategy.Combine(n, trues, n-trues-falses)
}

// policy evaluates p, and explains it under parent unless that is nil.
func (e *evaluation) policy(p *manifests.Policy, parent *envelope.Step) manifests.Truth {
	if parent == nil {
		return e.model(p, nil)
	}
	step, before := envelope.Step{Kind: string(p.Model), Name: p.Name}, len(e.missing)
	t := e.model(p, &step)
	step.Result = t.String()
	if p.Model != manifests.PBAC {
		step.Missing = slices.Clone(e.missing[before:])
		step.Detail = strings.TrimSuffix(e.describe(p)+"; "+step.Detail, "; ")
	}
	parent.Steps = append(parent.Steps, step)
	return t
}

func (e *evaluation) model(p *manifests.Policy, step *envelope.Step) manifests.Truth {
	if p.Model == manifests.ReBAC {
		return e.relation(p.Relation, step)
	}
	if p.Model == manifests.PBAC {
		return e.nested(p, step)
	}
	if p.Condition != nil {
		if err := e.exceeded(); err != nil {
			e.limit = err
			return manifests.Unknown
		}
	}
	t, cause := p.Eval(e.facts)
	if t != manifests.Unknown {
		return t
	}
	before := len(e.missing)
	for _, field := range p.Fields() {
		if e.facts.Get(field) == nil {
			e.missing = append(e.missing, field.String())
		}
	}
	if errors.Is(cause, manifests.ErrTooCostly) {
		e.limit = fmt.Errorf("%w: %w", adapters.PartialResult, cause)
	}
	if step != nil && cause != nil && len(e.missing) == before {
		step.Detail = cause.Error()
	}
	return t
}

func (e *evaluation) nested(p *manifests.Policy, step *envelope.Step) manifests.Truth {
	t, done := e.combined[p]
	if step != nil {
		step.Detail = needed(p.Strategy, len(p.Policies))
		if done {
			step.Detail = "as above"
		}
	}
	if !done {
		t = e.combine(p.Strategy, p.Policies, step, nil)
		const few = 8
		e.nestings++
		if e.nestings == few {
			e.combined = map[*manifests.Policy]manifests.Truth{}
		}
		if e.combined != nil {
			e.combined[p] = t
		}
	}
	return t
}

func (e *evaluation) relation(name string, step *envelope.Step) manifests.Truth {
	g := graph{state: e.state, timeLimit: e.timeLimit, facts: e.facts}
	root := node{e.facts.Resource.Ref, e.system.Relation(e.facts.Resource.Type, name)}
	t, exact := manifests.Unknown, false
	if step == nil {
		t, exact = g.probe(root)
	}
	if !exact {
		s := solve(g, root)
		t, g.missing = s.truth(root), s.missing
		if t == manifests.Unknown && s.limit != nil {
			e.limit = s.limit
		}
		if step != nil {
			s.explain(root, step)
		}
	}
	if t == manifests.Unknown {
		e.missing = append(e.missing, g.missing...)
	}
	return t
}
