package realms

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"strings"

	"github.com/writ/writ/internal/keycloak"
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

	// composites are the roles that a composite role gives.
	composites []keycloak.Role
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

// An inventoryReader reads one realm.
type inventoryReader struct {
	realm keycloak.Realm
	// roles are by id.
	roles map[string]*Role
}

// readInventory reads a realm, and changes nothing.
func readInventory(ctx context.Context, realm keycloak.Realm) (inventory Inventory, err error) {
	r := inventoryReader{realm: realm, roles: map[string]*Role{}}
	clients, err := realm.Clients(ctx)
	if err == nil {
		err = r.readRoles(ctx, realm.Roles(), "")
	}
	for _, client := range clients {
		if err == nil {
			err = r.readRoles(ctx, realm.ClientRoles(client.UUID), client.ClientID)
		}
	}
	for _, client := range clients {
		if err == nil && client.Authorization {
			err = r.readPolicies(ctx, client, &inventory)
		}
	}
	for _, role := range r.roles {
		inventory.Roles = append(inventory.Roles, role)
		if role.Grouped {
			r.markGrouped(role)
		}
	}
	slices.SortFunc(inventory.Roles, func(a, b *Role) int { return strings.Compare(a.Name, b.Name) })
	return inventory, err
}

// markGrouped marks the roles that a grouped role gives as grouped too.
func (r *inventoryReader) markGrouped(role *Role) {
	for _, composite := range role.composites {
		if part := r.roles[composite.ID]; part != nil && !part.Grouped {
			part.Grouped = true
			r.markGrouped(part)
		}
	}
}

func (r *inventoryReader) readRoles(ctx context.Context, roles keycloak.Roles, clientID string) error {
	all, err := roles.List(ctx)
	if err != nil {
		return err
	}
	for _, found := range all {
		role := &Role{
			Name:    found.Name,
			BuiltIn: slices.Contains(builtInClients, clientID) || slices.Contains(builtInRoles, found.Name) || found.Name == "default-roles-"+strings.ToLower(r.realm.Name),
		}
		if clientID != "" {
			role.Name = clientID + ":" + found.Name
		}
		r.roles[found.ID] = role
		if role.BuiltIn {
			continue
		}
		if err := r.readHolders(ctx, roles, found, role); err != nil {
			return err
		}
	}
	return nil
}

func (r *inventoryReader) readHolders(ctx context.Context, roles keycloak.Roles, found keycloak.Role, into *Role) (err error) {
	if into.Grouped, err = roles.HasGroup(ctx, found.Name); err != nil {
		return err
	}
	users, err := roles.Users(ctx, found.Name)
	for _, user := range users {
		into.Users = append(into.Users, user.Username)
	}
	slices.Sort(into.Users)
	if err == nil && found.Composite {
		into.composites, err = r.realm.Composites(ctx, found.ID)
	}
	return err
}

func (r *inventoryReader) readPolicies(ctx context.Context, client keycloak.RealmClient, into *Inventory) error {
	server := r.realm.ResourceServer(client.UUID)
	policies, err := server.Policies(ctx, "", "role")
	if err != nil {
		return err
	}
	for _, policy := range policies {
		var roles []keycloak.Named
		if policy.Type != "role" || policy.Config["roles"] == "" {
			continue
		}
		if err := json.Unmarshal([]byte(policy.Config["roles"]), &roles); err != nil {
			return fmt.Errorf("read the roles of policy %.200q: %w", policy.Name, err)
		}
		for _, role := range slices.DeleteFunc(roles, func(role keycloak.Named) bool { return r.roles[role.ID] != nil }) {
			dangling := DanglingPolicy{Client: client.ClientID, Policy: policy.Name, RoleID: role.ID}
			dependents, err := server.Dependents(ctx, policy.ID)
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
