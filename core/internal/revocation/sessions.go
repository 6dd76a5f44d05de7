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

// endSessions ends those that the revocation covers, one by one: logging a user
// out would end the later ones too. It goes on until a listing shows none,
// since a list that shrinks between its pages skips some.
func (d *Delivery) endSessions(ctx context.Context, of people) error {
	const mostPasses = 5
	until := d.Entry.IssuedUntil.Unix()
	if d.Entry.Subject != "" && d.Entry.Standing() {
		until = Forever // a user who is not yet disabled can still sign in
	}
	noted := map[string]bool{}
	for _, id := range d.Entry.Ended {
		noted[id] = true
	}
	for range mostPasses {
		all, unlisted := d.sessions(ctx, of)
		known := len(noted)
		for _, s := range all {
			if time.UnixMilli(s.Start).Unix() <= until {
				noted[s.ID] = true
			}
		}
		if all = slices.DeleteFunc(all, func(s session) bool { return !noted[s.ID] }); len(all) == 0 {
			return unlisted
		}
		if len(noted) > known {
			err := d.Note(ctx, func(e *Entry) {
				e.Ended = slices.Compact(slices.Sorted(slices.Values(slices.AppendSeq(e.Ended, maps.Keys(noted)))))
			})
			if err != nil {
				return err
			}
		}
		if err := errors.Join(unlisted, each(ctx, all, d.end)); err != nil {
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

// sessions returns those of some people. With an error, it returns those that it could list.
func (r *Realm) sessions(ctx context.Context, of people) ([]session, error) {
	listings, incomplete := r.listings(ctx, of)
	var mu sync.Mutex
	found := map[session]bool{}
	err := each(ctx, listings, func(ctx context.Context, l listing) error {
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
	return slices.Collect(maps.Keys(found)), errors.Join(incomplete, err)
}

// listings goes by user or by client, whichever is less work. With an error, it returns those that need no client.
func (r *Realm) listings(ctx context.Context, of people) ([]listing, error) {
	// sessionsPerCall is how many listed sessions cost Keycloak as much as one call.
	const sessionsPerCall = 20
	clients, err := kcadmin.Get[[]struct {
		ID              string
		Active, Offline json.Number
	}](ctx, r.Admin, r.at("client-session-stats"))
	var byClient, byUser []listing
	var total int64
	for user := range of {
		byUser = append(byUser, listing{at: r.at("users", user, "sessions")})
	}
	if err != nil {
		return byUser, err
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
