package core

import (
	"cmp"
	"context"
	"encoding/base64"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/writ/writ/core/internal/store"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
	"github.com/writ/writ/manifests/document"
)

// User is the shadow record of a person: enough to tell who they were after
// their issuer has forgotten. It holds no role, and no decision reads it.
type User struct {
	Issuer string `json:"issuer,omitempty"`
	// Sub is the subject's id in the store, until the record is verified.
	Sub      string `json:"sub"`
	Email    string `json:"email,omitempty"`
	Username string `json:"username,omitempty"`
	// Verified says that the issuer told this, and not a caller.
	Verified bool `json:"verified"`
}

// Role is a project role that was assigned to a subject, or to a group.
type Role struct {
	Resource envelope.Ref `json:"resource"`
	Role     string       `json:"role"`
	// Subject has no id when the role is everyone's.
	Subject envelope.Ref `json:"subject"`
	// SubjectRelation makes the holders all who have that relation to Subject.
	SubjectRelation string `json:"subject_relation,omitempty"`
	// Condition names the one that the assignment carries.
	Condition string `json:"condition,omitempty"`
	// User is nil for a group.
	User *User `json:"user,omitempty"`
}

func roleOf(r manifests.Relationship) Role {
	return Role{Resource: r.Resource, Role: r.Relation, Subject: r.Subject, SubjectRelation: r.SubjectRelation, Condition: r.Restriction().Condition}
}

// RoleEvent is an assignment or a removal, with its users as they were then.
type RoleEvent struct {
	Revision uint64    `json:"revision"`
	Time     time.Time `json:"time"`
	// Event is "assigned" or "removed".
	Event string `json:"event"`
	Role
	// By is the holder of the token. It is nil for a change that an admin key or a file made.
	By *User `json:"by,omitempty"`
	// Actor is the caller's key, and Change the kind of change, as in PastChange.
	Actor  string `json:"actor,omitempty"`
	Change string `json:"change"`
}

// keepRoleHistory records a change that holds only roles.
func keepRoleHistory(tx *store.Tx, d *draft, change manifests.Change) (err error) {
	var by *User
	var told map[envelope.Ref]User
	if who := d.assignment; who != nil {
		told = who.users
		if by, err = shadowUser(tx, d.System, who.assigner, told[who.assigner]); err != nil {
			return err
		}
	}
	for i, r := range slices.Concat(change.Delete.Relationships, change.Write.Relationships) {
		event := RoleEvent{Revision: d.Revision, Time: d.Time.UTC(), Event: "assigned", Role: roleOf(r), By: by, Actor: d.Actor, Change: d.Kind}
		if i < len(change.Delete.Relationships) {
			event.Event = "removed"
		}
		if r.SubjectRelation == "" && !r.Wildcard {
			if event.User, err = shadowUser(tx, d.System, r.Subject, told[r.Subject]); err != nil {
				return err
			}
		}
		if err := store.AddRoleEvent(tx, d.System, store.EventPlace{Revision: d.Revision, Place: i}, r, event); err != nil {
			return err
		}
	}
	return nil
}

// shadowUser brings a subject's record up to date, and returns it. A caller's word never replaces an issuer's.
func shadowUser(tx *store.Tx, system string, subject envelope.Ref, told User) (*User, error) {
	stored, err := store.RoleUser[User](tx, system, subject)
	if err != nil {
		return nil, err
	}
	user := *cmp.Or(stored, &User{Sub: subject.ID})
	if told.Verified {
		user = told
	} else if !user.Verified {
		user.Email, user.Username = cmp.Or(told.Email, user.Email), cmp.Or(told.Username, user.Username)
	}
	if stored != nil && *stored == user {
		return stored, nil
	}
	return &user, store.SetRoleUser(tx, system, subject, user)
}

// RoleQuery selects a page of roles, or of their history. A zero Resource or Subject selects all.
type RoleQuery struct {
	Resource, Subject envelope.Ref
	// Cursor is "", or what the page before gave.
	Cursor string
	Limit  int
}

func errCursor() error {
	return document.Problems{{Message: "the cursor is not one that an earlier page gave"}}
}

// RoleHistory returns who assigned and removed what, newest first, and the cursor
// of the next page or "". It outlasts the system's removal.
func (h *Hub) RoleHistory(ctx context.Context, system string, q RoleQuery) (events []RoleEvent, next string, err error) {
	if h.state.store == nil {
		return nil, "", errNoHistory
	}
	span, limit := store.EventSpan{Resource: q.Resource, Subject: q.Subject}, max(q.Limit, 1)
	if q.Cursor != "" {
		var revision, place int
		if _, err := fmt.Sscanf(q.Cursor, "%d.%d", &revision, &place); err != nil || revision < 1 {
			return nil, "", errCursor()
		}
		span.Before = store.EventPlace{Revision: uint64(revision), Place: place}
	}
	events, places, err := store.RoleEvents[RoleEvent](ctx, h.state.store, system, span, limit+1)
	if err != nil {
		return nil, "", h.unavailable(err)
	}
	if len(events) > limit {
		events, next = events[:limit], fmt.Sprintf("%d.%d", places[limit-1].Revision, places[limit-1].Place)
	}
	return events, next, nil
}

// Roles returns the roles that are assigned now, and the cursor of the next page
// or "". One that is held through a group is listed under that group.
func (h *Hub) Roles(ctx context.Context, system string, q RoleQuery) (roles []Role, next string, err error) {
	s, ok := h.System(system)
	if !ok {
		return nil, "", unknownSystem(system)
	}
	after, err := base64.RawURLEncoding.DecodeString(q.Cursor)
	if err != nil {
		return nil, "", errCursor()
	}
	type keyed struct {
		key string
		manifests.Relationship
	}
	var found []keyed
	candidates, limit := s.Data.Relationships(), max(q.Limit, 1)
	if q.Subject.Type != "" {
		candidates = s.Data.Naming(q.Subject)
	}
	for r := range candidates {
		if s.Manifest.ProjectRoles.IsRole(r.Resource.Type, r.Relation) && (q.Resource.Type == "" || r.Resource == q.Resource) {
			if key := fmt.Sprintf("%q", []string{r.Resource.String(), r.Relation, r.Subject.String(), r.SubjectRelation}); key > string(after) {
				found = append(found, keyed{key, r})
			}
		}
	}
	if slices.SortFunc(found, func(a, b keyed) int { return strings.Compare(a.key, b.key) }); len(found) > limit {
		found, next = found[:limit], base64.RawURLEncoding.EncodeToString([]byte(found[limit-1].key))
	}
	for _, f := range found {
		roles = append(roles, roleOf(f.Relationship))
	}
	if h.state.store == nil {
		return roles, next, nil
	}
	err = h.state.store.Read(ctx, system, func(tx *store.Tx) (err error) {
		for i := 0; i < len(roles) && err == nil; i++ {
			if roles[i].SubjectRelation == "" {
				roles[i].User, err = store.RoleUser[User](tx, system, roles[i].Subject)
			}
		}
		return err
	})
	if err != nil {
		return nil, "", h.unavailable(err)
	}
	return roles, next, nil
}
