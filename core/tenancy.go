package core

import (
	"slices"

	"github.com/writ/writ/manifests"
)

// tenancy keeps a subject from the resources of other tenants. A resource with
// no tenant is nobody's, and the gate has nothing to say of it.
func (c *call) tenancy(rules manifests.ActionRules) bool {
	// A property can blank a stored tenant but not remove it.
	if c.facts.Resource.Attributes.Get(manifests.Tenant) == nil {
		return true
	}
	own := c.facts.Subject.Attributes.Get(manifests.Tenant)
	// A caller that gives neither token nor tenant is not using tenants. A token
	// with none proves nothing: its holder may have asked for it without.
	if own == nil && c.request.Subject.Token == "" && !c.snap.system.Identity.RequireTenant {
		return true
	}
	views := c.resourceViews()
	foreign := slices.ContainsFunc(views, func(view manifests.Entity) bool {
		tenant := view.Attributes.Text(manifests.Tenant)
		return tenant != "" && own != manifests.Value(manifests.String(tenant))
	})
	switch {
	case !foreign, slices.ContainsFunc(rules.CrossTenant, func(rule *manifests.Rule) bool { return c.mayCross(rule, views) }):
		return true
	case own == nil:
		return c.refuse(reasonCrossTenant, "the resource belongs to a tenant, and nothing shows that the subject does")
	}
	return c.refuse(reasonCrossTenant, "the resource belongs to another tenant than the subject")
}

func (c *call) mayCross(rule *manifests.Rule, views []manifests.Entity) bool {
	if len(rule.Tenants) > 0 && !slices.ContainsFunc(c.tenants(), func(tenant string) bool { return slices.Contains(rule.Tenants, tenant) }) {
		return false
	}
	return !slices.ContainsFunc(views, func(view manifests.Entity) bool {
		return !rule.Covers(&view) || len(rule.Patterns) > 0 && !slices.ContainsFunc(rule.Names(&view), c.holds)
	})
}

// tenants returns all that the subject belongs to.
func (c *call) tenants() []string {
	if token := c.principal.token; token != nil && len(token.Tenants) > 0 {
		return token.Tenants
	}
	return []string{c.facts.Subject.Attributes.Text(manifests.Tenant)}
}
