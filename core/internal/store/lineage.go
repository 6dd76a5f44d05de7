package store

import (
	"context"
	"crypto/rand"
	"database/sql"
	"strings"
	"time"
)

// namePart holds a name that the state has had in shared engines, at the revision
// from which it had it. The present name is also in writ_pushes, under no backend.
// An export leaves that table out, so an imported state takes a new name.
const namePart = "name"

// A Lineage says which of a system's objects in a shared engine the state put there.
type Lineage struct {
	// Name is the same for every replica, and lasts as long as the database.
	Name string
	// Former has the names of the states that this one was imported from, each
	// with the last revision that the two share.
	Former map[string]uint64
	// Heir is set if the system was registered before the state had a name, by a
	// release that marked nothing.
	Heir bool
}

// NewName returns a name that no other state has.
func NewName() string { return strings.ToLower(rand.Text()[:16]) }

// Lineage returns a system's lineage, and names the state if it has no name yet. With readOnly, such a name is not kept.
func (s *Store) Lineage(ctx context.Context, system string, readOnly bool) (l Lineage, err error) {
	var head uint64
	err = s.Read(ctx, system, func(tx *Tx) error {
		head = tx.Head.Revision
		l, err = tx.lineage(system, head)
		return err
	})
	switch {
	case err != nil || l.Name != "":
		return l, err
	case readOnly:
		l.Name = NewName()
		return l, nil
	}
	// Write would wait for the lock on the system, whose holder may be waiting for this.
	err = s.transact(ctx, s.writer, nil, system, func(tx *Tx) error {
		if err := tx.Name(system, head); err != nil {
			return err
		}
		l, err = tx.lineage(system, head)
		return err
	})
	return l, err
}

// Name gives the state a name for a system, for what comes after a revision, unless it has one.
func (tx *Tx) Name(system string, revision uint64) error {
	var name string
	err := tx.scan([]any{&name}, `INSERT INTO writ_pushes VALUES ($1, '', $2, 0) ON CONFLICT DO NOTHING RETURNING policy_version`, system, NewName())
	if err != nil || name == "" {
		return err
	}
	return tx.Exec(`INSERT INTO writ_parts VALUES ($1, $2, $3, $4, $5)`, system, namePart, revision, time.Now().UnixNano(), name)
}

// lineage leaves Name empty for a state that has none, and is otherwise as if it took one at head.
func (tx *Tx) lineage(system string, head uint64) (Lineage, error) {
	l := Lineage{Former: map[string]uint64{}}
	err := tx.scan([]any{&l.Name}, `SELECT policy_version FROM writ_pushes WHERE system = $1 AND backend = ''`, system)
	if err != nil {
		return l, err
	}
	first, until := head, head
	err = tx.Query(func(rows *sql.Rows) error {
		var name string
		err := rows.Scan(&name, &first)
		if name != l.Name {
			l.Former[name] = until
		}
		until = first
		return err
	}, `SELECT body, revision FROM writ_parts WHERE system = $1 AND kind = $2 ORDER BY revision DESC, place DESC`, system, namePart)
	if err != nil {
		return l, err
	}
	before, err := tx.manifestChange(system, first)
	l.Heir = before.Effect != None
	return l, err
}
