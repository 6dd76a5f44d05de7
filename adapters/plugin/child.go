package plugin

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"
	goplugin "github.com/hashicorp/go-plugin"
	"github.com/hashicorp/go-plugin/runner"
	"google.golang.org/grpc"
	"google.golang.org/grpc/status"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/plugin/internal/pb"
	"github.com/writ/writ/adapters/plugin/internal/process"
	"github.com/writ/writ/adapters/plugin/internal/wire"
)

// A child is one process, as the host sees it.
type child struct {
	// life ends, with the reason, when the process can no longer be used. Ending it kills the process.
	life    context.Context
	end     context.CancelCauseFunc
	process *process.Process
	client  *goplugin.Client
	rpc     pb.AdapterClient
	workers sync.WaitGroup
	// status is the last heartbeat, until the watchdog takes it.
	status atomic.Pointer[pb.StatusReply]

	// ids numbers calls and copies.
	ids      atomic.Uint64
	answered atomic.Bool
	// missing has an error for each version that an earlier process held, and this one does not yet.
	missing sync.Map
	// compiled has, by system, the dataCopy that the last Compile left and no Apply has followed.
	compiled sync.Map

	outbox  *wire.Outbox
	mu      sync.Mutex
	waiting map[uint64]chan<- *pb.Reply
}

// start returns a process whose adapter is open. The error wraps an
// adapters.Failure, unless the adapter refused the configuration.
func start(ctx context.Context, command Command, config adapters.Config) (*child, error) {
	path, err := command.locate()
	if err != nil {
		return nil, unavailable(err)
	}
	c := &child{outbox: wire.NewOutbox(), waiting: map[uint64]chan<- *pb.Reply{}}
	c.life, c.end = context.WithCancelCause(context.Background())
	defer context.AfterFunc(ctx, func() { c.end(ctx.Err()) })()
	c.process = process.New(c.life, c.end, command.Logger, path, command.Args)
	if info, err := os.Stat(config.Dir); err == nil && info.IsDir() {
		c.process.Cmd.Dir = config.Dir
	}
	c.workers.Go(c.watch)
	if err := c.connect(command.Env, command.Logger); err != nil {
		c.end(err)
		c.discard()
		return nil, c.failure()
	}
	c.workers.Go(c.pollStatus)
	if err := c.open(config); err != nil {
		c.discard()
		return nil, err
	}
	command.Logger.Info("plugin started", "pid", c.process.ID())
	if command.Started != nil {
		command.Started(c.process.Cmd.Process)
	}
	return c, nil
}

func (c *child) connect(env []string, logger *slog.Logger) error {
	// Unlink the socket once it is connected, so that its file cannot be left behind.
	var socketDir string
	defer func() { _ = os.RemoveAll(socketDir) }()
	sockets := &goplugin.UnixSocketConfig{}
	if tooLongForSockets := len(os.TempDir()) > 60; tooLongForSockets && runtime.GOOS != "windows" {
		sockets.TempDir = "/tmp"
	}
	c.client = goplugin.NewClient(&goplugin.ClientConfig{
		HandshakeConfig: handshake(), Plugins: goplugin.PluginSet{serviceName: &service{}},
		AllowedProtocols: []goplugin.Protocol{goplugin.ProtocolGRPC},
		RunnerFunc: func(_ hclog.Logger, cmd *exec.Cmd, dir string) (runner.Runner, error) {
			socketDir, c.process.Cmd.Env = dir, slices.Concat(env, cmd.Env)
			return c.process, nil
		},
		SkipHostEnv: true, UnixSocketConfig: sockets,
		// Windows gets a loopback port, which any user could reach.
		AutoMTLS: runtime.GOOS == "windows",
		// The watchdog gives up first.
		StartTimeout: 2 * longHangTimeout,
		Logger:       hclog.NewNullLogger(), SyncStdout: process.Log(logger), SyncStderr: process.Log(logger),
		GRPCDialOptions: []grpc.DialOption{grpc.WithStaticStreamWindowSize(window), grpc.WithStaticConnWindowSize(4 * window)},
	})
	protocol, err := c.client.Client()
	if err != nil {
		summary, _, _ := strings.Cut(err.Error(), "\n")
		return errors.New(summary)
	}
	client, ok := protocol.(*goplugin.GRPCClient)
	if !ok {
		return errors.New("it does not speak gRPC")
	}
	c.rpc = pb.NewAdapterClient(client.Conn)
	return nil
}

func (c *child) open(config adapters.Config) error {
	ctx, cancel := context.WithTimeout(c.life, callTimeout)
	defer cancel()
	outcome, err := c.rpc.Open(ctx, &pb.OpenRequest{
		Name: config.Name, Source: string(config.Source), Dir: config.Dir, Settings: config.Settings, Deployed: config.Deployed, Instance: config.Instance,
	})
	if err != nil {
		return c.noReplyError(ctx, err)
	}
	if err := wire.DecodeError(outcome.GetError()); err != nil {
		return err
	}
	stream, err := c.rpc.Check(c.life)
	if err != nil {
		return c.noReplyError(ctx, err)
	}
	c.workers.Go(func() { c.disconnected(c.outbox.Run(c.life, stream, &pb.Calls{})) })
	c.workers.Go(func() { c.disconnected(c.receive(stream)) })
	return nil
}

// disconnected ends a process whose stream has failed. It has most likely died,
// and in a moment its exit status will say more than the stream's error.
func (c *child) disconnected(err error) {
	select {
	case <-c.life.Done():
	case <-time.After(20 * time.Millisecond):
		c.end(fmt.Errorf("the connection to it failed: %s", status.Convert(err).Message()))
	}
}

// checkReplayed returns an error for a version that has yet to be replayed.
func (c *child) checkReplayed(version string) error {
	why, _ := c.missing.Load(version)
	err, _ := why.(error)
	return err
}

// failure says why the process's life ended.
func (c *child) failure() error { return unavailable(context.Cause(c.life)) }

// noReplyError is the error of a call that got no reply.
func (c *child) noReplyError(ctx context.Context, err error) error {
	switch {
	case c.life.Err() != nil:
		return c.failure()
	case ctx.Err() != nil:
		return timeoutError(ctx.Err())
	}
	return fmt.Errorf("%w: the call to the plugin failed: %s", adapters.Unavailable, status.Convert(err).Message())
}

// close has the adapter close, and then ends the process.
func (c *child) close() error {
	defer c.discard()
	if c.life.Err() != nil {
		return nil // an adapter that has died has nothing to close
	}
	ctx, cancel := context.WithTimeout(c.life, callTimeout)
	defer cancel()
	outcome, err := c.rpc.Close(ctx, &pb.CloseRequest{})
	if err != nil {
		return c.noReplyError(ctx, err)
	}
	c.process.Release(2 * time.Second)
	return wire.DecodeError(outcome.GetError())
}

// discard kills the process, and returns when nothing is left of it.
func (c *child) discard() {
	c.end(errors.New("it was closed"))
	c.client.Kill()
	c.workers.Wait()
}
