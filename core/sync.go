package core

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/core/internal/store"
	"github.com/writ/writ/manifests"
)

// Synced is what Sync changed in one backend, for one system.
type Synced struct {
	System  string   `json:"system"`
	Backend string   `json:"backend"`
	Changes []string `json:"changes"`
}

// Sync brings the remote engines that the routes use in line with the manifests,
// or with dryRun only lists what that would change. It goes on after a backend
// that fails, and returns what it did along with the error.
//
// With a State, the engines get the systems and the data that it holds, in turn
// with any hub that is running. The state's own contents are not changed. If
// there is none at that place, it is the one that Dir was last served with, if any.
//
// What another state put in an engine is left there, with a warning among the changes.
func Sync(ctx context.Context, o Options, dryRun bool) (synced []Synced, err error) {
	return SyncWith(ctx, o, SyncOptions{DryRun: dryRun})
}

// SyncOptions qualify a sync.
type SyncOptions struct {
	// DryRun lists the changes, and makes none.
	DryRun bool
	// TakeOver names the systems for which the sync also removes and overwrites
	// what other states put in the engines.
	TakeOver []string
}

// SyncWith is Sync with options.
func SyncWith(ctx context.Context, o Options, how SyncOptions) (synced []Synced, err error) {
	o.Deployed = true
	h, systems, problems := newHub(o)
	defer func() { err = errors.Join(err, h.Close()) }()
	if err := problems.Err(); err != nil {
		return nil, err
	}
	s := syncer{SyncOptions: how, hub: h}
	var due []syncTarget
	for i, system := range systems {
		due = append(due, syncTarget{System: System{Manifest: system, Data: system.Data, Revision: uint64(i) + 1}, staged: true})
	}
	if o.State != "" {
		if due, err = s.withState(ctx, systems, due); err != nil {
			return nil, err
		}
	}
	for _, name := range how.TakeOver {
		if !slices.ContainsFunc(due, func(t syncTarget) bool { return t.Manifest.Name == name }) {
			return nil, errors.Join(append(s.errs, fmt.Errorf("cannot take over: %w", unknownSystem(name)))...)
		}
	}
	for i := range due {
		if due[i].version, problems = h.prepare(ctx, due[i].Manifest); problems.Err() != nil {
			return nil, problems.Err()
		}
	}
	for _, t := range due {
		s.push(ctx, t)
	}
	return s.synced, errors.Join(s.errs...)
}

type syncer struct {
	SyncOptions
	hub *Hub
	// stateful is set once a state has been read.
	stateful bool
	// head is the last revision of the state, if there is one.
	head   uint64
	synced []Synced
	errs   []error
}

type syncTarget struct {
	System
	version *version
	// staged is set for a manifest that the state does not have yet.
	staged bool
}

// withState returns what a hub would serve if it started now, or else stateless if there is no state yet.
func (s *syncer) withState(ctx context.Context, files []*manifests.System, stateless []syncTarget) (due []syncTarget, err error) {
	h := s.hub
	var state store.State
	load := func(st *store.Store) (err error) {
		if err := h.claimState(ctx); err != nil && !errors.Is(err, store.ErrClaimed) {
			return err
		}
		state, err = st.Load(ctx, files)
		return err
	}
	err = withStore(ctx, h.options.State, true, load)
	if noted := h.notedState(); errors.Is(err, store.ErrNoState) && noted != "" {
		h.options.State = noted
		if err = withStore(ctx, noted, true, load); err != nil {
			err = fmt.Errorf("the folder was last served with the state %s: give --state, or remove %s if that state is gone: %w", noted, h.noteFile(), err)
		}
	}
	if errors.Is(err, store.ErrNoState) {
		return stateless, nil
	}
	if err == nil && !s.DryRun {
		h.state.store, err = store.Open(ctx, h.options.State, store.Options{})
	}
	for _, r := range state.Records {
		if r.Kind == fileKind {
			err = errors.Join(err, h.folder.take(r))
		}
	}
	if s.head, s.stateful = state.Head.Revision, true; err != nil {
		return nil, err
	}
	targets := map[string]syncTarget{}
	for _, stored := range state.Systems {
		targets[stored.Manifest.Name] = syncTarget{System: System{Manifest: stored.Manifest, Data: stored.Data, Revision: stored.Revision}}
	}
	mayBeServing := h.state.unclaim == nil || store.Shared(h.options.State)
	for _, file := range files {
		var old *System
		revision := s.head
		if stored, ok := targets[file.Name]; ok {
			old, revision = &stored.System, stored.Revision
		}
		if h.folder.loaded(file.Name).Version == file.Version || old != nil && old.Manifest.Version == file.Version {
			continue
		}
		_, data, err := planRegistration(old, registration{system: file})
		if err == nil && old != nil && mayBeServing && !s.DryRun {
			err = errors.New("its manifest is not the one that the deployment serves, which was synced instead: register it with writ apply")
		}
		if err != nil {
			s.errs = append(s.errs, fmt.Errorf("system %s: %w", file.Name, err))
			continue
		}
		targets[file.Name] = syncTarget{System: System{Manifest: file, Data: data, Revision: max(revision, 1)}, staged: true}
	}
	for _, name := range slices.Sorted(maps.Keys(targets)) {
		due = append(due, targets[name])
	}
	return due, nil
}

func (s *syncer) push(ctx context.Context, t syncTarget) {
	h, system := s.hub, t.Manifest.Name
	st := h.state.store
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
		if ctx = held; err != nil {
			s.errs = append(s.errs, fmt.Errorf("system %s: %w", system, err))
			return
		}
	}
	update, err := s.update(ctx, t)
	if err != nil {
		s.errs = append(s.errs, fmt.Errorf("system %s: %w", system, err))
		return
	}
	for _, name := range slices.Sorted(maps.Keys(h.backends)) {
		// With no routes at all, the backends that writ.yaml lists are the ones meant.
		b, unrouted := h.backends[name], len(h.deployment.routes) == 1
		if b.at == nil || !t.version.deciders[b] && !t.version.shadows[b] && !unrouted {
			continue
		}
		report, err := s.apply(ctx, b, update)
		if err != nil {
			s.errs = append(s.errs, fmt.Errorf("backend %s, system %s: %w", name, system, err))
		}
		if err == nil || len(report.Changes) > 0 {
			s.synced = append(s.synced, Synced{System: system, Backend: name, Changes: either(report.Changes, []string{})})
		}
	}
}

// update returns what every backend is given for a target.
func (s *syncer) update(ctx context.Context, t syncTarget) (u adapters.Update, err error) {
	h := s.hub
	u = adapters.Update{Name: t.Manifest.Name, System: t.Manifest, Data: t.Data, Revision: t.Revision}
	var lineage store.Lineage
	read := func(st *store.Store) (err error) {
		lineage, err = st.Lineage(ctx, u.Name, s.DryRun)
		return err
	}
	if h.state.store != nil {
		err = read(h.state.store)
	} else if s.stateful {
		err = withStore(ctx, h.options.State, true, read)
	}
	u.Writer = h.writer(lineage, u, t.staged)
	if u.Writer.TakeOver = slices.Contains(s.TakeOver, u.Name); t.staged {
		u.Writer.Revision = s.head + 1
	}
	return u, err
}

func (s *syncer) apply(ctx context.Context, b *backend, update adapters.Update) (adapters.Report, error) {
	switch st := s.hub.state.store; {
	case s.DryRun:
		update.Mode = adapters.DryRun
	case st != nil && b.shared():
		report, _, err := pushInTurn(ctx, st, b, update, false)
		return report, err
	default:
		update.Mode = adapters.Push
	}
	return b.apply(ctx, update)
}
