package keycloak

import (
	"context"
	"net/http"
	"net/url"

	"github.com/Nerzal/gocloak/v13"
)

// Realm is one realm of a client's server, whether or not it exists.
type Realm struct {
	Name string

	client *Client
	api    *gocloak.GoCloak
	// segment is the name, escaped.
	segment string
}

// Realm returns the realm of a name. It makes no request.
func (c *Client) Realm(name string) Realm {
	return Realm{Name: name, client: c, api: c.api, segment: escape(name)}
}

// adminURL returns an address in the realm's admin API, for a raw request.
func (r Realm) adminURL(segments ...string) string {
	address := r.client.config.URL + "/admin/realms/" + r.segment
	for _, segment := range segments {
		address += "/" + escape(segment)
	}
	return address
}

// Named is a group, a client scope or a policy, as far as finding it goes.
type Named struct{ ID, Name string }

func named(id, name *string) (Named, *string) {
	return Named{gocloak.PString(id), gocloak.PString(name)}, id
}

var brief = url.Values{"briefRepresentation": {"true"}}

// toRealm goes by the name, which is all that some accounts may see.
func toRealm(r *gocloak.RealmRepresentation) (*gocloak.RealmRepresentation, *string) {
	return r, r.Realm
}

// Realms returns the names of the enabled realms that the account can see.
func (c *Client) Realms(ctx context.Context) (names []string, err error) {
	realms, err := list(ctx, c, brief, toRealm, c.api.GetRealms)
	for _, r := range realms {
		if r.Enabled == nil || *r.Enabled {
			names = append(names, *r.Realm)
		}
	}
	return names, err
}

// Create creates the realm, enabled.
func (r Realm) Create(ctx context.Context) error {
	return create(ctx, r.client, func(ctx context.Context, token string) (string, error) {
		return r.api.CreateRealm(ctx, token, gocloak.RealmRepresentation{Realm: &r.Name, Enabled: new(true)})
	})
}

// Attributes returns the realm's attributes.
func (r Realm) Attributes(ctx context.Context) (map[string]string, error) {
	realm, err := one(ctx, r.client, toRealm, func(ctx context.Context, token string) (*gocloak.RealmRepresentation, error) {
		return r.api.GetRealm(ctx, token, r.segment)
	})
	if err != nil || realm.Attributes == nil {
		return nil, err
	}
	return *realm.Attributes, nil
}

// SetAttributes replaces the realm's attributes: Keycloak removes those that are left out.
// It is raw because gocloak puts one name in both the path and the body, where an escaped one would rename the realm.
func (r Realm) SetAttributes(ctx context.Context, attributes map[string]string) error {
	return r.client.rawWrite(ctx, http.MethodPut, r.adminURL(), gocloak.RealmRepresentation{Attributes: &attributes})
}

// Organization is one of a realm's. gocloak has no organizations, so the requests about them are raw.
type Organization struct{ ID, Alias string }

// Organizations returns all of the realm's.
func (r Realm) Organizations(ctx context.Context) ([]Organization, error) {
	convert := func(o *Organization) (Organization, *string) { return *o, &o.ID }
	return pages(ctx, r.client, nil, convert, rawGet[[]*Organization](r.client, r.adminURL("organizations")))
}

// Members returns an organization's. With an error, it returns those that it could list.
func (r Realm) Members(ctx context.Context, organization string) ([]User, error) {
	return pages(ctx, r.client, nil, toUser, rawGet[[]*gocloak.User](r.client, r.adminURL("organizations", organization, "members")))
}

// Organization returns every field of an organization, for UpdateOrganization to send back.
func (r Realm) Organization(ctx context.Context, id string) (map[string]any, error) {
	convert := func(o *map[string]any) (map[string]any, *string) {
		id, _ := (*o)["id"].(string)
		return *o, &id
	}
	return one(ctx, r.client, convert, rawGet[*map[string]any](r.client, r.adminURL("organizations", id)))
}

// UpdateOrganization replaces an organization: Keycloak removes the fields that are left out.
func (r Realm) UpdateOrganization(ctx context.Context, id string, fields map[string]any) error {
	return r.client.rawWrite(ctx, http.MethodPut, r.adminURL("organizations", id), fields)
}
