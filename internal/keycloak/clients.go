package keycloak

import (
	"context"
	"net/url"

	"github.com/Nerzal/gocloak/v13"
)

// RealmClient is one of a realm's OpenID Connect clients. Paths take its UUID.
type RealmClient struct {
	UUID, ClientID string
	// Authorization is set when it has authorization services.
	Authorization bool
}

func toClient(c *gocloak.Client) (RealmClient, *string) {
	return RealmClient{gocloak.PString(c.ID), gocloak.PString(c.ClientID), gocloak.PBool(c.AuthorizationServicesEnabled)}, c.ID
}

func (r Realm) getClients(ctx context.Context, token string) ([]*gocloak.Client, error) {
	return r.api.GetClients(ctx, token, r.segment, gocloak.GetClientsParams{})
}

// Clients returns all of the realm's.
func (r Realm) Clients(ctx context.Context) ([]RealmClient, error) {
	return pages(ctx, r.client, nil, toClient, r.getClients)
}

// ClientsWithID returns what a search for a client id finds: one client, or none.
func (r Realm) ClientsWithID(ctx context.Context, clientID string) ([]RealmClient, error) {
	return list(ctx, r.client, url.Values{"clientId": {clientID}}, toClient, r.getClients)
}

// CreateAudience creates a client that can hold roles and be an audience, and that nobody can sign in to.
func (r Realm) CreateAudience(ctx context.Context, clientID string) error {
	return create(ctx, r.client, func(ctx context.Context, token string) (string, error) {
		return r.api.CreateClient(ctx, token, r.segment, gocloak.Client{
			ClientID: &clientID, PublicClient: new(false), StandardFlowEnabled: new(false), DirectAccessGrantsEnabled: new(false),
		})
	})
}

func toScope(s *gocloak.ClientScope) (Named, *string) { return named(s.ID, s.Name) }

// ClientScopes returns all of the realm's.
func (r Realm) ClientScopes(ctx context.Context) ([]Named, error) {
	return list(ctx, r.client, nil, toScope, func(ctx context.Context, token string) ([]*gocloak.ClientScope, error) {
		return r.api.GetClientScopes(ctx, token, r.segment)
	})
}

// CreateClientScope creates a client scope that a token's scope claim does not list.
func (r Realm) CreateClientScope(ctx context.Context, name string) error {
	return create(ctx, r.client, func(ctx context.Context, token string) (string, error) {
		return r.api.CreateClientScope(ctx, token, r.segment, gocloak.ClientScope{
			Name: &name, Protocol: new("openid-connect"), ClientScopeAttributes: &gocloak.ClientScopeAttributes{IncludeInTokenScope: new("false")},
		})
	})
}

// DefaultScopes returns a client's default client scopes.
func (r Realm) DefaultScopes(ctx context.Context, clientUUID string) ([]Named, error) {
	return list(ctx, r.client, nil, toScope, func(ctx context.Context, token string) ([]*gocloak.ClientScope, error) {
		return r.api.GetClientsDefaultScopes(ctx, token, r.segment, escape(clientUUID))
	})
}

// AddDefaultScope gives a client a default client scope.
func (r Realm) AddDefaultScope(ctx context.Context, clientUUID, scopeID string) error {
	return r.client.do(ctx, nil, func(ctx context.Context, token string) error {
		return r.api.AddDefaultScopeToClient(ctx, token, r.segment, escape(clientUUID), escape(scopeID))
	})
}

// Mapper is a protocol mapper of a client scope. Config holds only the keys of
// gocloak.ProtocolMappersConfig: any other is dropped, in both directions.
type Mapper struct {
	ID       string            `json:"id,omitempty"`
	Name     string            `json:"name"`
	Protocol string            `json:"protocol"`
	Kind     string            `json:"protocolMapper"`
	Config   map[string]string `json:"config"`
}

// Mappers returns a client scope's.
func (r Realm) Mappers(ctx context.Context, scopeID string) ([]Mapper, error) {
	convert := func(m *gocloak.ProtocolMappers) (Mapper, *string) { return recode[Mapper](m), m.ID }
	return list(ctx, r.client, nil, convert, func(ctx context.Context, token string) ([]*gocloak.ProtocolMappers, error) {
		return r.api.GetClientScopeProtocolMappers(ctx, token, r.segment, escape(scopeID))
	})
}

// SaveMapper replaces the mapper that has m.ID, or with no ID creates one.
func (r Realm) SaveMapper(ctx context.Context, scopeID string, m Mapper) error {
	body := recode[gocloak.ProtocolMappers](m)
	return r.client.do(ctx, nil, func(ctx context.Context, token string) error {
		if m.ID != "" {
			body.ID = new(escape(m.ID))
			return r.api.UpdateClientScopeProtocolMapper(ctx, token, r.segment, escape(scopeID), body)
		}
		_, err := r.api.CreateClientScopeProtocolMapper(ctx, token, r.segment, escape(scopeID), body)
		return err
	})
}
