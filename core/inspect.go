package core

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/plugin"
	"github.com/writ/writ/core/internal/config"
	"github.com/writ/writ/manifests"
	"github.com/writ/writ/manifests/document"
)

// Validate reports every problem with a folder, warnings included, and changes
// nothing. It compiles each system for its backends, but asks no remote engine.
// The systems are returned if their own files have no error.
func Validate(ctx context.Context, o Options) ([]*manifests.System, document.Problems) {
	o.Deployed = false
	d := readDeployment(o)
	defer d.backends.Close() //nolint:errcheck // nothing was applied, so nothing is left behind
	systems, problems := d.contents.Systems, d.problems()
	if problems.Err() != nil {
		return systems, problems.Sorted()
	}
	for name, b := range d.backends.ByName {
		if b.At == nil {
			continue
		}
		var err error
		if b.Command != nil {
			err = b.Command.Verify()
		}
		if err == nil {
			_, err = b.Adapter(ctx)
		}
		if err != nil {
			problems.Add(b.At, "", "backend %s: %v", name, err)
		}
	}
	for _, system := range systems {
		v, refused := d.planner.Prepare(ctx, system)
		problems = slices.Concat(problems, refused, d.planner.Review(v))
	}
	return systems, distinct(slices.Concat(problems, d.config.UnusedRoutes(systems), d.config.ReviewMasks(systems))).Sorted()
}

// Backends returns the names that Options.Backend and CheckOptions.Backend can take, sorted.
func (h *Hub) Backends() []string {
	return h.backends.Names()
}

// CompilesManifests reports whether a backend decides by the manifests' policies, and not by its own.
func (h *Hub) CompilesManifests(name string) bool {
	return h.backends.CompilesManifests(name)
}

// BackendUse says how one system uses a backend.
type BackendUse struct {
	Name, Evaluator string
	// Decides and Shadow say what the routes use it for, if anything.
	Decides, Shadow bool
	// Implicit is set for one that writ.yaml does not list, whose engine is embedded.
	Implicit bool
}

// BackendUses returns every backend, the hub's own evaluator first and the rest by name.
func (h *Hub) BackendUses(system string) (uses []BackendUse) {
	snap := h.catalog.Snapshot(system)
	for _, name := range h.backends.Names() {
		b, at := h.backends.ByName[name], len(uses)
		if name == config.DefaultBackend {
			at = 0
		}
		uses = slices.Insert(uses, at, BackendUse{
			Name: name, Evaluator: b.Engine.Evaluator, Implicit: b.At == nil,
			Decides: snap != nil && snap.Deciders[b], Shadow: snap != nil && snap.Shadows[b],
		})
	}
	return uses
}

// Compile returns what a backend would be given for a manifest, which need not be registered.
func (h *Hub) Compile(ctx context.Context, name string, system *manifests.System) (adapters.Plan, error) {
	b := h.backends.ByName[name]
	if b == nil {
		return adapters.Plan{}, h.backends.Undefined(name)
	}
	return b.Compile(ctx, system)
}

// Compiled is what one backend is given for one system.
type Compiled struct {
	System, Backend string
	adapters.Plan
}

// Compile returns what each backend that the routes use is given for each system
// in the folder. Unlike Open it lists refusals and does not fail on them, and it
// asks no remote engine.
func Compile(ctx context.Context, o Options) ([]Compiled, error) {
	o.Deployed = false
	d := readDeployment(o)
	defer d.backends.Close() //nolint:errcheck // nothing was applied, so nothing is left behind
	if err := d.compileProblems().Err(); err != nil {
		return nil, err
	}
	var all []Compiled
	for _, system := range d.contents.Systems {
		var names []string
		for a := range system.Actions() {
			names = append(names, d.config.RouteFor(system.Name, a).Backends...)
		}
		slices.Sort(names)
		for _, name := range slices.Compact(names) {
			plan, err := d.backends.ByName[name].Compile(ctx, system)
			if err != nil {
				return nil, fmt.Errorf("backend %s: %w", name, err)
			}
			all = append(all, Compiled{System: system.Name, Backend: name, Plan: plan})
		}
	}
	return all, nil
}

// BackendSetup is how a hub would open one backend. Config may hold secrets.
type BackendSetup struct {
	Engine adapters.Engine
	Config adapters.Config
	// Command is nil for an adapter that runs in the hub.
	Command *plugin.Command
}

// SetupOf returns the setup of the backend o.Backend, for a program that tests it
// outside its deployment. It reads no manifest, and starts nothing.
func SetupOf(o Options) (BackendSetup, error) {
	d, problems := config.Read(o.config())
	if err := problems.Err(); err != nil {
		return BackendSetup{}, err
	}
	b := d.Backends[o.Backend]
	if b == nil {
		return BackendSetup{}, fmt.Errorf("name a backend: %s", document.Suggest(o.Backend, maps.Keys(d.Backends)))
	}
	return BackendSetup{Engine: b.Engine, Config: b.Config, Command: b.Command}, nil
}

// Section returns a top-level section of writ.yaml, checked and with variables
// expanded, or nil. It is how one of the hub's APIs reads its own settings.
func (h *Hub) Section(name string) *document.Node { return h.config.Root.Get(name) }
