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

const whyDeactivated = "the directory has deactivated the token's subject"

// aliases are what a directory may know a token's holder by.
type aliases struct {
	IDs   []string `json:"ids"`
	Names []string `json:"names"`
}

func aliasesOf(token *tokens.Principal) aliases {
	oid, _ := token.Claim("oid").(string)
	upn, _ := token.Claim("upn").(string)
	return aliases{IDs: []string{token.Subject, token.LocalID, oid}, Names: []string{token.Username, token.Email, upn}}
}

func shutsOut(s directory.Standing, token *tokens.Principal) bool {
	return s.Inactive || s.DeadUntil > 0 && began(token) <= s.DeadUntil
}

// deactivated is the first half of provisioned, for a token that belongs to no call.
func (h *Hub) deactivated(token *tokens.Principal, known aliases) bool {
	users := h.directories.Of(token.Issuer)
	return users != nil && shutsOut(users.Standing(known.IDs, known.Names), token)
}

// provisioned applies what the issuer's directory has said of a token's holder
// since, or in spite of, the token. It comes before the ceiling, which it lowers.
func (h *Hub) provisioned(c *call, rules manifests.ActionRules) bool {
	token := c.principal.token
	if token == nil {
		return true
	}
	users := h.directories.Of(token.Issuer)
	if users == nil {
		return true
	}
	known := aliasesOf(token)
	standing := users.Standing(known.IDs, known.Names)
	if shutsOut(standing, token) {
		return c.deny(envelope.ReasonRevoked, whyDeactivated)
	}
	wide := c.facts.Subject.Attributes
	lost := slices.DeleteFunc(wide.Strings(manifests.Groups), func(group string) bool { return !standing.Lost(group) })
	if len(lost) == 0 {
		return true
	}
	carriers := []string{manifests.Groups}
	for _, mapped := range c.snap.system.Identity.Claims {
		if mapped.Name == token.GroupsClaim() {
			carriers = append(carriers, mapped.Attribute)
		}
	}
	// The engine is asked with all that the token has and with all that is left.
	// A condition could have denied what lay between, and that must not be lifted.
	if probe := *c; c.computesWith(append(carriers, manifests.Roles)) && probe.ceiling(rules) &&
		(probe.narrowed != nil || h.entitled(&probe) && probe.narrowed != nil) {
		return c.refuse(reasonCeiling, "the token has both a group and a role that no longer count, and a condition reads them: sign in again")
	}
	c.find(envelope.Finding{
		Code: "WRIT-SCIM-GROUP-DROPPED", Severity: envelope.Warning,
		Message: fmt.Sprintf("the directory has taken the subject out of these groups, so they do not count: %.1000s", strings.Join(lost, ", ")),
	})
	lowered := *token
	lowered.Groups = slices.DeleteFunc(slices.Clone(token.Groups), standing.Lost)
	c.principal.token, c.narrowed = &lowered, wide
	for _, name := range carriers {
		switch value := wide.Get(name).(type) {
		case manifests.List:
			c.narrowed = c.narrowed.With(name, manifests.StringList(slices.DeleteFunc(wide.Strings(name), standing.Lost)))
		case manifests.String:
			if standing.Lost(string(value)) {
				c.narrowed = c.narrowed.With(name, nil)
			}
		}
	}
	return true
}

// computesWith reports whether a condition of the action reads one of the subject's attributes.
func (c *call) computesWith(attributes []string) bool {
	for p := range c.action.Policies() {
		if p.Condition != nil && slices.ContainsFunc(p.Condition.Fields, func(f manifests.Field) bool {
			return f.Scope == manifests.ScopeSubject && slices.Contains(attributes, f.Name)
		}) {
			return true
		}
	}
	return false
}
