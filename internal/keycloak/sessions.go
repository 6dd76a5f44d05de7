package keycloak

import (
	"context"
	"encoding/json"
	"net/url"
	"strconv"

	"github.com/Nerzal/gocloak/v13"
)

// Session is a user's. An offline session may have the id of the one that it came from.
type Session struct {
	ID, UserID string
	// Start is in milliseconds since 1970.
	Start   int64
	Offline bool
}

// SessionList names one of Keycloak's lists of sessions: a user's, a client's,
// a client's offline ones, or a user's offline ones with one client.
type SessionList struct {
	UserID, ClientUUID string
	Offline            bool
}

// Sessions reads a list of sessions. With an error, it returns those that it could read.
func (r Realm) Sessions(ctx context.Context, l SessionList) ([]Session, error) {
	convert := func(s *gocloak.UserSessionRepresentation) (Session, *string) {
		return Session{gocloak.PString(s.ID), gocloak.PString(s.UserID), gocloak.PInt64(s.Start), l.Offline}, s.ID
	}
	read := func(ctx context.Context, token string) ([]*gocloak.UserSessionRepresentation, error) {
		switch {
		case l.UserID != "" && l.Offline:
			return r.api.GetUserOfflineSessionsForClient(ctx, token, r.segment, escape(l.UserID), escape(l.ClientUUID))
		case l.UserID != "":
			return r.api.GetUserSessions(ctx, token, r.segment, escape(l.UserID))
		case l.Offline:
			return r.api.GetClientOfflineSessions(ctx, token, r.segment, escape(l.ClientUUID))
		}
		return r.api.GetClientUserSessions(ctx, token, r.segment, escape(l.ClientUUID))
	}
	if l.UserID != "" { // only a client's lists have pages
		return list(ctx, r.client, nil, convert, read)
	}
	return pages(ctx, r.client, nil, convert, read)
}

// EndSession ends the session that has s.ID and s.Offline.
func (r Realm) EndSession(ctx context.Context, s Session) error {
	return r.client.do(ctx, url.Values{"isOffline": {strconv.FormatBool(s.Offline)}}, func(ctx context.Context, token string) error {
		return r.api.LogoutUserSession(ctx, token, r.segment, escape(s.ID))
	})
}

// SessionCount is how many sessions a client has.
type SessionCount struct {
	ClientUUID      string
	Active, Offline int64
}

// SessionCounts returns a count for each client that has sessions. It is raw because gocloak lacks the call.
func (r Realm) SessionCounts(ctx context.Context) ([]SessionCount, error) {
	type count struct {
		ID              string
		Active, Offline json.Number
	}
	convert := func(c *count) (SessionCount, *string) {
		active, _ := c.Active.Int64()
		offline, _ := c.Offline.Int64()
		return SessionCount{c.ID, active, offline}, &c.ID
	}
	return list(ctx, r.client, nil, convert, rawGet[[]*count](r.client, r.adminURL("client-session-stats")))
}
