package keycloak

import (
	"context"
	"net/http"
	"net/url"
	"strings"

	"github.com/Nerzal/gocloak/v13"
)

// User is one of a realm's.
type User struct {
	ID, Username, Email string
	Enabled             bool
}

func toUser(u *gocloak.User) (User, *string) {
	return User{gocloak.PString(u.ID), gocloak.PString(u.Username), gocloak.PString(u.Email), gocloak.PBool(u.Enabled)}, u.ID
}

// User returns the user of an id.
func (r Realm) User(ctx context.Context, id string) (User, error) {
	return one(ctx, r.client, toUser, func(ctx context.Context, token string) (*gocloak.User, error) {
		return r.api.GetUserByID(ctx, token, r.segment, escape(id))
	})
}

// UsersNamed returns the users that an exact search for a username finds. The search ignores case.
func (r Realm) UsersNamed(ctx context.Context, username string) ([]User, error) {
	return list(ctx, r.client, url.Values{"username": {username}, "exact": {"true"}}, toUser, func(ctx context.Context, token string) ([]*gocloak.User, error) {
		return r.api.GetUsers(ctx, token, r.segment, gocloak.GetUsersParams{})
	})
}

// SetEnabled enables or disables a user, and ends no session. It sends no other
// field, since gocloak's User lacks some and Keycloak would drop them.
func (r Realm) SetEnabled(ctx context.Context, id string, enabled bool) error {
	return r.client.do(ctx, nil, func(ctx context.Context, token string) error {
		// Keycloak goes by the id in the path, and ignores the one in the body.
		return r.api.UpdateUser(ctx, token, r.segment, gocloak.User{ID: new(escape(id)), Enabled: &enabled})
	})
}

// UserProfile returns the realm's user profile. It is raw because gocloak lacks the call.
func (r Realm) UserProfile(ctx context.Context) (map[string]any, error) {
	return call(ctx, r.client, nil, rawGet[map[string]any](r.client, r.adminURL("users", "profile")))
}

// SetUserProfile replaces the realm's user profile. It is raw because gocloak lacks the call.
func (r Realm) SetUserProfile(ctx context.Context, profile map[string]any) error {
	return r.client.do(ctx, nil, func(ctx context.Context, token string) error {
		// Keycloak answers this write with a body.
		_, err := r.api.GetRequestWithBearerAuth(ctx, token).SetBody(profile).SetResult(&struct{}{}).Execute(http.MethodPut, r.adminURL("users", "profile"))
		return err
	})
}

// Group returns the group at a path, which is given as its names.
func (r Realm) Group(ctx context.Context, path []string) (Named, error) {
	var segments []string
	for _, name := range path {
		segments = append(segments, escape(name))
	}
	convert := func(g *gocloak.Group) (Named, *string) { return named(g.ID, g.Name) }
	return one(ctx, r.client, convert, func(ctx context.Context, token string) (*gocloak.Group, error) {
		return r.api.GetGroupByPath(ctx, token, r.segment, strings.Join(segments, "/"))
	})
}

// CreateGroup creates a group under the group of an id, or with "" at the top.
func (r Realm) CreateGroup(ctx context.Context, parentID, name string) error {
	return create(ctx, r.client, func(ctx context.Context, token string) (string, error) {
		if parentID == "" {
			return r.api.CreateGroup(ctx, token, r.segment, gocloak.Group{Name: &name})
		}
		return r.api.CreateChildGroup(ctx, token, r.segment, escape(parentID), gocloak.Group{Name: &name})
	})
}
