package testenv

import (
	"context"
	"crypto/rand"
	"fmt"
	"net"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"
)

// SQL runs statements on a connection of their own.
func SQL(t testing.TB, url string, statements ...string) {
	t.Helper()
	ctx := context.Background() // clean-ups call this too
	conn, err := pgx.Connect(ctx, url)
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close(ctx) //nolint:errcheck // every statement has been answered
	for _, statement := range statements {
		if _, err := conn.Exec(ctx, statement); err != nil {
			t.Fatalf("%s: %v", statement, err)
		}
	}
}

// EditURL returns a URL with a change made to it.
func EditURL(t testing.TB, text string, edit func(*url.URL)) string {
	t.Helper()
	u, err := url.Parse(text)
	if err != nil {
		t.Fatal(err)
	}
	edit(u)
	return u.String()
}

// Database returns a superuser's URL for an empty state in the shared PostgreSQL,
// which goes when the test ends. It is a schema, since those are quick to make.
func Database(t testing.TB) string {
	t.Helper()
	shared, name := Postgres(t), "test_"+strings.ToLower(rand.Text())
	SQL(t, shared, "CREATE SCHEMA "+name)
	t.Cleanup(func() { SQL(t, shared, "DROP SCHEMA "+name+" CASCADE") })
	return EditURL(t, shared, func(u *url.URL) {
		query := u.Query()
		query.Set("search_path", name)
		u.RawQuery = query.Encode()
	})
}

// EachState runs a test, in parallel with others, on a SQLite folder and on PostgreSQL.
// place returns a new, empty state.
func EachState(t *testing.T, test func(t *testing.T, place func() string)) {
	t.Parallel()
	t.Run("sqlite", func(t *testing.T) {
		t.Parallel()
		test(t, func() string { return filepath.Join(t.TempDir(), "a state?#%41") })
	})
	t.Run("postgres", func(t *testing.T) {
		Postgres(t)
		t.Parallel()
		test(t, func() string { return Database(t) })
	})
}

// OwnPostgres is a server that one test may stop and start.
type OwnPostgres struct {
	URL       string
	t         testing.TB
	dir, port string
}

// StartPostgres starts a server, which is stopped when the test ends.
func StartPostgres(t testing.TB) *OwnPostgres {
	t.Helper()
	return startPostgres(t, "initdb", "-D", "data", "-U", "postgres", "-A", "trust", "-E", "UTF8", "--no-locale", "--no-sync")
}

// StartStandby starts a server that streams this one's changes, and is stopped when the test ends.
func (p *OwnPostgres) StartStandby() *OwnPostgres {
	p.t.Helper()
	return startPostgres(p.t, "pg_basebackup", "-D", "data", "-d", p.URL, "--write-recovery-conf", "--checkpoint=fast", "--no-sync")
}

// startPostgres starts a server on the data folder that a tool makes.
func startPostgres(t testing.TB, tool string, args ...string) *OwnPostgres {
	t.Helper()
	Tool(t, "initdb")
	// The test's own folder is closed to the user that PostgreSQL runs as.
	dir, err := os.MkdirTemp("", "writ-postgres")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	if os.Geteuid() == 0 {
		if output, err := exec.Command("chown", "postgres", dir).CombinedOutput(); err != nil {
			t.Fatalf("chown: %v: %s", err, output)
		}
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	p := &OwnPostgres{t: t, dir: dir, port: fmt.Sprint(listener.Addr().(*net.TCPAddr).Port)}
	p.URL = "postgres://postgres@127.0.0.1:" + p.port + "/postgres?sslmode=disable"
	p.must(tool, args...)
	_ = listener.Close()
	t.Cleanup(func() { _ = p.command("pg_ctl", "-D", "data", "-m", "immediate", "stop").Run() })
	p.Start()
	return p
}

func (p *OwnPostgres) command(tool string, args ...string) *exec.Cmd {
	// The programs beside initdb are of its version. Those on Debian's path are wrappers.
	words := append([]string{filepath.Join(filepath.Dir(Tool(p.t, "initdb")), tool)}, args...)
	if os.Geteuid() == 0 {
		words = append([]string{"runuser", "-u", "postgres", "--"}, words...)
	}
	cmd := exec.Command(words[0], words[1:]...)
	cmd.Dir = p.dir
	return cmd
}

func (p *OwnPostgres) must(tool string, args ...string) {
	p.t.Helper()
	if output, err := p.command(tool, args...).CombinedOutput(); err != nil {
		p.t.Fatalf("%s: %v: %s", tool, err, output)
	}
}

// Start returns once the server takes connections.
func (p *OwnPostgres) Start() {
	p.t.Helper()
	p.must("pg_ctl", "-D", "data", "-l", "log", "-w", "-t", "300", "-o", "-p "+p.port+" -k "+p.dir+" -c listen_addresses=127.0.0.1", "start")
}

// Crash stops the server with no warning and no checkpoint.
func (p *OwnPostgres) Crash() {
	p.t.Helper()
	p.must("pg_ctl", "-D", "data", "-m", "immediate", "-w", "stop")
}

// Address returns the server's host and port.
func (p *OwnPostgres) Address() string { return "127.0.0.1:" + p.port }

// AwaitReplayOf returns once a standby has all that its primary has committed.
func (p *OwnPostgres) AwaitReplayOf(primary *OwnPostgres) {
	p.t.Helper()
	written := primary.value("pg_current_wal_flush_lsn()")
	Eventually(p.t, "the standby has caught up", func() bool { return p.value("pg_last_wal_replay_lsn() >= '"+written+"'") == "true" })
}

// PauseReplay returns once a standby has stopped applying its primary's changes. It still receives them.
func (p *OwnPostgres) PauseReplay() {
	p.t.Helper()
	p.value("pg_wal_replay_pause()")
	Eventually(p.t, "the standby has paused", func() bool { return p.value("pg_get_wal_replay_pause_state()") == "paused" })
}

// Promote makes a standby apply all that it has received, and become a primary.
func (p *OwnPostgres) Promote() {
	p.t.Helper()
	p.must("pg_ctl", "-D", "data", "-w", "-t", "300", "promote")
}

// value returns an SQL expression's value as text.
func (p *OwnPostgres) value(expression string) (text string) {
	p.t.Helper()
	ctx := p.t.Context()
	conn, err := pgx.Connect(ctx, p.URL)
	if err != nil {
		p.t.Fatal(err)
	}
	defer conn.Close(ctx) //nolint:errcheck // the query has been answered
	if err := conn.QueryRow(ctx, "SELECT ("+expression+")::text").Scan(&text); err != nil {
		p.t.Fatalf("%s: %v", expression, err)
	}
	return text
}
