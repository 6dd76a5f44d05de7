package folder

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/core/internal/backend"
	"github.com/writ/writ/core/internal/catalog"
	"github.com/writ/writ/core/internal/config"
	"github.com/writ/writ/core/internal/reconcile"
	"github.com/writ/writ/core/internal/registry"
	"github.com/writ/writ/core/internal/store"
	"github.com/writ/writ/core/internal/strlist"
	"github.com/writ/writ/manifests"
	"github.com/writ/writ/manifests/document"
)

// Synced is what a sync changed in one backend, for one system. Its fields are those of core.Synced.
type Synced struct {
	System, Backend string
	Changes         []string
}

// A Syncer brings remote engines in line with a folder and its state, without a hub. It serves one sync.
type Syncer struct {
	Config   *config.Config
	Backends *backend.Set
	Planner  *catalog.Planner
	// State, DryRun and TakeOver mean what they do in core.Options and core.SyncOptions.
	State    string
	DryRun   bool
	TakeOver []string

	files Files
	// store is nil unless there is a state, and the sync is not a dry run.
	store *store.Store
	// unclaim is nil unless the sync holds the state's claim, so that no hub can be running on it.
	unclaim func()
	// stateful is set once a state has been read.
	stateful bool
	// head is the last revision of the state, if there is one.
	head   uint64
	synced []Synced
	errs   []error
}

// Sync pushes the folder's manifests, or what the state has in their place.
func (s *Syncer) Sync(ctx context.Context, systems []*manifests.System) (synced []Synced, err error) {
	defer func() {
		if s.store != nil {
			err = errors.Join(err, s.store.Close())
		}
		if s.unclaim != nil {
			s.unclaim()
		}
	}()
	var problems document.Problems
	var due []syncTarget
	for i, system := range systems {
		due = append(due, syncTarget{System: catalog.System{Manifest: system, Data: system.Data, Revision: uint64(i) + 1}, staged: true})
	}
	if s.State != "" {
		if due, err = s.withState(ctx, systems, due); err != nil {
			return nil, err
		}
	}
	for _, name := range s.TakeOver {
		if !slices.ContainsFunc(due, func(t syncTarget) bool { return t.Manifest.Name == name }) {
			return nil, errors.Join(append(s.errs, fmt.Errorf("cannot take over: %w", registry.UnknownSystem(name)))...)
		}
	}
	for i := range due {
		due[i].version, problems = s.Planner.Prepare(ctx, due[i].Manifest)
		if problems.Err() != nil {
			return nil, problems.Err()
		}
	}
	for _, t := range due {
		s.push(ctx, t)
	}
	return s.synced, errors.Join(s.errs...)
}

type syncTarget struct {
	catalog.System
	version *catalog.Version
	// staged is set for a manifest that the state does not have yet.
	staged bool
}

// withState returns what a hub would serve if it started now, or else stateless if there is no state yet.
func (s *Syncer) withState(ctx context.Context, files []*manifests.System, stateless []syncTarget) (due []syncTarget, err error) {
	var state store.State
	load := func(st *store.Store) (err error) {
		if s.unclaim, err = store.Claim(ctx, s.State); err != nil && !errors.Is(err, store.ErrClaimed) {
			return err
		}
		state, err = st.Load(ctx, files)
		return err
	}
	err = store.With(ctx, s.State, true, load)
	if noted := notedState(s.Config, s.Backends); errors.Is(err, store.ErrNoState) && noted != "" {
		s.State = noted
		if err = store.With(ctx, noted, true, load); err != nil {
			err = fmt.Errorf("the folder was last served with the state %s: give --state, or remove %s if that state is gone: %w", noted, noteFile(s.Config, s.Backends), err)
		}
	}
	if errors.Is(err, store.ErrNoState) {
		return stateless, nil
	}
	if err == nil && !s.DryRun {
		s.store, err = store.Open(ctx, s.State, store.Options{})
	}
	for _, r := range state.Records {
		if r.Kind == RecordKind {
			err = errors.Join(err, s.files.Take(r))
		}
	}
	s.head, s.stateful = state.Head.Revision, true
	if err != nil {
		return nil, err
	}
	targets := map[string]syncTarget{}
	for _, stored := range state.Systems {
		targets[stored.Manifest.Name] = syncTarget{System: catalog.System{Manifest: stored.Manifest, Data: stored.Data, Revision: stored.Revision}}
	}
	mayBeServing := s.unclaim == nil || store.Shared(s.State)
	for _, file := range files {
		var old *catalog.System
		revision := s.head
		if stored, ok := targets[file.Name]; ok {
			old, revision = &stored.System, stored.Revision
		}
		if s.files.Loaded(file.Name) == file.Version || old != nil && old.Manifest.Version == file.Version {
			continue
		}
		data, err := registry.DataAfter(old, file)
		if err == nil && old != nil && mayBeServing && !s.DryRun {
			err = errors.New("its manifest is not the one that the deployment serves, which was synced instead: register it with writ apply")
		}
		if err != nil {
			s.errs = append(s.errs, fmt.Errorf("system %s: %w", file.Name, err))
			continue
		}
		targets[file.Name] = syncTarget{System: catalog.System{Manifest: file, Data: data, Revision: max(revision, 1)}, staged: true}
	}
	for _, name := range slices.Sorted(maps.Keys(targets)) {
		due = append(due, targets[name])
	}
	return due, nil
}

func (s *Syncer) push(ctx context.Context, t syncTarget) {
	system := t.Manifest.Name
	st := s.store
	if st != nil && t.staged {
		held, release, err := st.LockSystem(ctx, system)
		var last []store.Summary
		if err == nil {
			defer release()
			last, err = st.History(held, system, store.Span{}, 1)
		}
		if err == nil && len(last) > 0 && last[0].Revision > s.head {
			err = errors.New("a hub has just changed it: try again")
		}
		ctx = held
		if err != nil {
			s.errs = append(s.errs, fmt.Errorf("system %s: %w", system, err))
			return
		}
	}
	update, err := s.update(ctx, t)
	if err != nil {
		s.errs = append(s.errs, fmt.Errorf("system %s: %w", system, err))
		return
	}
	for _, name := range s.Backends.Names() {
		// With no routes at all, the backends that writ.yaml lists are the ones meant.
		b, unrouted := s.Backends.ByName[name], len(s.Config.Routes) == 1
		if b.At == nil || !t.version.Deciders[b] && !t.version.Shadows[b] && !unrouted {
			continue
		}
		report, err := s.apply(ctx, b, update)
		if err != nil {
			s.errs = append(s.errs, fmt.Errorf("backend %s, system %s: %w", name, system, err))
		}
		if err == nil || len(report.Changes) > 0 {
			s.synced = append(s.synced, Synced{System: system, Backend: name, Changes: strlist.Or(report.Changes, []string{})})
		}
	}
}

// update returns what every backend is given for a target.
func (s *Syncer) update(ctx context.Context, t syncTarget) (u adapters.Update, err error) {
	u = adapters.Update{Name: t.Manifest.Name, System: t.Manifest, Data: t.Data, Revision: t.Revision}
	var lineage store.Lineage
	read := func(st *store.Store) (err error) {
		lineage, err = st.Lineage(ctx, u.Name, s.DryRun)
		return err
	}
	if s.store != nil {
		err = read(s.store)
	} else if s.stateful {
		err = store.With(ctx, s.State, true, read)
	}
	u.Writer = s.files.Origin(s.Config).Writer(lineage, u, t.staged)
	u.Writer.TakeOver = slices.Contains(s.TakeOver, u.Name)
	if t.staged {
		u.Writer.Revision = s.head + 1
	}
	return u, err
}

func (s *Syncer) apply(ctx context.Context, b *backend.Backend, update adapters.Update) (adapters.Report, error) {
	switch st := s.store; {
	case s.DryRun:
		update.Mode = adapters.DryRun
	case st != nil && b.Shared():
		report, _, err := reconcile.PushExclusive(ctx, st, b, update, false)
		return report, err
	default:
		update.Mode = adapters.Push
	}
	return b.Apply(ctx, update)
}
