package store

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/cespare/xxhash/v2"
	"github.com/jackc/pgx/v5"
	"github.com/pressly/goose/v3"
	"github.com/riverqueue/river/riverdriver"
	"github.com/riverqueue/river/riverdriver/riverdatabasesql"
)

const (
	// confinedRole is assumed by a user who would otherwise bypass row-level security.
	confinedRole = "writ_confined"
	channel      = "writ_changes"
	idleConns    = 2
)

type postgres struct {
	primary *primaryConnector
	// locks has a connection for each lock that is held or waited for.
	locks  *sql.DB
	schema string
	// role is "none" for the URL's own user.
	role string
}

func (s *Store) openPostgres(ctx context.Context, url string, readOnly bool) error {
	config, err := pgx.ParseConfig(url)
	if err != nil {
		// The cause is dropped: it quotes the URL, and cannot always find the password in one that is malformed.
		return errors.New("the PostgreSQL URL cannot be read: write postgres://USER:PASSWORD@HOST:PORT/DATABASE, " +
			"with special characters percent-encoded, and check its parameters")
	}
	config.ConnectTimeout = cmp.Or(config.ConnectTimeout, 5*time.Second)
	config.RuntimeParams["application_name"] = cmp.Or(config.RuntimeParams["application_name"], "writ")
	primary := newPrimaryConnector(config, readOnly)
	p := &postgres{primary: primary, locks: sql.OpenDB(primary), role: "none"}
	s.database, s.reader, s.writer = p, sql.OpenDB(primary), sql.OpenDB(primary)
	s.reader.SetMaxOpenConns(6)
	s.writer.SetMaxOpenConns(8)
	s.writer.SetMaxIdleConns(4)
	for _, db := range []*sql.DB{s.reader, s.writer, p.locks} {
		db.SetConnMaxIdleTime(time.Minute)
	}
	var schema sql.NullString
	var super, bypasses, standby bool
	err = s.reader.QueryRowContext(ctx, `SELECT current_schema(), rolsuper, rolbypassrls, `+p.onStandby()+` FROM pg_roles WHERE rolname = current_user`).
		Scan(&schema, &super, &bypasses, &standby)
	switch {
	case err != nil:
	case standby:
		err = errStandby
	case !schema.Valid:
		err = errors.New("no schema in its search_path exists: create one")
	}
	if err != nil {
		return errors.Join(fmt.Errorf("open the state in PostgreSQL: %w", err), s.Close())
	}
	p.schema = schema.String
	switch {
	case readOnly && super:
		p.role = "pg_read_all_data" // as confined, and there even if no hub has made the other role
	case !readOnly && (super || bypasses):
		p.role = confinedRole
	}
	return nil
}

func (*postgres) dialect() goose.Dialect { return goose.DialectPostgres }

func (p *postgres) onStandby() string {
	if p.primary.takesStandby {
		return "FALSE"
	}
	return "pg_is_in_recovery()"
}

func (*postgres) jobDriver(db *sql.DB) riverdriver.Driver[*sql.Tx] { return riverdatabasesql.New(db) }

func (*postgres) tables(ctx context.Context, q querier) ([]string, error) {
	return texts(ctx, q, `SELECT tablename FROM pg_tables WHERE schemaname = current_schema() AND tablename ~ '^writ_' ORDER BY tablename`)
}

// migrated gives the confined role its rights. Roles belong to the whole cluster,
// so a hub on another database may be creating it at the same moment.
func (p *postgres) migrated(ctx context.Context, db *sql.DB) error {
	if p.role != confinedRole {
		return nil
	}
	_, err := db.ExecContext(ctx, `DO $$
		DECLARE object record;
		BEGIN
			IF NOT EXISTS (SELECT FROM pg_roles WHERE rolname = 'writ_confined') THEN
				BEGIN
					CREATE ROLE writ_confined NOLOGIN;
				EXCEPTION WHEN duplicate_object OR unique_violation THEN NULL;
				END;
			END IF;
			IF EXISTS (SELECT FROM pg_roles WHERE rolname = 'writ_confined' AND (rolsuper OR rolbypassrls)) THEN
				RAISE 'the role writ_confined bypasses it too';
			END IF;
			IF NOT pg_has_role('writ_confined', 'MEMBER') THEN
				GRANT writ_confined TO CURRENT_USER;
			END IF;
			EXECUTE format('GRANT USAGE ON SCHEMA %I TO writ_confined', current_schema());
			FOR object IN SELECT c.oid::regclass AS name FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
				WHERE n.nspname = current_schema() AND c.relkind IN ('r', 'S', 'v') AND c.relname ~ '^(writ|river)_'
				AND NOT has_table_privilege('writ_confined', c.oid, 'UPDATE')
			LOOP
				EXECUTE format('GRANT SELECT, INSERT, UPDATE, DELETE ON %s TO writ_confined', object.name);
			END LOOP;
		END $$`)
	if err != nil {
		return fmt.Errorf("the URL's user bypasses row-level security, and cannot take on the role %s: connect as one without BYPASSRLS: %w", confinedRole, err)
	}
	return nil
}

// confine pins the search path too, since "$user" in it would follow the role.
func (p *postgres) confine(ctx context.Context, tx *sql.Tx, system string) error {
	scope := "all"
	if system != "" {
		scope = "system:" + system
	}
	_, err := tx.ExecContext(ctx, `SELECT set_config('search_path', $1, true), set_config('role', $2, true), set_config('writ.scope', $3, true)`,
		pgx.Identifier{p.schema}.Sanitize(), p.role, scope)
	return err
}

// setIdleTimeout has the server end a transaction whose hub has gone silent, and so free its locks.
const setIdleTimeout = `set_config('idle_in_transaction_session_timeout', $1, true)`

func idleTimeoutMillis() string { return strconv.FormatInt(idleTimeout.Milliseconds(), 10) }

func (p *postgres) lockForWrite(ctx context.Context, tx *sql.Tx, waitFor string) error {
	_, err := tx.ExecContext(ctx, `SELECT `+setIdleTimeout+`, pg_notify($2, ''),
		CASE WHEN current_setting('synchronous_commit') = 'off' THEN set_config('synchronous_commit', 'on', true) END,
		CASE WHEN $3 THEN pg_advisory_xact_lock_shared($4)::text END`, idleTimeoutMillis(), channel, waitFor != "", p.key(waitFor))
	if err == nil {
		_, err = tx.ExecContext(ctx, `SELECT FROM writ_head FOR UPDATE`)
	}
	return err
}

func (p *postgres) key(name string) int64 {
	return int64(xxhash.Sum64String("writ\x00"+p.schema+"\x00"+name) >> 1)
}

func (p *postgres) lock(ctx context.Context, name string) (context.Context, func(), error) {
	for {
		held, release, waited, err := p.lease(ctx, name)
		if !waited || ctx.Err() != nil {
			return held, release, err
		}
	}
}

// lease holds an advisory lock in a transaction that it keeps alive. When the
// server stops answering, held ends well before the server gives the lock to
// another. waited is set if the lock stayed taken.
func (p *postgres) lease(ctx context.Context, name string) (held context.Context, release func(), waited bool, err error) {
	const silence, heartbeat = idleTimeout / 2, idleTimeout / 10
	session, disconnect := context.WithCancel(context.WithoutCancel(ctx))
	watchdog, stop := time.AfterFunc(silence, disconnect), context.AfterFunc(ctx, disconnect)
	tx, err := p.locks.BeginTx(session, nil)
	if err == nil {
		err = p.acquire(session, tx, name)
	}
	stop()
	if err != nil {
		waited = !watchdog.Stop() && tx != nil
		disconnect()
		return nil, nil, waited, err
	}
	held, lose := context.WithCancel(ctx)
	context.AfterFunc(session, lose)
	released, done := make(chan struct{}), make(chan struct{})
	go func() {
		defer close(done)
		defer disconnect()
		defer watchdog.Stop()
		for err := error(nil); err == nil; {
			watchdog.Reset(silence)
			select {
			case <-released:
				_ = tx.Rollback() // disconnecting frees the lock too
				return
			case <-time.After(heartbeat):
				_, err = tx.ExecContext(session, `SELECT`)
			}
		}
	}()
	return held, func() { lose(); close(released); <-done }, false, nil
}

// acquire waits for an advisory lock, which a standby would grant as readily as the primary.
func (p *postgres) acquire(ctx context.Context, tx *sql.Tx, name string) error {
	var standby bool
	var unused sql.NullString
	err := tx.QueryRowContext(ctx, `SELECT pg_is_in_recovery(), `+setIdleTimeout+`, pg_advisory_xact_lock($2)::text`, idleTimeoutMillis(), p.key(name)).
		Scan(&standby, &unused, &unused)
	if err != nil || !standby {
		return err
	}
	_ = tx.Rollback() // the connection is about to be closed
	closeIdle(p.locks)
	return errStandby
}

func (p *postgres) locked(ctx context.Context, name string) (locked bool, err error) {
	ctx, cancel := context.WithTimeout(ctx, idleTimeout)
	defer cancel()
	var standby bool
	err = p.locks.QueryRowContext(ctx, `SELECT pg_is_in_recovery(), NOT pg_try_advisory_xact_lock_shared($1)`, p.key(name)).Scan(&standby, &locked)
	if standby {
		closeIdle(p.locks)
		return false, errStandby
	}
	return locked, err
}

func (p *postgres) listen(ctx context.Context, changed func()) {
	for err := error(nil); err == nil; err = pause(ctx, time.Second) {
		conn, err := p.primary.connectNative(ctx)
		if err != nil {
			continue
		}
		for _, err = conn.Exec(ctx, "LISTEN "+channel); err == nil; _, err = conn.WaitForNotification(ctx) {
			changed()
		}
		_ = conn.Close(ctx) // it has failed already
	}
}

func (p *postgres) close() error { return p.locks.Close() }
