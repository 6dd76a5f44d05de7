package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"runtime/debug"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/writ/writ/core"
	"github.com/writ/writ/core/server"
)

const defaultAddress = "127.0.0.1:8181"

func serviceCommands() []*cobra.Command {
	return []*cobra.Command{serveCommand(), applyCommand(), syncCommand(), keysCommand(), stateCommand()}
}

type serveFlags struct {
	hubFlags
	state, listen, tlsCert, tlsKey string
	maxStaleness, grace            time.Duration
	noFastPath                     bool
}

func serveCommand() *cobra.Command {
	var f serveFlags
	cmd := &cobra.Command{
		Use: "serve", Short: "Run the hub as a server", Args: cobra.NoArgs,
		Long: "Run the hub as a server. WRIT_ADMIN_KEY sets the first admin key.",
		RunE: func(cmd *cobra.Command, _ []string) error { return f.run(cmd) },
	}
	f.register(cmd)
	flags := cmd.Flags()
	flags.Lookup("verbose").Usage = "log debug records too"
	registerState(cmd, &f.state)
	flags.StringVar(&f.listen, "listen", defaultAddress, "the address to listen on; any but loopback needs a key")
	flags.StringVar(&f.tlsCert, "tls-cert", "", "serve HTTPS with this PEM certificate chain, which is read again when it changes")
	flags.StringVar(&f.tlsKey, "tls-key", "", "the certificate's PEM private key")
	flags.DurationVar(&f.maxStaleness, "max-staleness", 0, "deny once the state has gone unconfirmed for this long (default 30s, or as in writ.yaml)")
	flags.DurationVar(&f.grace, "shutdown-grace", 20*time.Second, "how long requests in progress may take after a signal to stop")
	flags.BoolVar(&f.noFastPath, "no-fast-path", false, "serve every request with Go's net/http, which makes checks over plain HTTP/1.1 slower")
	return cmd
}

func (f *serveFlags) run(cmd *cobra.Command) (err error) {
	level := slog.LevelInfo
	if f.verbose {
		level = slog.LevelDebug
	}
	logger := slog.New(slog.NewJSONHandler(cmd.ErrOrStderr(), &slog.HandlerOptions{Level: level}))
	address, err := net.ResolveTCPAddr("tcp", f.listen)
	if err != nil {
		return fmt.Errorf("--listen takes an address such as %s: %w", defaultAddress, err)
	}
	tlsConfig, err := serverTLS(f.tlsCert, f.tlsKey, logger)
	if err != nil {
		return err
	}
	o := f.options()
	o.Deployed, o.Watch, o.MaxStaleness, o.Logger = true, true, f.maxStaleness, logger
	if o.State, err = statePlace(f.state, f.dir); err != nil {
		return err
	}
	settings := server.Options{Loopback: address.IP.IsLoopback(), AdminKey: strings.TrimSpace(os.Getenv("WRIT_ADMIN_KEY")), Logger: logger}
	if !settings.Loopback && settings.AdminKey == "" {
		if err := requireKeys(cmd.Context(), o.State, f.listen); err != nil {
			return err
		}
	}
	if !settings.Loopback && tlsConfig == nil {
		logger.Warn("keys will cross the network unencrypted: give --tls-cert and --tls-key, unless a proxy adds TLS")
	}

	go paceCollector(cmd.Context())
	hub, err := core.Open(cmd.Context(), o)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, hub.Close()) }()
	debug.FreeOSMemory() // loading leaves as much garbage as data
	handler, err := server.New(hub, settings)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, handler.Close()) }()
	listener, err := net.ListenTCP("tcp", address)
	if err != nil {
		return err
	}
	scheme := "http"
	if tlsConfig != nil {
		scheme = "https"
	}
	fmt.Fprintf(cmd.OutOrStdout(), "listening on %s://%s\n", scheme, listener.Addr())
	if !strings.Contains(o.State, "://") {
		fmt.Fprintf(cmd.OutOrStdout(), "keeping state in %s\n", oneLine(o.State))
	}
	return handler.Serve(cmd.Context(), listener, server.ServeOptions{TLS: tlsConfig, Grace: f.grace, DisableFastPath: f.noFastPath})
}

// requireKeys returns an error unless the state has a key that is not revoked.
func requireKeys(ctx context.Context, location, address string) error {
	return core.WithKeys(ctx, location, false, func(keys *core.Keys) error {
		if slices.ContainsFunc(keys.List(""), func(key core.Key) bool { return key.RevokedAt.IsZero() }) {
			return nil
		}
		return fmt.Errorf("refusing to listen on %s, beyond loopback, with no key: set WRIT_ADMIN_KEY, or run writ keys create", address)
	})
}
