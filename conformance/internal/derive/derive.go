// Package derive makes requests from what a system's manifests hold: their data,
// their tests, and the roles and scopes that their policies name.
package derive

import (
	"cmp"
	"encoding/json"
	"maps"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
)

// unknownID is the id of a subject or resource that nothing is known about.
const unknownID = "writ-diff-stranger"

// A Question is a request at a time, which is zero for the present.
type Question struct {
	Request envelope.Request
	Now     time.Time
}

// A Space is all the requests for one action: each subject on each resource, in each setting.
type Space struct {
	*Source
	typ, action string
}

// A Source is what one or more versions of a system hold.
type Source struct {
	versions []*manifests.System
	subjects []envelope.Subject
	// These give the index of a subject with no properties in subjects, and a resource in resources.
	subjectIndex, resourceIndex map[envelope.Ref]int
	resources                   map[string][]string
	// settings are the properties, contexts and times of the tests, after an empty one.
	settings []Question
	// changed is what differs between the first version's data and the last's.
	changed manifests.Data
}

// NewSource gathers from versions of one system.
func NewSource(versions ...*manifests.System) *Source {
	s := &Source{
		versions: versions, subjectIndex: map[envelope.Ref]int{}, resourceIndex: map[envelope.Ref]int{},
		resources: map[string][]string{}, settings: []Question{{}},
	}
	seen := map[string]bool{}
	fresh := func(value Question) bool {
		text, _ := json.Marshal(value)
		known := seen[string(text)]
		seen[string(text)] = true
		return !known
	}
	fresh(Question{})
	for _, v := range versions {
		s.gatherData(v)
		for _, t := range v.Tests {
			r := t.Request
			s.addSubject(v, envelope.Ref{Type: r.Subject.Type, ID: r.Subject.ID})
			s.addResource(envelope.Ref{Type: r.Resource.Type, ID: r.Resource.ID})
			setting := Question{Now: t.Now, Request: envelope.Request{
				Subject: envelope.Subject{Properties: r.Subject.Properties}, Action: envelope.Action{Properties: r.Action.Properties},
				Resource: envelope.Resource{Properties: r.Resource.Properties}, Context: r.Context,
			}}
			if fresh(setting) {
				s.settings = append(s.settings, setting)
			}
		}
		for _, subject := range holders(v) {
			if fresh(Question{Request: envelope.Request{Subject: subject}}) {
				s.subjects = append(s.subjects, subject)
			}
		}
	}
	change := versions[0].Data.Diff(versions[len(versions)-1].Data)
	s.changed = manifests.Data{
		Subjects: slices.Concat(change.Write.Subjects, change.Delete.Subjects), Resources: slices.Concat(change.Write.Resources, change.Delete.Resources),
		Relationships: slices.Concat(change.Write.Relationships, change.Delete.Relationships),
	}
	return s
}

func subjectTypes(v *manifests.System) []string {
	if len(v.Subjects) == 0 {
		return []string{"user"}
	}
	return slices.Sorted(maps.Keys(v.Subjects))
}

func (s *Source) gatherData(v *manifests.System) {
	for e := range v.Data.Subjects("") {
		s.addSubject(v, e.Ref)
	}
	for e := range v.Data.Resources("") {
		s.addResource(e.Ref)
	}
	for r := range v.Data.Relationships() {
		s.addResource(r.Resource)
		if !r.Wildcard {
			s.addResource(r.Subject)
		}
		if !r.Wildcard && r.SubjectRelation == "" {
			s.addSubject(v, r.Subject)
		}
	}
	for _, typ := range subjectTypes(v) {
		s.addSubject(v, envelope.Ref{Type: typ, ID: unknownID})
	}
	for typ := range v.Types {
		s.addResource(envelope.Ref{Type: typ, ID: unknownID})
	}
}

func (s *Source) addSubject(v *manifests.System, ref envelope.Ref) {
	if _, known := s.subjectIndex[ref]; !known && v.SubjectType(ref.Type) != nil {
		s.subjectIndex[ref], s.subjects = len(s.subjects), append(s.subjects, envelope.Subject{Type: ref.Type, ID: ref.ID})
	}
}

func (s *Source) addResource(ref envelope.Ref) {
	if _, known := s.resourceIndex[ref]; !known {
		s.resourceIndex[ref], s.resources[ref.Type] = len(s.resources[ref.Type]), append(s.resources[ref.Type], ref.ID)
	}
}

// holders returns strangers who each hold one role, group or set of scopes that
// a policy names, and for each action one who holds all that its allow list names.
func holders(v *manifests.System) (subjects []envelope.Subject) {
	add := func(properties map[string]any) {
		subjects = append(subjects, envelope.Subject{Type: subjectTypes(v)[0], ID: unknownID, Properties: properties})
	}
	for a := range v.Actions() {
		var roles, groups, scopes []string
		seen := map[*manifests.Policy]bool{}
		var visit func([]*manifests.Policy)
		visit = func(policies []*manifests.Policy) {
			for _, p := range policies {
				if seen[p] {
					continue
				}
				seen[p], roles, groups, scopes = true, append(roles, p.Roles...), append(groups, p.Groups...), append(scopes, p.Scopes...)
				visit(p.Policies)
				if p.Scopes != nil {
					add(map[string]any{manifests.Scopes: p.Scopes})
				}
			}
		}
		visit(a.Allow)
		if len(roles)+len(groups)+len(scopes) > 1 {
			all := map[string]any{}
			for name, held := range map[string][]string{manifests.Roles: roles, manifests.Groups: groups, manifests.Scopes: scopes} {
				if held != nil {
					all[name] = slices.Clone(held)
				}
			}
			add(all)
		}
		visit(a.Deny)
		for _, role := range roles {
			add(map[string]any{manifests.Roles: []string{role}})
		}
		for _, group := range groups {
			add(map[string]any{manifests.Groups: []string{group}})
		}
	}
	return subjects
}

// Spaces returns one for each action of any version.
func (s *Source) Spaces() (spaces []Space) {
	for _, v := range s.versions {
		for a := range v.Actions() {
			if space := (Space{s, a.Type, a.Name}); !slices.Contains(spaces, space) {
				spaces = append(spaces, space)
			}
		}
	}
	return spaces
}

// Size is how many requests the space has.
func (s Space) Size() int { return len(s.subjects) * len(s.resources[s.typ]) * len(s.settings) }

// A point is the indexes of a subject, a resource and a setting.
type point struct{ subject, resource, setting int }

// Questions returns all of the space, or if that is more than n a sample that is the same each time.
func (s Space) Questions(n int) (questions []Question) {
	subjects, resources := len(s.subjects), len(s.resources[s.typ])
	if s.Size() <= n {
		for i := range s.Size() {
			questions = append(questions, s.at(point{i % subjects, i / subjects % resources, i / subjects / resources}))
		}
		return questions
	}
	r := rand.New(rand.NewPCG(1, 1)) //nolint:gosec // the sample must repeat
	for seen := map[point]bool{}; len(questions) < n; {
		p := point{r.IntN(subjects), r.IntN(resources), r.IntN(len(s.settings))}
		// In large data nearly every pair is unrelated, and denied by anyone.
		switch r.IntN(3) {
		case 0:
			s.nearChange(r, &p)
		case 1:
			s.related(r, envelope.Ref{Type: s.typ, ID: s.resources[s.typ][p.resource]}, &p)
		}
		if !seen[p] {
			seen[p], questions = true, append(questions, s.at(p))
		}
	}
	slices.SortStableFunc(questions, func(a, b Question) int { return a.Now.Compare(b.Now) })
	return questions
}

// nearChange moves a point to an item of the data that differs between the versions.
func (s Space) nearChange(r *rand.Rand, p *point) {
	if s.changed.Len() == 0 {
		return
	}
	var subject, resource envelope.Ref
	switch i, c := r.IntN(s.changed.Len()), &s.changed; {
	case i < len(c.Subjects):
		subject = c.Subjects[i].Ref
	case i < len(c.Subjects)+len(c.Resources):
		resource = c.Resources[i-len(c.Subjects)].Ref
	default:
		link := c.Relationships[i-len(c.Subjects)-len(c.Resources)]
		subject, resource = link.Subject, link.Resource
		s.related(r, subject, p)
	}
	if index, ok := s.subjectIndex[subject]; ok {
		p.subject = index
	}
	for hops := 0; resource.Type != "" && resource.Type != s.typ && hops < longestWalk; hops++ {
		link, _ := sample(r, s.versions[r.IntN(len(s.versions))].Data.Naming(resource))
		resource = link.Resource
	}
	if resource.Type == s.typ {
		p.resource = s.resourceIndex[resource]
	}
}

const longestWalk = 8

// related moves a point to a subject that some walk from an object leads to.
func (s Space) related(r *rand.Rand, from envelope.Ref, p *point) {
	v := s.versions[r.IntN(len(s.versions))]
	for hops := 0; v.Types[from.Type] != nil && hops < longestWalk; hops++ {
		var links []manifests.Relationship
		for _, relation := range slices.Sorted(maps.Keys(v.Types[from.Type].Relations)) {
			if link, ok := sample(r, v.Data.Of(from, relation)); ok {
				links = append(links, link)
			}
		}
		link, _ := sample(r, slices.Values(links))
		if index, ok := s.subjectIndex[link.Subject]; ok {
			p.subject = index
		}
		from = link.Subject
	}
}

// sample picks one of the first few links.
func sample(r *rand.Rand, links func(func(manifests.Relationship) bool)) (chosen manifests.Relationship, ok bool) {
	const mostRead = 200
	n := 0
	for link := range links {
		n++
		if r.IntN(n) == 0 {
			chosen = link
		}
		if n == mostRead {
			break
		}
	}
	return chosen, n > 0
}

func (s Space) at(p point) Question {
	q, subject := s.settings[p.setting], s.subjects[p.subject]
	r := &q.Request
	r.System, r.Action.Name, r.Resource.Type, r.Resource.ID = s.versions[0].Name, s.action, s.typ, s.resources[s.typ][p.resource]
	properties := map[string]any{}
	maps.Copy(properties, r.Subject.Properties)
	maps.Copy(properties, subject.Properties)
	r.Subject = envelope.Subject{Type: subject.Type, ID: subject.ID, Properties: properties}
	return q
}

// Share divides a limit among spaces as evenly as their sizes allow.
func Share(spaces []Space, limit int) map[Space]int {
	shares := map[Space]int{}
	for i, s := range slices.SortedStableFunc(slices.Values(spaces), func(a, b Space) int { return cmp.Compare(a.Size(), b.Size()) }) {
		shares[s] = min(s.Size(), limit/(len(spaces)-i))
		limit -= shares[s]
	}
	return shares
}
