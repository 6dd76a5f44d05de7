package realms

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/writ/writ/core/internal/kcadmin"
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

func (p *provisioning) userAttributes() []UserAttribute {
	return slices.DeleteFunc(slices.Clone(p.template.UserAttributes), func(a UserAttribute) bool {
		root, _, _ := strings.Cut(a.Claim, ".")
		return slices.Contains(builtInClaims, root)
	})
}

// ensureProfile declares the attributes so that only an administrator can set them.
func (p *provisioning) ensureProfile(ctx context.Context) error {
	at := p.realm.At("users", "profile")
	profile, err := kcadmin.Get[map[string]any](ctx, p.Client, at)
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
	// This is the one change that Keycloak answers with a body.
	if err := p.Do(ctx, http.MethodPut, at, profile, &profile); err != nil {
		return err
	}
	p.changes = append(p.changes, "declare user attributes "+strings.Join(added, ", "))
	return nil
}

func member(object any, key string) any {
	members, _ := object.(map[string]any)
	return members[key]
}

type mapper struct {
	named
	Protocol string            `json:"protocol"`
	Kind     string            `json:"protocolMapper"`
	Config   map[string]string `json:"config"`
}

func (p *provisioning) mappers() (all []mapper) {
	add := func(name, kind string, config map[string]string) {
		config["access.token.claim"] = "true"
		all = append(all, mapper{named: named{Name: name}, Protocol: "openid-connect", Kind: kind, Config: config})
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

func (p *provisioning) ensureScope(ctx context.Context) error {
	scopes, isOurs := p.realm.At("client-scopes"), func(s named) bool { return s.Name == scopeName }
	scope, err := ensure(
		func() (named, error) { return pick(ctx, p.Client, scopes, isOurs) },
		func() error {
			body := map[string]any{"name": scopeName, "protocol": "openid-connect", "attributes": map[string]string{"include.in.token.scope": "false"}}
			return p.change(ctx, http.MethodPost, scopes, body, "create client scope %s", scopeName)
		})
	if err != nil {
		return err
	}
	for _, want := range p.mappers() {
		if err := p.ensureMapper(ctx, scopes.At(scope.ID, "protocol-mappers", "models"), want); err != nil {
			return err
		}
	}
	for _, id := range p.template.Clients {
		defaults := p.realm.At("clients", p.clients[id], "default-client-scopes")
		if _, err = pick(ctx, p.Client, defaults, isOurs); errors.Is(err, kcadmin.ErrNotFound) {
			err = p.change(ctx, http.MethodPut, defaults.At(scope.ID), nil, "give client %s the scope %s", id, scopeName)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (p *provisioning) ensureMapper(ctx context.Context, list kcadmin.Path, want mapper) error {
	have, err := pick(ctx, p.Client, list, func(m mapper) bool { return m.Name == want.Name })
	if errors.Is(err, kcadmin.ErrNotFound) {
		return p.change(ctx, http.MethodPost, list, want, "create mapper %s", want.Name)
	} else if err != nil {
		return err
	}
	for key, value := range want.Config {
		if want.ID = have.ID; have.Config[key] != value {
			return p.change(ctx, http.MethodPut, list.At(have.ID), want, "update mapper %s", want.Name)
		}
	}
	return nil
}
