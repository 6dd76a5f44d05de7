package core

import (
	"context"
	"encoding/base64"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/writ/writ/core/internal/assign"
	"github.com/writ/writ/core/internal/registry"
	"github.com/writ/writ/core/internal/store"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
	"github.com/writ/writ/manifests/document"
)

// Why a change to project roles was not made.
var (
	// ErrSeparation comes with a document.Problems that names who would hold conflicting roles.
	ErrSeparation = registry.ErrSeparation
	// ErrNotAssigner is returned when the manifest does not let the caller assign or remove a role.
	ErrNotAssigner = registry.ErrNotAssigner
)

// RoleChange assigns and removes project roles, all at once or not at all.
type RoleChange struct {
	// Token is the assigner's own access token.
	Token          string
	Assign, Remove []manifests.Relationship
	// Users has what the caller says of the subjects' emails and usernames. It
	// is used for the subjects that no issuer has described.
	Users map[envelope.Ref]User
}

// ChangeRoles makes a change if the manifest lets the token's holder make each
// part of it. Each is an ordinary check of manifests.AssignAction, and is logged as one.
func (h *Hub) ChangeRoles(ctx context.Context, o ChangeOptions, system string, rc RoleChange) (Receipt, error) {
	users := map[envelope.Ref]registry.User{}
	for subject, user := range rc.Users {
		users[subject] = registry.User(user)
	}
	assigner := assign.Assigner{Registry: h.registry, Pipeline: h.pipeline, Verifier: h.verifier}
	return receipt(assigner.ChangeRoles(ctx, o.internal(), system, assign.RoleChange{Token: rc.Token, Assign: rc.Assign, Remove: rc.Remove, Users: users}))
}

// User is the shadow record of a person: enough to tell who they were after
// their issuer has forgotten. It holds no role, and no decision reads it.
type User struct {
	Issuer string `json:"issuer,omitempty"`
	// Sub is the subject's id in the store, until the record is verified.
	Sub      string `json:"sub"`
	Email    string `json:"email,omitempty"`
	Username string `json:"username,omitempty"`
	// Verified is set when the record came from the issuer, and not from a caller.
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
	if h.changes.Store == nil {
		return nil, "", registry.ErrNoHistory
	}
	span, limit := store.EventSpan{Resource: q.Resource, Subject: q.Subject}, max(q.Limit, 1)
	if q.Cursor != "" {
		var revision, index int
		if _, err := fmt.Sscanf(q.Cursor, "%d.%d", &revision, &index); err != nil || revision < 1 {
			return nil, "", errCursor()
		}
		span.Before = store.EventPlace{Revision: uint64(revision), Place: index}
	}
	events, positions, err := store.RoleEvents[RoleEvent](ctx, h.changes.Store, system, span, limit+1)
	if err != nil {
		return nil, "", h.changes.Unavailable(err)
	}
	if len(events) > limit {
		events, next = events[:limit], fmt.Sprintf("%d.%d", positions[limit-1].Revision, positions[limit-1].Place)
	}
	return events, next, nil
}

// Roles returns the roles that are assigned now, and the cursor of the next page
// or "". One that is held through a group is listed under that group.
func (h *Hub) Roles(ctx context.Context, system string, q RoleQuery) (roles []Role, next string, err error) {
	s, ok := h.System(system)
	if !ok {
		return nil, "", registry.UnknownSystem(system)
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
	slices.SortFunc(found, func(a, b keyed) int { return strings.Compare(a.key, b.key) })
	if len(found) > limit {
		found, next = found[:limit], base64.RawURLEncoding.EncodeToString([]byte(found[limit-1].key))
	}
	for _, f := range found {
		roles = append(roles, roleOf(f.Relationship))
	}
	if h.changes.Store == nil {
		return roles, next, nil
	}
	err = h.changes.Store.Read(ctx, system, func(tx *store.Tx) (err error) {
		for i := 0; i < len(roles) && err == nil; i++ {
			if roles[i].SubjectRelation == "" {
				roles[i].User, err = store.RoleUser[User](tx, system, roles[i].Subject)
			}
		}
		return err
	})
	if err != nil {
		return nil, "", h.changes.Unavailable(err)
	}
	return roles, next, nil
}
