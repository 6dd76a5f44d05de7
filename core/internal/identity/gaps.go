package identity

import (
	"encoding/json"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"github.com/writ/writ/manifests"
)

// The claims in which Keycloak puts roles.
const (
	realmRoles = "realm_access"
	// ClientRoles gives only roles that are named CLIENT:role.
	ClientRoles = "resource_access"
)

// A Gap is a claim that a token leaves out, although its subject may have one.
type Gap struct {
	// Attribute is the attribute of the subject that the claim would give.
	Attribute, Claim string
	// Overflowed is set when the issuer says that the claim was too large for the token.
	Overflowed bool
	// Why says so in a sentence.
	Why string
}

// lightweightID matches the id of a lightweight token. Keycloak starts a token's id with two
// letters each for its session, its kind and its grant. The kind "lt" is lightweight.
var lightweightID = regexp.MustCompile(`^[a-z]{2}lt[a-z]{2}:`)

func (c claims) lightweight() bool { return lightweightID.MatchString(c.text("jti")) }

// overflows reports whether the token says that some claim was too large for it.
func (c claims) overflows() bool {
	for name, value := range c {
		if value != nil && strings.HasPrefix(name, "_claim_names") {
			return true
		}
	}
	return c.groupsOverflowed()
}

// groupsOverflowed recognises Entra ID's ways to say that it left the groups out.
func (c claims) groupsOverflowed() bool {
	has := c["hasgroups"]
	return c.isDistributed("groups") || c["groups:src1"] != nil || has != nil && has != false && has != "false"
}

// isDistributed reports whether OpenID Connect's _claim_names lists a claim, or one that holds it.
// A _claim_names that cannot be read may list any claim.
func (c claims) isDistributed(name string) bool {
	value, blocked := c.find("_claim_names." + name)
	return value != nil || blocked
}

// gap returns the gap that a claim leaves in an attribute, if it leaves one.
func (c claims) gap(entry *Issuer, attribute, claim string) (g Gap, found bool) {
	g = Gap{Attribute: attribute, Claim: claim}
	within := func(outer string) bool { return claim == outer || strings.HasPrefix(claim, outer+".") }
	switch {
	case c.isDistributed(claim), c.groupsOverflowed() && (claim == "groups" || claim == entry.Claims.Groups):
		g.Overflowed, g.Why = true, "the issuer left the claim "+claim+" out of the token for being too large"
	case c.get(claim) != nil:
	case c.groupsOverflowed() && claim == entry.Claims.Roles:
		// Entra ID can be set to send the groups as roles.
		g.Why = "the issuer left the groups out of the token for being too many, and perhaps the claim " + claim + " with them"
	case c.lightweight() && attribute != manifests.Scopes && !slices.ContainsFunc(entry.LightweightClaims, within):
		g.Why = "the token is a lightweight one without the claim " + claim + " (if the client maps that in, list it in the issuer's lightweight_claims)"
	}
	return g, g.Why != ""
}

// Gaps returns the gaps in the subject's built-in attributes, and in those that a manifest maps from claims.
func (p *Principal) Gaps(mapped []manifests.Claim) []Gap {
	if !p.partial {
		return p.gaps
	}
	gaps := slices.Clip(p.gaps)
	for _, m := range mapped {
		if g, found := p.claims().gap(p.source.entry, m.Attribute, m.Name); found {
			gaps = append(gaps, g)
		}
	}
	return gaps
}

// noteGaps finds the gaps in the built-in attributes.
func (p *Principal) noteGaps(c claims) {
	p.partial = c.overflows() || c.lightweight()
	if !p.partial {
		return
	}
	entry := p.source.entry
	for _, source := range [][2]string{
		{manifests.Groups, p.GroupsClaim()}, {manifests.Roles, realmRoles}, {manifests.Roles, ClientRoles}, {manifests.Roles, entry.Claims.Roles},
		{manifests.Scopes, "scope"}, {manifests.Scopes, "scp"}, {manifests.Tenant, p.organizationClaim()},
	} {
		attribute, claim := source[0], source[1]
		if claim == "" || attribute == manifests.Tenant && p.source.tenant != "" {
			continue
		}
		if g, found := c.gap(entry, attribute, claim); found {
			p.gaps = append(p.gaps, g)
			p.GroupsOverage = p.GroupsOverage || g.Overflowed && attribute == manifests.Groups
		}
	}
}

// Parts returns the names that a claim may stand for, if it is several names in one string.
// Nobody can tell "Domain Users" from two names, so a part may restrict but must never grant.
func Parts(claim any) (parts []string) {
	text, isText := claim.(string)
	if list, _ := claim.([]any); len(list) == 1 {
		text, _ = list[0].(string)
	}
	// An issuer that sends a list has no reason to join names with spaces, but a mapper may wrap what it was given.
	const separators = ",;|[]{}\"'\t\r\n"
	if !strings.ContainsAny(text, separators) && (!isText || !strings.Contains(text, " ")) {
		return nil
	}
	_ = json.Unmarshal([]byte(text), &parts) // it need not be JSON
	for _, part := range strings.FieldsFunc(text, func(r rune) bool { return strings.ContainsRune(separators, r) }) {
		part = strings.TrimSpace(part)
		// Cognito encodes each of the values that it joins.
		decoded, _ := url.QueryUnescape(part)
		parts = append(append(parts, part, decoded), strings.Fields(part)...)
	}
	return sorted(parts)
}
