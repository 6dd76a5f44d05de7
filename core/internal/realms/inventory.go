package realms

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"strings"

	"github.com/writ/writ/core/internal/kcadmin"
)

// Inventory is how a realm's roles are given out and used.
type Inventory struct {
	// Roles are sorted by name.
	Roles []*Role
	// Dangling are the role policies of Keycloak's own that name a role which is gone.
	Dangling []DanglingPolicy
}

// Role is a realm role, or a client's.
type Role struct {
	// Name is CLIENT:role for a client's.
	Name string
	// BuiltIn marks one of Keycloak's own.
	BuiltIn bool
	// Grouped is set when some group gives the role, itself or within a composite role.
	Grouped bool
	// Users are those who were assigned it directly.
	Users []string

	// parts are the ids of the roles that a composite role gives.
	parts []string
}

// DanglingPolicy is a role policy that names a role which does not exist.
type DanglingPolicy struct {
	Client, Policy string
	// RoleID is all that Keycloak keeps of the role.
	RoleID string
	// Dependents are the permissions and policies that use it.
	Dependents []string
}

var (
	builtInClients = []string{"account", "account-console", "admin-cli", "broker", "realm-management", "security-admin-console"}
	builtInRoles   = []string{"offline_access", "uma_authorization", "uma_protection"}
)

// A survey reads one realm.
type survey struct {
	*kcadmin.Client
	realm string
	// roles are by id.
	roles map[string]*Role
}

// readInventory reads a realm, and changes nothing.
func readInventory(ctx context.Context, c *kcadmin.Client, realm string) (inventory Inventory, err error) {
	s := survey{Client: c, realm: realm, roles: map[string]*Role{}}
	clients, err := kcadmin.List[client](ctx, c, kcadmin.At(realm, "clients"))
	if err == nil {
		err = s.readRoles(ctx, kcadmin.At(realm, "roles"), "")
	}
	for _, client := range clients {
		if err == nil {
			err = s.readRoles(ctx, kcadmin.At(realm, "clients", client.ID, "roles"), client.ClientID)
		}
	}
	for _, client := range clients {
		if err == nil && client.Authorization {
			err = s.readPolicies(ctx, client, &inventory)
		}
	}
	for _, role := range s.roles {
		if inventory.Roles = append(inventory.Roles, role); role.Grouped {
			s.spread(role)
		}
	}
	slices.SortFunc(inventory.Roles, func(a, b *Role) int { return strings.Compare(a.Name, b.Name) })
	return inventory, err
}

// spread marks what a grouped role gives as grouped too.
func (s *survey) spread(role *Role) {
	for _, id := range role.parts {
		if part := s.roles[id]; part != nil && !part.Grouped {
			part.Grouped = true
			s.spread(part)
		}
	}
}

func (s *survey) readRoles(ctx context.Context, list kcadmin.Path, clientID string) error {
	roles, err := kcadmin.List[struct {
		named
		Composite bool
	}](ctx, s.Client, list)
	if err != nil {
		return err
	}
	for _, r := range roles {
		role := &Role{
			Name:    r.Name,
			BuiltIn: slices.Contains(builtInClients, clientID) || slices.Contains(builtInRoles, r.Name) || r.Name == "default-roles-"+strings.ToLower(s.realm),
		}
		if s.roles[r.ID] = role; clientID != "" {
			role.Name = clientID + ":" + r.Name
		}
		if role.BuiltIn {
			continue
		}
		if err := s.readHolders(ctx, list.At(r.Name), role, r.Composite); err != nil {
			return err
		}
	}
	return nil
}

func (s *survey) readHolders(ctx context.Context, at kcadmin.Path, role *Role, composite bool) error {
	groups, err := kcadmin.Get[[]named](ctx, s.Client, at.At("groups").With("first", "0").With("max", "1"))
	if role.Grouped = len(groups) > 0; err != nil {
		return err
	}
	users, err := kcadmin.List[struct{ Username string }](ctx, s.Client, at.At("users").With("briefRepresentation", "true"))
	for _, user := range users {
		role.Users = append(role.Users, user.Username)
	}
	if slices.Sort(role.Users); err != nil || !composite {
		return err
	}
	parts, err := kcadmin.Get[[]named](ctx, s.Client, at.At("composites"))
	for _, part := range parts {
		role.parts = append(role.parts, part.ID)
	}
	return err
}

func (s *survey) readPolicies(ctx context.Context, c client, into *Inventory) error {
	// Only the generic list shows a role that is gone: the typed one leaves it out.
	list := kcadmin.At(s.realm, "clients", c.ID, "authz", "resource-server", "policy")
	policies, err := kcadmin.List[struct {
		named
		Type   string
		Config struct{ Roles string }
	}](ctx, s.Client, list.With("type", "role"))
	if err != nil {
		return err
	}
	for _, policy := range policies {
		var roles []named
		if policy.Type != "role" || policy.Config.Roles == "" {
			continue
		}
		if err := json.Unmarshal([]byte(policy.Config.Roles), &roles); err != nil {
			return fmt.Errorf("read the roles of policy %.200q: %w", policy.Name, err)
		}
		for _, role := range slices.DeleteFunc(roles, func(r named) bool { return s.roles[r.ID] != nil }) {
			dangling := DanglingPolicy{Client: c.ClientID, Policy: policy.Name, RoleID: role.ID}
			dependents, err := kcadmin.Get[[]named](ctx, s.Client, list.At(policy.ID, "dependentPolicies"))
			if err != nil {
				return err
			}
			for _, dependent := range dependents {
				dangling.Dependents = append(dangling.Dependents, dependent.Name)
			}
			into.Dangling = append(into.Dangling, dangling)
		}
	}
	return nil
}
