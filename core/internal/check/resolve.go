package check

import (
	"fmt"
	"maps"
	"slices"

	"github.com/writ/writ/core/internal/catalog"
	"github.com/writ/writ/core/internal/identity"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
)

// resolve gathers the facts: the stored attributes, under the request's own, and those of the token.
func (pipe *Pipeline) resolve(c *call) bool {
	var err error
	if c.request.Subject.Token == "" {
		c.facts, err = c.snap.System.Resolve(&c.request, c.snap.Data, c.now)
	} else {
		err = pipe.resolveWithToken(c)
	}
	if err != nil {
		return c.deny(envelope.ReasonInvalidAttribute, err.Error())
	}
	c.resolved = true
	if c.logged != nil {
		c.facts.Subject.Attributes, c.narrowed = c.logged.Attributes(c.snap.System.SubjectType(c.request.Subject.Type).Attributes)
	} else {
		c.demoteWrittenRoles()
		c.addDeletedAttributes()
	}
	return c.setDescriptor()
}

func (pipe *Pipeline) resolveWithToken(c *call) (err error) {
	r, token, system := c.request, c.principal.token, c.snap.System
	r.Subject.Properties = withoutTokenFacts(r.Subject.Properties, system.Identity.Claims)
	if token != nil {
		r.Subject.ID = token.ID
	} else if pipe.Verifier.HasIssuers() {
		// Stored subjects belong to the listed issuers, so an unverified token must match none. No stored id is empty.
		r.Subject.ID = ""
	}
	if c.facts, err = system.Resolve(&r, c.snap.Data, c.now); err != nil {
		return err
	}
	subject := &c.facts.Subject
	if token == nil {
		subject.ID = c.request.Subject.ID
		return nil
	}
	subject.Attributes, c.unproven = catalog.Unite(token.Attributes, subject.Attributes), token.Unproven
	if system.ProjectRoles.Assigning(c.action) {
		// Whoever may write data could store a role, and must not become an assigner by that.
		subject.Attributes = subject.Attributes.With(manifests.Roles, manifests.StringList(token.Roles))
	}
	if len(token.Tenants) > 1 {
		// A member of several tenants acts in the resource's tenant. If that is not one of them, the subject has no tenant.
		var tenant manifests.Value
		if name := c.facts.Resource.Attributes.Text(manifests.Tenant); slices.Contains(token.Tenants, name) {
			tenant = manifests.String(name)
		}
		subject.Attributes = subject.Attributes.With(manifests.Tenant, tenant)
	}
	return c.mapClaims()
}

// withoutTokenFacts returns the properties less those that only a token or the store may give.
func withoutTokenFacts(properties map[string]any, claims []manifests.Claim) map[string]any {
	isTokenFact := func(name string, _ any) bool {
		return name == manifests.Roles || name == manifests.Groups || name == manifests.Scopes || name == manifests.Tenant ||
			slices.ContainsFunc(claims, func(c manifests.Claim) bool { return c.Attribute == name })
	}
	for name := range properties {
		if isTokenFact(name, nil) {
			properties = maps.Clone(properties)
			maps.DeleteFunc(properties, isTokenFact)
			break
		}
	}
	return properties
}

// mapClaims unites the claims that the manifest maps with the stored attributes.
func (c *call) mapClaims() error {
	system, subject := c.snap.System, &c.facts.Subject
	for _, mapped := range system.Identity.Claims {
		typ, declared := system.SubjectType(subject.Type).Attributes[mapped.Attribute]
		if !declared {
			continue
		}
		claim, err := c.principal.token.MappedClaim(mapped.Name)
		if err != nil {
			return err
		} else if claim == nil {
			continue
		}
		// Issuers write a list of one as that one.
		if item, wantsList := typ.List(); wantsList {
			if parts := identity.Parts(claim); item == manifests.TypeString && parts != nil {
				c.unproven = c.unproven.With(mapped.Attribute, manifests.StringList(parts))
			}
			if _, isList := claim.([]any); !isList {
				claim = []any{claim}
			}
		}
		value, err := typ.Convert(claim)
		if err != nil {
			return fmt.Errorf("the token's claim %s is not of type %s, as subject.%s is", mapped.Name, typ, mapped.Attribute)
		}
		united := catalog.Unite(manifests.Attributes{{Name: mapped.Attribute, Value: value}}, subject.Attributes)
		subject.Attributes = subject.Attributes.With(mapped.Attribute, united[0].Value)
	}
	return nil
}
