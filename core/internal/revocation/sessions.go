package revocation

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/writ/writ/internal/keycloak"
)

func (r *Realm) endSession(ctx context.Context, s keycloak.Session) error {
	return ignoreNotFound(r.api().EndSession(ctx, s))
}

// endSessions ends those that the revocation covers, one by one: logging a user
// out would end the later ones too. It goes on until a listing shows none,
// since a list that shrinks between its pages skips some.
func (d *Delivery) endSessions(ctx context.Context, of userSet) error {
	const maxPasses = 5
	until := d.Entry.IssuedUntil.Unix()
	if d.Entry.Subject != "" && d.Entry.Standing() {
		until = Forever // a user who is not yet disabled can still sign in
	}
	noted := map[string]bool{}
	for _, id := range d.Entry.Ended {
		noted[id] = true
	}
	for range maxPasses {
		all, listErr := d.sessions(ctx, of)
		known := len(noted)
		for _, s := range all {
			if time.UnixMilli(s.Start).Unix() <= until {
				noted[s.ID] = true
			}
		}
		all = slices.DeleteFunc(all, func(s keycloak.Session) bool { return !noted[s.ID] })
		if len(all) == 0 {
			return listErr
		}
		if len(noted) > known {
			err := d.Note(ctx, func(e *Entry) {
				e.Ended = slices.Compact(slices.Sorted(slices.Values(slices.AppendSeq(e.Ended, maps.Keys(noted)))))
			})
			if err != nil {
				return err
			}
		}
		if err := errors.Join(listErr, each(ctx, all, d.endSession)); err != nil {
			return err
		}
	}
	return errors.New("keycloak still lists sessions that it has been told to end")
}

// sessions returns those of some users. With an error, it returns those that it could list.
func (r *Realm) sessions(ctx context.Context, of userSet) ([]keycloak.Session, error) {
	lists, incomplete := r.sessionLists(ctx, of)
	var mu sync.Mutex
	found := map[keycloak.Session]bool{}
	err := each(ctx, lists, func(ctx context.Context, list keycloak.SessionList) error {
		sessions, err := r.api().Sessions(ctx, list)
		mu.Lock()
		defer mu.Unlock()
		for _, s := range sessions {
			if of.has(s.UserID) {
				found[s] = true
			}
		}
		return ignoreNotFound(err)
	})
	return slices.Collect(maps.Keys(found)), errors.Join(incomplete, err)
}

// sessionLists goes by user or by client, whichever is less work. With an error, it returns the lists that need no client.
func (r *Realm) sessionLists(ctx context.Context, of userSet) ([]keycloak.SessionList, error) {
	// sessionsPerCall is how many listed sessions cost Keycloak as much as one call.
	const sessionsPerCall = 20
	counts, err := r.api().SessionCounts(ctx)
	var byClient, byUser []keycloak.SessionList
	var total int64
	for user := range of {
		byUser = append(byUser, keycloak.SessionList{UserID: user})
	}
	if err != nil {
		return byUser, err
	}
	for _, count := range counts {
		total += count.Active + count.Offline
		byClient = append(byClient, keycloak.SessionList{ClientUUID: count.ClientUUID})
		if count.Offline > 0 {
			byClient = append(byClient, keycloak.SessionList{ClientUUID: count.ClientUUID, Offline: true})
			for user := range of {
				byUser = append(byUser, keycloak.SessionList{UserID: user, ClientUUID: count.ClientUUID, Offline: true})
			}
		}
	}
	if of == nil || int64(len(byUser)) > int64(len(byClient))+total/sessionsPerCall {
		return byClient, nil
	}
	return byUser, nil
}
