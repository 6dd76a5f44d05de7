package conformance

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"time"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/native"
	"github.com/writ/writ/conformance/internal/cases"
	"github.com/writ/writ/core"
	"github.com/writ/writ/manifests"
)

const (
	// reference is the backend that takes the actions which the target refuses,
	// and that the differential run compares it with.
	reference = "writ-reference"
	// waitLimit bounds each wait. Speed is not part of conformance, and machines are busy.
	waitLimit = time.Minute
)

// A harness is a hub of its own around a target. It knows nothing else of the
// target's deployment: no routes, issuers, state or log.
type harness struct {
	*core.Hub
	target  Target
	systems int
}

// openHarness gives the target's checks a timeout, and passes its adapter through wrap unless that is nil.
func openHarness(ctx context.Context, t Target, timeout time.Duration, wrap func(adapters.Adapter) adapters.Adapter) (*harness, error) {
	dir, err := filepath.Abs(t.Dir)
	if err := cmp.Or(err, t.validate()); err != nil {
		return nil, err
	}
	logger, open := cmp.Or(t.Logger, slog.New(slog.DiscardHandler)), t.Engine.Open
	if t.Command != nil && !t.InHub {
		command := *t.Command
		command.Timeout, command.Logger = timeout, cmp.Or(command.Logger, logger)
		open = command.Open
	}
	engine := adapters.Engine{Name: t.Engine.Name, Evaluator: t.Engine.Evaluator, Standalone: t.Engine.Standalone}
	engine.Open = func(ctx context.Context, config adapters.Config) (adapters.Adapter, error) {
		config.Dir, config.Settings = dir, t.Settings
		a, err := open(ctx, config)
		if err == nil && wrap != nil {
			a = wrap(a)
		}
		return a, err
	}
	fallback := native.Engine()
	fallback.Name = reference
	config, err := json.Marshal(cases.Object{
		"version": 1,
		"backends": cases.Object{
			t.name():  cases.Object{"adapter": engine.Name, "timeout": timeout.String()},
			reference: cases.Object{"adapter": reference, "timeout": waitLimit.String()},
		},
		"routes": []cases.Object{{"backend": t.name(), "otherwise": reference}},
	})
	if err != nil {
		return nil, err
	}
	hub, err := core.Open(ctx, core.Options{Config: config, Engines: []adapters.Engine{engine, fallback}, Logger: logger})
	return &harness{Hub: hub, target: t}, err
}

// openReady is openHarness for a run, which cannot start unless the backend takes a manifest.
func openReady(ctx context.Context, t Target) (*harness, error) {
	r, err := openHarness(ctx, t, waitLimit, nil)
	if err != nil {
		return nil, err
	}
	s, err := r.start(ctx, cases.Object{
		"types":    cases.Object{"doc": cases.Object{"actions": cases.Object{"read": cases.Object{"allow": []string{"reader"}}}}},
		"policies": cases.Object{"reader": cases.Object{"rbac": cases.Object{"roles": []string{"reader"}}}},
	})
	if err != nil {
		return nil, errors.Join(err, r.Close())
	}
	s.end(ctx)
	return r, nil
}

// A system is one manifest on a harness, as it stands.
type system struct {
	*harness
	name     string
	manifest cases.Object
	model    *manifests.System
	receipt  core.Receipt
	// refused has the target's refusals, by type and action.
	refused map[[2]string]adapters.Refusal
}

// start registers a manifest under a name that the harness has not used.
func (r *harness) start(ctx context.Context, manifest cases.Object) (*system, error) {
	r.systems++
	s := &system{harness: r, name: fmt.Sprintf("conformance-%d", r.systems)}
	return s, s.register(ctx, manifest)
}

func parseManifest(name string, manifest cases.Object) (*manifests.System, error) {
	text, err := json.Marshal(cases.Join(manifest, cases.Object{"version": 1, "system": name}))
	if err != nil {
		return nil, err
	}
	return manifests.ParseSystem(name+".json", text)
}

func (s *system) register(ctx context.Context, manifest cases.Object) error {
	ctx, cancel := context.WithTimeout(ctx, 2*waitLimit)
	defer cancel()
	model, err := parseManifest(s.name, manifest)
	if err != nil {
		return err
	}
	plan, err := s.Compile(ctx, s.target.name(), model)
	if err != nil {
		return fmt.Errorf("compile the manifest: %w", err)
	}
	refused := map[[2]string]adapters.Refusal{}
	for _, r := range plan.Refused {
		refused[[2]string{r.Type, r.Action}] = r
		if r.Capability == "" || r.Reason == "" {
			return fmt.Errorf("the refusal of action %q needs a Capability and a Reason", r.Action)
		}
	}
	receipt, err := s.Register(ctx, model)
	if err == nil {
		s.manifest, s.model, s.receipt, s.refused = manifest, model, receipt, refused
	}
	return err
}

func (s *system) change(ctx context.Context, c cases.Change) error {
	if c.Remove {
		s.end(ctx)
	}
	if c.Remove || c.Reload != nil {
		if err := s.register(ctx, cases.Patch(s.manifest, c.Reload)); err != nil {
			return err
		}
	}
	if c.Write == nil && c.Delete == nil {
		return nil
	}
	text, err := json.Marshal(cases.Change{Write: c.Write, Delete: c.Delete})
	if err != nil {
		return err
	}
	change, err := s.model.ParseChange("change.json", text)
	if err == nil {
		s.receipt, err = s.Write(ctx, s.name, change)
	}
	return err
}

// end unregisters the system. It can only fail for one that never was registered.
func (s *system) end(ctx context.Context) { _, _ = s.Remove(ctx, s.name) }
