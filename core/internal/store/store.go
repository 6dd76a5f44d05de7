package store

import (
	"context"
	"database/sql"
	"embed"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"net/url"
	"path/filepath"
	"slices"
	"strings"

	"github.com/pressly/goose/v3"
	"github.com/riverqueue/river"
	"github.com/riverqueue/river/riverdriver"
	"github.com/riverqueue/river/rivermigrate"
)

//go:embed migrations
var migrations embed.FS

const versionTable = "writ_goose_db_version"

// Errors that callers tell apart.
var (
	ErrNoState  = errors.New("there is no state")
	ErrNewer    = errors.New("the state was written by a newer release of Writ")
	ErrDiverged = errors.New("the database has lost changes that this hub has seen, as after a restore: restart the hub")
	ErrNotFound = errors.New("not found")
)

// Options says how to open a Store.
type Options struct {
	// ReadOnly opens only a state that exists, and neither migrates nor writes it.
	ReadOnly bool
	// Workers run jobs, once Work is called. Without them jobs can only be enqueued.
	Workers *river.Workers
	// Logger is silent unless set.
	Logger *slog.Logger
}

// Store is a deployment's state. It is safe for concurrent use, by several processes too.
type Store struct {
	database
	// Reads have a pool of their own, so that the writer which holds the lock can read while other writers wait for it.
	reader, writer *sql.DB
	jobs           *river.Client[*sql.Tx]
	logger         *slog.Logger
	// schema is the number of the last migration that this release has.
	schema int64
}

// A database is what differs between SQLite and PostgreSQL.
type database interface {
	dialect() goose.Dialect
	// onStandby is an SQL expression that is true on a standby, unless one may be read.
	onStandby() string
	jobDriver(db *sql.DB) riverdriver.Driver[*sql.Tx]
	// tables lists those whose names start with writ_, sorted.
	tables(ctx context.Context, q querier) ([]string, error)
	// migrated is called with the schema up to date, and no other process migrating.
	migrated(ctx context.Context, db *sql.DB) error
	// confine confines a transaction to a system, or for "" to none.
	confine(ctx context.Context, tx *sql.Tx, system string) error
	// lockForWrite returns once a transaction is the only writer, and any holder
	// of the lock waitFor, which may be "", has released it.
	lockForWrite(ctx context.Context, tx *sql.Tx, waitFor string) error
	lock(ctx context.Context, name string) (held context.Context, release func(), err error)
	locked(ctx context.Context, name string) (bool, error)
	// listen calls changed when another process commits, if it can tell, until ctx ends.
	listen(ctx context.Context, changed func())
	close() error
}

type querier interface {
	QueryContext(ctx context.Context, query string, args ...any) (*sql.Rows, error)
}

// Shared reports whether a state's location is a PostgreSQL URL, and not a folder.
func Shared(location string) bool {
	return strings.HasPrefix(location, "postgres://") || strings.HasPrefix(location, "postgresql://")
}

// Address returns a state's location as it may be shown and stored: absolute, and with no password.
func Address(location string) (string, error) {
	if !Shared(location) {
		return filepath.Abs(location)
	}
	u, err := url.Parse(location)
	if err != nil {
		return "", errors.New("the PostgreSQL URL cannot be read") // the cause would quote the password
	}
	if u.User != nil {
		u.User = url.User(u.User.Username())
	}
	query := u.Query()
	query.Del("password")
	query.Del("sslpassword")
	u.RawQuery = query.Encode()
	return u.String(), nil
}

// Open opens the state in a folder or at a PostgreSQL URL. Unless ReadOnly is set
// it creates the state, or brings its schema up to date. Of PostgreSQL's servers
// only the primary is used, unless ReadOnly is set and the URL names just a standby.
func Open(ctx context.Context, location string, o Options) (_ *Store, err error) {
	s := &Store{logger: o.Logger}
	if s.logger == nil {
		s.logger = slog.New(slog.DiscardHandler)
	}
	if Shared(location) {
		err = s.openPostgres(ctx, location, o.ReadOnly)
	} else {
		err = s.openSQLite(location, o.ReadOnly)
	}
	if err != nil {
		return nil, err
	}
	if err = s.migrate(ctx, o.ReadOnly); err == nil {
		err = s.openJobs(o.Workers)
	}
	if err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

// Close closes the connections. Work and Listen must have returned.
func (s *Store) Close() error { return errors.Join(s.reader.Close(), s.writer.Close(), s.close()) }

func (s *Store) migrate(ctx context.Context, readOnly bool) error {
	folder := "migrations/sqlite"
	if s.dialect() == goose.DialectPostgres {
		folder = "migrations/postgres"
	}
	files, err := fs.Sub(migrations, folder)
	if err != nil {
		return err
	}
	provider, err := goose.NewProvider(s.dialect(), s.writer, files, goose.WithTableName(versionTable), goose.WithDisableGlobalRegistry(true))
	if err != nil {
		return err
	}
	sources := provider.ListSources()
	s.schema = sources[len(sources)-1].Version

	if !readOnly {
		held, release, err := s.lock(ctx, "migrate")
		if err != nil {
			return fmt.Errorf("open the state: %w", err)
		}
		defer release()
		ctx = held
	}
	found, err := s.foundSchema(ctx)
	switch {
	case err != nil:
		return fmt.Errorf("open the state: %w", err)
	case found > s.schema:
		return fmt.Errorf("%w: its schema is version %d, and this release knows up to %d: upgrade Writ", ErrNewer, found, s.schema)
	case readOnly && found == 0:
		return fmt.Errorf("%w in that database: run writ serve on it first", ErrNoState)
	case readOnly && found < s.schema:
		return fmt.Errorf("the state's schema is version %d, and this release reads %d: run writ serve on it once", found, s.schema)
	case readOnly:
		return nil
	}
	jobs, err := rivermigrate.New(s.jobDriver(s.writer), &rivermigrate.Config{Logger: slog.New(slog.DiscardHandler)})
	if err == nil {
		_, err = jobs.Migrate(ctx, rivermigrate.DirectionUp, nil)
	}
	if err == nil && found < s.schema {
		_, err = provider.Up(ctx)
	}
	if err == nil {
		err = s.migrated(ctx, s.writer)
	}
	if err != nil {
		return fmt.Errorf("migrate the state: %w", err)
	}
	return nil
}

// foundSchema reads the schema's version without writing, which goose would do.
func (s *Store) foundSchema(ctx context.Context) (version int64, err error) {
	tables, err := s.tables(ctx, s.reader)
	if err != nil || !slices.Contains(tables, versionTable) {
		return 0, err
	}
	err = s.reader.QueryRowContext(ctx, `SELECT COALESCE(MAX(version_id), 0) FROM `+versionTable).Scan(&version)
	return version, err
}

// Listen calls changed soon after another process commits, until ctx ends. It is
// only a hint: it may miss a change, and on SQLite it returns at once.
func (s *Store) Listen(ctx context.Context, changed func()) { s.listen(ctx, changed) }

// each calls row for each row of a query.
func each(ctx context.Context, q querier, row func(*sql.Rows) error, query string, args ...any) (err error) {
	rows, err := q.QueryContext(ctx, query, args...)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, rows.Close()) }()
	for rows.Next() {
		if err := row(rows); err != nil {
			return err
		}
	}
	return rows.Err()
}

// texts returns the one column of a query.
func texts(ctx context.Context, q querier, query string) (all []string, err error) {
	err = each(ctx, q, func(rows *sql.Rows) error {
		all = append(all, "")
		return rows.Scan(&all[len(all)-1])
	}, query)
	return all, err
}
