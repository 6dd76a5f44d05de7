package check

import (
	"fmt"
	"slices"
	"strings"

	"github.com/writ/writ/core/internal/directory"
	"github.com/writ/writ/core/internal/strlist"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
)

// FindingGroupDropped is the code of the finding on groups that a directory has taken away.
const FindingGroupDropped = "WRIT-SCIM-GROUP-DROPPED"

// applyDirectory applies the deactivations and group removals of the issuer's SCIM directory, which
// override the token and the store. It runs before the ceiling, which it lowers.
func (pipe *Pipeline) applyDirectory(c *call, rules manifests.ActionRules) bool {
	var standing directory.Standing
	if token := c.principal.token; token != nil {
		users := pipe.Directories.Of(token.Issuer)
		if users == nil {
			return true
		}
		standing = users.Standing(directory.AliasesOf(token).All())
		if standing.ShutsOut(token) {
			return c.deny(envelope.ReasonRevoked, directory.WhyDeactivated)
		}
	} else if users, id := pipe.Directories.OfSubject(c.facts.Subject.ID); users == nil || c.principal.unverified {
		return true
	} else {
		standing = users.Standing([]string{id})
		if standing.Inactive {
			return c.deny(envelope.ReasonRevoked, "the directory has deactivated the subject")
		}
	}
	c.withdraw(manifests.Groups, standing.LostNames())
	return pipe.dropGroups(c, rules, standing.Lost)
}

// dropGroups narrows the subject by the groups that it has lost, in each attribute that carries them.
func (pipe *Pipeline) dropGroups(c *call, rules manifests.ActionRules, isLost func(group string) bool) bool {
	token, wide := c.principal.token, c.facts.Subject.Attributes
	carriers := []string{manifests.Groups}
	if token != nil {
		carriers = token.GroupCarriers(c.snap.System.Identity.Claims)
	}
	var lost []string
	left := wide
	for _, name := range carriers {
		switch value := wide.Get(name).(type) {
		case manifests.List:
			if all := wide.Strings(name); slices.ContainsFunc(all, isLost) {
				left = left.With(name, manifests.StringList(slices.DeleteFunc(slices.Clone(all), isLost)))
				lost = strlist.Union(lost, slices.DeleteFunc(all, func(group string) bool { return !isLost(group) }))
			}
		case manifests.String:
			if isLost(string(value)) {
				left, lost = left.With(name, nil), strlist.Union(lost, []string{string(value)})
			}
		}
	}
	if len(lost) == 0 {
		return true
	}
	// The engine is asked with all that the token has and with all that is left. A condition
	// might deny a set between those two, and that deny must not be lost.
	if probe := *c; c.conditionReads(append(carriers, manifests.Roles)) && probe.applyCeiling(rules) &&
		(probe.narrowed != nil || pipe.applyEntitlements(&probe) && probe.narrowed != nil) {
		return c.denyWithFinding(envelope.ReasonCeilingExceeded, "the subject has both a group and a role that no longer count, and a condition reads them: sign in again")
	}
	c.addFindings(envelope.Finding{
		Code: FindingGroupDropped, Severity: envelope.Warning,
		Message: fmt.Sprintf("the directory has taken the subject out of these groups, so they do not count: %.1000s", strings.Join(lost, ", ")),
	})
	c.narrowed = append(manifests.Attributes{}, left...)
	if token == nil {
		return true
	}
	lowered := *token
	for name, list := range map[string]*[]string{manifests.Groups: &lowered.Groups, manifests.Roles: &lowered.Roles, manifests.Tenant: &lowered.Tenants} {
		if slices.Contains(carriers, name) {
			*list = slices.DeleteFunc(slices.Clone(*list), isLost)
		}
	}
	c.principal.token = &lowered
	if slices.Contains(carriers, manifests.Roles) {
		c.narrow(left.Strings(manifests.Roles))
	}
	return true
}
