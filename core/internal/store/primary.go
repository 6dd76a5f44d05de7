package store

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"sync/atomic"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/stdlib"
)

// errStandby is the answer to anything that reached a standby. Its rows may be
// any age, and its locks exclude nobody, so it proves nothing about the state.
var errStandby = errors.New("the server is a standby, which may be behind: name the primary in the URL")

// primaryConnector connects to whichever of a URL's hosts is the primary.
// A pooler can still move a connection afterwards, so each query whose answer
// is relied on also asks pg_is_in_recovery.
type primaryConnector struct {
	hosts []*pgx.ConnConfig
	// takesStandby is set for a reader whose URL names one server, as for a backup from a standby.
	takesStandby bool
	// first is the index of the host to try first. Always starting with a host
	// that has gone silent would use up a caller's time before the others are tried.
	first atomic.Int64
}

func newPrimaryConnector(config *pgx.ConnConfig, readOnly bool) *primaryConnector {
	// pgx lists a host once for each TLS setting that sslmode lets it try.
	attempts := append([]*pgconn.FallbackConfig{{Host: config.Host, Port: config.Port, TLSConfig: config.TLSConfig}}, config.Fallbacks...)
	c := &primaryConnector{}
	var host *pgx.ConnConfig
	for _, attempt := range attempts {
		if host != nil && host.Host == attempt.Host && host.Port == attempt.Port {
			host.Fallbacks = append(host.Fallbacks, attempt)
			continue
		}
		host = config.Copy()
		host.Host, host.Port, host.TLSConfig, host.Fallbacks = attempt.Host, attempt.Port, attempt.TLSConfig, nil
		c.hosts = append(c.hosts, host)
	}
	c.takesStandby = readOnly && len(c.hosts) == 1
	if c.takesStandby {
		return c
	}
	for _, host := range c.hosts {
		host.ValidateConnect, host.OnPgError = requirePrimary(host.ValidateConnect), closeIfReadOnly(host.OnPgError)
	}
	return c
}

// requirePrimary replaces the test that the URL's target_session_attrs asked for.
// Of those, only read-write still counts, since it is the stricter.
func requirePrimary(asked pgconn.ValidateConnectFunc) pgconn.ValidateConnectFunc {
	return func(ctx context.Context, conn *pgconn.PgConn) error {
		err := pgconn.ValidateConnectTargetSessionAttrsPrimary(ctx, conn)
		if errors.Is(err, pgconn.ErrStandbyConnection) {
			return errStandby
		}
		if err != nil || asked == nil {
			return err
		}
		err = asked(ctx, conn)
		if errors.Is(err, pgconn.ErrReadOnlyConnection) || conn.IsClosed() {
			return err
		}
		return nil
	}
}

// closeIfReadOnly takes a connection out of its pool once a server has refused it a write.
func closeIfReadOnly(keep pgconn.PgErrorHandler) pgconn.PgErrorHandler {
	const readOnlyTransaction = "25006"
	return func(conn *pgconn.PgConn, err *pgconn.PgError) bool {
		return err.Code != readOnlyTransaction && keep(conn, err)
	}
}

// Connect opens a connection for database/sql.
func (c *primaryConnector) Connect(ctx context.Context) (driver.Conn, error) {
	var failures []error
	first, count := c.first.Load(), int64(len(c.hosts))
	for i := first; i < first+count; i++ {
		conn, err := stdlib.GetConnector(*c.hosts[i%count]).Connect(ctx)
		if err == nil {
			c.first.Store(i % count)
			return conn, nil
		}
		failures = append(failures, err)
		if ctx.Err() != nil {
			c.first.CompareAndSwap(first, (i+1)%count)
			break
		}
	}
	return nil, errors.Join(failures...)
}

// Driver returns pgx's driver.
func (*primaryConnector) Driver() driver.Driver { return stdlib.GetDefaultDriver() }

// connectNative opens a connection that belongs to no pool.
func (c *primaryConnector) connectNative(ctx context.Context) (*pgx.Conn, error) {
	conn, err := c.Connect(ctx)
	if err != nil {
		return nil, err
	}
	return conn.(*stdlib.Conn).Conn(), nil
}

// closeIdle makes a pool that keeps idleConns connections open new ones.
func closeIdle(pool *sql.DB) {
	pool.SetMaxIdleConns(0)
	pool.SetMaxIdleConns(idleConns)
}
