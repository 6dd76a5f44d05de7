package plugin

import (
	"context"
	"fmt"
	"io"
	"math"
	"os"
	"os/signal"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/hashicorp/go-hclog"
	goplugin "github.com/hashicorp/go-plugin"
	"google.golang.org/grpc"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/plugin/internal/guest"
	"github.com/writ/writ/adapters/plugin/internal/pb"
)

// Serve runs an adapter as a plugin, until the hub goes away or the process is
// told to terminate. It closes the adapter and returns, and main should then
// return too. Nothing may be printed to standard output before it is called.
//
// A System that the adapter is given has no Tests and no true positions. Its Data
// is set for Compile, and empty in an Update, which has data of its own.
func Serve(open adapters.Factory) {
	if os.Getenv(cookieKey) != cookieValue {
		fmt.Fprintln(os.Stderr, "This program is a Writ plugin, which a hub starts. Name it in writ.yaml, as plugin: PATH.")
		os.Exit(2)
	}
	stderr := os.Stderr // go-plugin puts another in its place, which needs a hub to read it
	// Neither Ctrl-C nor a print to a hub that is gone may end the process before the adapter has closed.
	signal.Notify(make(chan os.Signal, 1), os.Interrupt, syscall.SIGPIPE)
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM, syscall.SIGHUP)
	defer stop()
	ctx, leave := context.WithCancel(ctx)
	defer leave()

	server, listening := guest.New(open, stderr), make(chan struct{})
	served := make(chan struct{})
	go func() {
		defer close(served)
		defer leave()
		goplugin.Serve(&goplugin.ServeConfig{
			HandshakeConfig: handshake(),
			Plugins: goplugin.PluginSet{serviceName: &service{register: func(s *grpc.Server) {
				pb.RegisterAdapterServer(s, server)
				close(listening)
			}}},
			GRPCServer: func(options []grpc.ServerOption) *grpc.Server {
				return grpc.NewServer(append(options,
					grpc.MaxRecvMsgSize(math.MaxInt32), grpc.StaticStreamWindowSize(window), grpc.StaticConnWindowSize(4*window))...)
			},
			Logger: hclog.New(&hclog.LoggerOptions{Level: hclog.Error, Output: stderr, DisableTime: true}),
		})
	}()
	go func() {
		// The hub writes nothing here. The operating system closes the hub's end, however the hub dies.
		_, _ = io.Copy(io.Discard, os.Stdin)
		leave()
	}()

	<-ctx.Done()
	select {
	case <-listening:
	case <-served:
	}
	// The hub removes the socket when it connects, unless it died first.
	if dir := os.Getenv(goplugin.EnvUnixSocketDir); strings.HasPrefix(filepath.Base(dir), "plugin-dir") {
		_ = os.RemoveAll(dir)
	}
	closed := make(chan error, 1)
	go func() { closed <- server.Shutdown() }()
	select {
	case err := <-closed:
		if err != nil {
			fmt.Fprintln(stderr, "close the adapter:", err)
		}
	case <-time.After(orphanTimeout):
	}
}

// orphanTimeout is how long an adapter may take to close when the hub is gone.
const orphanTimeout = 10 * time.Second
