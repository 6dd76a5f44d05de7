package api

import (
	"context"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/writ/writ/adapters"
)

// AdminRoles names, for messages, what the admin API asks of the service account.
const AdminRoles = "the client's service account the realm-management roles manage-authorization and view-clients"

// Enforcing is the one enforcement mode in which nothing is granted by default.
const Enforcing = "ENFORCING"

// A Server is a resource server, as Keycloak exports and imports it.
type Server struct {
	Mode             string     `json:"policyEnforcementMode"`
	Strategy         string     `json:"decisionStrategy"`
	RemoteManagement bool       `json:"allowRemoteResourceManagement"`
	Resources        []Resource `json:"resources"`
	Policies         []Policy   `json:"policies"`
}

// A Policy is a policy or a permission. In Config, "applyPolicies" and "resources"
// are JSON lists of names.
type Policy struct {
	Name        string            `json:"name"`
	Description string            `json:"description,omitempty"`
	Type        string            `json:"type"`
	Logic       string            `json:"logic"`
	Strategy    string            `json:"decisionStrategy"`
	Config      map[string]string `json:"config"`
}

// onServer sends a call to the admin API. k.url is a path under the resource server.
func (c *Client) onServer(ctx context.Context, k call) error {
	uuid := c.uuid.Load()
	if uuid == nil {
		found, err := c.findUUID(ctx)
		if err != nil {
			return err
		}
		uuid = &found
		c.uuid.Store(uuid)
	}
	k.url = c.adminURL + "/clients/" + url.PathEscape(*uuid) + "/authz/resource-server" + k.url
	err := c.asAccount(ctx, k)
	if Status(err) == http.StatusNotFound && k.method != http.MethodDelete {
		c.uuid.Store(nil) // the client may have been made again
	}
	return err
}

func (c *Client) findUUID(ctx context.Context) (string, error) {
	var clients []struct{ ID, ClientID string }
	err := c.asAccount(ctx, call{
		doing: "find the client", method: http.MethodGet, url: c.adminURL + "/clients", query: url.Values{"clientId": {c.config.ClientID}}, out: &clients,
	})
	for _, client := range clients {
		if err == nil && client.ClientID == c.config.ClientID {
			return client.ID, nil
		}
	}
	if err == nil { // an account that may only query clients is shown none
		err = &Refusal{Status: http.StatusForbidden, Code: forbidden, doing: "could not find the client"}
	}
	// Without view-clients, the owner of any of its resources gives it away.
	var owned []struct{ Owner struct{ ID string } }
	if Status(err) == http.StatusForbidden && c.asAccount(ctx, call{
		method: http.MethodGet, url: c.realmURL + "/authz/protection/resource_set", out: &owned,
		query: url.Values{"owner": {c.config.ClientID}, "deep": {"true"}, "max": {"1"}},
	}) == nil && len(owned) > 0 {
		return owned[0].Owner.ID, nil
	}
	return "", err
}

// Settings returns the resource server without its resources and policies.
func (c *Client) Settings(ctx context.Context) (*Server, error) { return c.server(ctx, "") }

// Export returns the whole resource server. Its resources have no ids.
func (c *Client) Export(ctx context.Context) (*Server, error) { return c.server(ctx, "/settings") }

func (c *Client) server(ctx context.Context, path string) (*Server, error) {
	var s Server
	if err := c.onServer(ctx, call{doing: "read the resource server", method: http.MethodGet, url: path, out: &s}); err != nil {
		return nil, err
	}
	if s.Mode == "" || s.Strategy == "" {
		return nil, fmt.Errorf("%w: could not read the resource server: the answer has no mode", adapters.PartialResult)
	}
	return &s, nil
}

// ScopeUse is a scope of one resource, by the resource's id.
type ScopeUse struct{ Resource, Scope string }

// ScopesInUse returns each pair of a resource and a scope that some permission names.
func (c *Client) ScopesInUse(ctx context.Context) (map[ScopeUse]bool, error) {
	var permissions []struct {
		Resources []listed `json:"resourcesData"`
		Scopes    []Scope  `json:"scopesData"`
	}
	// The filter by scope is no use: it takes the first scope whose name holds the text.
	query := url.Values{"type": {"scope"}, "fields": {"*"}, "max": {"-1"}}
	if err := c.onServer(ctx, call{doing: "read the permissions", method: http.MethodGet, url: "/policy", query: query, out: &permissions}); err != nil {
		return nil, err
	}
	used := map[ScopeUse]bool{}
	for _, p := range permissions {
		for _, r := range p.Resources {
			for _, scope := range p.Scopes {
				used[ScopeUse{r.ResourceID, scope.Name}] = true
			}
		}
	}
	return used, nil
}

// Import adds resources and policies, all or none. Children come before their parents.
func (c *Client) Import(ctx context.Context, resources []Resource, policies []Policy) error {
	// An import resets the settings that it leaves out, so it repeats them.
	s, err := c.Settings(ctx)
	if err != nil {
		return err
	}
	s.Resources, s.Policies = resources, policies
	return c.onServer(ctx, call{doing: "import policies", method: http.MethodPost, url: "/import", in: s})
}

// Remove deletes the resources of those ids, and then every resource and policy whose name starts with the prefix.
func (c *Client) Remove(ctx context.Context, prefix string, resourceIDs ...string) error {
	for _, id := range resourceIDs {
		if err := c.delete(ctx, "resource", id); err != nil {
			return err
		}
	}
	return c.remove(ctx, prefix, func(listed) bool { return true })
}

// Condemn returns a Remove that may run later, and beside an import of the same
// names. It deletes only the policies that are there now, so never a part of a newer copy's.
func (c *Client) Condemn(ctx context.Context, prefix string) (remove func(context.Context) error, err error) {
	policies, err := c.under(ctx, prefix, "policy", "")
	condemned := map[string]bool{}
	for _, p := range policies {
		condemned[p.PolicyID] = true
	}
	return func(ctx context.Context) error {
		return c.remove(ctx, prefix, func(p listed) bool { return condemned[p.PolicyID] })
	}, err
}

// remove takes resources first: deleting a policy drops it from its parents, and a unanimous one would start to grant.
func (c *Client) remove(ctx context.Context, prefix string, policyGoes func(listed) bool) error {
	// A parent goes with its last child, so once the leaves are gone little is left.
	for _, step := range []struct{ kind, typ string }{{"resource", ""}, {"policy", "regex"}, {"policy", ""}} {
		going := func() ([]listed, error) {
			items, err := c.under(ctx, prefix, step.kind, step.typ)
			return slices.DeleteFunc(items, func(item listed) bool { return step.kind == "policy" && !policyGoes(item) }), err
		}
		items, err := going()
		for i := 0; i < len(items) && err == nil; i++ {
			err = c.delete(ctx, step.kind, items[i].PolicyID+items[i].ResourceID)
		}
		if err == nil && len(items) > 0 {
			if items, err = going(); err == nil && len(items) > 0 {
				err = notDone(fmt.Sprintf("delete the %s %.200q", step.kind, items[0].Name))
			}
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (c *Client) under(ctx context.Context, prefix, kind, typ string) (items []listed, err error) {
	query := url.Values{"name": {prefix}, "type": {typ}, "deep": {"false"}, "max": {"-1"}}
	err = c.onServer(ctx, call{doing: "list what to delete", method: http.MethodGet, url: "/" + kind, query: query, out: &items})
	// The filter is a substring match, blind to case.
	return slices.DeleteFunc(items, func(item listed) bool { return !strings.HasPrefix(item.Name, prefix) }), err
}

// delete leaves it to the caller to see that the thing has gone.
func (c *Client) delete(ctx context.Context, kind, id string) error {
	return ignoreNotFound(c.onServer(ctx, call{doing: "delete a " + kind, method: http.MethodDelete, url: "/" + kind + "/" + url.PathEscape(id)}))
}

// listed is a policy or a resource, and has the one id or the other.
type listed struct {
	PolicyID   string `json:"id"`
	ResourceID string `json:"_id"`
	Name       string `json:"name"`
}
