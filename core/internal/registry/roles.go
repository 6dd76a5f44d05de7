package registry

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/writ/writ/core/internal/catalog"
	"github.com/writ/writ/core/internal/store"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
)

// User is the stored record of a person. Its fields are those of core.User.
type User struct {
	Issuer   string `json:"issuer,omitempty"`
	Sub      string `json:"sub"`
	Email    string `json:"email,omitempty"`
	Username string `json:"username,omitempty"`
	Verified bool   `json:"verified"`
}

// An Assignment is who changes project roles, and what is known of the users in the change.
type Assignment struct {
	Assigner envelope.Ref
	Users    map[envelope.Ref]User
}

// A roleEvent is the stored form of a core.RoleEvent.
type roleEvent struct {
	Revision        uint64       `json:"revision"`
	Time            time.Time    `json:"time"`
	Event           string       `json:"event"`
	Resource        envelope.Ref `json:"resource"`
	Role            string       `json:"role"`
	Subject         envelope.Ref `json:"subject"`
	SubjectRelation string       `json:"subject_relation,omitempty"`
	Condition       string       `json:"condition,omitempty"`
	User            *User        `json:"user,omitempty"`
	By              *User        `json:"by,omitempty"`
	Actor           string       `json:"actor,omitempty"`
	Change          string       `json:"change"`
}

// ChangeRoles writes and deletes project roles for an assigner. authorize is called under the
// system's lock, so that no replica can take the assigner's own role away before the change is made.
func (reg *Registry) ChangeRoles(ctx context.Context, o Options, entry *catalog.Entry, change manifests.Change, who Assignment, authorize func(*catalog.Snapshot) error) (Receipt, error) {
	receipt, err := reg.withLock(ctx, entry, o.DryRun, func(ctx context.Context) (Receipt, error) {
		snap := entry.Snapshot()
		if err := authorize(snap); err != nil {
			return Receipt{}, err
		}
		return reg.commitOrDryRun(ctx, o, entry, func(d *draft, now *catalog.Snapshot) error {
			if now != snap {
				return reg.Log.Unavailable(errLockLost)
			}
			d.PolicyVersion = now.System.Version
			if change := effective(now.Data, change); change.Write.Len()+change.Delete.Len() > 0 {
				d.Kind, d.Effect, d.assignment = "roles", store.Write, &who
				d.setData(change)
				d.Detail = map[string]any{"assigner": who.Assigner, "change": change}
			}
			return checkRoleWrite(now, d.Data, true)
		})
	})
	if err == nil {
		reg.Reconcilers.AwaitBackends(ctx, entry)
	}
	return receipt, err
}

// recordRoleHistory records a change that holds only roles.
func recordRoleHistory(tx *store.Tx, d *draft, change manifests.Change) (err error) {
	var by *User
	var reported map[envelope.Ref]User
	if who := d.assignment; who != nil {
		reported = who.Users
		if by, err = updateUser(tx, d.System, who.Assigner, reported[who.Assigner]); err != nil {
			return err
		}
	}
	for i, r := range slices.Concat(change.Delete.Relationships, change.Write.Relationships) {
		event := roleEvent{
			Revision: d.Revision, Time: d.Time.UTC(), Event: "assigned", By: by, Actor: d.Actor, Change: d.Kind,
			Resource: r.Resource, Role: r.Relation, Subject: r.Subject, SubjectRelation: r.SubjectRelation, Condition: r.Restriction().Condition,
		}
		if i < len(change.Delete.Relationships) {
			event.Event = "removed"
		}
		if r.SubjectRelation == "" && !r.Wildcard {
			if event.User, err = updateUser(tx, d.System, r.Subject, reported[r.Subject]); err != nil {
				return err
			}
		}
		if err := store.AddRoleEvent(tx, d.System, store.EventPlace{Revision: d.Revision, Place: i}, r, event); err != nil {
			return err
		}
	}
	return nil
}

// updateUser brings a subject's record up to date, and returns it. What a
// caller reports never overwrites what an issuer has verified.
func updateUser(tx *store.Tx, system string, subject envelope.Ref, reported User) (*User, error) {
	stored, err := store.RoleUser[User](tx, system, subject)
	if err != nil {
		return nil, err
	}
	user := *cmp.Or(stored, &User{Sub: subject.ID})
	if reported.Verified {
		user = reported
	} else if !user.Verified {
		user.Email, user.Username = cmp.Or(reported.Email, user.Email), cmp.Or(reported.Username, user.Username)
	}
	if stored != nil && *stored == user {
		return stored, nil
	}
	return &user, store.SetRoleUser(tx, system, subject, user)
}
