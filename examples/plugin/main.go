// Command plugin is a whole adapter. Its engine knows roles and groups, and it
// refuses any action that needs more.
package main

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/plugin"
	"github.com/writ/writ/manifests"
)

func main() { plugin.Serve(open) }

func open(_ context.Context, config adapters.Config) (adapters.Adapter, error) {
	if config.Source == adapters.Backend {
		return nil, errors.New("this engine has no policies of its own: remove source: backend")
	}
	return &roles{versions: map[string]adapters.Update{}}, nil
}

type roles struct {
	mu       sync.RWMutex
	versions map[string]adapters.Update
}

// Compile refuses what the engine cannot decide, so that the hub never asks.
func (*roles) Compile(_ context.Context, system *manifests.System) (plan adapters.Plan, _ error) {
	for action := range system.Actions() {
		for _, p := range slices.Concat(action.Allow, action.Deny) {
			if p.Model != manifests.RBAC {
				plan.Refused = append(plan.Refused, adapters.Refusal{
					Type: action.Type, Action: action.Name, Policy: p.Name, Capability: string(p.Model), Reason: "it knows only roles and groups",
				})
			}
		}
	}
	return plan, nil
}

// Apply keeps the new version, and the older ones that checks may still name.
func (r *roles) Apply(_ context.Context, u adapters.Update) (adapters.Report, error) {
	if u.Mode == adapters.DryRun {
		return adapters.Report{}, nil
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	maps.DeleteFunc(r.versions, func(version string, old adapters.Update) bool {
		return old.Name == u.Name && !slices.Contains(u.Keep, version)
	})
	if u.System != nil {
		r.versions[u.System.Version] = u
	}
	return adapters.Report{}, nil
}

func (r *roles) Check(_ context.Context, queries []adapters.Query) []adapters.Answer {
	r.mu.RLock()
	defer r.mu.RUnlock()
	answers := make([]adapters.Answer, len(queries))
	for i, q := range queries {
		u, ok := r.versions[q.Version]
		if !ok {
			answers[i] = adapters.Failed(adapters.PolicyStale)
			continue
		}
		action := u.System.Types[q.Facts.Resource.Type].Actions[q.Facts.Action]
		allowing, denying := holding(action.Allow, q.Facts.Subject), holding(action.Deny, q.Facts.Subject)
		answers[i] = adapters.Answer{Matched: denying, Version: u.System.Version, Revision: u.Revision}
		if len(denying) == 0 && len(allowing) >= action.Strategy.Needs(len(action.Allow)) {
			answers[i].Allow, answers[i].Matched = true, allowing
		}
	}
	return answers
}

// holding names the policies that are true for a subject.
func holding(policies []*manifests.Policy, subject manifests.Entity) (names []string) {
	has := func(attribute string, wanted []string) bool {
		return slices.ContainsFunc(subject.Attributes.Strings(attribute), func(s string) bool { return slices.Contains(wanted, s) })
	}
	for _, p := range policies {
		if has(manifests.Roles, p.Roles) || has(manifests.Groups, p.Groups) {
			names = append(names, p.Name)
		}
	}
	return names
}

// List has nothing to add: the engine knows only what the hub gives it.
func (*roles) List(context.Context, adapters.Listing) ([]string, error) { return nil, nil }

func (*roles) Close() error { return nil }
