package identity

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
)

// Principal is what a verified token says. It is shared between checks, and must never be changed.
type Principal struct {
	validity
	// Issuer is canonical. Subject is the sub claim, and Session the sid claim or "".
	Issuer, Subject, Session string
	// LocalID is what the issuer calls the subject: Subject, unless writ.yaml names another claim.
	LocalID string
	// ID is the subject's id in the store and in policies. No other issuer's subject has it.
	ID              string
	Email, Username string
	// SignedInAt is the auth_time claim, or zero.
	SignedInAt time.Time
	// Roles, Groups and Organizations are sorted.
	Roles, Groups, Organizations []string
	// Tenants is Organizations, unless the issuer as a whole is one tenant.
	Tenants []string
	// GroupsOverage is set when the issuer left groups out, for being too many.
	GroupsOverage bool
	// Attributes has the roles, groups and scopes, and the tenant if there is just one.
	Attributes manifests.Attributes

	// claims decodes again on first use, since most systems map no claim and a map is large.
	claims func() claims
}

// Claim returns a claim as JSON, or nil. The name may be a path, with dots.
func (p *Principal) Claim(name string) any { return p.claims().get(name) }

// GroupsClaim returns the name of the claim that Groups came from.
func (p *Principal) GroupsClaim() string { return cmp.Or(p.source.entry.Claims.Groups, "groups") }

func (t *opened) principal() (*Principal, error) {
	s, c, payload := t.source, t.claims, t.payload
	names := s.entry.Claims
	p := &Principal{
		validity: t.validity, Issuer: s.url, Subject: t.registered.Subject, LocalID: c.text(cmp.Or(names.Subject, "sub")),
		Session: c.session(), SignedInAt: c.signedInAt(), Email: c.text("email"), Username: c.text("preferred_username"),
		claims: sync.OnceValue(func() claims { again, _ := decodeClaims(payload); return again }),
	}
	p.ID = s.verifier.subjectID(s, p.LocalID)
	for _, id := range []string{p.Subject, p.LocalID, p.ID} {
		if err := envelope.ValidateID(id); err != nil {
			return nil, fmt.Errorf("the token's subject %w", err)
		}
	}

	r, groups := reader{claims: c}, p.GroupsClaim()
	p.Roles, p.Groups = sorted(r.roles(names.Roles)), sorted(r.groups(groups))
	p.Organizations = sorted(r.organizations(cmp.Or(names.Organization, "organization")))
	scopes := sorted(strings.Fields(strings.Join(slices.Concat(r.list("scope", c["scope"]), r.list("scp", c["scp"])), " ")))
	if r.err != nil {
		return nil, r.err
	}
	p.GroupsOverage = c.overage(groups)
	if p.Tenants = p.Organizations; s.tenant != "" {
		p.Tenants = []string{s.tenant}
	}
	for _, list := range []struct {
		name  string
		items []string
	}{{manifests.Roles, p.Roles}, {manifests.Groups, p.Groups}, {manifests.Scopes, scopes}} {
		if len(list.items) > 0 {
			p.Attributes = append(p.Attributes, manifests.Attribute{Name: list.name, Value: manifests.StringList(list.items)})
		}
	}
	if len(p.Tenants) == 1 {
		p.Attributes = append(p.Attributes, manifests.Attribute{Name: manifests.Tenant, Value: manifests.String(p.Tenants[0])})
	}
	p.Attributes = slices.Clip(p.Attributes)
	return p, nil
}

func sorted(items []string) []string {
	items = slices.DeleteFunc(items, func(item string) bool { return item == "" })
	slices.Sort(items)
	return slices.Clip(slices.Compact(items))
}
