package check

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/writ/writ/core/internal/catalog"
	"github.com/writ/writ/core/internal/strlist"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
)

const exportBlocked = "ExportBlocked"

// deriveDescriptor describes the access from the manifest, as far as the call has come.
func (c *call) deriveDescriptor() envelope.Descriptor {
	d := catalog.Unmapped.Descriptor
	if c.plan != nil {
		d = c.plan.Caring.Descriptor
	}
	if c.snap != nil {
		system := c.snap.System
		if t := system.SubjectType(c.request.Subject.Type); t != nil {
			d.SubjectType = cmp.Or(t.CaringType, d.SubjectType)
		}
		if t := system.Types[c.request.Resource.Type]; t != nil {
			d.Scope.Level = cmp.Or(t.CaringLevel, d.Scope.Level)
		}
		d.OrganizationRelation, d.CanonicalRole = cmp.Or(system.Caring.OrganizationRelation, d.OrganizationRelation), cmp.Or(c.canonicalRole(), d.CanonicalRole)
	}
	d.Scope.ID, d.Scope.Resource = c.request.Resource.ID, c.request.Resource.Type
	d.Scope.Tenant = c.facts.Resource.Attributes.Text(manifests.Tenant)
	return d
}

// canonicalRole returns the canonical role of the subject's first role that has one, or else the default.
func (c *call) canonicalRole() string {
	caring := &c.snap.System.Caring
	if len(caring.Roles) > 0 {
		roles, _ := c.facts.Subject.Attributes.Get(manifests.Roles).(manifests.List)
		for _, role := range roles {
			name, _ := role.(manifests.String)
			if canonical := caring.Roles[string(name)]; canonical != "" {
				return canonical
			}
		}
	}
	return caring.DefaultRole
}

// setDescriptor sets the descriptor: the request's own as it is, with any required field
// that it lacks derived. It refuses one with a value outside a closed list.
func (c *call) setDescriptor() bool {
	derived, given := c.deriveDescriptor(), c.request.Caring
	c.descriptor = derived
	if given == nil {
		if c.plan != nil {
			c.addFindings(c.plan.Caring.Findings...)
		}
		return true
	}
	findings := given.Review()
	c.addFindings(findings...)
	if i := slices.IndexFunc(findings, func(f envelope.Finding) bool { return f.Severity == envelope.Error }); i >= 0 {
		return c.deny(envelope.ReasonInvalidDescriptor, "caring."+findings[i].Message)
	}
	d := *given
	d.Profile, d.SubjectType = derived.Profile, cmp.Or(d.SubjectType, derived.SubjectType)
	d.OrganizationRelation, d.CanonicalRole = cmp.Or(d.OrganizationRelation, derived.OrganizationRelation), cmp.Or(d.CanonicalRole, derived.CanonicalRole)
	d.Scope = cmp.Or(d.Scope, derived.Scope)
	d.Planes, d.Capabilities = strlist.Or(d.Planes, derived.Planes), strlist.Or(d.Capabilities, derived.Capabilities)
	c.descriptor = d
	return true
}

// allRestrictions returns the manifest's restrictions together with the
// request's. A request can add to them, and never lift one.
func (c *call) allRestrictions() []string {
	if c.plan == nil {
		return c.descriptor.Restrictions
	}
	return strlist.Union(c.descriptor.Restrictions, c.plan.Caring.Restrictions)
}

// uses reports whether the descriptor or the manifest gives the access a capability.
func (c *call) uses(capability string) bool {
	return slices.Contains(c.descriptor.Capabilities, capability) || slices.Contains(c.plan.Caring.Capabilities, capability)
}

// checkRestrictions is the gate that makes a restriction override any engine's allow.
func (c *call) checkRestrictions() bool {
	if !slices.Contains(c.allRestrictions(), exportBlocked) || !c.uses(catalog.ExportCapability) {
		return true
	}
	message := fmt.Sprintf("action %q needs Export, and the access is %s", c.action.Name, exportBlocked)
	c.addFindings(envelope.Finding{Code: "WRIT-EXPORT-BLOCKED", Severity: envelope.Error, Message: message})
	return c.deny(envelope.ReasonRestricted, message)
}

// caringSection completes the envelope's CARING part.
func (c *call) caringSection(allowed bool) envelope.Caring {
	if !c.resolved {
		refusal := c.refusal
		c.setDescriptor()
		c.refusal = refusal
	}
	restrictions := c.allRestrictions()
	if allowed && slices.Contains(restrictions, exportBlocked) && (c.uses("View") || c.uses("ViewCollection")) {
		c.addFindings(envelope.Finding{Code: "CARING-EXPORT-SEPARATION", Severity: envelope.Info, Message: "viewing is allowed, and exporting stays blocked"})
	}
	// Empty lists are written as [], not as null.
	if c.findings == nil {
		c.findings = []envelope.Finding{}
	}
	return envelope.Caring{
		Profile: envelope.CaringProfile, Descriptor: c.descriptor, RestrictionsEvaluated: strlist.Or(restrictions, []string{}), Findings: c.findings,
	}
}
