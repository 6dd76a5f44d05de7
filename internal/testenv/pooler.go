package testenv

import (
	"context"
	"net"
	"net/url"
	"sync/atomic"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"
)

// A Pooler stands in for PgBouncer in transaction mode: between two
// transactions it can move a client's open connection to another PostgreSQL.
type Pooler struct {
	// URL reaches the pooler. It turns off prepared statements, which would not move along.
	URL    string
	server atomic.Pointer[OwnPostgres]
}

// NewPooler starts a pooler in front of a server.
func NewPooler(t testing.TB, server *OwnPostgres) *Pooler {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = listener.Close() })
	p := &Pooler{URL: EditURL(t, server.URL, func(u *url.URL) {
		u.Host = listener.Addr().String()
		u.RawQuery += "&default_query_exec_mode=exec"
	})}
	p.MoveTo(server)
	go func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			go func() { _ = p.serve(t.Context(), client) }() // the client sees a failure as a closed connection
		}
	}()
	return p
}

// MoveTo sends every later transaction to a server.
func (p *Pooler) MoveTo(server *OwnPostgres) { p.server.Store(server) }

// serve carries one client's requests, until either end fails.
func (p *Pooler) serve(ctx context.Context, conn net.Conn) error {
	defer conn.Close() //nolint:errcheck // nothing is left to send
	client := pgproto3.NewBackend(conn, conn)
	if _, err := client.ReceiveStartupMessage(); err != nil {
		return err
	}
	client.Send(&pgproto3.AuthenticationOk{})
	client.Send(&pgproto3.ParameterStatus{Name: "client_encoding", Value: "UTF8"})
	client.Send(&pgproto3.ParameterStatus{Name: "standard_conforming_strings", Value: "on"})
	client.Send(&pgproto3.ReadyForQuery{TxStatus: 'I'})
	if err := client.Flush(); err != nil {
		return err
	}
	var server *pgconn.PgConn
	connections := map[*OwnPostgres]*pgconn.PgConn{}
	defer func() {
		for _, connection := range connections {
			_ = connection.Close(ctx)
		}
	}()
	for idle := true; ; {
		message, err := client.Receive()
		if err != nil {
			return err
		}
		if idle {
			target := p.server.Load()
			if connections[target] == nil {
				opened, err := pgconn.Connect(ctx, target.URL)
				if err != nil {
					return err
				}
				connections[target] = opened
			}
			server, idle = connections[target], false
		}
		server.Frontend().Send(message)
		switch message.(type) {
		case *pgproto3.Query, *pgproto3.Sync:
			if idle, err = relayAnswer(server.Frontend(), client); err != nil {
				return err
			}
		}
	}
}

// relayAnswer sends a request, passes the whole answer on, and reports whether no transaction is left open.
func relayAnswer(server *pgproto3.Frontend, client *pgproto3.Backend) (idle bool, err error) {
	if err := server.Flush(); err != nil {
		return false, err
	}
	for {
		message, err := server.Receive()
		if err != nil {
			return false, err
		}
		client.Send(message)
		if ready, done := message.(*pgproto3.ReadyForQuery); done {
			return ready.TxStatus == 'I', client.Flush()
		}
	}
}
