package keycloak

import (
	"context"
	"net/http"
	"net/url"

	"github.com/Nerzal/gocloak/v13"
)

// Settings are a resource server's, as Keycloak exports and imports them.
type Settings struct {
	Mode             string     `json:"policyEnforcementMode"`
	Strategy         string     `json:"decisionStrategy"`
	RemoteManagement bool       `json:"allowRemoteResourceManagement"`
	Resources        []Resource `json:"resources"`
	Policies         []Policy   `json:"policies"`
}

// Policy is a policy or a permission. In Config, "applyPolicies" and "resources" are JSON lists of names.
type Policy struct {
	// ID is set only in a list.
	ID          string            `json:"id,omitempty"`
	Name        string            `json:"name"`
	Description string            `json:"description,omitempty"`
	Type        string            `json:"type"`
	Logic       string            `json:"logic"`
	Strategy    string            `json:"decisionStrategy"`
	Config      map[string]string `json:"config"`
}

// ResourceServer is a client's authorization services, through the admin API.
type ResourceServer struct {
	Resources Resources

	realm Realm
	// clientSegment is the client's UUID, escaped, and url is for raw requests.
	clientSegment, url string
}

// ResourceServer returns that of a client. It makes no request.
func (r Realm) ResourceServer(clientUUID string) ResourceServer {
	segment := escape(clientUUID)
	return ResourceServer{Resources{r, segment}, r, segment, r.adminURL("clients", clientUUID, "authz", "resource-server")}
}

// Settings returns the settings without the resources and policies. It is raw because gocloak lacks the call.
func (s ResourceServer) Settings(ctx context.Context) (Settings, error) {
	return call(ctx, s.realm.client, nil, rawGet[Settings](s.realm.client, s.url))
}

// Export returns the settings with the resources and policies, which have no ids.
func (s ResourceServer) Export(ctx context.Context) (Settings, error) {
	r := s.realm
	return call(ctx, r.client, nil, func(ctx context.Context, token string) (Settings, error) {
		exported, err := r.api.GetResourceServer(ctx, token, r.segment, s.clientSegment)
		return recode[Settings](exported), err
	})
}

// Import adds resources and policies, all or none, and sets the rest of the settings. It is raw because gocloak lacks the call.
func (s ResourceServer) Import(ctx context.Context, settings Settings) error {
	return s.realm.client.rawWrite(ctx, http.MethodPost, s.url+"/import", settings)
}

// Policies returns, in one request, the policies whose name and type hold the given texts, in any case.
func (s ResourceServer) Policies(ctx context.Context, name, typ string) ([]Policy, error) {
	r := s.realm
	convert := func(p *gocloak.PolicyRepresentation) (Policy, *string) { return recode[Policy](p), p.ID }
	// Given the type as a parameter, gocloak would read the typed list, which hides a role that is gone.
	query := url.Values{"name": {name}, "type": {typ}, "max": {"-1"}}
	return list(ctx, r.client, query, convert, func(ctx context.Context, token string) ([]*gocloak.PolicyRepresentation, error) {
		return r.api.GetPolicies(ctx, token, r.segment, s.clientSegment, gocloak.GetPolicyParams{})
	})
}

// DeletePolicy removes a policy, and drops it from its parents.
func (s ResourceServer) DeletePolicy(ctx context.Context, id string) error {
	r := s.realm
	return r.client.do(ctx, nil, func(ctx context.Context, token string) error {
		return r.api.DeletePolicy(ctx, token, r.segment, s.clientSegment, escape(id))
	})
}

// Dependents returns the permissions and policies that use a policy.
func (s ResourceServer) Dependents(ctx context.Context, policyID string) ([]Named, error) {
	r := s.realm
	convert := func(p *gocloak.PermissionRepresentation) (Named, *string) { return named(p.ID, p.Name) }
	return list(ctx, r.client, nil, convert, func(ctx context.Context, token string) ([]*gocloak.PermissionRepresentation, error) {
		return r.api.GetDependentPermissions(ctx, token, r.segment, s.clientSegment, escape(policyID))
	})
}

// ScopePermission is what a scope permission names.
type ScopePermission struct {
	Resources []Resource `json:"resourcesData"`
	Scopes    []Scope    `json:"scopesData"`
}

// ScopePermissions returns all of them. It is raw because gocloak's struct lacks these fields.
func (s ResourceServer) ScopePermissions(ctx context.Context) ([]ScopePermission, error) {
	// The filter by scope is no use: it takes the first scope whose name holds the text.
	query := url.Values{"type": {"scope"}, "fields": {"*"}, "max": {"-1"}}
	return call(ctx, s.realm.client, query, rawGet[[]ScopePermission](s.realm.client, s.url+"/policy"))
}
