package revocation

import (
	"slices"

	"github.com/writ/writ/core/internal/identity"
)

// WhyRevoked says why a token is revoked, or is "".
func (s *Service) WhyRevoked(p *identity.Principal) string {
	since := p.Began()
	revoked := func(kind Kind, names ...string) bool {
		return slices.ContainsFunc(names, func(name string) bool {
			return name != "" && s.Table.Rule(Key{Kind: kind, Issuer: p.Issuer, Name: name}).Kills(since)
		})
	}
	switch {
	case revoked(Session, p.Session):
		return "the token's session is revoked"
	case revoked(Subject, p.Subject, p.LocalID, p.ID), revoked(Subject, p.OtherIDs...):
		return "the token's subject is revoked"
	case revoked(Organization, p.Affiliations...):
		return "the token's organization is revoked"
	}
	return ""
}

// Drops is Rule.Drops, but also applies the entitlements in this hub's writ.yaml,
// since the replica that took the revocation may have had an older one.
func (s *Service) Drops(rule *Rule, role string, issued int64) bool {
	return rule.Drops(role, issued) || slices.ContainsFunc(rule.Entries(), func(e *Entry) bool {
		return e.Standing() && slices.Contains(s.Entitlements[e.Entitlement], role)
	})
}
