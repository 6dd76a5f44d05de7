package api

import (
	"context"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strconv"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/internal/keycloak"
)

// onResources makes a request to the Protection API, or, where that is switched off
// or the account lacks uma_protection, to its twin in the admin API.
func (c *Client) onResources(ctx context.Context, doing string, request func(keycloak.Resources) error) error {
	if !c.useAdminAPI.Load() {
		err := failure(doing, request(c.keycloak.Protection()))
		if r := refusal(err); r.Code != "not_supported" && r.Code != "invalid_scope" {
			return err
		}
	}
	err := c.onServer(ctx, doing, func(s keycloak.ResourceServer) error { return request(s.Resources) })
	c.useAdminAPI.Store(err == nil)
	if Status(err) == http.StatusForbidden {
		return fmt.Errorf("%w; the client needs remote resource management and uma_protection, or else grant %s", err, AdminRoles)
	}
	return err
}

// Resources returns all that the resource server itself owns. A user's are left
// out, since they may have the same names.
func (c *Client) Resources(ctx context.Context) ([]*Resource, error) {
	return c.list(ctx, url.Values{})
}

// Named returns the resource server's own resource of exactly that name, or nil.
func (c *Client) Named(ctx context.Context, name string) (*Resource, error) {
	// Even an exact search is blind to case.
	alike, err := c.list(ctx, url.Values{"name": {name}, "exactName": {"true"}})
	if i := slices.IndexFunc(alike, func(r *Resource) bool { return r.Name == name }); i >= 0 {
		return alike[i], nil
	}
	return nil, err
}

// WithID returns the resource server's own resource of that id, or nil. It
// searches, since anybody on the way can answer a plain request with a 404.
func (c *Client) WithID(ctx context.Context, id string) (*Resource, error) {
	found, err := c.list(ctx, url.Values{"_id": {id}})
	if i := slices.IndexFunc(found, func(r *Resource) bool { return r.ID == id }); i >= 0 {
		return found[i], nil
	}
	return nil, err
}

func (c *Client) list(ctx context.Context, query url.Values) (all []*Resource, err error) {
	// Pages are cut by position, so a deletion moves an unread item onto a page
	// that has been read. They overlap, which makes up for a few and shows more.
	const pageSize, overlap = 100, 5
	query.Set("deep", "true")
	query.Set("owner", c.clientID)
	query.Set("max", strconv.Itoa(pageSize))
	seen := map[string]bool{}
	for first := 0; ; first += pageSize - overlap {
		var page []*Resource
		query.Set("first", strconv.Itoa(first))
		err := c.onResources(ctx, "read resources", func(s keycloak.Resources) (err error) {
			page, err = s.Page(ctx, query)
			return err
		})
		if err != nil {
			return nil, err
		}
		joined, before := first == 0 || len(page) > 0 && slices.ContainsFunc(page, func(r *Resource) bool { return seen[r.ID] }), len(all)
		for _, r := range page {
			if !seen[r.ID] {
				seen[r.ID], all = true, append(all, r)
			}
		}
		switch {
		case !joined, len(page) >= pageSize && len(all) == before:
			return nil, fmt.Errorf("%w: could not read resources: they changed between two pages", adapters.PartialResult)
		case len(page) < pageSize:
			return all, nil
		}
	}
}

// write sends a change to one resource, and reads back that it is now as wanted,
// or for nil gone. Keycloak acknowledges with a bare status, as a proxy might.
func (c *Client) write(ctx context.Context, doing, id string, want *Resource, request func(keycloak.Resources) error) error {
	if err := c.onResources(ctx, doing, request); err != nil {
		return err
	}
	have, err := c.WithID(ctx, id)
	if err == nil && ((have == nil) != (want == nil) || want != nil && !matches(have, want)) {
		return notDone(doing)
	}
	return err
}

// matches reports whether a resource has all that it was given.
func matches(r, want *Resource) bool {
	same := func(a, b []string) bool {
		return slices.Equal(slices.Sorted(slices.Values(a)), slices.Sorted(slices.Values(b)))
	}
	for name, values := range want.Attributes {
		if !same(r.Attributes[name], values) {
			return false
		}
	}
	sameScopes := len(r.Scopes) == len(want.Scopes) && !slices.ContainsFunc(want.Scopes, func(s Scope) bool { return !r.Has(s.Name) })
	return r.Name == want.Name && r.Type == want.Type && sameScopes && same(r.URIs, want.URIs) && r.UserManaged == want.UserManaged
}

// Create registers a resource under its own ID.
func (c *Client) Create(ctx context.Context, r *Resource) error {
	return c.write(ctx, fmt.Sprintf("create the resource %.80q", r.Name), r.ID, r, func(s keycloak.Resources) error { return s.Create(ctx, r) })
}

// Update changes old into r in place, which keeps the permissions that name it.
func (c *Client) Update(ctx context.Context, old, r *Resource) error {
	next := *r
	next.ID, next.DisplayName, next.Icon = old.ID, old.DisplayName, old.Icon
	// An attribute that is left out would stay. One with no values goes.
	next.Attributes = map[string][]string{}
	for name := range old.Attributes {
		next.Attributes[name] = []string{}
	}
	maps.Copy(next.Attributes, r.Attributes)
	return c.write(ctx, fmt.Sprintf("update the resource %.80q", r.Name), old.ID, &next, func(s keycloak.Resources) error { return s.Update(ctx, &next) })
}

// Delete removes a resource, if it is there, with the permissions that name no other.
func (c *Client) Delete(ctx context.Context, r *Resource) error {
	return c.write(ctx, fmt.Sprintf("delete the resource %.80q", r.Name), r.ID, nil, func(s keycloak.Resources) error {
		return ignoreNotFound(s.Delete(ctx, r.ID))
	})
}
