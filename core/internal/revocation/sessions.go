package revocation

import (
	"context"
	"encoding/json"
	"errors"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/writ/writ/core/internal/kcadmin"
)

// A session is one of Keycloak's. An offline one may have the id of the one that it came from.
type session struct {
	ID, UserID string
	// Start is in milliseconds since 1970.
	Start   int64
	offline bool
}

func (r *Realm) end(ctx context.Context, s session) error {
	return gone(r.Admin.Do(ctx, http.MethodDelete, r.at("sessions", s.ID).With("isOffline", strconv.FormatBool(s.offline)), nil, nil))
}

// endSessions ends those that began up to the revocation, one by one: logging a
// user out would end the later ones too. It goes on until a listing shows none,
// since a list that shrinks between its pages skips some.
func (d *Delivery) endSessions(ctx context.Context, of people) error {
	const mostPasses = 5
	noted := map[string]bool{}
	for _, id := range d.Entry.Ended {
		noted[id] = true
	}
	for range mostPasses {
		all, err := d.sessions(ctx, of)
		if err != nil {
			return err
		}
		known := len(noted)
		for _, s := range all {
			if time.UnixMilli(s.Start).Unix() <= d.Entry.IssuedUntil.Unix() {
				noted[s.ID] = true
			}
		}
		if all = slices.DeleteFunc(all, func(s session) bool { return !noted[s.ID] }); len(all) == 0 {
			return nil
		}
		if len(noted) > known {
			err = d.Note(ctx, func(e *Entry) {
				e.Ended = slices.Compact(slices.Sorted(slices.Values(slices.AppendSeq(e.Ended, maps.Keys(noted)))))
			})
		}
		if err == nil {
			err = each(ctx, all, d.end)
		}
		if err != nil {
			return err
		}
	}
	return errors.New("keycloak still lists sessions that it has been told to end")
}

// A listing is one of Keycloak's lists of sessions. Only a client's has pages.
type listing struct {
	at             kcadmin.Path
	paged, offline bool
}

func (r *Realm) sessions(ctx context.Context, of people) ([]session, error) {
	listings, err := r.listings(ctx, of)
	if err != nil {
		return nil, err
	}
	var mu sync.Mutex
	found := map[session]bool{}
	err = each(ctx, listings, func(ctx context.Context, l listing) error {
		read := kcadmin.Get[[]session]
		if l.paged {
			read = kcadmin.List[session]
		}
		sessions, err := read(ctx, r.Admin, l.at)
		mu.Lock()
		defer mu.Unlock()
		for _, s := range sessions {
			if s.offline = l.offline; of.has(s.UserID) {
				found[s] = true
			}
		}
		return gone(err)
	})
	return slices.Collect(maps.Keys(found)), err
}

// listings goes by user or by client, whichever is less work.
func (r *Realm) listings(ctx context.Context, of people) ([]listing, error) {
	// sessionsPerCall is how many listed sessions cost Keycloak as much as one call.
	const sessionsPerCall = 20
	clients, err := kcadmin.Get[[]struct {
		ID              string
		Active, Offline json.Number
	}](ctx, r.Admin, r.at("client-session-stats"))
	if err != nil {
		return nil, err
	}
	var byClient, byUser []listing
	var total int64
	for user := range of {
		byUser = append(byUser, listing{at: r.at("users", user, "sessions")})
	}
	for _, client := range clients {
		active, _ := client.Active.Int64()
		offline, _ := client.Offline.Int64()
		total += active + offline
		byClient = append(byClient, listing{at: r.at("clients", client.ID, "user-sessions"), paged: true})
		if offline > 0 {
			byClient = append(byClient, listing{at: r.at("clients", client.ID, "offline-sessions"), paged: true, offline: true})
			for user := range of {
				byUser = append(byUser, listing{at: r.at("users", user, "offline-sessions", client.ID), offline: true})
			}
		}
	}
	if of == nil || int64(len(byUser)) > int64(len(byClient))+total/sessionsPerCall {
		return byClient, nil
	}
	return byUser, nil
}
