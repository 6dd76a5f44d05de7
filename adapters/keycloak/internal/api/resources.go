package api

import (
	"context"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strconv"

	"github.com/writ/writ/adapters"
)

// A Resource is a registration with the resource server.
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

// A Scope is something that can be done to a Resource.
type Scope struct {
	Name string `json:"name"`
}

// Has reports whether the resource has a scope.
func (r *Resource) Has(scope string) bool { return slices.Contains(r.Scopes, Scope{scope}) }

// onResources sends a call to the Protection API, or, where that is switched off
// or the account lacks uma_protection, to its twin in the admin API. k.url is the path's end.
func (c *Client) onResources(ctx context.Context, k call) error {
	end := k.url
	if !c.unprotected.Load() {
		k.url = c.realmURL + "/authz/protection/resource_set" + end
		err := c.asAccount(ctx, k)
		if r := refusal(err); r.Code != "not_supported" && r.Code != "invalid_scope" {
			return err
		}
	}
	k.url = "/resource" + end
	err := c.onServer(ctx, k)
	if c.unprotected.Store(err == nil); Status(err) == http.StatusForbidden {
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
	query.Set("owner", c.config.ClientID)
	query.Set("max", strconv.Itoa(pageSize))
	seen := map[string]bool{}
	for first := 0; ; first += pageSize - overlap {
		var page []*Resource
		query.Set("first", strconv.Itoa(first))
		if err := c.onResources(ctx, call{doing: "read resources", method: http.MethodGet, query: query, out: &page}); err != nil {
			return nil, err
		}
		if slices.ContainsFunc(page, func(r *Resource) bool { return r == nil || r.ID == "" }) {
			return nil, fmt.Errorf("%w: could not read resources: one has no id", adapters.PartialResult)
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
func (c *Client) write(ctx context.Context, k call, id string, want *Resource) error {
	err := c.onResources(ctx, k)
	if want == nil {
		err = ignoreNotFound(err)
	}
	if err != nil {
		return err
	}
	have, err := c.WithID(ctx, id)
	if err == nil && ((have == nil) != (want == nil) || want != nil && !have.took(want)) {
		return notDone(k.doing)
	}
	return err
}

// took reports whether a resource has all that it was given.
func (r *Resource) took(want *Resource) bool {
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
	return c.write(ctx, call{doing: fmt.Sprintf("create the resource %.80q", r.Name), method: http.MethodPost, in: r}, r.ID, r)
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
	for name, values := range r.Attributes {
		next.Attributes[name] = values
	}
	return c.write(ctx, call{doing: fmt.Sprintf("update the resource %.80q", r.Name), method: http.MethodPut, url: "/" + url.PathEscape(old.ID), in: &next}, old.ID, &next)
}

// Delete removes a resource, if it is there, with the permissions that name no other.
func (c *Client) Delete(ctx context.Context, r *Resource) error {
	return c.write(ctx, call{doing: fmt.Sprintf("delete the resource %.80q", r.Name), method: http.MethodDelete, url: "/" + url.PathEscape(r.ID)}, r.ID, nil)
}

// ignoreNotFound is for a deletion that is then read back.
func ignoreNotFound(err error) error {
	if Status(err) == http.StatusNotFound {
		return nil
	}
	return err
}

func notDone(doing string) error {
	return fmt.Errorf("%w: could not %s: Keycloak does not show the change, so a proxy may have answered in its place", adapters.PartialResult, doing)
}
