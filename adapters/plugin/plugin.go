// Package plugin runs an adapter as a child process of the hub.
//
// A plugin's main function calls Serve, and needs nothing else from here. The
// hub starts it with a Command, which gives every call a deadline, replaces a
// process that has died or hangs, and hands the new one what the old one held.
// The two speak gRPC through go-plugin, as writ_plugin_v1.proto defines.
package plugin

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"

	goplugin "github.com/hashicorp/go-plugin"
	"github.com/oklog/ulid/v2"
	"google.golang.org/grpc"

	"github.com/writ/writ/adapters"
)

const (
	protocolVersion        = 1
	cookieKey, cookieValue = "WRIT_PLUGIN", "adapter"
	// window is gRPC's flow-control window. A fixed size avoids the pings that gRPC sends to size it.
	window = 4 << 20
)

// The default deadlines of calls.
const (
	checkTimeout = 3 * time.Second
	// callTimeout is for Open, Compile, List and Close.
	callTimeout  = 30 * time.Second
	applyTimeout = 15 * time.Minute
)

// Command is how the host starts a plugin.
type Command struct {
	Path string
	Args []string
	// Env is all the environment that the plugin gets, as NAME=VALUE, besides the handshake's.
	Env []string
	// SHA256 is the file's checksum in hex. When set, it is verified at every start.
	SHA256 string
	// Timeout is the deadline of a check whose context has none. It is 3 s unless given.
	Timeout time.Duration
	// Logger gets restarts, and what the plugin prints. It may be nil.
	Logger *slog.Logger
	// Started, when set, is called with each process once its adapter is open. The host alone waits for it.
	Started func(*os.Process)
}

// Verify reports why the plugin could not be started, without starting it.
func (c Command) Verify() error {
	_, err := c.locate()
	return err
}

// locate returns the absolute path of the verified program.
func (c Command) locate() (string, error) {
	path, err := exec.LookPath(c.Path)
	if err != nil {
		if cause, ok := errors.AsType[*exec.Error](err); ok {
			err = cause.Err
		}
		if cause, ok := errors.AsType[*os.PathError](err); ok {
			err = cause.Err
		}
		return "", fmt.Errorf("cannot run %s: %w", c.Path, err)
	}
	if path, err = filepath.Abs(path); err != nil || c.SHA256 == "" {
		return path, err
	}
	file, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer file.Close()
	digest := sha256.New()
	if _, err := io.Copy(digest, file); err != nil {
		return "", err
	}
	if sum := hex.EncodeToString(digest.Sum(nil)); !strings.EqualFold(sum, c.SHA256) {
		return "", fmt.Errorf("the sha256 checksum of %s is %s, and not the one given: restore the file, or update sha256 if you trust it", c.Path, sum)
	}
	return path, nil
}

// Open is the adapters.Factory of the plugin. It fails when the plugin's own
// Factory refuses the configuration. When the plugin cannot be started, it
// returns an adapter that keeps trying, and whose calls meanwhile fail as
// adapters.Unavailable with the reason.
func (c Command) Open(ctx context.Context, config adapters.Config) (adapters.Adapter, error) {
	c.Timeout = cmp.Or(c.Timeout, checkTimeout)
	if c.Logger == nil {
		c.Logger = slog.New(slog.DiscardHandler)
	}
	config.Instance = cmp.Or(config.Instance, ulid.MustNew(ulid.Now(), rand.Reader).String())
	h := &host{command: c, config: config, systems: map[string]*system{}}
	h.life, h.stop = context.WithCancel(context.Background())
	h.current.Store(&childState{err: unavailable(errors.New("it is still starting"))})
	refused := make(chan error, 1)
	h.workers.Go(func() { h.supervise(refused) })
	select {
	case err := <-refused:
		if err != nil {
			return nil, errors.Join(err, h.Close())
		}
	case <-ctx.Done():
	}
	return h, nil
}

func unavailable(cause error) error {
	return fmt.Errorf("%w: the plugin is not running: %s", adapters.Unavailable, cause.Error())
}

func handshake() goplugin.HandshakeConfig {
	return goplugin.HandshakeConfig{ProtocolVersion: protocolVersion, MagicCookieKey: cookieKey, MagicCookieValue: cookieValue}
}

// service is the protocol as go-plugin knows it.
type service struct {
	goplugin.NetRPCUnsupportedPlugin
	register func(*grpc.Server)
}

const serviceName = "adapter"

func (s *service) GRPCServer(_ *goplugin.GRPCBroker, server *grpc.Server) error {
	s.register(server)
	return nil
}

func (*service) GRPCClient(_ context.Context, _ *goplugin.GRPCBroker, conn *grpc.ClientConn) (any, error) {
	return conn, nil
}
