package main

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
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
	defer func() {
		if err := handler.Close(); err != nil {
			logger.Warn("some traces were not sent", "cause", err)
		}
	}()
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
	return f.serve(cmd.Context(), httpServer(handler, tlsConfig, logger), listener, logger)
}

// requireKeys refuses a state in which no key works.
func requireKeys(ctx context.Context, place, address string) error {
	return core.WithKeys(ctx, place, false, func(keys *core.Keys) error {
		if slices.ContainsFunc(keys.List(""), func(key core.Key) bool { return key.RevokedAt.IsZero() }) {
			return nil
		}
		return fmt.Errorf("refusing to listen on %s, beyond loopback, with no key: set WRIT_ADMIN_KEY, or run writ keys create", address)
	})
}

func httpServer(handler http.Handler, tlsConfig *tls.Config, logger *slog.Logger) *http.Server {
	var protocols http.Protocols
	protocols.SetHTTP1(true)
	protocols.SetHTTP2(true)
	protocols.SetUnencryptedHTTP2(true)
	return &http.Server{
		Handler: handler, TLSConfig: tlsConfig, Protocols: &protocols, ErrorLog: slog.NewLogLogger(logger.Handler(), slog.LevelWarn),
		ReadHeaderTimeout: 10 * time.Second, ReadTimeout: 30 * time.Second, WriteTimeout: 2 * time.Minute, IdleTimeout: 2 * time.Minute,
		MaxHeaderBytes: 256 << 10, HTTP2: &http.HTTP2Config{WriteByteTimeout: 30 * time.Second},
	}
}

// serve answers requests until ctx ends, and then lets those in progress finish.
func (f *serveFlags) serve(ctx context.Context, s *http.Server, listener net.Listener, logger *slog.Logger) error {
	failed := make(chan error, 1)
	go func() {
		if s.TLSConfig != nil {
			failed <- s.ServeTLS(listener, "", "")
		} else {
			failed <- s.Serve(listener)
		}
	}()
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
	}
	logger.Info("stopping")
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), f.grace)
	defer cancel()
	if s.Shutdown(ctx) != nil {
		logger.Warn("cutting off the requests that are still in progress", "after", f.grace.String())
		return s.Close()
	}
	return nil
}
