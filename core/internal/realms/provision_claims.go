package realms

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/writ/writ/internal/keycloak"
)

// scopeName is the client scope that puts into a token what the hub reads.
const scopeName = "writ"

// UserAttribute is an attribute that users have, and the claim that carries it.
type UserAttribute struct {
	Name, Claim string
	// JSONType is Keycloak's name for the claim's type: String, long, boolean or JSON.
	JSONType string
	List     bool
}

// builtInClaims are given by Keycloak itself, so no attribute may stand in for one.
var builtInClaims = []string{
	"acr", "amr", "aud", "auth_time", "azp", "client_id", "email", "email_verified", "exp", "family_name", "given_name", "groups", "iat", "iss",
	"jti", "locale", "name", "nbf", "organization", "preferred_username", "realm_access", "resource_access", "scope", "sid", "sub", "typ",
}

func (p *provisioner) userAttributes() []UserAttribute {
	return slices.DeleteFunc(slices.Clone(p.template.UserAttributes), func(a UserAttribute) bool {
		root, _, _ := strings.Cut(a.Claim, ".")
		return slices.Contains(builtInClaims, root)
	})
}

// ensureProfile declares the attributes so that only an administrator can set them.
func (p *provisioner) ensureProfile(ctx context.Context) error {
	profile, err := p.realm.UserProfile(ctx)
	if err != nil {
		return err
	}
	declared, _ := profile["attributes"].([]any)
	var added []string
	for _, a := range p.userAttributes() {
		i := slices.IndexFunc(declared, func(d any) bool { return member(d, "name") == a.Name })
		if i < 0 {
			admin := []string{"admin"}
			declared = append(declared, map[string]any{"name": a.Name, "multivalued": a.List, "permissions": map[string]any{"view": admin, "edit": admin}})
			added = append(added, a.Name)
		} else if editors, _ := member(member(declared[i], "permissions"), "edit").([]any); slices.Contains(editors, "user") {
			return fmt.Errorf("users can edit their own attribute %s, which policies would trust: in the realm's user profile, let only admin edit it", a.Name)
		}
	}
	if len(added) == 0 {
		return nil
	}
	profile["attributes"] = declared
	if err := p.realm.SetUserProfile(ctx, profile); err != nil {
		return err
	}
	p.changes = append(p.changes, "declare user attributes "+strings.Join(added, ", "))
	return nil
}

func member(object any, key string) any {
	members, _ := object.(map[string]any)
	return members[key]
}

func (p *provisioner) mappers() (all []keycloak.Mapper) {
	add := func(name, kind string, config map[string]string) {
		config["access.token.claim"] = "true"
		all = append(all, keycloak.Mapper{Name: name, Protocol: "openid-connect", Kind: kind, Config: config})
	}
	// With bare names, a subgroup anywhere could pass for the top-level group of its name.
	add("groups", "oidc-group-membership-mapper", map[string]string{"claim.name": p.template.GroupsClaim, "full.path": "true"})
	for _, id := range p.template.Clients {
		add("audience "+id, "oidc-audience-mapper", map[string]string{"included.client.audience": id})
	}
	for _, a := range p.userAttributes() {
		add("claim "+a.Claim, "oidc-usermodel-attribute-mapper", map[string]string{
			"user.attribute": a.Name, "claim.name": a.Claim, "jsonType.label": a.JSONType, "multivalued": strconv.FormatBool(a.List),
		})
	}
	return all
}

func (p *provisioner) ensureScope(ctx context.Context) error {
	isOurs := func(s keycloak.Named) bool { return s.Name == scopeName }
	scope, err := ensure(
		func() (keycloak.Named, error) {
			scopes, err := p.realm.ClientScopes(ctx)
			return pick(scopes, err, isOurs)
		},
		func() error {
			return p.record(p.realm.CreateClientScope(ctx, scopeName), "create client scope %s", scopeName)
		})
	if err != nil {
		return err
	}
	for _, want := range p.mappers() {
		if err := p.ensureMapper(ctx, scope.ID, want); err != nil {
			return err
		}
	}
	for _, id := range p.template.Clients {
		defaults, err := p.realm.DefaultScopes(ctx, p.clientUUIDs[id])
		if err == nil && !slices.ContainsFunc(defaults, isOurs) {
			err = p.record(p.realm.AddDefaultScope(ctx, p.clientUUIDs[id], scope.ID), "give client %s the scope %s", id, scopeName)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (p *provisioner) ensureMapper(ctx context.Context, scopeID string, want keycloak.Mapper) error {
	mappers, err := p.realm.Mappers(ctx, scopeID)
	if err != nil {
		return err
	}
	i := slices.IndexFunc(mappers, func(m keycloak.Mapper) bool { return m.Name == want.Name })
	if i < 0 {
		return p.record(p.realm.SaveMapper(ctx, scopeID, want), "create mapper %s", want.Name)
	}
	want.ID = mappers[i].ID
	for key, value := range want.Config {
		if mappers[i].Config[key] != value {
			return p.record(p.realm.SaveMapper(ctx, scopeID, want), "update mapper %s", want.Name)
		}
	}
	return nil
}
