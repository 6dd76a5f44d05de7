package check

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/writ/writ/core/internal/directory"
	"github.com/writ/writ/core/internal/identity"
	"github.com/writ/writ/core/internal/revocation"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
)

// FindingEntitlement is the code of the finding on roles that a revoked entitlement drops.
const FindingEntitlement = "WRIT-ENTITLEMENT-ROLE-DROPPED"

// checkRevoked is the last part of identify. It runs on every check, so a cached token cannot outlive a revocation.
func (pipe *Pipeline) checkRevoked(c *call) bool {
	p, used := &c.principal, pipe.Revocations.Table.Used()
	if p.unverified {
		// An engine might read a token that the hub cannot, and it may be a revoked one.
		claimed, err := identity.Claimed(c.request.Subject.Token)
		if err != nil {
			return !used || c.deny(envelope.ReasonInvalidToken, err.Error())
		}
		p.claimed, claimed.LocalID = claimed, c.request.Subject.ID
	}
	if !used {
		return true
	}
	why := pipe.Revocations.WhyRevoked(p.bearer())
	return why == "" || c.deny(envelope.ReasonRevoked, why)
}

// bearer returns the token's verified principal, or else its claimed one. It is nil with no token.
func (p *principal) bearer() *identity.Principal {
	if p.token != nil {
		return p.token
	}
	return p.claimed
}

// revokedToken is checkRevoked for a token that belongs to no call. It returns why, or "".
func (pipe *Pipeline) revokedToken(ctx context.Context, token string) string {
	if token == "" || !pipe.Revocations.Table.Used() {
		return ""
	}
	p, err := pipe.Verifier.Verify(ctx, token)
	if err == nil && pipe.Directories.Deactivated(p, directory.AliasesOf(p)) {
		return directory.WhyDeactivated
	}
	if errors.Is(err, identity.ErrUnlisted) && pipe.Backends.VerifyTokens() {
		p, err = identity.Claimed(token)
	}
	if err != nil {
		return ""
	}
	return pipe.Revocations.WhyRevoked(p)
}

// applyEntitlements is the part of revocation that needs the facts: a subject with no
// token, a tenant that only the store knows, and the roles that entitlements gate.
// It comes after the ceiling, and narrows what that left.
func (pipe *Pipeline) applyEntitlements(c *call) bool {
	table := &pipe.Revocations.Table
	if !table.Used() {
		return true
	}
	subject := &c.facts.Subject
	organizations := append(make([]string, 0, 4), subject.Attributes.Text(manifests.Tenant))
	// With no token there is no issue time, so only the revocations that are still active apply.
	issuer, since, issued := "", revocation.Forever, revocation.Forever
	p := c.principal.bearer()
	if p != nil {
		issuer, since, issued = p.Issuer, p.Began(), p.IssuedAt.Unix()
		organizations = append(organizations, p.Affiliations...)
		for _, gap := range p.Gaps(nil) {
			if gap.Attribute == manifests.Tenant && table.CoversAnOrganization(issuer, since) {
				return c.denyWithFinding(envelope.ReasonFactUnknown, gap.Why+", and the subject may belong to an organization that is revoked")
			}
		}
	} else if table.Rule(revocation.Key{Kind: revocation.Subject, Name: subject.ID}).Kills(since) {
		return c.deny(envelope.ReasonRevoked, "the subject is suspended")
	}
	// A subject may have been revoked as the log writes it, under a type that no manifest declared.
	if table.Rule(revocation.Key{Kind: revocation.Subject, Issuer: issuer, Name: subject.Type + ":" + subject.ID}).Kills(since) {
		return c.deny(envelope.ReasonRevoked, "the subject is revoked")
	}
	// A token or a property may name another tenant, while the stored roles still count.
	organizations = append(organizations, c.recordedSubject().Text(manifests.Tenant))

	var gating []*revocation.Rule
	for _, name := range organizations {
		switch rule := table.Rule(revocation.Key{Kind: revocation.Organization, Issuer: issuer, Name: name}); {
		case rule.Kills(since):
			return c.deny(envelope.ReasonRevoked, "the subject's organization is revoked")
		case rule != nil && len(rule.Roles) > 0:
			gating = append(gating, rule)
		}
	}
	if len(gating) == 0 {
		return true
	}
	gated := func(role string) bool {
		return slices.ContainsFunc(gating, func(rule *revocation.Rule) bool { return pipe.Revocations.Drops(rule, role, issued) })
	}
	for _, rule := range gating {
		c.withdraw(manifests.Roles, slices.DeleteFunc(slices.Sorted(maps.Keys(rule.Roles)), func(role string) bool { return !gated(role) }))
	}
	if c.principal.claimed != nil && slices.ContainsFunc(p.Roles, gated) {
		return c.deny(envelope.ReasonRevoked, "the token has a role whose entitlement is revoked, and the backend would count it")
	}
	return c.dropRoles(gated)
}

func (c *call) dropRoles(gated func(role string) bool) bool {
	var kept, dropped []string
	for _, role := range c.facts.Subject.Attributes.Strings(manifests.Roles) {
		switch {
		case !c.holds(role):
		case gated(role):
			dropped = append(dropped, role)
		default:
			kept = append(kept, role)
		}
	}
	if len(dropped) == 0 {
		return true
	}
	// The engine is asked with all of the roles and with those that are left. A condition might
	// deny the roles that the ceiling left, and that deny must not be lost.
	if c.narrowed != nil && c.conditionReads([]string{manifests.Roles}) {
		return c.denyWithFinding(envelope.ReasonCeilingExceeded, "the ceiling and a revoked entitlement each drop a role of the subject, and a condition reads the roles")
	}
	c.addFindings(envelope.Finding{
		Code: FindingEntitlement, Severity: envelope.Warning,
		Message: fmt.Sprintf("the organization's entitlement to these roles is revoked, so they do not count: %.1000s", strings.Join(dropped, ", ")),
	})
	c.narrow(kept)
	return true
}
