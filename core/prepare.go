package core

import (
	"context"
	"errors"
	"slices"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/manifests"
	"github.com/writ/writ/manifests/document"
)

func isFailure(err error) bool {
	_, ok := errors.AsType[adapters.Failure](err)
	return ok
}

// prepare routes each action of a manifest, and reports those that their backend
// cannot express. It changes no engine. A backend that cannot be asked is taken
// to accept everything, and its checks deny until it has been.
func (h *Hub) prepare(ctx context.Context, system *manifests.System) (*version, document.Problems) {
	v := &version{system: system, actions: map[*manifests.Action]*actionPlan{}, deciders: map[*backend]bool{}, shadows: map[*backend]bool{}}
	var problems document.Problems
	known := map[*backend]refusals{}
	refusal := func(name string, a *manifests.Action) (adapters.Refusal, bool) {
		b := h.backends[name]
		if b == nil {
			problems = append(problems, a.Position.Problem("pass native.Engine() to the hub, or add a route", "no backend decides %s %s", a.Type, a.Name))
			return adapters.Refusal{}, false
		}
		if _, done := known[b]; !done {
			var err error
			if known[b], err = v.compile(ctx, b); err != nil && !isFailure(err) {
				problems.Add(b.at, "", "backend %s: %v", name, err)
			}
		}
		r, refused := known[b][a]
		return r, refused
	}

	for a := range system.Actions() {
		rule := h.deployment.ruleFor(system.Name, a)
		v.actions[a] = &actionPlan{rule: rule, caring: planCaring(a)}
		for _, name := range rule.backends {
			r, refused := refusal(name, a)
			if refused && rule.otherwise != "" {
				name = rule.otherwise
				r, refused = refusal(name, a)
			}
			if v.deciders[h.backends[name]] = true; refused {
				problems = append(problems, a.Position.Problem("route it to another backend, or give its route otherwise: native", "backend %s %s", name, r))
			}
		}
		v.barren = append(v.barren, h.reviewAction(a, rule)...)
		if rule.shadow != "" {
			v.shadows[h.backends[rule.shadow]] = true
		}
	}
	return v, problems
}

// compile returns what a backend refuses of the version, and remembers it.
func (v *version) compile(ctx context.Context, b *backend) (refusals, error) {
	if known, ok := v.plans.Load(b); ok {
		return known.(*compiled).refusals, nil
	}
	plan, err := b.compile(ctx, v.system)
	if err != nil {
		return nil, err
	}
	refused := refusals{}
	for _, r := range plan.Refused {
		if t := v.system.Types[r.Type]; t != nil && t.Actions[r.Action] != nil {
			refused[t.Actions[r.Action]] = r
		}
	}
	v.plans.Store(b, &compiled{refusals: refused, warnings: plan.Warnings})
	return refused, nil
}

func (v *version) refusal(b *backend, a *manifests.Action) (adapters.Refusal, bool) {
	known, ok := v.plans.Load(b)
	if !ok {
		return adapters.Refusal{}, false
	}
	r, ok := known.(*compiled).refusals[a]
	return r, ok
}

// reviewAction warns of an action whose policies cannot do on its route what they seem to.
func (h *Hub) reviewAction(a *manifests.Action, r *rule) document.Problems {
	ownPolicies := slices.DeleteFunc(slices.Clone(r.backends), func(name string) bool { return h.backends[name] == nil || h.CompilesManifests(name) })
	var p document.Problem
	switch {
	case len(a.Deny) > 0 && len(ownPolicies) > 0 && (len(ownPolicies) == len(r.backends) || r.strategy != manifests.Unanimous):
		p = a.Position.Problem("add native to its route, with the strategy unanimous, or write the deny in that backend's policies",
			"the deny list of the action %q of %s does not bind backend %s, which decides by its own policies", a.Name, a.Type, ownPolicies[0])
	case !a.CanAllow() && h.CompilesManifests(r.backends[0]):
		p = a.Position.Problem("give it an allow list that can be true while its deny list is false", "nothing can allow the action %q of %s", a.Name, a.Type)
	default:
		return nil
	}
	p.Warning = true
	return document.Problems{p}
}

// recompile asks the backends that have their own policies again, since their warnings depend on
// their own files and on which other systems are registered.
func (h *Hub) recompile(ctx context.Context) {
	for _, s := range h.catalog.Load().slots {
		snap := s.current.Load()
		if snap == nil {
			continue
		}
		for b := range snap.deciders {
			if known, ok := snap.plans.Load(b); ok && b.config.Source == adapters.Backend {
				ctx, cancel := context.WithTimeout(ctx, b.timeout)
				if plan, err := b.compile(ctx, snap.system); err == nil {
					snap.plans.Store(b, &compiled{refusals: known.(*compiled).refusals, warnings: plan.Warnings})
				}
				cancel()
			}
		}
	}
}
