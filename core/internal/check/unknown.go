package check

import (
	"maps"
	"slices"
	"strings"

	"github.com/writ/writ/core/internal/backend"
	"github.com/writ/writ/core/internal/catalog"
	"github.com/writ/writ/core/internal/identity"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
)

// This file keeps an unknown attribute from being treated as an empty one. A gap is an attribute whose value
// nobody knows, and it denies a check that it could have restricted. An unproven value is one that the
// subject may have: the engine is asked with it and without it, and both must allow.

// A gap is in an attribute of the subject or of the resource.
type gap struct {
	identity.Gap
	scope manifests.Scope
}

// gaps returns what the token leaves out, and what a deleted resource has lost while relationships still name it.
func (c *call) gaps() (gaps []gap) {
	if token := c.principal.bearer(); token != nil {
		for _, g := range token.Gaps(c.snap.System.Identity.Claims) {
			gaps = append(gaps, gap{g, manifests.ScopeSubject})
		}
	}
	resource := &c.facts.Resource
	if last := c.snap.Deleted.Resource(resource.Ref); last != nil && catalog.IsNamed(c.snap.System, c.snap.Data, resource.Ref) {
		for _, a := range last.Attributes {
			if resource.Attributes.Get(a.Name) == nil {
				why := "the resource was deleted with its attribute " + a.Name + " while relationships still name it"
				gaps = append(gaps, gap{identity.Gap{Attribute: a.Name, Why: why}, manifests.ScopeResource})
			}
		}
	}
	return gaps
}

// checkFactsKnown is the gate that keeps the manifest's policies from reading a gap as an empty value.
func (c *call) checkFactsKnown() bool {
	for _, g := range c.gaps() {
		reads := func(p *manifests.Policy) bool {
			if g.Claim == identity.ClientRoles && p.Model == manifests.RBAC {
				return slices.ContainsFunc(p.Roles, func(role string) bool { return strings.Contains(role, ":") })
			}
			return readsField(p, g.scope, g.Attribute)
		}
		// An overflow is refused where it could only have granted too, since a plain deny would hide the cause.
		if restricts(c.action, reads) || g.Overflowed && anyPolicy(c.action, reads) {
			return c.refuseGap(g, "a policy of the action reads it")
		}
	}
	if token := c.principal.token; token != nil && len(token.Tenants) > 1 && c.facts.Subject.Attributes.Get(manifests.Tenant) == nil &&
		anyPolicy(&manifests.Action{Deny: c.action.Deny}, func(p *manifests.Policy) bool { return readsField(p, manifests.ScopeSubject, manifests.Tenant) }) {
		return c.denyWithFinding(envelope.ReasonFactUnknown, "the token names several organizations, none of them the resource's, and a deny policy reads subject.tenant")
	}
	return true
}

// checkNoGaps is checkFactsKnown for an engine with its own policies, which may read anything.
func (c *call) checkNoGaps(b *backend.Backend) bool {
	gaps := c.gaps()
	return len(gaps) == 0 || c.refuseGap(gaps[0], "the policies of backend "+b.Config.Name+" may read it")
}

func (c *call) refuseGap(g gap, needs string) bool {
	if g.Overflowed {
		return c.denyWithFinding(envelope.ReasonGroupsOverage, g.Why+", and "+needs)
	}
	return c.denyWithFinding(envelope.ReasonFactUnknown, g.Why+", and "+needs)
}

func readsField(p *manifests.Policy, scope manifests.Scope, names ...string) bool {
	return slices.ContainsFunc(p.Fields(), func(f manifests.Field) bool { return f.Scope == scope && slices.Contains(names, f.Name) })
}

func anyPolicy(a *manifests.Action, test func(*manifests.Policy) bool) bool {
	for p := range a.Policies() {
		if test(p) {
			return true
		}
	}
	return false
}

// restricts reports whether having more of an attribute could turn an allow into
// a deny: a deny policy reads it, or a condition does, which may negate it.
func restricts(a *manifests.Action, reads func(*manifests.Policy) bool) bool {
	return anyPolicy(&manifests.Action{Deny: a.Deny}, reads) || anyPolicy(a, func(p *manifests.Policy) bool { return p.Condition != nil && reads(p) })
}

// conditionReads reports whether a condition of the action reads one of the subject's attributes.
func (c *call) conditionReads(attributes []string) bool {
	if slices.Contains(attributes, manifests.Roles) {
		attributes = slices.AppendSeq(slices.Clip(attributes), maps.Keys(c.mappedRoles()))
	}
	return anyPolicy(c.action, func(p *manifests.Policy) bool {
		return p.Condition != nil && readsField(p, manifests.ScopeSubject, attributes...)
	})
}

// fromProperty reports whether the subject's attribute came from a property of the request.
func (c *call) fromProperty(attribute string) bool {
	subject := &c.request.Subject
	if subject.Properties[attribute] == nil || c.snap.System.SubjectType(subject.Type).StoredOnly[attribute] {
		return false
	}
	return subject.Token == "" || withoutTokenFacts(subject.Properties, c.snap.System.Identity.Claims)[attribute] != nil
}

// demoteWrittenRoles makes unproven each global role that only a data write gives the subject.
func (c *call) demoteWrittenRoles() {
	system, subject := c.snap.System, &c.facts.Subject
	if system.Types[envelope.RolesType] == nil || c.snap.Data == c.snap.Own || c.fromProperty(manifests.Roles) {
		return
	}
	token, own := c.principal.token, c.snap.Own.Subject(subject.Ref)
	var kept, written []string
	for _, role := range subject.Attributes.Strings(manifests.Roles) {
		if !catalog.IsGlobal(system, role) || token != nil && slices.Contains(token.Roles, role) || own != nil && catalog.Lists(own.Attributes, manifests.Roles, role) {
			kept = append(kept, role)
		} else {
			written = append(written, role)
		}
	}
	if len(written) == 0 {
		return
	}
	c.addFindings(envelope.Finding{
		Code: "WRIT-GLOBAL-ROLE-DROPPED", Severity: envelope.Warning,
		Message: "a global role never comes from a data write, so these do not count: " + strings.Join(written, ", "),
	})
	subject.Attributes = subject.Attributes.With(manifests.Roles, manifests.StringList(kept))
	c.unproven = catalog.Unite(c.unproven, manifests.Attributes{{Name: manifests.Roles, Value: manifests.StringList(written)}})
}

// addDeletedAttributes makes a deleted subject's last attributes unproven, for as long as relationships still give it access.
func (c *call) addDeletedAttributes() {
	system, ref := c.snap.System, c.facts.Subject.Ref
	last := c.snap.Deleted.Subject(ref)
	if last == nil || !catalog.IsNamed(c.snap.System, c.snap.Data, ref) {
		return
	}
	for _, a := range last.Attributes {
		// The manifest may have changed since.
		if typ, declared := system.SubjectType(ref.Type).Attributes[a.Name]; declared && !c.fromProperty(a.Name) {
			if value, err := typ.Convert(a.Value.JSON()); err == nil && value != nil {
				c.unproven = catalog.Unite(c.unproven, manifests.Attributes{{Name: a.Name, Value: value}})
			}
		}
	}
}

// addUnproven comes after every gate, so that an unproven value opens none.
func (c *call) addUnproven(ownPolicies bool) bool {
	proven := c.facts.Subject.Attributes
	for _, a := range c.unproven {
		if !ownPolicies && !restricts(c.action, func(p *manifests.Policy) bool { return readsField(p, manifests.ScopeSubject, a.Name) }) {
			continue
		}
		// The engine is asked with the most and the least that the subject may have. A condition
		// might deny a set between those two, and that deny must not be lost.
		if c.narrowed != nil && c.conditionReads([]string{a.Name}) {
			return c.denyWithFinding(envelope.ReasonFactUnknown, "some of subject."+a.Name+" is unproven, a gate has dropped a role or a group, and a condition reads them")
		}
		c.facts.Subject.Attributes = catalog.Unite(c.facts.Subject.Attributes, manifests.Attributes{a})
	}
	if c.narrowed == nil && len(c.unproven) > 0 && !c.facts.Subject.Attributes.Equal(proven) {
		c.narrowed = append(manifests.Attributes{}, proven...)
	}
	return true
}
