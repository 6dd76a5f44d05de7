package core

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
)

const (
	exportBlocked = "ExportBlocked"
	export        = "Export"
)

// conventional describes the actions that a manifest does not map, by name.
var conventional = map[string]envelope.Descriptor{
	"read":   {Capabilities: []string{"View"}, Planes: []string{"Data"}},
	"view":   {Capabilities: []string{"View"}, Planes: []string{"Data"}},
	"list":   {Capabilities: []string{"ViewCollection"}, Planes: []string{"Data"}},
	"create": {Capabilities: []string{"Create"}, Planes: []string{"Data"}},
	"export": {Capabilities: []string{export}, Planes: []string{"Data", "Audit"}, ExposureModes: []string{"Exportable"}},
}

// A caringPlan is the part of a descriptor that depends only on the action.
type caringPlan struct {
	envelope.Descriptor
	// findings are on the manifest's own values, or on its giving none.
	findings []envelope.Finding
}

var unmapped = caringPlan{
	Descriptor: envelope.DefaultDescriptor(),
	findings: []envelope.Finding{{
		Code: "WRIT-CARING-UNMAPPED-ACTION", Severity: envelope.Info, Message: "the manifest gives this action no capabilities",
	}},
}

func either(first, second []string) []string {
	if len(first) > 0 {
		return first
	}
	return second
}

func planCaring(a *manifests.Action) caringPlan {
	plan := unmapped
	if usual, ok := conventional[strings.ToLower(a.Name)]; ok {
		plan.Capabilities, plan.Planes, plan.ExposureModes, plan.findings = usual.Capabilities, usual.Planes, usual.ExposureModes, nil
	}
	if given := a.Caring; given != nil {
		if len(given.Capabilities) > 0 {
			plan.Capabilities, plan.ExposureModes, plan.findings = given.Capabilities, nil, nil
		}
		plan.Planes, plan.ExposureModes = either(given.Planes, plan.Planes), either(given.ExposureModes, plan.ExposureModes)
		plan.Conditions, plan.Restrictions = given.Conditions, given.Restrictions
		plan.findings = slices.Concat(plan.findings, given.Review())
	}
	return plan
}

// derive describes the access from the manifest, as far as the call has come.
func (c *call) derive() envelope.Descriptor {
	d := unmapped.Descriptor
	if c.plan != nil {
		d = c.plan.caring.Descriptor
	}
	if c.snap != nil {
		system := c.snap.system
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

// canonicalRole is that of the subject's first role that has one.
func (c *call) canonicalRole() string {
	caring := &c.snap.system.Caring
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

// describe sets the descriptor: the request's own as it is, with any required
// field that it lacks derived. It refuses one that breaks a closed list.
func (c *call) describe() bool {
	derived, given := c.derive(), c.request.Caring
	if c.descriptor = derived; given == nil {
		if c.plan != nil {
			c.find(c.plan.caring.findings...)
		}
		return true
	}
	findings := given.Review()
	c.find(findings...)
	if i := slices.IndexFunc(findings, func(f envelope.Finding) bool { return f.Severity == envelope.Error }); i >= 0 {
		return c.deny(envelope.ReasonInvalidDescriptor, "caring."+findings[i].Message)
	}
	d := *given
	d.Profile, d.SubjectType = derived.Profile, cmp.Or(d.SubjectType, derived.SubjectType)
	d.OrganizationRelation, d.CanonicalRole = cmp.Or(d.OrganizationRelation, derived.OrganizationRelation), cmp.Or(d.CanonicalRole, derived.CanonicalRole)
	d.Scope = cmp.Or(d.Scope, derived.Scope)
	d.Planes, d.Capabilities = either(d.Planes, derived.Planes), either(d.Capabilities, derived.Capabilities)
	c.descriptor = d
	return true
}

// allRestrictions is the manifest's with the request's. A request can add to
// them, and never lift one.
func (c *call) allRestrictions() []string {
	if c.plan == nil {
		return c.descriptor.Restrictions
	}
	return joined(c.descriptor.Restrictions, c.plan.caring.Restrictions)
}

// joined returns all with what it lacks of more, and changes neither.
func joined(all, more []string) []string {
	for _, item := range more {
		if !slices.Contains(all, item) {
			all = append(slices.Clip(all), item)
		}
	}
	return all
}

// uses reports whether the descriptor or the manifest gives the access a capability.
func (c *call) uses(capability string) bool {
	return slices.Contains(c.descriptor.Capabilities, capability) || slices.Contains(c.plan.caring.Capabilities, capability)
}

// restrictions is the gate that makes a restriction beat any engine's allow.
func (c *call) restrictions() bool {
	if !slices.Contains(c.allRestrictions(), exportBlocked) || !c.uses(export) {
		return true
	}
	message := fmt.Sprintf("action %q needs Export, and the access is %s", c.action.Name, exportBlocked)
	c.find(envelope.Finding{Code: "WRIT-EXPORT-BLOCKED", Severity: envelope.Error, Message: message})
	return c.deny(envelope.ReasonRestricted, message)
}

// caring completes the envelope's CARING part.
func (c *call) caring(allowed bool) envelope.Caring {
	if !c.resolved {
		refusal := c.refusal
		c.describe()
		c.refusal = refusal
	}
	restrictions := c.allRestrictions()
	if allowed && slices.Contains(restrictions, exportBlocked) && (c.uses("View") || c.uses("ViewCollection")) {
		c.find(envelope.Finding{Code: "CARING-EXPORT-SEPARATION", Severity: envelope.Info, Message: "viewing is allowed, and exporting stays blocked"})
	}
	// Empty lists are written as [], not as null.
	if c.findings == nil {
		c.findings = []envelope.Finding{}
	}
	return envelope.Caring{
		Profile: envelope.CaringProfile, Descriptor: c.descriptor, RestrictionsEvaluated: either(restrictions, []string{}), Findings: c.findings,
	}
}
