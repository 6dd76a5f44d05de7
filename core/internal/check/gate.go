package check

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/writ/writ/core/internal/catalog"
	"github.com/writ/writ/core/internal/ceiling"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
)

// gate applies the rules that hold whichever engine decides. They only take away.
// The ceiling comes first, so that a role which it drops opens no later gate.
func (pipe *Pipeline) gate(c *call) bool {
	switch {
	case c.placeholder:
		return true // each candidate is then checked in full
	case c.logged != nil:
		return c.checkRestrictions() // the others need the token, which passed them at the time
	}
	rules := c.snap.System.Identity.Rules(c.action)
	return pipe.applyDirectory(c, rules) &&
		c.checkFactsKnown() &&
		c.applyCeiling(rules) &&
		pipe.applyEntitlements(c) &&
		c.checkTenant(rules) &&
		c.checkRequiredRoles(rules) &&
		c.checkRestrictions()
}

// denyWithFinding is deny with a finding.
func (c *call) denyWithFinding(reason, message string) bool {
	c.addFindings(envelope.FailureFinding(reason, message))
	return c.deny(reason, message)
}

func (c *call) overage() bool { return c.principal.token != nil && c.principal.token.GroupsOverage }

func (c *call) refuseOverage(needs string) bool {
	return c.denyWithFinding(envelope.ReasonGroupsOverage, "the issuer left the subject's groups out of the token for being too many, and "+needs)
}

// upstream returns the roles and groups that the ceiling is computed from. With a token they
// come from the token alone, since stored data is not the upstream directory's.
func (c *call) upstream() ceiling.Subject {
	if token := c.principal.token; token != nil {
		return ceiling.Subject{Roles: token.Roles, Groups: token.Groups}
	}
	attributes := c.remaining()
	groups := attributes.Strings(manifests.Groups)
	// A property cannot add to the groups that are on record.
	if recorded := c.recordedSubject(); len(c.request.Subject.Properties) > 0 && recorded.Get(manifests.Groups) != nil {
		groups = slices.DeleteFunc(groups, func(group string) bool { return !catalog.Lists(recorded, manifests.Groups, group) })
	}
	return ceiling.NewSubject(attributes.Strings(manifests.Roles), groups)
}

// recordedSubject returns the subject's stored attributes, or its last ones if it was deleted.
func (c *call) recordedSubject() manifests.Attributes {
	ref := c.facts.Subject.Ref
	if e := cmp.Or(c.snap.Data.Subject(ref), c.snap.Deleted.Subject(ref)); e != nil {
		return e.Attributes
	}
	return nil
}

// resourceViews returns the resource as the request describes it and, if that overrides something, as it is stored.
// A gate holds for both, so that no property can move a resource out of its tenant or its boundary. Nor can deleting
// the resource: it keeps those of its last attributes that the request does not give.
func (c *call) resourceViews() []manifests.Entity {
	resource := c.facts.Resource
	views := []manifests.Entity{resource}
	view := resource
	if last := c.snap.Deleted.Resource(resource.Ref); last != nil {
		view.Attributes = catalog.Overlay(resource.Attributes, last.Attributes)
	} else if len(c.request.Resource.Properties) == 0 {
		return views
	} else if stored := c.snap.Data.Resource(resource.Ref); stored != nil {
		view.Attributes = catalog.Overlay(stored.Attributes, resource.Attributes)
	}
	if !view.Attributes.Equal(resource.Attributes) {
		views = append(views, view)
	}
	return views
}

// applyCeiling bounds the call by the groups that the upstream directory asserts.
func (c *call) applyCeiling(rules manifests.ActionRules) bool {
	bounds := c.snap.System.Identity.Ceiling
	if bounds == nil {
		return true
	}
	subject := c.upstream()
	if len(rules.Boundaries) > 0 {
		if group, lacks := subject.Lacks(rules.Boundaries, c.resourceViews()); lacks && c.overage() {
			return c.refuseOverage(fmt.Sprintf("the resource needs the group %.200q", group))
		} else if lacks {
			return c.denyWithFinding(envelope.ReasonCeilingExceeded, fmt.Sprintf("the resource needs the group %.200q", group))
		}
	}
	kept, dropped := subject.Narrow(bounds, c.remaining().Strings(manifests.Roles))
	if len(dropped) == 0 {
		return true
	}
	if c.overage() && c.action.ReadsSubject(manifests.Roles) {
		return c.refuseOverage(fmt.Sprintf("the role %.200q depends on them", dropped[0]))
	}
	c.addFindings(envelope.Finding{
		Code: "WRIT-CEILING-ROLE-DROPPED", Severity: envelope.Warning,
		Message: fmt.Sprintf("the upstream directory does not give the subject these roles, so they do not count: %.1000s", strings.Join(dropped, ", ")),
	})
	c.narrow(kept)
	return true
}

// narrow leaves the subject only some of its roles, and describes the access by those.
func (c *call) narrow(roles []string) {
	wide := c.facts.Subject.Attributes
	if c.narrowed == nil {
		c.narrowed = wide
	}
	c.narrowed = c.narrowed.With(manifests.Roles, manifests.StringList(roles))
	for attribute, prefix := range c.mappedRoles() {
		dropped := func(name string) bool { return !slices.Contains(roles, prefix+name) }
		switch value := c.narrowed.Get(attribute).(type) {
		case manifests.List:
			c.narrowed = c.narrowed.With(attribute, manifests.StringList(slices.DeleteFunc(c.narrowed.Strings(attribute), dropped)))
		case manifests.String:
			if dropped(string(value)) {
				c.narrowed = c.narrowed.With(attribute, nil)
			}
		}
	}
	if given := c.request.Caring; given == nil || given.CanonicalRole == "" {
		c.facts.Subject.Attributes = c.narrowed
		role := c.deriveDescriptor().CanonicalRole
		c.facts.Subject.Attributes = wide
		c.principal.canonicalRoleChanged = c.principal.canonicalRoleChanged || role != c.descriptor.CanonicalRole
		c.descriptor.CanonicalRole = role
	}
}

// mappedRoles returns the attributes that the manifest maps from the token's roles, each with the prefix that it omits.
func (c *call) mappedRoles() (prefixes map[string]string) {
	token := c.principal.token
	if token == nil || len(c.snap.System.Identity.Claims) == 0 {
		return nil
	}
	prefixes = map[string]string{}
	for _, mapped := range c.snap.System.Identity.Claims {
		if prefix, isRoles := token.RolePrefix(mapped.Name); isRoles {
			prefixes[mapped.Attribute] = prefix
		}
	}
	return prefixes
}

// remaining returns the subject's attributes, less what the gates have dropped so far.
func (c *call) remaining() manifests.Attributes {
	if c.narrowed != nil {
		return c.narrowed
	}
	return c.facts.Subject.Attributes
}

// holds reports whether the subject has a role that no gate has dropped.
func (c *call) holds(role string) bool { return catalog.Lists(c.remaining(), manifests.Roles, role) }

// checkRequiredRoles requires, for each rule that covers the resource, that the token itself carries one of the rule's roles.
func (c *call) checkRequiredRoles(rules manifests.ActionRules) bool {
	if len(rules.RequiredRoles) == 0 {
		return true
	}
	token := c.principal.token
	carried := func(role string) bool { return slices.Contains(token.Roles, role) && c.holds(role) }
	for _, view := range c.resourceViews() {
		for _, rule := range rules.RequiredRoles {
			switch roles := rule.Names(&view); {
			case !rule.Covers(&view):
			case token == nil:
				return c.deny(envelope.ReasonTokenRequired, "the manifest requires a role from subject.token")
			case len(roles) == 0:
				return c.deny(envelope.ReasonRoleRequired, "the resource lacks an attribute that the required role's name is made from")
			case !slices.ContainsFunc(roles, carried):
				return c.deny(envelope.ReasonRoleRequired, fmt.Sprintf("the token must carry the role %.1000s", strings.Join(roles, " or ")))
			}
		}
	}
	return true
}
