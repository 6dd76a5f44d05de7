package check

import (
	"slices"

	"github.com/writ/writ/core/internal/catalog"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
)

// checkTenant keeps a subject from the resources of other tenants. The gate does not apply to a resource with no tenant.
func (c *call) checkTenant(rules manifests.ActionRules) bool {
	// A property can blank a stored tenant but not remove it.
	if c.facts.Resource.Attributes.Get(manifests.Tenant) == nil && c.snap.Deleted.Resource(c.facts.Resource.Ref) == nil {
		return true
	}
	given := member{tenant: c.remaining().Get(manifests.Tenant)}
	var recorded member
	if c.request.Subject.Token == "" {
		recorded.attributes = c.recordedSubject()
		recorded.tenant = recorded.attributes.Get(manifests.Tenant)
		if recorded.attributes.Get(manifests.Roles) != nil {
			given.attributes = recorded.attributes
		}
		// A caller that gives neither token nor tenant is not using tenants. A token
		// with none proves nothing: its holder may have asked for it without.
		if given.tenant == nil && recorded.tenant == nil && !c.snap.System.Identity.RequireTenant {
			return true
		}
	}
	// What is on record must pass by itself too, so that no property changes a tenant or opens an exception.
	views := c.resourceViews()
	if len(c.request.Resource.Properties) > 0 {
		ref := c.facts.Resource.Ref
		if stored := c.snap.Data.Resource(ref); stored != nil && stored.Attributes.Get(manifests.Tenant) != nil {
			views = append(views, *stored)
		}
		// A request that gives a deleted resource another tenant is about a new one with the same id.
		if last := c.snap.Deleted.Resource(ref); last != nil && last.Attributes.Get(manifests.Tenant) != nil &&
			last.Attributes.Text(manifests.Tenant) == views[len(views)-1].Attributes.Text(manifests.Tenant) {
			views = append(views, *last)
		}
	}
	switch {
	case c.mayEnter(rules, given, views) && (recorded.tenant == nil || c.mayEnter(rules, recorded, views)):
		return true
	case given.tenant == nil:
		return c.denyWithFinding(envelope.ReasonCrossTenant, "the resource belongs to a tenant, and nothing shows that the subject does")
	}
	return c.denyWithFinding(envelope.ReasonCrossTenant, "the resource belongs to another tenant than the subject")
}

// A member is the subject as the tenant gate sees it.
type member struct {
	tenant manifests.Value
	// attributes, when set, must have any role that opens an exception.
	attributes manifests.Attributes
}

func (c *call) mayEnter(rules manifests.ActionRules, m member, views []manifests.Entity) bool {
	foreign := slices.ContainsFunc(views, func(view manifests.Entity) bool {
		tenant := view.Attributes.Text(manifests.Tenant)
		return tenant != "" && m.tenant != manifests.Value(manifests.String(tenant))
	})
	return !foreign || slices.ContainsFunc(rules.CrossTenant, func(rule *manifests.Rule) bool { return c.mayCross(rule, m, views) })
}

func (c *call) mayCross(rule *manifests.Rule, m member, views []manifests.Entity) bool {
	if len(rule.Tenants) > 0 && !slices.ContainsFunc(c.tenants(m), func(tenant string) bool { return slices.Contains(rule.Tenants, tenant) }) {
		return false
	}
	holds := func(role string) bool {
		return c.holds(role) && (m.attributes == nil || catalog.Lists(m.attributes, manifests.Roles, role))
	}
	return !slices.ContainsFunc(views, func(view manifests.Entity) bool {
		return !rule.Covers(&view) || len(rule.Patterns) > 0 && !slices.ContainsFunc(rule.Names(&view), holds)
	})
}

// tenants returns every tenant that the subject belongs to.
func (c *call) tenants(m member) []string {
	if token := c.principal.token; token != nil && len(token.Tenants) > 0 {
		return token.Tenants
	}
	tenant, _ := m.tenant.(manifests.String)
	return []string{string(tenant)}
}
