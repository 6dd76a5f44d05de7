package core

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/manifests"
	"github.com/writ/writ/manifests/document"
)

// UnusedRoutes warns of each route that no action of a registered system takes.
// The actions that a misspelt route was meant for go to another backend.
func (h *Hub) UnusedRoutes() document.Problems { return h.deployment.unusedRoutes(h.liveManifests()) }

func (h *Hub) liveManifests() (systems []*manifests.System) {
	for _, system := range h.Systems() {
		systems = append(systems, system.Manifest)
	}
	return systems
}

func (d *deployment) unusedRoutes(systems []*manifests.System) (warnings document.Problems) {
	used := map[*rule]bool{}
	for _, system := range systems {
		for a := range system.Actions() {
			used[d.ruleFor(system.Name, a)] = true
		}
	}
	for _, rule := range d.routes {
		if rule.at != nil && !used[rule] && len(systems) > 0 {
			warnings.Warn(rule.at, "check its names, and that no earlier route covers it", "no action in this folder takes this route")
		}
	}
	return warnings
}

// Validate reports every problem with a folder, warnings included, and changes
// nothing. It compiles each system for its backends, but asks no remote engine.
// The systems are returned if their own files have no error.
func Validate(ctx context.Context, o Options) ([]*manifests.System, document.Problems) {
	o.Deployed = false
	h, systems, problems := newHub(o)
	defer h.Close() //nolint:errcheck // nothing was applied, so nothing is left behind
	problems = slices.Concat(problems, h.reviewIdentity(), h.reviewLog())
	if problems.Err() != nil {
		return systems, problems.Sorted()
	}
	for name, b := range h.backends {
		if b.at == nil {
			continue
		}
		var err error
		if b.command != nil {
			err = b.command.Verify()
		}
		if err == nil {
			_, err = b.adapter(ctx)
		}
		if err != nil {
			problems.Add(b.at, "", "backend %s: %v", name, err)
		}
	}
	for _, system := range systems {
		v, refused := h.prepare(ctx, system)
		problems = slices.Concat(problems, refused, h.review(v))
	}
	return systems, distinct(slices.Concat(problems, h.deployment.unusedRoutes(systems), h.reviewMasks(systems))).Sorted()
}

// Backends returns the names that Options.Backend and CheckOptions.Backend can take, sorted.
func (h *Hub) Backends() []string { return slices.Sorted(maps.Keys(h.backends)) }

// CompilesManifests reports whether a backend decides by the manifests' policies, and not by its own.
func (h *Hub) CompilesManifests(backend string) bool {
	return h.backends[backend] != nil && h.backends[backend].config.Source == adapters.Manifest
}

// Compile returns what a backend would be given for a manifest, which need not be registered.
func (h *Hub) Compile(ctx context.Context, backend string, system *manifests.System) (adapters.Plan, error) {
	b := h.backends[backend]
	if b == nil {
		return adapters.Plan{}, h.undefinedBackend(backend)
	}
	return b.compile(ctx, system)
}

func (h *Hub) undefinedBackend(name string) error {
	return fmt.Errorf("undefined backend %.80q: %s", name, document.Suggest(name, maps.Keys(h.backends)))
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
	h, systems, problems := newHub(o)
	defer h.Close() //nolint:errcheck // nothing was applied, so nothing is left behind
	if err := problems.Err(); err != nil {
		return nil, err
	}
	var all []Compiled
	for _, system := range systems {
		var names []string
		for a := range system.Actions() {
			names = append(names, h.deployment.ruleFor(system.Name, a).backends...)
		}
		slices.Sort(names)
		for _, name := range slices.Compact(names) {
			plan, err := h.Compile(ctx, name, system)
			if err != nil {
				return nil, fmt.Errorf("backend %s: %w", name, err)
			}
			all = append(all, Compiled{System: system.Name, Backend: name, Plan: plan})
		}
	}
	return all, nil
}

// Section returns a top-level section of writ.yaml, checked and with variables
// expanded, or nil. It is how a face of the hub reads its own settings.
func (h *Hub) Section(name string) *document.Node { return h.deployment.root.Get(name) }
