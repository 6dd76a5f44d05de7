package core

import (
	"fmt"
	"slices"
	"strings"

	"github.com/writ/writ/core/internal/directory"
	tokens "github.com/writ/writ/core/internal/identity"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
)

const (
	whyDeactivated      = "the directory has deactivated the token's subject"
	findingGroupDropped = "WRIT-SCIM-GROUP-DROPPED"
)

// aliases are what a directory may know a token's holder by.
type aliases struct {
	IDs   []string `json:"ids"`
	Names []string `json:"names"`
}

func aliasesOf(token *tokens.Principal) aliases {
	with := func(known []string, claims ...string) []string {
		for _, claim := range claims {
			value, _ := token.Claim(claim).(string)
			known = append(known, value)
		}
		return slices.DeleteFunc(slices.Compact(known), func(alias string) bool { return alias == "" })
	}
	return aliases{
		IDs:   with([]string{token.Subject, token.LocalID}, "oid", "uid"),
		Names: with([]string{token.Username, token.Email}, "upn", "unique_name", "username", "cognito:username"),
	}
}

func (a aliases) all() []string { return slices.Concat(a.IDs, a.Names) }

func shutsOut(s directory.Standing, token *tokens.Principal) bool {
	return s.Inactive || s.DeadUntil > 0 && began(token) <= s.DeadUntil
}

// deactivated is the first half of provisioned, for a token that belongs to no call.
func (h *Hub) deactivated(token *tokens.Principal, known aliases) bool {
	users := h.directories.Of(token.Issuer)
	return users != nil && shutsOut(users.Standing(known.all()), token)
}

// provisioned applies what the issuer's directory has said of the subject since,
// or in spite of, the token and the store. It comes before the ceiling, which it lowers.
func (h *Hub) provisioned(c *call, rules manifests.ActionRules) bool {
	var standing directory.Standing
	if token := c.principal.token; token != nil {
		users := h.directories.Of(token.Issuer)
		if users == nil {
			return true
		}
		if standing = users.Standing(aliasesOf(token).all()); shutsOut(standing, token) {
			return c.deny(envelope.ReasonRevoked, whyDeactivated)
		}
	} else if users, id := h.directories.OfSubject(c.facts.Subject.ID); users == nil || c.principal.unverified {
		return true
	} else if standing = users.Standing([]string{id}); standing.Inactive {
		return c.deny(envelope.ReasonRevoked, "the directory has deactivated the subject")
	}
	c.withdraw(manifests.Groups, standing.LostNames())
	return h.dropGroups(c, rules, standing.Lost)
}

// dropGroups narrows the subject by the groups that it has lost, in each attribute that carries them.
func (h *Hub) dropGroups(c *call, rules manifests.ActionRules, isLost func(group string) bool) bool {
	token, wide := c.principal.token, c.facts.Subject.Attributes
	carriers := []string{manifests.Groups}
	if token != nil {
		carriers = token.GroupCarriers(c.snap.system.Identity.Claims)
	}
	var lost []string
	left := wide
	for _, name := range carriers {
		switch value := wide.Get(name).(type) {
		case manifests.List:
			if all := wide.Strings(name); slices.ContainsFunc(all, isLost) {
				left = left.With(name, manifests.StringList(slices.DeleteFunc(slices.Clone(all), isLost)))
				lost = joined(lost, slices.DeleteFunc(all, func(group string) bool { return !isLost(group) }))
			}
		case manifests.String:
			if isLost(string(value)) {
				left, lost = left.With(name, nil), joined(lost, []string{string(value)})
			}
		}
	}
	if len(lost) == 0 {
		return true
	}
	// The engine is asked with all that the token has and with all that is left.
	// A condition could have denied what lay between, and that must not be lifted.
	if probe := *c; c.computesWith(append(carriers, manifests.Roles)) && probe.ceiling(rules) &&
		(probe.narrowed != nil || h.entitled(&probe) && probe.narrowed != nil) {
		return c.refuse(envelope.ReasonCeilingExceeded, "the subject has both a group and a role that no longer count, and a condition reads them: sign in again")
	}
	c.find(envelope.Finding{
		Code: findingGroupDropped, Severity: envelope.Warning,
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
	if c.principal.token = &lowered; slices.Contains(carriers, manifests.Roles) {
		c.narrow(left.Strings(manifests.Roles))
	}
	return true
}
