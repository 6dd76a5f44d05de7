package realms

import (
	"cmp"
	"fmt"
	"maps"
	"slices"

	"github.com/writ/writ/core/internal/identity"
	"github.com/writ/writ/manifests"
)

// A mention is a place where a manifest names a role or a group outright.
type mention struct{ name, system, by string }

func mentions(systems []*manifests.System) (roles, groups []mention) {
	for _, system := range systems {
		add := func(to *[]mention, by string, names []string, patterns ...manifests.Pattern) {
			for _, p := range patterns {
				if name, ok := p.Literal(); ok {
					names = append(names, name)
				}
			}
			for _, name := range names {
				*to = append(*to, mention{name, system.Name, by})
			}
		}
		for a := range system.Actions() {
			for p := range a.Policies() {
				add(&roles, fmt.Sprintf("policy %q", p.Name), p.Roles)
				add(&groups, "", p.Groups)
			}
			rules := system.Identity.Rules(a)
			for _, rule := range slices.Concat(rules.RequiredRoles, rules.CrossTenant) {
				add(&roles, "the identity section", nil, rule.Patterns...)
			}
			for _, rule := range rules.Boundaries {
				add(&groups, "", nil, rule.Patterns...)
			}
		}
		for _, m := range mappings(system) {
			add(&roles, "the ceiling", nil, m.Role)
			add(&groups, "", nil, m.Groups...)
		}
	}
	return roles, groups
}

func mappings(system *manifests.System) []*manifests.Mapping {
	if system.Identity.Ceiling == nil {
		return nil
	}
	return system.Identity.Ceiling.Mappings
}

func template(entry *identity.Issuer, systems []*manifests.System) Template {
	names := func(listed []string, mentioned []mention) []string {
		all := slices.Clone(listed)
		for _, m := range mentioned {
			all = append(all, m.name)
		}
		slices.Sort(all)
		return slices.Compact(all)
	}
	t := Template{Roles: entry.Shared.Roles, Groups: entry.Shared.Groups, Attributes: entry.Shared.Attributes}
	roles, groups := mentions(systems)
	t.Roles, t.Groups, t.Clients = names(t.Roles, roles), names(t.Groups, groups), names(entry.Audiences, nil)
	t.GroupsClaim, t.Grants = cmp.Or(entry.Claims.Groups, "groups"), map[string][]string{}
	attributes := map[string]UserAttribute{}
	for _, system := range systems {
		// Keycloak cannot make a role depend on several groups together, or on a pattern.
		for _, m := range mappings(system) {
			if role, ok := m.Role.Literal(); ok && len(m.Groups) == 1 {
				t.Grants[m.Groups[0].String()] = append(t.Grants[m.Groups[0].String()], role)
			}
		}
		for _, claim := range system.Identity.Claims {
			for _, name := range slices.Sorted(maps.Keys(system.Subjects)) {
				if typ, declared := system.Subjects[name].Attributes[claim.Attribute]; declared {
					attributes[claim.Name] = userAttribute(claim, typ)
				}
			}
		}
	}
	for _, name := range slices.Sorted(maps.Keys(attributes)) {
		t.UserAttributes = append(t.UserAttributes, attributes[name])
	}
	return t
}

func userAttribute(claim manifests.Claim, typ manifests.Type) UserAttribute {
	a := UserAttribute{Name: claim.Attribute, Claim: claim.Name, JSONType: "JSON"}
	if element, isList := typ.List(); isList {
		a.List, typ = true, element
	}
	switch typ {
	case manifests.TypeInt, manifests.TypeUint:
		a.JSONType = "long"
	case manifests.TypeBool:
		a.JSONType = "boolean"
	case manifests.TypeString, manifests.TypeTimestamp, manifests.TypeDuration, manifests.TypeIPAddress, manifests.TypeAny:
		a.JSONType = "String"
	}
	return a
}
