package keycloak

import (
	"context"
	"net/url"
	"slices"

	"github.com/Nerzal/gocloak/v13"
)

// Resource is a registration with a resource server.
type Resource struct {
	ID          string              `json:"_id,omitempty"`
	Name        string              `json:"name"`
	DisplayName string              `json:"displayName,omitempty"`
	Icon        string              `json:"icon_uri,omitempty"`
	Type        string              `json:"type,omitempty"`
	URIs        []string            `json:"uris,omitzero"`
	Scopes      []Scope             `json:"scopes,omitzero"`
	Attributes  map[string][]string `json:"attributes,omitempty"`
	UserManaged bool                `json:"ownerManagedAccess,omitempty"`
}

// Scope is something that can be done to a Resource.
type Scope struct {
	Name string `json:"name"`
}

// Has reports whether the resource has a scope.
func (r *Resource) Has(scope string) bool { return slices.Contains(r.Scopes, Scope{scope}) }

// Resources are those of one resource server, through the Protection API or the admin API.
type Resources struct {
	realm Realm
	// clientSegment is the client's UUID, escaped, or "" for the Protection API.
	clientSegment string
}

// Protection returns the resources of the account's own client, through the Protection API. It makes no request.
func (c *Client) Protection() Resources { return Resources{realm: c.Realm(c.config.Realm)} }

// protectionURL is for raw reads. gocloak's fails with deep=true, and otherwise
// makes a request for each resource and silently drops those that fail.
func (r Realm) protectionURL() string {
	return r.client.config.URL + "/realms/" + r.segment + "/authz/protection/resource_set"
}

// Page returns one page of resources. The query has Keycloak's filters, and first and max.
func (s Resources) Page(ctx context.Context, query url.Values) ([]*Resource, error) {
	r := s.realm
	if s.clientSegment == "" {
		convert := func(found *Resource) (*Resource, *string) { return found, &found.ID }
		return list(ctx, r.client, query, convert, rawGet[[]*Resource](r.client, r.protectionURL()))
	}
	convert := func(found *gocloak.ResourceRepresentation) (*Resource, *string) {
		return recode[*Resource](found), found.ID
	}
	return list(ctx, r.client, query, convert, func(ctx context.Context, token string) ([]*gocloak.ResourceRepresentation, error) {
		return r.api.GetResources(ctx, token, r.segment, s.clientSegment, gocloak.GetResourceParams{})
	})
}

// OwnUUID returns the UUID of the account's client, which is the owner of its
// resources, or "" if it has none. It needs no admin role.
func (c *Client) OwnUUID(ctx context.Context) (string, error) {
	query := url.Values{"owner": {c.config.ClientID}, "deep": {"true"}, "max": {"1"}}
	owned, err := call(ctx, c, query, rawGet[[]struct{ Owner Named }](c, c.Realm(c.config.Realm).protectionURL()))
	if err != nil || len(owned) == 0 {
		return "", err
	}
	return owned[0].Owner.ID, nil
}

// Create registers a resource under its own ID. Keycloak overwrites one that has that ID and another name.
func (s Resources) Create(ctx context.Context, resource *Resource) error {
	r, body := s.realm, recode[gocloak.ResourceRepresentation](resource)
	return create(ctx, r.client, func(ctx context.Context, token string) (*gocloak.ResourceRepresentation, error) {
		if s.clientSegment == "" {
			return r.api.CreateResourceClient(ctx, token, r.segment, body)
		}
		return r.api.CreateResource(ctx, token, r.segment, s.clientSegment, body)
	})
}

// Update changes a resource in place. Keycloak keeps the attributes that are left out.
func (s Resources) Update(ctx context.Context, resource *Resource) error {
	r, body := s.realm, recode[gocloak.ResourceRepresentation](resource)
	// gocloak takes the path from here. Keycloak ignores the id in the body.
	body.ID = new(escape(resource.ID))
	return r.client.do(ctx, nil, func(ctx context.Context, token string) error {
		if s.clientSegment == "" {
			return r.api.UpdateResourceClient(ctx, token, r.segment, body)
		}
		return r.api.UpdateResource(ctx, token, r.segment, s.clientSegment, body)
	})
}

// Delete removes a resource, with the permissions that name no other.
func (s Resources) Delete(ctx context.Context, id string) error {
	r := s.realm
	return r.client.do(ctx, nil, func(ctx context.Context, token string) error {
		if s.clientSegment == "" {
			return r.api.DeleteResourceClient(ctx, token, r.segment, escape(id))
		}
		return r.api.DeleteResource(ctx, token, r.segment, s.clientSegment, escape(id))
	})
}
