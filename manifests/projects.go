package manifests

import (
	"fmt"
	"iter"
	"maps"
	"slices"

	"github.com/writ/writ/manifests/document"
)

// AssignAction returns the action of assigning or removing a project role.
func AssignAction(role string) string { return "assign:" + role }

// ProjectRoles is what a manifest says of the roles that are held on one
// resource. A nil *ProjectRoles has none.
type ProjectRoles struct {
	types     map[string]*projectType
	conflicts []RoleConflict
	assigning map[*Action]bool
	// bearing tracks every relation that affects who holds a role, and separating every one that can give a separated role.
	bearing, separating linker
}

type projectType struct {
	roles    map[string]*Policy
	assigner string
}

// RoleConflict is two roles that nobody may hold on the same resource of a type.
type RoleConflict struct{ Type, Role, Rival string }

// IsRole reports whether a relation of a type is a project role.
func (p *ProjectRoles) IsRole(typ, relation string) bool {
	return p != nil && p.types[typ] != nil && p.types[typ].roles[relation] != nil
}

// AssignerType returns the subject type of those who assign a type's roles.
func (p *ProjectRoles) AssignerType(typ string) string {
	if p == nil || p.types[typ] == nil {
		return ""
	}
	return p.types[typ].assigner
}

// Assigning reports whether an action is the AssignAction of a role.
func (p *ProjectRoles) Assigning(a *Action) bool { return p != nil && p.assigning[a] }

// Conflicts returns each pair of roles that are kept apart.
func (p *ProjectRoles) Conflicts() []RoleConflict {
	if p == nil {
		return nil
	}
	return p.conflicts
}

// Links returns the ways in which a relationship can pass on a role that is in a conflict.
func (p *ProjectRoles) Links(r Relationship) []Link {
	if p == nil {
		return nil
	}
	return p.separating.links(r)
}

// SameSeparation reports whether two manifests have the same Conflicts and give the same Links.
func (p *ProjectRoles) SameSeparation(other *ProjectRoles) bool {
	return slices.Equal(p.Conflicts(), other.Conflicts()) &&
		(len(p.Conflicts()) == 0 || maps.EqualFunc(p.separating.steps, other.separating.steps, slices.Equal))
}

// Bearing returns a relationship of a change that affects who holds a role in data: an
// assignment, or a membership at any depth of a group that has one.
func (p *ProjectRoles) Bearing(data *Dataset, change Change) (r Relationship, role Holders, bears bool) {
	if p == nil {
		return r, role, false
	}
	// The data before the change is enough, because the last new link on a new path reaches the role through old links.
	seen := map[Holders]bool{}
	for _, r := range slices.Concat(change.Delete.Relationships, change.Write.Relationships) {
		for _, link := range p.bearing.links(r) {
			for held := range p.bearing.above(data, link.Held, seen) {
				if p.IsRole(held.Type, held.Relation) {
					return r, held, true
				}
			}
		}
	}
	return r, role, false
}

// Breaches names the first of those who hold two conflicting roles in data. It
// looks only at the subjects that some relationships, which are in data, give something to.
func (p *ProjectRoles) Breaches(data *Dataset, written iter.Seq[Relationship]) (problems document.Problems) {
	const mostNamed = 20
	if len(p.Conflicts()) == 0 {
		return nil
	}
	seen := map[Holders]bool{}
	for r := range written {
		for _, link := range p.separating.links(r) {
			for holder := range p.separating.below(data, link.Holder, seen) {
				if holder.Relation != "" {
					continue
				}
				if problem, found := p.breach(data, holder); found {
					problems = append(problems, problem)
					if len(problems) == mostNamed {
						return problems
					}
				}
			}
		}
	}
	return problems
}

func (p *ProjectRoles) breach(data *Dataset, subject Holders) (_ document.Problem, found bool) {
	held := map[Holders]bool{}
	for _, role := range slices.Collect(p.separating.above(data, subject, held)) {
		for _, c := range p.conflicts {
			if c.Type == role.Type && c.Role == role.Relation && held[Holders{role.Ref, c.Rival}] {
				return document.Problem{
					Message:    fmt.Sprintf("%s would be both %s and %s of %s", display(subject.Ref), c.Role, c.Rival, display(role.Ref)),
					Suggestion: "remove one of the two roles, or the membership that gives it",
				}, true
			}
		}
	}
	return document.Problem{}, false
}
