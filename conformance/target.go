package conformance

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/plugin"
	"github.com/writ/writ/core"
)

// Target is the backend under test. It is opened apart from any deployment, so
// its adapter works in scratch copies.
type Target struct {
	// Name is the backend's name, and Engine.Name unless given.
	Name   string
	Engine adapters.Engine
	// Settings is a JSON object of the adapter's own keys. With a "url" among
	// them, faults are also injected between the adapter and its engine.
	Settings json.RawMessage
	// Dir is where relative paths in Settings start from.
	Dir string
	// Command serves the adapter as a plugin, which then answers every case
	// unless InHub is set. Without it, the cases that need a process are unsupported.
	Command *plugin.Command
	// InHub keeps Command for the cases that need a process.
	InHub bool
	// Logger gets the causes of failures. Nothing is logged unless it is set.
	Logger *slog.Logger
}

func (t *Target) name() string { return cmp.Or(t.Name, t.Engine.Name) }

func (t *Target) validate() error {
	switch {
	case t.Engine.Name == "" || t.Engine.Evaluator == "":
		return errors.New("the target's engine needs a Name and an Evaluator")
	case t.Engine.Open == nil && (t.Command == nil || t.InHub):
		return errors.New("the target needs an engine with Open, or a Command")
	}
	return nil
}

// Configured returns the backend o.Backend of the deployment that o describes.
// It reads writ.yaml, and no manifest.
func Configured(o core.Options) (Target, error) {
	if o.Dir != "" {
		if _, err := os.ReadDir(o.Dir); err != nil {
			return Target{}, err
		}
	}
	setup, err := core.SetupOf(o)
	if err != nil {
		return Target{}, err
	}
	if setup.Config.Source == adapters.Backend {
		return Target{}, fmt.Errorf("backend %s has source: backend, so its own policies decide and it cannot be given the suite's: "+
			"list the same engine under another name with source: manifest", o.Backend)
	}
	t := Target{
		Name: setup.Config.Name, Engine: setup.Engine, Settings: setup.Config.Settings, Dir: setup.Config.Dir,
		Command: setup.Command, InHub: setup.Command == nil, Logger: o.Logger,
	}
	if t.Command != nil {
		return t, t.Command.Verify()
	}
	if len(o.PluginCommand) > 0 {
		t.Command = &plugin.Command{Path: o.PluginCommand[0], Args: slices.Concat(o.PluginCommand[1:], []string{t.Engine.Name})}
	}
	return t, nil
}

// Plugin returns the adapter that a file serves, under the file's name and with no settings.
func Plugin(path string) (Target, error) {
	path, err := filepath.Abs(path)
	if err != nil {
		return Target{}, err
	}
	name := cmp.Or(strings.TrimSuffix(filepath.Base(path), filepath.Ext(path)), "plugin")
	t := Target{Engine: adapters.Engine{Name: name, Evaluator: "plugin:" + name}, Command: &plugin.Command{Path: path}}
	return t, t.Command.Verify()
}
