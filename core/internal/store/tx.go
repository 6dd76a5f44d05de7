package store

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"time"
)

// idleTimeout is how long a transaction may make no progress. A connection that was silently
// dropped would otherwise block its hub, and its locks would block every other hub.
const idleTimeout = 20 * time.Second

var errNoProgress = fmt.Errorf("the database made no progress for %s", idleTimeout)

// Position identifies a change in the log. Stamp tells apart two logs that reuse a revision.
type Position struct {
	Revision uint64
	Stamp    int64
}

// Tx is a transaction. On PostgreSQL, one that was begun for a system can
// neither see nor write the rows of another.
type Tx struct {
	// Head is the last change that the transaction sees.
	Head Position

	store    *Store
	ctx      context.Context
	sql      *sql.Tx
	watchdog *time.Timer
}

// Read calls read on a consistent snapshot of the state: that of a system, or for "" all of it.
func (s *Store) Read(ctx context.Context, system string, read func(*Tx) error) error {
	err := s.transact(ctx, s.reader, &sql.TxOptions{Isolation: sql.LevelRepeatableRead, ReadOnly: true}, system, func(tx *Tx) (err error) {
		if tx.Head, err = s.head(tx.ctx, tx.sql); err != nil {
			return err
		}
		return read(tx)
	})
	if errors.Is(err, errStandby) {
		closeIdle(s.reader)
	}
	return err
}

// Write calls write as the only writer, and commits unless it fails. It first
// waits for any other replica that has locked the system, so the holder of that
// lock must pass the context that LockSystem gave it. After an error from the
// commit itself, the change may or may not be there.
func (s *Store) Write(ctx context.Context, system string, write func(*Tx) error) error {
	return s.transact(ctx, s.writer, &sql.TxOptions{Isolation: sql.LevelReadCommitted}, system, func(tx *Tx) (err error) {
		waitFor := systemLock(system)
		if system == "" || holds(ctx, system) {
			waitFor = ""
		}
		if err = s.lockForWrite(tx.ctx, tx.sql, waitFor); err != nil {
			return err
		}
		if tx.Head, err = s.head(tx.ctx, tx.sql); err != nil {
			return err
		}
		return write(tx)
	})
}

func (s *Store) transact(ctx context.Context, db *sql.DB, options *sql.TxOptions, system string, use func(*Tx) error) (err error) {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	tx := &Tx{store: s, ctx: ctx, watchdog: time.AfterFunc(idleTimeout, func() { cancel(errNoProgress) })}
	defer func() {
		tx.watchdog.Stop()
		if err != nil && errors.Is(context.Cause(ctx), errNoProgress) {
			err = errNoProgress
		}
	}()
	if tx.sql, err = db.BeginTx(ctx, options); err != nil {
		return err
	}
	defer tx.sql.Rollback() //nolint:errcheck // it fails after a commit, and on a connection that is gone
	if err := s.confine(ctx, tx.sql, system); err != nil {
		return err
	}
	if err := use(tx); err != nil {
		return err
	}
	tx.progress()
	return tx.sql.Commit()
}

func (tx *Tx) progress() {
	if tx.watchdog.Stop() {
		tx.watchdog.Reset(idleTimeout)
	}
}

// Exec runs a statement.
func (tx *Tx) Exec(statement string, args ...any) error {
	tx.progress()
	_, err := tx.sql.ExecContext(tx.ctx, statement, args...)
	return err
}

// Query calls row for each row of a query. row must not use the transaction.
func (tx *Tx) Query(row func(*sql.Rows) error, query string, args ...any) error {
	tx.progress()
	return each(tx.ctx, tx.sql, func(rows *sql.Rows) error {
		tx.progress()
		return row(rows)
	}, query, args...)
}

// scan reads a query's one row. It leaves into alone if there is none.
func (tx *Tx) scan(into []any, query string, args ...any) error {
	return tx.Query(func(rows *sql.Rows) error { return rows.Scan(into...) }, query, args...)
}

// Head returns the position of the last change.
func (s *Store) Head(ctx context.Context) (Position, error) {
	head, err := s.head(ctx, s.reader)
	if err != nil {
		// The other idle connections have most likely been cut too, and each would take as long to find out.
		closeIdle(s.reader)
	}
	return head, err
}

// Stamp returns the stamp of the change with a revision, or 0 if there is none.
func (s *Store) Stamp(ctx context.Context, revision uint64) (stamp int64, err error) {
	err = s.Read(ctx, "", func(tx *Tx) error {
		return tx.scan([]any{&stamp}, `SELECT stamp FROM writ_changes WHERE revision = $1`, revision)
	})
	return stamp, err
}

// head begins every Read and Write. The same statement proves that the primary answered.
func (s *Store) head(ctx context.Context, q querier) (head Position, err error) {
	needs, standby := int64(-1), false
	err = each(ctx, q, func(rows *sql.Rows) error { return rows.Scan(&head.Revision, &head.Stamp, &needs, &standby) },
		`SELECT revision, stamp, needs, `+s.onStandby()+` FROM writ_head`)
	switch {
	case err != nil:
	case standby:
		return Position{}, errStandby
	case needs < 0:
		err = errors.New("the state is damaged: writ_head is empty")
	case needs > s.schema:
		err = fmt.Errorf("%w: upgrade this hub", ErrNewer)
	}
	return head, err
}
