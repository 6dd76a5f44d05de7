package revocation

import (
	"slices"

	"github.com/writ/writ/core/internal/identity"
)

// WhyRevoked says why a token is revoked, or is "".
func (s *Service) WhyRevoked(p *identity.Principal) string {
	since := p.Began()
	kills := func(kind Kind, names ...string) bool {
		return slices.ContainsFunc(names, func(name string) bool {
			return name != "" && s.Table.Rule(Key{Kind: kind, Issuer: p.Issuer, Name: name}).Kills(since)
		})
	}
	switch {
	case kills(Session, p.Session):
		return "the token's session is revoked"
	case kills(Subject, p.Subject, p.LocalID, p.ID), kills(Subject, p.OtherIDs...):
		return "the token's subject is revoked"
	case kills(Organization, p.Affiliations...):
		return "the token's organization is revoked"
	}
	return ""
}

// Drops is Rule.Drops by this hub's writ.yaml too, since the replica that took the revocation may have had an older one.
func (s *Service) Drops(rule *Rule, role string, issued int64) bool {
	return rule.Drops(role, issued) || slices.ContainsFunc(rule.Entries(), func(e *Entry) bool {
		return e.Standing() && slices.Contains(s.Entitlements[e.Entitlement], role)
	})
}
