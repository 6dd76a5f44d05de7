package core

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"

	"github.com/writ/writ/core/internal/store"
	"github.com/writ/writ/manifests"
	"github.com/writ/writ/manifests/document"
)

// Register makes a manifest live, once every backend that is routed for it has
// taken it. Otherwise the last good one stays. What the manifest's data gained,
// changed or lost since that one is applied to the system's data, without undoing
// any write. The rest of the data stays, so it must fit the new manifest.
func (h *Hub) Register(ctx context.Context, system *manifests.System) (Receipt, error) {
	return h.RegisterWith(ctx, ChangeOptions{}, system)
}

// RegisterWith is Register with options.
func (h *Hub) RegisterWith(ctx context.Context, o ChangeOptions, system *manifests.System) (Receipt, error) {
	return h.register(ctx, registration{ChangeOptions: o, kind: "register", system: system})
}

var errLockLost = errors.New("the lock on the system was lost")

type registration struct {
	ChangeOptions
	kind   string
	system *manifests.System
	// data, when set, replaces the system's.
	data *manifests.Dataset
	// past, when set, is the revision whose manifest a rollback brings back.
	past uint64
	// fromFolder is set for a manifest in Options.Dir, and starting while the hub opens.
	fromFolder, starting bool
}

func (h *Hub) register(ctx context.Context, r registration) (Receipt, error) {
	s := h.slot(r.system.Name)
	receipt, err := h.holding(ctx, s, r.DryRun, func(ctx context.Context) (Receipt, error) { return h.replace(ctx, s, r) })
	if err == nil {
		h.settle(ctx, s)
	}
	return receipt, err
}

// holding calls change with the system up to date, and no other change to it under way on any replica.
func (h *Hub) holding(ctx context.Context, s *slot, dryRun bool, change func(context.Context) (Receipt, error)) (Receipt, error) {
	unlock, err := s.changing.take(ctx)
	if err != nil {
		return Receipt{}, err
	}
	defer unlock()
	if st := h.state.store; st != nil && !dryRun {
		leave, err := h.state.registering.take(ctx)
		if err != nil {
			return Receipt{}, err
		}
		defer leave()
		held, release, err := st.LockSystem(ctx, s.name)
		if err != nil {
			return Receipt{}, h.unavailable(err)
		}
		defer release()
		s.held.Store(true)
		defer s.held.Store(false)
		ctx = held
	}
	if err := h.Refresh(ctx); err != nil {
		return Receipt{}, err
	}
	return change(ctx)
}

func (h *Hub) replace(ctx context.Context, s *slot, r registration) (Receipt, error) {
	old := s.current.Load()
	if err := r.allow(old); err != nil {
		return Receipt{}, err
	}
	// A file that the state has seen says nothing new, whatever was done to its system since.
	if r.fromFolder && h.folder.loaded(s.name).Version == r.system.Version {
		return Receipt{}, nil
	}
	if r.fromFolder {
		if err := h.mayLoad(ctx, old, r.system); err != nil {
			return Receipt{}, err
		}
	}
	spared, err := h.retrace(ctx, old.public(), &r)
	if err != nil {
		return Receipt{}, err
	}
	plan, data, err := planRegistration(old.public(), r)
	plan.warnings = append(plan.warnings, spared...)
	if err == nil && plan.Kind != "" {
		err = admitRegistration(r, data)
	}
	if err != nil {
		return Receipt{}, err
	}
	if r.fromFolder {
		plan.Kind, plan.Records = "load", []store.Record{h.folder.record(s.name, r.system.Version)}
	} else if s.leftFolder.Load() && h.folder.loaded(s.name).Version != "" {
		// Registering a system whose files are gone says that it is to stay.
		plan.Kind, plan.Records = r.kind, []store.Record{h.folder.record(s.name, "")}
	}
	if plan.Manifest != nil {
		v, problems := h.prepare(ctx, r.system)
		if err := problems.Err(); err != nil {
			return Receipt{}, err
		}
		v.merged = plan.warnings
		if plan.staged = (&snapshot{version: v, data: data, revision: h.revision.load()}); old != nil {
			plan.staged.revision = old.revision
		}
	}
	staging := plan.staged != nil && !r.DryRun
	if staging {
		err = h.stage(ctx, s, plan.staged, r.starting)
	}
	var receipt Receipt
	if err == nil {
		receipt, err = h.propose(ctx, r.ChangeOptions, s, func(d *draft, now *snapshot) error {
			if now != old {
				return h.unavailable(errLockLost)
			}
			*d = plan
			return nil
		})
	}
	if err != nil && staging {
		for b := range plan.staged.deciders {
			h.feed(s, b).unstage(plan.staged)
		}
	}
	if live := cmp.Or(plan.staged, old); err == nil {
		r.warn(slices.Concat(h.review(live.version), plan.warnings))
	}
	return receipt, err
}

// planRegistration returns the change that a registration makes to a system,
// which may be nil, and the data after it. Its Kind is "" if there is nothing to do.
func planRegistration(old *System, r registration) (d draft, data *manifests.Dataset, err error) {
	d.PolicyVersion = r.system.Version
	var change manifests.Change
	switch {
	case old != nil && old.Manifest.Version == r.system.Version:
		if r.data != nil {
			d.Kind, d.Effect, change = r.kind, store.Write, old.Data.Diff(r.data)
		}
		d.setData(change)
		return d, old.Data, nil
	case old == nil:
		d.Effect, data = store.Reset, r.system.Data
		if r.data != nil {
			change = data.Diff(r.data)
			data = data.Apply(change)
		}
	case r.data != nil:
		d.Effect, change = store.Register, old.Data.Diff(r.data)
		data = old.Data.Apply(change)
	case old.Data == old.Manifest.Data:
		d.Effect, change, data = store.Register, old.Data.Diff(r.system.Data), r.system.Data
		// What a manifest deletes need be remembered only if its relationships still name that.
		if slices.ContainsFunc(slices.Concat(change.Delete.Subjects, change.Delete.Resources), func(e manifests.Entity) bool {
			return len(e.Attributes) > 0 && isNamed(r.system, data, e.Ref)
		}) {
			data = old.Data.Apply(change)
		}
	default:
		m := merge{base: old.Manifest.Data, live: old.Data}
		if err := m.apply(m.base.Diff(r.system.Data)); err != nil {
			return d, nil, err
		}
		d.Effect, d.warnings, change, data = store.Register, m.warnings, m.change, old.Data.Apply(m.change)
		err = orphans(r.system, data)
	}
	d.Kind, d.Manifest = r.kind, r.system
	if d.setData(change); old == nil {
		d.Written, d.Deleted = store.Items(data), 0
	} else if data == r.system.Data {
		// Nothing but manifests ever wrote here, so the new one's data is all there is to store.
		d.Effect, d.Data = store.Reset, manifests.Change{}
	}
	return d, data, err
}

// orphans names the first of the data that does not fit a manifest.
func orphans(system *manifests.System, data *manifests.Dataset) error {
	const chunkSize = 1000
	var named document.Problems
	for chunk := range data.Chunks(chunkSize) {
		if named = append(named, problemsOf(system.Validate(chunk))...); len(named) > mostNamed {
			named = append(named[:mostNamed], document.Problem{Message: "and more"})
			break
		}
	}
	if len(named) == 0 {
		return nil
	}
	return fmt.Errorf("%w: delete or rewrite it first:\n%w", ErrOrphans, named)
}

// stage has each backend take a version before it goes live. A hub that is
// starting has no backend to stay on, so it goes on without one that is down or
// stale, and that backend's checks deny.
func (h *Hub) stage(ctx context.Context, s *slot, staged *snapshot, starting bool) error {
	ctx, cancel := context.WithTimeout(ctx, applyTimeout)
	defer cancel()
	defer context.AfterFunc(h.life, cancel)()
	backends := slices.Collect(maps.Keys(staged.deciders))
	errs := make([]error, len(backends))
	var all sync.WaitGroup
	for i, b := range backends {
		all.Go(func() {
			if err := h.feed(s, b).stage(ctx, staged, starting); err != nil {
				errs[i] = notTaken{fmt.Errorf("backend %s did not take system %s: %w", b.config.Name, s.name, err)}
			}
		})
	}
	all.Wait()
	return errors.Join(errs...)
}

// notTaken is an ErrNotTaken in its own words.
type notTaken struct{ error }

func (n notTaken) Unwrap() []error { return []error{n.error, ErrNotTaken} }
