package manifests

import (
	"iter"
	"slices"
	"strconv"

	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests/document"
)

// Identity is what a manifest says about tokens, tenants, the ceiling and project roles.
type Identity struct {
	// RequireToken denies a request that has no token.
	RequireToken bool
	// RequireTenant keeps a subject with no token and no tenant from every tenant's resources.
	RequireTenant bool
	Claims        []Claim
	// Ceiling is nil when the manifest has none.
	Ceiling *Ceiling
	// SubjectSamples lets a hub compare the manifest's data with its issuers without reading all of it.
	// With RequireToken, it has one subject for each namespace in the data's ids, up to
	// a thousand, and one whose id has none. A namespace is what precedes the first "|".
	SubjectSamples []SubjectSample

	rules map[*Action]ActionRules
}

// SubjectSample is a subject that a manifest's data names, and where.
type SubjectSample struct {
	Subject  envelope.Ref
	Position document.Position
}

// Claim gives a subject's attribute the value of a token's claim.
type Claim struct {
	Attribute string
	// Name may be a path, with dots.
	Name string
}

// ActionRules are the rules that concern one action.
type ActionRules struct {
	// Boundaries each need all of their groups.
	Boundaries []*Rule
	// RequiredRoles each need one of their roles from the token.
	RequiredRoles []*Rule
	// CrossTenant each let other tenants' subjects past the tenant gate: those
	// with one of the rule's roles, if it has any.
	CrossTenant []*Rule
}

// Rules returns the rules that concern an action.
func (i *Identity) Rules(a *Action) ActionRules { return i.rules[a] }

// Rule ties the names of some roles or groups to some resources.
type Rule struct {
	// Where has, by attribute, the values of which the resource must have one.
	Where map[string][]string
	// Patterns have the resource's id and attributes as placeholders.
	Patterns []Pattern
	// Tenants, when set, are the only ones whose subjects a CrossTenant rule lets past.
	Tenants []string
}

// Covers reports whether the rule is about a resource.
func (r *Rule) Covers(resource *Entity) bool {
	for name, wanted := range r.Where {
		value := resource.field(name)
		values, isList := value.(List)
		if !isList {
			values = List{value}
		}
		if !slices.ContainsFunc(values, func(v Value) bool { text, ok := nameText(v); return ok && slices.Contains(wanted, text) }) {
			return false
		}
	}
	return true
}

// Names fills in the patterns for a resource, less those that need an attribute which it lacks.
func (r *Rule) Names(resource *Entity) (names []string) {
	for _, p := range r.Patterns {
		if name, ok := p.Fill(func(attribute string) (string, bool) { return nameText(resource.field(attribute)) }); ok {
			names = append(names, name)
		}
	}
	return names
}

func (e *Entity) field(name string) Value {
	if name == "id" {
		return String(e.ID)
	}
	return e.Attributes.Get(name)
}

// nameText writes a value as it would be within a name.
func nameText(v Value) (string, bool) {
	switch v := v.(type) {
	case String:
		return string(v), true
	case Int:
		return strconv.FormatInt(int64(v), 10), true
	case Bool:
		return strconv.FormatBool(bool(v)), true
	}
	return "", false
}

// Ceiling is how the groups of an upstream directory bound a system's roles.
// Its boundaries are among each action's rules.
type Ceiling struct {
	Mappings []*Mapping

	byRole    map[string][]*Mapping
	patterned []*Mapping
}

// Mapping derives a role from having all of some groups. A placeholder has the
// same value throughout. With no groups, nothing derives the role.
type Mapping struct {
	Role   Pattern
	Groups []Pattern
}

// Governing yields the mappings for a role. With none, the ceiling leaves the role alone.
func (c *Ceiling) Governing(role string) iter.Seq[*Mapping] {
	return func(yield func(*Mapping) bool) {
		for _, m := range c.byRole[role] {
			if !yield(m) {
				return
			}
		}
		for _, m := range c.patterned {
			if m.Role.Fits(role) && !yield(m) {
				return
			}
		}
	}
}

// Policies yields each policy that the action uses, however deep, once.
func (a *Action) Policies() iter.Seq[*Policy] {
	return func(yield func(*Policy) bool) {
		seen := map[*Policy]bool{}
		for pending := slices.Concat(a.Allow, a.Deny); len(pending) > 0; pending = pending[1:] {
			if p := pending[0]; !seen[p] {
				seen[p] = true
				if !yield(p) {
					return
				}
				pending = append(pending, p.Policies...)
			}
		}
	}
}

// ReadsSubject reports whether some policy of the action reads an attribute of the subject, such as Groups.
func (a *Action) ReadsSubject(attribute string) bool {
	for p := range a.Policies() {
		if attribute == Roles && len(p.Roles) > 0 || attribute == Groups && len(p.Groups) > 0 ||
			p.Condition != nil && slices.ContainsFunc(p.Condition.Fields, func(f Field) bool { return f.Scope == ScopeSubject && f.Name == attribute }) {
			return true
		}
	}
	return false
}
