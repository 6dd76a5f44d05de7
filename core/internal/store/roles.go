package store

import (
	"context"
	"database/sql"
	"fmt"
	"iter"
	"math"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
)

func refDigest(ref envelope.Ref) string { return Digest(ref.Type + ":" + ref.ID) }

// Separate replaces a system's conflicts, and drops all of its links.
func (tx *Tx) Separate(system string, conflicts []manifests.RoleConflict) error {
	err := tx.Exec(`DELETE FROM writ_role_links WHERE system = $1`, system)
	if err == nil {
		err = tx.Exec(`DELETE FROM writ_role_conflicts WHERE system = $1`, system)
	}
	for i := 0; i < len(conflicts) && err == nil; i++ {
		c := conflicts[i]
		err = tx.Exec(`INSERT INTO writ_role_conflicts VALUES ($1, $2, $3, $4)`, system, c.Type, c.Role, c.Rival)
	}
	return err
}

// Link adds some relationships to the database's graph of roles. It refuses one that breaks a conflict.
func (tx *Tx) Link(system string, roles *manifests.ProjectRoles, written iter.Seq[manifests.Relationship]) error {
	return tx.eachLink(`INSERT INTO writ_role_links VALUES ($1, $2, $3, $4, $5, $6, $7) ON CONFLICT DO NOTHING`, system, roles, written)
}

// Unlink undoes Link.
func (tx *Tx) Unlink(system string, roles *manifests.ProjectRoles, deleted iter.Seq[manifests.Relationship]) error {
	return tx.eachLink(`DELETE FROM writ_role_links WHERE system = $1 AND holder = $2 AND holder_relation = $3
		AND held = $4 AND held_relation = $5 AND held_type = $6 AND via = $7`, system, roles, deleted)
}

func (tx *Tx) eachLink(statement, system string, roles *manifests.ProjectRoles, all iter.Seq[manifests.Relationship]) error {
	for r := range all {
		for _, l := range roles.Links(r) {
			err := tx.Exec(statement, system, refDigest(l.Holder.Ref), l.Holder.Relation, refDigest(l.Held.Ref), l.Held.Relation, l.Held.Type, l.Via)
			if err != nil {
				return err
			}
		}
	}
	return nil
}

type valueBody struct {
	Format int            `json:"v"`
	Value  jsontext.Value `json:"value"`
}

func encodeBody[T any](value T) (string, error) {
	text, err := json.Marshal(value, jsontext.AllowInvalidUTF8(true))
	if err == nil {
		text, err = json.Marshal(valueBody{format, text})
	}
	return string(text), err
}

func scanBody[T any](rows *sql.Rows, into *T, before ...any) error {
	var text []byte
	var body valueBody
	if err := rows.Scan(append(before, &text)...); err != nil {
		return err
	}
	if err := decodeBody(text, &body); err != nil {
		return err
	}
	return json.Unmarshal(body.Value, into)
}

// An EventPlace orders a system's role events.
type EventPlace struct {
	Revision uint64
	Place    int
}

// AddRoleEvent adds to the history of a system's roles, which the database never lets change.
func AddRoleEvent[T any](tx *Tx, system string, at EventPlace, r manifests.Relationship, event T) error {
	body, err := encodeBody(event)
	if err != nil {
		return err
	}
	return tx.Exec(`INSERT INTO writ_role_events VALUES ($1, $2, $3, $4, $5, $6)`, system, at.Revision, at.Place, refDigest(r.Resource), refDigest(r.Subject), body)
}

// An EventSpan selects role events. Its zero fields select everything.
type EventSpan struct {
	Resource, Subject envelope.Ref
	Before            EventPlace
}

// RoleEvents returns at most limit of a system's role events, newest first, and the position of each.
func RoleEvents[T any](ctx context.Context, s *Store, system string, span EventSpan, limit int) (events []T, places []EventPlace, err error) {
	if span.Before.Revision == 0 {
		span.Before.Revision = math.MaxInt64
	}
	where, args := `system = $1 AND (revision, place) < ($2, $3)`, []any{system, span.Before.Revision, span.Before.Place, limit}
	narrow := func(column string, ref envelope.Ref) {
		if ref.Type != "" {
			args = append(args, refDigest(ref))
			where += fmt.Sprintf(` AND %s = $%d`, column, len(args))
		}
	}
	narrow("resource", span.Resource)
	narrow("subject", span.Subject)
	err = s.Read(ctx, system, func(tx *Tx) error {
		return tx.Query(func(rows *sql.Rows) error {
			var event T
			var at EventPlace
			err := scanBody(rows, &event, &at.Revision, &at.Place)
			events, places = append(events, event), append(places, at)
			return err
		}, `SELECT revision, place, body FROM writ_role_events WHERE `+where+` ORDER BY revision DESC, place DESC LIMIT $4`, args...)
	})
	return events, places, err
}

// RoleUser returns the shadow record of a subject, or nil.
func RoleUser[T any](tx *Tx, system string, subject envelope.Ref) (user *T, err error) {
	err = tx.Query(func(rows *sql.Rows) error {
		user = new(T)
		return scanBody(rows, user)
	}, `SELECT body FROM writ_role_users WHERE system = $1 AND subject = $2`, system, refDigest(subject))
	return user, err
}

// SetRoleUser replaces the shadow record of a subject.
func SetRoleUser[T any](tx *Tx, system string, subject envelope.Ref, user T) error {
	body, err := encodeBody(user)
	if err != nil {
		return err
	}
	return tx.Exec(`INSERT INTO writ_role_users VALUES ($1, $2, $3) ON CONFLICT (system, subject) DO UPDATE SET body = excluded.body`, system, refDigest(subject), body)
}
