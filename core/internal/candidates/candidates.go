// Package candidates narrows a search to the ids that could be allowed. It never
// decides: every candidate is then checked. So it may name too many, and must
// never name too few.
package candidates

import (
	"errors"
	"maps"
	"slices"

	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
)

// Set is a set of ids.
type Set map[string]bool

// Search is a check whose subject or resource is open.
type Search struct {
	System *manifests.System
	Data   *manifests.Dataset
	Action *manifests.Action
	// Facts has all but the open side, of which only the type counts.
	Facts *manifests.Facts
	// Open is manifests.ScopeSubject or manifests.ScopeResource.
	Open manifests.Scope
}

func (s *Search) openType() string {
	if s.Open == manifests.ScopeSubject {
		return s.Facts.Subject.Type
	}
	return s.Facts.Resource.Type
}

// Known returns every id of the open type that the data mentions.
func (s *Search) Known() Set {
	typ, ids := s.openType(), Set{}
	for e := range s.Data.Subjects(typ) {
		ids[e.ID] = true
	}
	for e := range s.Data.Resources(typ) {
		ids[e.ID] = true
	}
	for r := range s.Data.Relationships() {
		for _, ref := range [...]envelope.Ref{r.Subject, r.Resource} {
			if ref.Type == typ && ref.ID != "" {
				ids[ref.ID] = true
			}
		}
	}
	return ids
}

// Possible returns the known ids for which the manifest's allow list could be true.
func (s *Search) Possible() Set {
	n := narrowing{s, map[*manifests.Policy]Set{}}
	if ids := n.combined(s.Action.Strategy, s.Action.Allow); ids != nil {
		return ids
	}
	return s.Known()
}

// A narrowing works out the candidates of each policy. In it, a nil Set means every id.
type narrowing struct {
	*Search
	done map[*manifests.Policy]Set
}

func (n narrowing) combined(strategy manifests.Strategy, policies []*manifests.Policy) Set {
	need, votes := strategy.Needs(len(policies)), map[string]int{}
	for _, p := range policies {
		ids := n.policy(p)
		if ids == nil {
			need--
		}
		for id := range ids {
			votes[id]++
		}
	}
	if need <= 0 {
		return nil
	}
	ids := Set{}
	for id, count := range votes {
		if count >= need {
			ids[id] = true
		}
	}
	return ids
}

func (n narrowing) policy(p *manifests.Policy) Set {
	ids, done := n.done[p]
	switch {
	case done:
	case p.Model == manifests.PBAC:
		ids = n.combined(p.Strategy, p.Policies)
	case p.Model == manifests.ReBAC && n.Open == manifests.ScopeSubject:
		ids = n.holders(n.System.Relation(n.Action.Type, p.Relation))
	case p.Model == manifests.ReBAC:
		ids = n.reached(n.System.Relation(n.Action.Type, p.Relation))
	case !slices.ContainsFunc(p.Fields(), n.varies):
		// The policy is the same for every candidate.
		if t, cause := p.Eval(n.Facts); t != manifests.True && !errors.Is(cause, manifests.ErrTooCostly) {
			ids = Set{}
		}
	}
	n.done[p] = ids
	return ids
}

// varies reports whether a field can differ between candidates. The tenant of a
// subject who has several follows the resource's.
func (s *Search) varies(f manifests.Field) bool {
	return f.Scope == s.Open || f.Scope == manifests.ScopeSubject && f.Name == manifests.Tenant
}

// After returns the ids that sort after one, in order.
func (s Set) After(id string) []string {
	ids := slices.DeleteFunc(slices.Collect(maps.Keys(s)), func(other string) bool { return other <= id })
	slices.Sort(ids)
	return ids
}
