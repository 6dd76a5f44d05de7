package core

import (
	"fmt"
	"log/slog"
	"maps"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/plugin"
	"github.com/writ/writ/manifests/document"
)

// BackendSetup is how a hub would open one backend. Config may hold secrets.
type BackendSetup struct {
	Engine adapters.Engine
	Config adapters.Config
	// Command is nil for an adapter that runs in the hub.
	Command *plugin.Command
}

// SetupOf returns the setup of the backend o.Backend, for a program that tests
// it apart from its deployment. It reads no manifest, and starts nothing.
func SetupOf(o Options) (BackendSetup, error) {
	if o.Logger == nil {
		o.Logger = slog.New(slog.DiscardHandler)
	}
	d, problems := readDeployment(&o)
	if err := problems.Err(); err != nil {
		return BackendSetup{}, err
	}
	b := d.backends[o.Backend]
	if b == nil {
		return BackendSetup{}, fmt.Errorf("name a backend: %s", document.Suggest(o.Backend, maps.Keys(d.backends)))
	}
	return BackendSetup{Engine: b.engine, Config: b.config, Command: b.command}, nil
}
