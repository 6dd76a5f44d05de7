package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/writ/writ/core"
	"github.com/writ/writ/core/server"
)

func serviceCommands() []*cobra.Command { return []*cobra.Command{serveCommand(), syncCommand()} }

func serveCommand() *cobra.Command {
	var f hubFlags
	var listen string
	cmd := &cobra.Command{
		Use: "serve", Short: "Run the hub as a server", Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			o := f.options()
			o.Deployed, o.Logger = true, slog.New(slog.NewJSONHandler(os.Stderr, nil))
			listener, err := new(net.ListenConfig).Listen(cmd.Context(), "tcp", listen)
			if err != nil {
				return err
			}
			hub, err := core.Open(cmd.Context(), o)
			if err != nil {
				return err
			}
			handler, err := server.New(hub, server.Options{
				Loopback: listener.Addr().(*net.TCPAddr).IP.IsLoopback(), AdminKey: os.Getenv("WRIT_ADMIN_KEY"), Logger: o.Logger,
			})
			if err != nil {
				return errors.Join(err, hub.Close())
			}
			s := &http.Server{Handler: handler, ReadHeaderTimeout: 10 * time.Second}
			context.AfterFunc(cmd.Context(), func() { _ = s.Close() })
			fmt.Fprintf(cmd.OutOrStdout(), "listening on http://%s\n", listener.Addr())
			_ = s.Serve(listener)
			return hub.Close()
		},
	}
	f.register(cmd)
	cmd.Flags().StringVar(&listen, "listen", "127.0.0.1:8181", "the address to listen on")
	return cmd
}
