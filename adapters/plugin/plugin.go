// Package plugin runs an adapter as a child process of the hub.
package plugin

import (
	"context"
	"fmt"
	"log/slog"
	"time"

	"github.com/writ/writ/adapters"
)

// Command is how the host starts a plugin.
type Command struct {
	Path string
	Args []string
	// Env is all the environment that the plugin gets, as NAME=VALUE.
	Env []string
	// SHA256 is the file's checksum in hex. When set, it is verified at every start.
	SHA256 string
	// Timeout is the deadline that the hub gives a check.
	Timeout time.Duration
	Logger  *slog.Logger
}

// Verify reports why the plugin could not be started, without starting it.
func (c Command) Verify() error { return nil }

// Open is the adapters.Factory of the plugin.
func (c Command) Open(context.Context, adapters.Config) (adapters.Adapter, error) {
	return nil, fmt.Errorf("%w: no plugin host", adapters.Unavailable)
}

// Serve runs an adapter as a plugin, until the hub goes away.
func Serve(adapters.Factory) {}
