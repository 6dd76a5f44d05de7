package store

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/pressly/goose/v3"
	"github.com/riverqueue/river/riverdriver"
	"github.com/riverqueue/river/riverdriver/riversqlite"
	"modernc.org/sqlite"
	sqlite3 "modernc.org/sqlite/lib"
)

const (
	databaseFile = "state.db"
	// HiddenFolder is the name of a state that lives among the manifests, and so most likely in a repository.
	HiddenFolder = ".writ"
)

// ErrClaimed is returned for a folder that a running hub has.
var ErrClaimed = errors.New("another hub is already using the state")

// folder is a SQLite database and its locks.
type folder struct{ path string }

func newFolder(location string, create bool) (folder, error) {
	// The text is not shown: it may hold a password.
	if strings.Contains(location, "://") || strings.Contains(location, "password=") {
		return folder{}, errors.New("the state must be a folder, or a URL that starts with postgres://")
	}
	path, err := filepath.Abs(location)
	if err == nil && create {
		err = os.MkdirAll(filepath.Join(path, "locks"), 0o700)
	}
	if err == nil && create && filepath.Base(path) == HiddenFolder {
		err = os.WriteFile(filepath.Join(path, ".gitignore"), []byte("*\n"), 0o600)
	}
	if err != nil {
		return folder{}, fmt.Errorf("make the state's folder: %w", err)
	}
	return folder{path}, nil
}

func (s *Store) openSQLite(location string, readOnly bool) error {
	f, err := newFolder(location, !readOnly)
	if err != nil {
		return err
	}
	path := filepath.Join(f.path, databaseFile)
	if _, err = os.Stat(path); errors.Is(err, fs.ErrNotExist) && readOnly {
		return fmt.Errorf("%w in %s: name the place that writ serve uses with --state", ErrNoState, location)
	} else if errors.Is(err, fs.ErrNotExist) {
		// SQLite would make the file readable by all. Only a new file may be opened
		// here: closing one drops the locks that this process has on it.
		var file *os.File
		if file, err = os.OpenFile(path, os.O_CREATE|os.O_EXCL|os.O_WRONLY, 0o600); err == nil {
			err = file.Close()
		}
	}
	if err != nil && !errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("open the state: %w", err)
	}
	const (
		wait  = "_pragma=busy_timeout(15000)"
		read  = wait + "&_pragma=query_only(1)"
		write = wait + "&_pragma=journal_mode(WAL)&_pragma=synchronous(FULL)&_pragma=foreign_keys(1)" +
			"&_pragma=journal_size_limit(67108864)&_txlock=immediate"
	)
	settings := write
	if readOnly {
		settings = read
	}
	s.database = f
	if s.reader, err = openFile(path, read); err != nil {
		return err
	}
	if s.writer, err = openFile(path, settings); err != nil {
		return errors.Join(err, s.reader.Close())
	}
	s.reader.SetMaxOpenConns(8)
	s.writer.SetMaxOpenConns(1)
	return nil
}

func openFile(path, settings string) (*sql.DB, error) {
	u := url.URL{Scheme: "file", Path: "/" + strings.TrimPrefix(filepath.ToSlash(path), "/"), RawQuery: settings}
	return sql.Open("sqlite", u.String())
}

// Claim makes this process the only hub of a folder, until it calls release or ends. It waits a
// moment for a hub that is stopping. A PostgreSQL URL takes any number of hubs.
func Claim(ctx context.Context, location string) (release func(), err error) {
	if Shared(location) {
		return func() {}, nil
	}
	f, err := newFolder(location, true)
	if err != nil {
		return nil, err
	}
	wait, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	if _, release, err = f.lock(wait, "hub"); errors.Is(err, context.DeadlineExceeded) && ctx.Err() == nil {
		return nil, fmt.Errorf("%w in %s: stop it, give this one its own --state, or use PostgreSQL for several replicas", ErrClaimed, location)
	}
	return release, err
}

func (folder) dialect() goose.Dialect { return goose.DialectSQLite3 }

func (folder) onStandby() string { return "FALSE" }

func (folder) jobDriver(db *sql.DB) riverdriver.Driver[*sql.Tx] { return riversqlite.New(db) }

func (folder) tables(ctx context.Context, q querier) ([]string, error) {
	return texts(ctx, q, `SELECT name FROM sqlite_master WHERE type = 'table' AND name GLOB 'writ_*' ORDER BY name`)
}

func (folder) migrated(context.Context, *sql.DB) error { return nil }

func (folder) confine(context.Context, *sql.Tx, string) error { return nil }

// lockForWrite has nothing to wait for: a write begins as SQLite's only one, and the
// folder's one hub orders its own changes to a system.
func (folder) lockForWrite(context.Context, *sql.Tx, string) error { return nil }

func (folder) listen(context.Context, func()) {}

func (folder) close() error { return nil }

// lockFile opens the empty database of a lock, which is an exclusive transaction on it.
// Unlike flock that works on every platform, and it too ends with its process.
func (f folder) lockFile(name string) (*sql.DB, error) {
	return openFile(filepath.Join(f.path, "locks", Digest(name)[:32]), "_pragma=journal_mode(MEMORY)&_txlock=exclusive")
}

func (f folder) lock(ctx context.Context, name string) (context.Context, func(), error) {
	db, err := f.lockFile(name)
	if err != nil {
		return nil, nil, err
	}
	for {
		tx, err := db.BeginTx(context.WithoutCancel(ctx), nil)
		if err == nil {
			return ctx, func() { _, _ = tx.Rollback(), db.Close() }, nil
		}
		if busy(err) {
			err = pause(ctx, 5*time.Millisecond)
		}
		if err != nil {
			return nil, nil, errors.Join(fmt.Errorf("lock %s: %w", f.path, err), db.Close())
		}
	}
}

func (f folder) locked(ctx context.Context, name string) (bool, error) {
	db, err := f.lockFile(name)
	if err != nil {
		return false, err
	}
	if _, err = db.ExecContext(ctx, `SELECT count(*) FROM sqlite_master`); busy(err) {
		return true, db.Close()
	}
	return false, errors.Join(err, db.Close())
}

func busy(err error) bool {
	cause, ok := errors.AsType[*sqlite.Error](err)
	return ok && cause.Code()&0xff == sqlite3.SQLITE_BUSY
}

func pause(ctx context.Context, d time.Duration) error {
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-time.After(d):
		return nil
	}
}
