package keycloak

import (
	"context"
	"net/url"

	"github.com/Nerzal/gocloak/v13"
)

// Role is a realm role, or a client's.
type Role struct {
	ID, Name  string
	Composite bool
}

func toRole(r *gocloak.Role) (Role, *string) {
	return Role{gocloak.PString(r.ID), gocloak.PString(r.Name), gocloak.PBool(r.Composite)}, r.ID
}

// asList is the body of a change of role mappings. It is never nil, since Keycloak takes null to mean every role.
func (r Role) asList() []gocloak.Role { return []gocloak.Role{{ID: &r.ID, Name: &r.Name}} }

// Roles are a realm's own roles, or those of one of its clients.
type Roles struct {
	realm Realm
	// clientSegment is the client's UUID, escaped, or "" for the realm's roles.
	clientSegment string
}

// Roles returns the realm's own roles. It makes no request.
func (r Realm) Roles() Roles { return Roles{realm: r} }

// ClientRoles returns a client's roles. It makes no request.
func (r Realm) ClientRoles(clientUUID string) Roles { return Roles{r, escape(clientUUID)} }

// List returns all of the roles.
func (s Roles) List(ctx context.Context) ([]Role, error) {
	r := s.realm
	return pages(ctx, r.client, nil, toRole, func(ctx context.Context, token string) ([]*gocloak.Role, error) {
		if s.clientSegment == "" {
			return r.api.GetRealmRoles(ctx, token, r.segment, gocloak.GetRoleParams{})
		}
		return r.api.GetClientRoles(ctx, token, r.segment, s.clientSegment, gocloak.GetRoleParams{})
	})
}

// Get returns the role of a name.
func (s Roles) Get(ctx context.Context, name string) (Role, error) {
	r := s.realm
	return one(ctx, r.client, toRole, func(ctx context.Context, token string) (*gocloak.Role, error) {
		if s.clientSegment == "" {
			return r.api.GetRealmRole(ctx, token, r.segment, escape(name))
		}
		return r.api.GetClientRole(ctx, token, r.segment, s.clientSegment, escape(name))
	})
}

// Create creates a role.
func (s Roles) Create(ctx context.Context, name string) error {
	r := s.realm
	return create(ctx, r.client, func(ctx context.Context, token string) (string, error) {
		if s.clientSegment == "" {
			return r.api.CreateRealmRole(ctx, token, r.segment, gocloak.Role{Name: &name})
		}
		return r.api.CreateClientRole(ctx, token, r.segment, s.clientSegment, gocloak.Role{Name: &name})
	})
}

// Users returns those who were assigned a role directly. With an error, it returns those that it could list.
func (s Roles) Users(ctx context.Context, name string) ([]User, error) {
	r := s.realm
	return pages(ctx, r.client, brief, toUser, func(ctx context.Context, token string) ([]*gocloak.User, error) {
		if s.clientSegment == "" {
			return r.api.GetUsersByRoleName(ctx, token, r.segment, escape(name), gocloak.GetUsersByRoleParams{})
		}
		return r.api.GetUsersByClientRoleName(ctx, token, r.segment, s.clientSegment, escape(name), gocloak.GetUsersByRoleParams{})
	})
}

// Unassign takes a role from a user.
func (s Roles) Unassign(ctx context.Context, userID string, role Role) error {
	r := s.realm
	return r.client.do(ctx, nil, func(ctx context.Context, token string) error {
		if s.clientSegment == "" {
			return r.api.DeleteRealmRoleFromUser(ctx, token, r.segment, escape(userID), role.asList())
		}
		return r.api.DeleteClientRolesFromUser(ctx, token, r.segment, s.clientSegment, escape(userID), role.asList())
	})
}

// HasGroup reports whether some group was given a role directly.
func (s Roles) HasGroup(ctx context.Context, name string) (bool, error) {
	r := s.realm
	groups, err := call(ctx, r.client, url.Values{"first": {"0"}, "max": {"1"}}, func(ctx context.Context, token string) ([]*gocloak.Group, error) {
		if s.clientSegment == "" {
			return r.api.GetGroupsByRole(ctx, token, r.segment, escape(name))
		}
		return r.api.GetGroupsByClientRole(ctx, token, r.segment, escape(name), s.clientSegment)
	})
	return len(groups) > 0, err
}

// OfGroup returns those of the roles that a group was given directly.
func (s Roles) OfGroup(ctx context.Context, groupID string) ([]Role, error) {
	r := s.realm
	return list(ctx, r.client, nil, toRole, func(ctx context.Context, token string) ([]*gocloak.Role, error) {
		if s.clientSegment == "" {
			return r.api.GetRealmRolesByGroupID(ctx, token, r.segment, escape(groupID))
		}
		return r.api.GetClientRolesByGroupID(ctx, token, r.segment, s.clientSegment, escape(groupID))
	})
}

// AddToGroup gives a group a role.
func (s Roles) AddToGroup(ctx context.Context, groupID string, role Role) error {
	r := s.realm
	return r.client.do(ctx, nil, func(ctx context.Context, token string) error {
		if s.clientSegment == "" {
			return r.api.AddRealmRoleToGroup(ctx, token, r.segment, escape(groupID), role.asList())
		}
		return r.api.AddClientRolesToGroup(ctx, token, r.segment, s.clientSegment, escape(groupID), role.asList())
	})
}

// Composites returns the roles that a composite role gives.
func (r Realm) Composites(ctx context.Context, roleID string) ([]Role, error) {
	return list(ctx, r.client, nil, toRole, func(ctx context.Context, token string) ([]*gocloak.Role, error) {
		return r.api.GetCompositeRolesByRoleID(ctx, token, r.segment, escape(roleID))
	})
}
