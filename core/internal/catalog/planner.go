package catalog

import (
	"context"
	"slices"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/core/internal/backend"
	"github.com/writ/writ/core/internal/config"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
	"github.com/writ/writ/manifests/document"
)

// A Planner works out which backends decide each action of a manifest.
type Planner struct {
	Config   *config.Config
	Backends *backend.Set
}

// Prepare routes each action of a manifest, and reports those that their backend cannot express. It changes no engine. A
// backend that cannot be asked is assumed to accept everything, and its checks deny until it has answered.
func (p *Planner) Prepare(ctx context.Context, system *manifests.System) (*Version, document.Problems) {
	v := &Version{System: system, Actions: map[*manifests.Action]*ActionPlan{}, Deciders: map[*backend.Backend]bool{}, Shadows: map[*backend.Backend]bool{}}
	var problems document.Problems
	known := map[*backend.Backend]unsupported{}
	refusalOf := func(name string, a *manifests.Action) (adapters.Refusal, bool) {
		b := p.Backends.ByName[name]
		if b == nil {
			problems = append(problems, a.Position.Problem("pass native.Engine() to the hub, or add a route", "no backend decides %s %s", a.Type, a.Name))
			return adapters.Refusal{}, false
		}
		if _, done := known[b]; !done {
			var err error
			if known[b], err = v.Compile(ctx, b); err != nil && !backend.IsFailure(err) {
				problems.Add(b.At, "", "backend %s: %v", name, err)
			}
		}
		r, refused := known[b][a]
		return r, refused
	}

	for a := range system.Actions() {
		route := p.Config.RouteFor(system.Name, a)
		v.Actions[a] = &ActionPlan{Route: route, Caring: planCaring(a)}
		for _, name := range route.Backends {
			r, refused := refusalOf(name, a)
			if refused && route.Otherwise != "" {
				name = route.Otherwise
				r, refused = refusalOf(name, a)
			}
			v.Deciders[p.Backends.ByName[name]] = true
			if refused {
				problems = append(problems, a.Position.Problem("route it to another backend, or give its route otherwise: native", "backend %s %s", name, r))
			}
		}
		v.actionWarnings = append(v.actionWarnings, p.reviewAction(system, a, route)...)
		if route.Shadow != "" {
			v.Shadows[p.Backends.ByName[route.Shadow]] = true
		}
	}
	return v, problems
}

// Adopt prepares a manifest that is already live in the state. It cannot be refused,
// so an action that this hub's backends cannot express is denied.
func (p *Planner) Adopt(ctx context.Context, system *manifests.System) (*Version, error) {
	v, problems := p.Prepare(ctx, system)
	if v.Deciders[nil] {
		return nil, problems.Err()
	}
	for _, problem := range problems {
		p.Config.Options.Logger.Warn("a stored manifest does not suit this hub's routes", "system", system.Name, "problem", problem.String())
	}
	return v, nil
}

// Compile returns the actions of the version that a backend cannot express, and caches the result.
func (v *Version) Compile(ctx context.Context, b *backend.Backend) (map[*manifests.Action]adapters.Refusal, error) {
	if known, ok := v.plans.Load(b); ok {
		return known.(*compiled).unsupported, nil
	}
	plan, err := b.Compile(ctx, v.System)
	if err != nil {
		return nil, err
	}
	refused := unsupported{}
	for _, r := range plan.Refused {
		if t := v.System.Types[r.Type]; t != nil && t.Actions[r.Action] != nil {
			refused[t.Actions[r.Action]] = r
		}
	}
	v.plans.Store(b, &compiled{unsupported: refused, warnings: plan.Warnings})
	return refused, nil
}

// Unsupported returns why a backend cannot express an action, if it has said so.
func (v *Version) Unsupported(b *backend.Backend, a *manifests.Action) (adapters.Refusal, bool) {
	known, ok := v.plans.Load(b)
	if !ok {
		return adapters.Refusal{}, false
	}
	r, ok := known.(*compiled).unsupported[a]
	return r, ok
}

// reviewAction warns of an action that nothing can allow, or whose deny list its route does not enforce.
func (p *Planner) reviewAction(system *manifests.System, a *manifests.Action, r *config.Route) document.Problems {
	ownPolicies := slices.DeleteFunc(slices.Clone(r.Backends), func(name string) bool { return p.Backends.ByName[name] == nil || p.Backends.CompilesManifests(name) })
	// A test runs on the route, so one that expects a deny shows that the backend's own policies are meant to give it.
	expectsDeny := func(t manifests.Test) bool {
		return t.Expect == envelope.Deny && t.Request.Resource.Type == a.Type && t.Request.Action.Name == a.Name
	}
	var warning document.Problem
	switch {
	case len(a.Deny) > 0 && len(ownPolicies) > 0 && (len(ownPolicies) == len(r.Backends) || r.Strategy != manifests.Unanimous) &&
		!slices.ContainsFunc(system.Tests, expectsDeny):
		warning = a.Position.Problem("add native to its route, with the strategy unanimous, or write the deny in that backend's policies and add a test of it",
			"the deny list of the action %q of %s does not bind backend %s, which decides by its own policies", a.Name, a.Type, ownPolicies[0])
	case !a.CanAllow() && p.Backends.CompilesManifests(r.Backends[0]):
		warning = a.Position.Problem("give it an allow list that can be true while its deny list is false", "nothing can allow the action %q of %s", a.Name, a.Type)
	default:
		return nil
	}
	warning.Warning = true
	return document.Problems{warning}
}

// Review returns the warnings about one manifest, its backends' among them.
func (p *Planner) Review(v *Version) document.Problems {
	warnings := slices.Concat(v.System.Warnings, v.actionWarnings, p.Config.ReviewSubjectIDs([]*manifests.System{v.System}))
	for _, name := range p.Backends.Names() {
		b := p.Backends.ByName[name]
		if known, ok := v.plans.Load(b); ok && v.Deciders[b] {
			for _, text := range known.(*compiled).warnings {
				warnings.Warn(nil, "", "backend %s: %s", name, text)
			}
		}
	}
	return warnings
}

// Recompile asks the backends that have their own policies again, since their warnings depend on
// their own files and on which other systems are registered.
func (p *Planner) Recompile(ctx context.Context, live []*Snapshot) {
	for _, snap := range live {
		for b := range snap.Deciders {
			if known, ok := snap.plans.Load(b); ok && b.OwnPolicies() {
				ctx, cancel := context.WithTimeout(ctx, b.Timeout)
				if plan, err := b.Compile(ctx, snap.System); err == nil {
					snap.plans.Store(b, &compiled{unsupported: known.(*compiled).unsupported, warnings: plan.Warnings})
				}
				cancel()
			}
		}
	}
}
