package api

import (
	"context"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/internal/keycloak"
)

// AdminRoles names, for messages, what the admin API asks of the service account.
const AdminRoles = "the client's service account the realm-management roles manage-authorization and view-clients"

// Enforcing is the one enforcement mode in which nothing is granted by default.
const Enforcing = "ENFORCING"

// onServer makes a request to the admin API of the resource server.
func (c *Client) onServer(ctx context.Context, doing string, request func(keycloak.ResourceServer) error) error {
	uuid := c.uuid.Load()
	if uuid == nil {
		found, err := c.findUUID(ctx)
		if err != nil {
			return err
		}
		uuid = &found
		c.uuid.Store(uuid)
	}
	err := failure(doing, request(c.realm.ResourceServer(*uuid)))
	if Status(err) == http.StatusNotFound {
		c.uuid.Store(nil) // the client may have been made again
	}
	return err
}

func (c *Client) findUUID(ctx context.Context) (string, error) {
	const doing = "find the client"
	clients, err := c.realm.ClientsWithID(ctx, c.clientID)
	if err == nil {
		if i := slices.IndexFunc(clients, func(found keycloak.RealmClient) bool { return found.ClientID == c.clientID }); i >= 0 {
			return clients[i].UUID, nil
		}
		// An account that may only query clients is shown none.
		err = &Refusal{Status: http.StatusForbidden, Code: forbidden, doing: doing}
	}
	err = failure(doing, err)
	if Status(err) == http.StatusForbidden { // the account lacks view-clients
		if uuid, _ := c.keycloak.OwnUUID(ctx); uuid != "" {
			return uuid, nil
		}
	}
	return "", err
}

// Settings returns the resource server without its resources and policies.
func (c *Client) Settings(ctx context.Context) (*Server, error) {
	return c.server(ctx, keycloak.ResourceServer.Settings)
}

// Export returns the whole resource server. Its resources have no ids.
func (c *Client) Export(ctx context.Context) (*Server, error) {
	return c.server(ctx, keycloak.ResourceServer.Export)
}

func (c *Client) server(ctx context.Context, read func(keycloak.ResourceServer, context.Context) (Server, error)) (*Server, error) {
	var server Server
	err := c.onServer(ctx, "read the resource server", func(s keycloak.ResourceServer) (err error) {
		server, err = read(s, ctx)
		return err
	})
	if err != nil {
		return nil, err
	}
	if server.Mode == "" || server.Strategy == "" {
		return nil, fmt.Errorf("%w: could not read the resource server: the answer has no mode", adapters.PartialResult)
	}
	return &server, nil
}

// ScopeUse is a scope of one resource, by the resource's id.
type ScopeUse struct{ Resource, Scope string }

// ScopesInUse returns each pair of a resource and a scope that some permission names.
func (c *Client) ScopesInUse(ctx context.Context) (map[ScopeUse]bool, error) {
	var permissions []keycloak.ScopePermission
	err := c.onServer(ctx, "read the permissions", func(s keycloak.ResourceServer) (err error) {
		permissions, err = s.ScopePermissions(ctx)
		return err
	})
	if err != nil {
		return nil, err
	}
	used := map[ScopeUse]bool{}
	for _, p := range permissions {
		for _, r := range p.Resources {
			for _, scope := range p.Scopes {
				used[ScopeUse{r.ID, scope.Name}] = true
			}
		}
	}
	return used, nil
}

// Import adds resources and policies, all or none. Children come before their parents.
func (c *Client) Import(ctx context.Context, resources []Resource, policies []Policy) error {
	// An import resets the settings that it leaves out, so it repeats them.
	server, err := c.Settings(ctx)
	if err != nil {
		return err
	}
	server.Resources, server.Policies = resources, policies
	return c.onServer(ctx, "import policies", func(s keycloak.ResourceServer) error { return s.Import(ctx, *server) })
}

// Remove deletes the resources of those ids, and then every resource and policy whose name starts with the prefix.
func (c *Client) Remove(ctx context.Context, prefix string, resourceIDs ...string) error {
	for _, id := range resourceIDs {
		if err := c.delete(ctx, "resource", id); err != nil {
			return err
		}
	}
	return c.remove(ctx, prefix, func(keycloak.Named) bool { return true })
}

// PlanRemoval returns a Remove that may run later, and beside an import of the same
// names. It deletes only the policies that are there now, so never a part of a newer copy's.
func (c *Client) PlanRemoval(ctx context.Context, prefix string) (remove func(context.Context) error, err error) {
	policies, err := c.withPrefix(ctx, prefix, "policy", "")
	planned := map[string]bool{}
	for _, p := range policies {
		planned[p.ID] = true
	}
	return func(ctx context.Context) error {
		return c.remove(ctx, prefix, func(p keycloak.Named) bool { return planned[p.ID] })
	}, err
}

// remove takes resources first: deleting a policy drops it from its parents, and a unanimous one would start to grant.
func (c *Client) remove(ctx context.Context, prefix string, removesPolicy func(keycloak.Named) bool) error {
	// A parent goes with its last child, so once the leaves are gone little is left.
	for _, step := range []struct{ kind, typ string }{{"resource", ""}, {"policy", "regex"}, {"policy", ""}} {
		remaining := func() ([]keycloak.Named, error) {
			items, err := c.withPrefix(ctx, prefix, step.kind, step.typ)
			return slices.DeleteFunc(items, func(item keycloak.Named) bool { return step.kind == "policy" && !removesPolicy(item) }), err
		}
		items, err := remaining()
		for i := 0; i < len(items) && err == nil; i++ {
			err = c.delete(ctx, step.kind, items[i].ID)
		}
		if err == nil && len(items) > 0 {
			if items, err = remaining(); err == nil && len(items) > 0 {
				err = notDone(fmt.Sprintf("delete the %s %.200q", step.kind, items[0].Name))
			}
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// withPrefix lists the resources, or the policies of a type or with "" of any, whose names start with a prefix.
func (c *Client) withPrefix(ctx context.Context, prefix, kind, typ string) (items []keycloak.Named, err error) {
	// Keycloak's filter is a substring match that ignores case.
	add := func(id, name string) {
		if strings.HasPrefix(name, prefix) {
			items = append(items, keycloak.Named{ID: id, Name: name})
		}
	}
	err = c.onServer(ctx, "list what to delete", func(s keycloak.ResourceServer) error {
		if kind == "resource" {
			resources, err := s.Resources.Page(ctx, url.Values{"name": {prefix}, "deep": {"false"}, "max": {"-1"}})
			for _, r := range resources {
				add(r.ID, r.Name)
			}
			return err
		}
		policies, err := s.Policies(ctx, prefix, typ)
		for _, p := range policies {
			add(p.ID, p.Name)
		}
		return err
	})
	return items, err
}

// delete leaves it to the caller to see that the thing has gone.
func (c *Client) delete(ctx context.Context, kind, id string) error {
	return c.onServer(ctx, "delete a "+kind, func(s keycloak.ResourceServer) error {
		if kind == "resource" {
			return ignoreNotFound(s.Resources.Delete(ctx, id))
		}
		return ignoreNotFound(s.DeletePolicy(ctx, id))
	})
}
