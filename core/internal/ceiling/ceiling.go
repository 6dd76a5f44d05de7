// Package ceiling works out what a subject's upstream groups allow: which of its
// roles count, and which boundaries it stays outside. It never adds anything.
package ceiling

import (
	"slices"
	"strings"

	"github.com/writ/writ/manifests"
)

// maxSteps bounds the matching of patterns for one role. A role that takes more is dropped.
const maxSteps = 20_000

// Subject is what the upstream directory asserts. Both lists are sorted.
type Subject struct{ Roles, Groups []string }

// NewSubject sorts the lists in place.
func NewSubject(roles, groups []string) Subject {
	slices.Sort(roles)
	slices.Sort(groups)
	return Subject{Roles: roles, Groups: groups}
}

func has(sorted []string, name string) bool {
	_, found := slices.BinarySearch(sorted, name)
	return found
}

// Lacks returns a group that a boundary needs and the subject does not have. A
// boundary says nothing of a resource that lacks an attribute which a group's name is made from.
func (s Subject) Lacks(boundaries []*manifests.Rule, resources []manifests.Entity) (group string, lacks bool) {
	for i := range resources {
		for _, boundary := range boundaries {
			if !boundary.Covers(&resources[i]) {
				continue
			}
			groups := boundary.Names(&resources[i])
			if j := slices.IndexFunc(groups, func(group string) bool { return !has(s.Groups, group) }); j >= 0 {
				return groups[j], true
			}
		}
	}
	return "", false
}

// Narrow splits roles into those that count and those that do not. A role that
// some mapping governs counts only if the subject carries it and its groups derive it.
func (s Subject) Narrow(c *manifests.Ceiling, roles []string) (kept, dropped []string) {
	kept = roles[:0]
	for _, role := range roles {
		if s.counts(c, role) {
			kept = append(kept, role)
		} else {
			dropped = append(dropped, role)
		}
	}
	return kept, dropped
}

func (s Subject) counts(c *manifests.Ceiling, role string) bool {
	governed := false
	search := search{groups: s.Groups, steps: maxSteps}
	for m := range c.Governing(role) {
		governed = true
		if len(m.Groups) > 0 && has(s.Roles, role) && search.match(m.Role, role, nil, func(b bindings) bool { return search.all(m.Groups, b) }) {
			return true
		}
	}
	return !governed
}

// bindings are the values of the placeholders met so far.
type bindings []binding

type binding struct{ name, value string }

func (bs bindings) get(name string) (string, bool) {
	for _, b := range bs {
		if b.name == name {
			return b.value, true
		}
	}
	return "", false
}

// A search looks for values of a mapping's placeholders that fit the role and all of its groups at once.
type search struct {
	groups []string
	steps  int
}

// all reports whether the subject has a group for each pattern.
func (s *search) all(patterns []manifests.Pattern, b bindings) bool {
	if len(patterns) == 0 {
		return true
	}
	if group, complete := patterns[0].Fill(b.get); complete {
		return has(s.groups, group) && s.all(patterns[1:], b)
	}
	return slices.ContainsFunc(s.groups, func(group string) bool {
		return s.match(patterns[0], group, b, func(b bindings) bool { return s.all(patterns[1:], b) })
	})
}

// match tries each way in which text fits the pattern, until then accepts one.
func (s *search) match(p manifests.Pattern, text string, b bindings, then func(bindings) bool) bool {
	s.steps--
	if s.steps < 0 {
		return false
	}
	if len(p) == 0 {
		return text == "" && then(b)
	}
	known, bound := p[0].Text, true
	if p[0].Placeholder {
		known, bound = b.get(p[0].Text)
	}
	if bound {
		rest, fits := strings.CutPrefix(text, known)
		return fits && s.match(p[1:], rest, b, then)
	}
	for end := 1; end <= len(text) && text[end-1] != '/' && s.steps >= 0; end++ {
		if s.match(p[1:], text[end:], append(b, binding{p[0].Text, text[:end]}), then) {
			return true
		}
	}
	return false
}
