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
	// OtherIDs are the oid and uid claims, by which Entra ID and Okta know the subject elsewhere.
	OtherIDs []string
	// SignedInAt is the auth_time claim, or zero.
	SignedInAt time.Time
	// Roles, Groups and Organizations are sorted.
	Roles, Groups, Organizations []string
	// Tenants is Organizations, unless the issuer as a whole is one tenant.
	Tenants []string
	// Affiliations are the names by which an organization's revocation matches the token:
	// Organizations, Tenants, and the Parts of a claim that is one string.
	Affiliations []string
	// GroupsOverage is set when the issuer left groups out, for being too many.
	GroupsOverage bool
	// Attributes has the roles, groups and scopes, and the tenant if there is just one.
	Attributes manifests.Attributes
	// Unproven has the Parts of the claims that gave those lists.
	Unproven manifests.Attributes
	// NeedsProof is set for a token that is bound to a key or a certificate, unless the issuer's entry says that a proxy checks that.
	NeedsProof bool

	// partial is set for a token that may have gaps.
	partial bool
	gaps    []Gap
	// claims decodes again on first use, since most systems map no claim and a map is large.
	claims func() claims
}

// Claim returns a claim as JSON, or nil. The name may be a path, with dots.
func (p *Principal) Claim(name string) any { return p.claims().get(name) }

// Began returns the second that a revocation compares the token by: that of its sign-in, if the token gives it,
// since refreshing a token must not revive it. One with no date is older than any revocation.
func (p *Principal) Began() int64 {
	if p.SignedInAt.IsZero() {
		return p.IssuedAt.Unix()
	}
	return min(p.IssuedAt.Unix(), p.SignedInAt.Unix())
}

// MappedClaim is Claim for one that a policy may read, so a path that cannot be followed is an error.
func (p *Principal) MappedClaim(name string) (any, error) {
	r := reader{claims: p.claims()}
	value := r.get(name)
	return value, r.err
}

// GroupsClaim returns the name of the claim that Groups came from.
func (p *Principal) GroupsClaim() string { return cmp.Or(p.source.entry.Claims.Groups, "groups") }

// GroupCarriers returns the attributes that are made from the token's groups, those that a manifest maps included.
func (p *Principal) GroupCarriers(mapped []manifests.Claim) []string {
	carriers := []string{manifests.Groups}
	add := func(attribute, claim string) {
		if claim == p.GroupsClaim() || claim == "groups" {
			carriers = append(carriers, attribute)
		}
	}
	add(manifests.Roles, p.source.entry.Claims.Roles)
	if p.source.tenant == "" {
		add(manifests.Tenant, p.organizationClaim())
	}
	for _, m := range mapped {
		add(m.Attribute, m.Name)
	}
	return carriers
}

// RolePrefix reports whether a claim is one that roles are made from, and what their names then start with.
func (p *Principal) RolePrefix(claim string) (prefix string, isRoles bool) {
	if rest, ofClient := strings.CutPrefix(claim, ClientRoles+"."); ofClient {
		client, isRoles := strings.CutSuffix(rest, ".roles")
		return client + ":", isRoles
	}
	return "", claim == realmRoles+".roles" || claim == p.source.entry.Claims.Roles
}

func (p *Principal) organizationClaim() string {
	return cmp.Or(p.source.entry.Claims.Organization, "organization")
}

func (t *verifiedToken) principal() (*Principal, error) {
	s, c, payload := t.source, t.claims, t.payload
	names := s.entry.Claims
	p := &Principal{
		validity: t.validity, Issuer: s.url, Subject: t.registered.Subject, LocalID: c.text(cmp.Or(names.Subject, "sub")),
		Session: c.session(), SignedInAt: c.signedInAt(), Email: c.text("email"), Username: c.text("preferred_username"),
		claims: sync.OnceValue(func() claims { again, _ := decodeClaims(payload); return again }),
	}
	p.OtherIDs = sorted([]string{c.id("oid"), c.id("uid")})
	p.ID = s.verifier.subjectID(s, p.LocalID)
	for _, id := range []string{p.Subject, p.LocalID, p.ID} {
		if err := envelope.ValidateID(id); err != nil {
			return nil, fmt.Errorf("the token's subject %w", err)
		}
	}

	r := reader{claims: c}
	roles, maybeRoles := r.roles(names.Roles)
	groups, maybeGroups := r.groups(p.GroupsClaim())
	scopes, maybeScopes := r.scopes()
	organizations, maybeOrganizations := r.organizations(p.organizationClaim())
	if r.err != nil {
		return nil, r.err
	}
	p.Roles, p.Groups, p.Organizations, p.Tenants = roles, groups, organizations, organizations
	if s.tenant != "" {
		p.Tenants = []string{s.tenant}
	}
	p.Affiliations = sorted(slices.Concat(organizations, maybeOrganizations, p.Tenants))
	p.Attributes, p.Unproven = lists(roles, groups, scopes), lists(maybeRoles, maybeGroups, maybeScopes)
	p.NeedsProof = t.bound() && !s.entry.ProxyChecksProof
	p.noteGaps(c)
	if len(p.Tenants) == 1 {
		p.Attributes = append(p.Attributes, manifests.Attribute{Name: manifests.Tenant, Value: manifests.String(p.Tenants[0])})
	}
	p.Attributes = slices.Clip(p.Attributes)
	return p, nil
}

func lists(roles, groups, scopes []string) (attributes manifests.Attributes) {
	for i, items := range [...][]string{roles, groups, scopes} {
		if len(items) > 0 {
			name := [...]string{manifests.Roles, manifests.Groups, manifests.Scopes}[i]
			attributes = append(attributes, manifests.Attribute{Name: name, Value: manifests.StringList(items)})
		}
	}
	return slices.Clip(attributes)
}

func sorted(items []string) []string {
	items = slices.DeleteFunc(items, func(item string) bool { return item == "" })
	slices.Sort(items)
	return slices.Clip(slices.Compact(items))
}
