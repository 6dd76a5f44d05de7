package core

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/core/internal/store"
	"github.com/writ/writ/manifests"
)

const (
	// applyTimeout bounds one Apply, which may load a great deal of data.
	applyTimeout = 15 * time.Minute
	// keepReplaced is how long an engine keeps a version that was replaced, for
	// the checks in flight and the replicas that have yet to hear.
	keepReplaced = 10 * time.Second
	minBackoff   = 20 * time.Millisecond
	maxBackoff   = time.Second
)

// A feed keeps one backend in step with one system. Its worker hands over each
// change, tries again after a failure, and now and then has the adapter look for
// drift. Checks read its progress, and never wait for its lock.
type feed struct {
	hub      *Hub
	slot     *slot
	backend  *backend
	progress watched[progress]
	wakeUp   chan struct{}

	// applying is held for each call to Apply, and guards the fields below it.
	applying sync.Mutex
	// held has the revision at which the engine holds each version.
	held map[*version]uint64
	// keep says until when a version other than the live one is kept. A staged one has no end.
	keep map[string]time.Time
	// lineage is read before the first push to a shared engine.
	lineage store.Lineage

	mu sync.Mutex
	// pending has the changes that the engine may not have seen, oldest first.
	pending []step
	// suspect is set when a check found the engine stale or down.
	suspect bool
}

// A step is a change to a system's data, from one revision to another.
type step struct {
	since, revision uint64
	change          manifests.Change
}

// progress is how far an engine has come.
type progress struct {
	version  *version
	revision uint64
	// err is set while the last attempt has failed, as have all since failingSince.
	err          error
	failingSince time.Time
}

func (p progress) covers(snap *snapshot) bool {
	return p.version == snap.version && p.revision >= snap.revision
}

// feed returns the slot's feed to a backend, and starts it if it is new.
func (h *Hub) feed(s *slot, b *backend) *feed {
	if f, ok := s.feeds.Load(b); ok {
		return f.(*feed)
	}
	fresh := &feed{hub: h, slot: s, backend: b, wakeUp: make(chan struct{}, 1), held: map[*version]uint64{}, keep: map[string]time.Time{}}
	f, known := s.feeds.LoadOrStore(b, fresh)
	if !known {
		fresh.wake()
		h.workers.start(fresh.run)
	}
	return f.(*feed)
}

func (s *slot) allFeeds(yield func(*feed) bool) {
	s.feeds.Range(func(_, f any) bool { return yield(f.(*feed)) })
}

func (f *feed) wake() {
	select {
	case f.wakeUp <- struct{}{}:
	default:
	}
}

// expect tells the feed of a step, before its snapshot is published.
func (f *feed) expect(s step) {
	// An engine that is this far behind is compared with the whole data instead.
	const mostPending = 4096
	f.mu.Lock()
	defer f.mu.Unlock()
	if len(f.pending) >= mostPending {
		f.pending = nil
	}
	f.pending = append(f.pending, s)
}

// doubt asks for a comparison with the whole data soon.
func (f *feed) doubt() {
	f.mu.Lock()
	known := f.suspect
	f.suspect = true
	f.mu.Unlock()
	if !known {
		f.wake()
	}
}

// changeSince returns what separates a snapshot from an earlier revision, or nil
// if the steps between them are not all known.
func (f *feed) changeSince(since uint64, snap *snapshot) *manifests.Change {
	f.mu.Lock()
	f.pending = slices.DeleteFunc(f.pending, func(s step) bool { return s.revision <= since })
	steps := slices.Clone(f.pending)
	f.mu.Unlock()
	var changes []manifests.Change
	for _, s := range steps {
		if s.since == since && s.revision <= snap.revision {
			since, changes = s.revision, append(changes, s.change)
		}
	}
	if since != snap.revision {
		return nil
	}
	return new(snap.data.Net(changes...))
}

func (f *feed) run() {
	timer := time.NewTimer(f.backend.resync)
	defer timer.Stop()
	var earliestCompare time.Time
	nextCompare, backoff := time.Now().Add(f.backend.resync), minBackoff
	for {
		select {
		case <-f.hub.life.Done():
			return
		case <-f.wakeUp:
		case <-timer.C:
		}
		f.mu.Lock()
		if f.suspect && earliestCompare.Before(nextCompare) {
			nextCompare = earliestCompare
		}
		f.mu.Unlock()

		start := time.Now()
		compare := !start.Before(nextCompare)
		expires, err := f.catchUp(compare)
		if compare && err == nil {
			// However large the data, comparing takes a twentieth of the time, or in doubt a third.
			took := time.Since(start)
			earliestCompare, nextCompare = time.Now().Add(max(maxBackoff, 2*took)), time.Now().Add(max(f.backend.resync, 20*took))
			f.mu.Lock()
			f.suspect = false
			f.mu.Unlock()
		}
		wait := time.Until(nextCompare)
		if !expires.IsZero() {
			wait = min(wait, time.Until(expires))
		}
		if err != nil {
			wait, backoff = backoff, min(2*backoff, maxBackoff)
		} else {
			backoff = minBackoff
		}
		timer.Reset(wait)
	}
}

// catchUp brings the engine to the slot's current snapshot. It returns when the
// next replaced version can be dropped, if there is one.
func (f *feed) catchUp(compare bool) (expires time.Time, err error) {
	f.applying.Lock()
	defer f.applying.Unlock()
	snap, p := f.slot.current.Load(), f.progress.load()
	if p.version != nil && (snap == nil || snap.version != p.version) {
		if _, kept := f.keep[p.version.system.Version]; !kept {
			f.keep[p.version.system.Version] = time.Now().Add(keepReplaced)
		}
	}
	if snap != nil {
		delete(f.keep, snap.system.Version)
	}
	expires, dropped := f.expire()
	notYetLive := snap == nil && p.version == nil && len(f.keep) > 0
	upToDate := snap == nil && p.version == nil || snap != nil && p.covers(snap) && !compare
	if notYetLive || upToDate && !dropped && p.err == nil {
		return expires, nil
	}

	ctx, cancel := context.WithTimeout(f.hub.life, applyTimeout)
	defer cancel()
	if err = f.apply(ctx, snap, compare, false); err != nil {
		f.fail(err)
		return expires, err
	}
	if p.err != nil {
		f.hub.options.Logger.Info("backend is in step again", "backend", f.backend.config.Name, "system", f.slot.name)
	}
	if p = (progress{}); snap != nil {
		p = progress{version: snap.version, revision: snap.revision}
	}
	f.progress.store(p)
	return expires, nil
}

func (f *feed) fail(err error) {
	p := f.progress.load()
	if p.err == nil {
		p.failingSince = time.Now()
		f.hub.options.Logger.Warn("backend is not in step", "backend", f.backend.config.Name, "system", f.slot.name, "cause", err)
	}
	p.err = err
	f.progress.store(p)
}

// expire forgets the versions whose time is up, and returns the next such time.
func (f *feed) expire() (next time.Time, dropped bool) {
	for version, until := range f.keep {
		switch {
		case until.IsZero():
		case !until.After(time.Now()):
			delete(f.keep, version)
			dropped = true
		case next.IsZero() || until.Before(next):
			next = until
		}
	}
	return next, dropped
}

// apply hands the engine a snapshot, or for nil tells it that the system is gone.
func (f *feed) apply(ctx context.Context, snap *snapshot, compare, staging bool) error {
	update := adapters.Update{Name: f.slot.name, Keep: slices.Sorted(maps.Keys(f.keep))}
	live := f.slot.current.Load()
	if live != nil && live != snap {
		update.Keep = append(update.Keep, live.system.Version)
	}
	if snap != nil {
		if _, err := snap.compile(ctx, f.backend); err != nil {
			return err
		}
		update.System, update.Data, update.Revision = snap.system, snap.data, snap.revision
		if since, isHeld := f.held[snap.version]; isHeld && !compare {
			update.Since, update.Change = since, f.changeSince(since, snap)
		}
	}
	if err := f.sign(ctx, &update, staging); err != nil {
		return err
	}
	report, err := f.hub.push(ctx, f.slot, f.backend, update, staging)
	for _, change := range report.Changes {
		if warning, ok := strings.CutPrefix(change, "warning: "); ok {
			f.hub.options.Logger.Warn(warning, "backend", f.backend.config.Name, "system", f.slot.name)
		} else {
			f.hub.options.Logger.Info("changed a remote engine", "backend", f.backend.config.Name, "system", f.slot.name, "change", change)
		}
	}
	if err != nil {
		return err
	}
	maps.DeleteFunc(f.held, func(v *version, _ uint64) bool { return !slices.Contains(update.Keep, v.system.Version) })
	if snap != nil {
		f.held[snap.version] = snap.revision
	}
	return nil
}

// stage has the engine take a version beside the live one. If regardless is set
// the version goes live even when the engine is down or stale, and its checks deny.
func (f *feed) stage(ctx context.Context, snap *snapshot, regardless bool) error {
	f.applying.Lock()
	defer f.applying.Unlock()
	f.keep[snap.system.Version] = time.Time{}
	err := f.apply(ctx, snap, true, true)
	if regardless && isFailure(err) {
		f.fail(err)
		return nil
	}
	return err
}

// unstage drops a version that will not go live, and undoes what it did to the live one.
func (f *feed) unstage(snap *snapshot) {
	f.applying.Lock()
	f.keep[snap.system.Version] = time.Now()
	f.applying.Unlock()
	f.doubt()
	f.wake()
}

// reach waits until the engine holds the snapshot or a later one, or is failing.
// The error wraps an adapters.Failure.
func (f *feed) reach(ctx context.Context, snap *snapshot) error {
	p, _ := f.progress.await(ctx, func(p progress) bool {
		// A replica that follows is stale for a moment after each write, until another has pushed it.
		following := f.backend.deployed && errors.Is(p.err, adapters.PolicyStale) && time.Since(p.failingSince) < f.backend.timeout
		current := f.slot.current.Load()
		return p.covers(snap) || p.err != nil && !following || current == nil || current.version != snap.version
	})
	switch {
	case p.covers(snap):
		return nil
	case isFailure(p.err):
		return p.err
	case p.err != nil:
		return fmt.Errorf("%w: %w", adapters.PolicyStale, p.err)
	case p.version == nil && ctx.Err() != nil:
		return fmt.Errorf("%w: it is still starting", adapters.Unavailable)
	}
	return fmt.Errorf("%w: it has not yet taken revision %d", adapters.PolicyStale, snap.revision)
}
