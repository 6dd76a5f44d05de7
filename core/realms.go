package core

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	tokens "github.com/writ/writ/core/internal/identity"
	"github.com/writ/writ/core/internal/kcadmin"
	"github.com/writ/writ/manifests"
)

// Provisioned is what ProvisionRealm did.
type Provisioned struct {
	// Issuer is the URL that the realm's tokens name.
	Issuer string `json:"issuer"`
	// Changes has a line for people about each change. It is empty when the realm was up to date.
	Changes []string `json:"changes"`
}

// ProvisionRealm makes a Keycloak realm, or adds to it what it lacks: what the
// issuer's entry in writ.yaml shares, and the roles, groups and claims that the
// folder's manifests name. realm is a name, or an issuer's URL. It removes nothing.
func ProvisionRealm(ctx context.Context, o Options, realm string) (Provisioned, error) {
	done := Provisioned{Changes: []string{}}
	issuers, systems, err := readAdministered(o)
	if err != nil {
		return done, err
	}
	r, err := findRealm(issuers, realm)
	if err != nil {
		return done, err
	}
	changes, err := r.entry.Admin.Provision(ctx, r.name, template(r.entry, systems))
	return Provisioned{Issuer: r.issuer, Changes: append(done.Changes, changes...)}, err
}

// readAdministered reads a folder, and returns the issuers that have an admin account.
func readAdministered(o Options) ([]*tokens.Issuer, []*manifests.System, error) {
	o.Deployed = false
	h, systems, problems := newHub(o)
	defer h.Close() //nolint:errcheck // nothing was started
	issuers, more := h.deployment.readIssuers()
	if err := append(problems, more...).Err(); err != nil {
		return nil, nil, err
	}
	if issuers = slices.DeleteFunc(issuers, func(i *tokens.Issuer) bool { return i.Admin == nil }); len(issuers) == 0 {
		return nil, nil, errors.New("no issuer in writ.yaml has an admin account: give one admin: {client_id: ..., client_secret: ...}")
	}
	return issuers, systems, nil
}

// An administered realm is one that an entry of issuers covers, whether or not it exists.
type administered struct {
	entry        *tokens.Issuer
	name, issuer string
}

// realmOf returns the realm of that name, if the entry covers it.
func realmOf(entry *tokens.Issuer, name string) (administered, bool) {
	if entry.Realms == nil {
		_, own, _ := tokens.SplitRealm(entry.URL)
		return administered{entry, name, entry.URL}, own == name
	}
	_, covered := entry.Realms.Tenant(name)
	return administered{entry, name, entry.URL + "/realms/" + name}, covered
}

func findRealm(issuers []*tokens.Issuer, wanted string) (administered, error) {
	_, name, isURL := tokens.SplitRealm(tokens.Canonical(wanted))
	if !isURL {
		name = wanted
	}
	var found []administered
	var covered []string
	for _, entry := range issuers {
		if r, ok := realmOf(entry, name); ok && (!isURL || r.issuer == tokens.Canonical(wanted)) {
			found = append(found, r)
		}
		if entry.Realms == nil {
			covered = append(covered, entry.URL)
		} else {
			covered = append(covered, entry.URL+"/realms/"+entry.Realms.Prefix+"{tenant}"+entry.Realms.Suffix)
		}
	}
	if len(found) == 0 {
		return administered{}, fmt.Errorf("no issuer with an admin account covers the realm %.200q: writ.yaml has %v", wanted, covered)
	}
	if slices.ContainsFunc(found, func(r administered) bool { return r.issuer != found[0].issuer }) {
		return administered{}, fmt.Errorf("several servers could have the realm %q: give its URL, such as %s", name, found[0].issuer)
	}
	// As for tokens, a realm's own entry comes before a pattern.
	return found[max(0, slices.IndexFunc(found, func(r administered) bool { return r.entry.Realms == nil }))], nil
}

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

func template(entry *tokens.Issuer, systems []*manifests.System) kcadmin.Template {
	names := func(listed []string, mentioned []mention) []string {
		all := slices.Clone(listed)
		for _, m := range mentioned {
			all = append(all, m.name)
		}
		slices.Sort(all)
		return slices.Compact(all)
	}
	t := entry.Shared
	roles, groups := mentions(systems)
	t.Roles, t.Groups, t.Clients = names(t.Roles, roles), names(t.Groups, groups), names(entry.Audiences, nil)
	t.GroupsClaim, t.Grants = cmp.Or(entry.Claims.Groups, "groups"), map[string][]string{}
	attributes := map[string]kcadmin.UserAttribute{}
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

func userAttribute(claim manifests.Claim, typ manifests.Type) kcadmin.UserAttribute {
	a := kcadmin.UserAttribute{Name: claim.Attribute, Claim: claim.Name, JSONType: "JSON"}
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
