package reconcile

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/core/internal/async"
	"github.com/writ/writ/core/internal/backend"
	"github.com/writ/writ/core/internal/catalog"
	"github.com/writ/writ/core/internal/store"
	"github.com/writ/writ/manifests"
)

const (
	// applyTimeout bounds one Apply, which may load a great deal of data.
	applyTimeout = 15 * time.Minute
	// keepReplaced is how long an engine keeps a version that was replaced, for the
	// checks in flight and the replicas that have not yet seen the change.
	keepReplaced = 10 * time.Second
	minBackoff   = 20 * time.Millisecond
	maxBackoff   = time.Second
)

// A Reconciler keeps one backend in step with one system. Its worker hands over each
// change, tries again after a failure, and now and then has the adapter look for
// drift. Checks read its progress, and never wait for its lock.
type Reconciler struct {
	set      *Set
	pushing  *semaphore.Weighted
	entry    *catalog.Entry
	Backend  *backend.Backend
	progress async.Notifier[progress]
	wakeUp   chan struct{}

	// applying is held for each call to Apply, and guards the fields below it.
	applying sync.Mutex
	// held has the revision at which the engine holds each version.
	held map[*catalog.Version]uint64
	// keep says until when a version other than the live one is kept. A staged one has no end.
	keep map[string]time.Time
	// lineage is read before the first push to a shared engine.
	lineage store.Lineage

	mu sync.Mutex
	// pending has the changes that the engine may not have seen, oldest first.
	pending []delta
	// stale is set when a check found the engine stale or down.
	stale bool
}

// A delta is a change to a system's data, from one revision to another.
type delta struct {
	since, revision uint64
	change          manifests.Change
}

// progress is how far an engine has come.
type progress struct {
	version  *catalog.Version
	revision uint64
	// err is set while the last attempt has failed, as have all since failingSince.
	err          error
	failingSince time.Time
}

func (p progress) covers(snap *catalog.Snapshot) bool {
	return p.version == snap.Version && p.revision >= snap.Revision
}

func (r *Reconciler) wake() {
	select {
	case r.wakeUp <- struct{}{}:
	default:
	}
}

// queueDelta queues a delta. It must be called before the delta's snapshot is published.
func (r *Reconciler) queueDelta(d delta) {
	// An engine that is this far behind is compared with the whole data instead.
	const maxPending = 4096
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.pending) >= maxPending {
		r.pending = nil
	}
	r.pending = append(r.pending, d)
}

// MarkStale asks for a comparison with the whole data soon.
func (r *Reconciler) MarkStale() {
	r.mu.Lock()
	known := r.stale
	r.stale = true
	r.mu.Unlock()
	if !known {
		r.wake()
	}
}

// changeSince returns the change from an earlier revision to a snapshot, or nil if the deltas between them are not all known.
func (r *Reconciler) changeSince(since uint64, snap *catalog.Snapshot) *manifests.Change {
	r.mu.Lock()
	r.pending = slices.DeleteFunc(r.pending, func(d delta) bool { return d.revision <= since })
	deltas := slices.Clone(r.pending)
	r.mu.Unlock()
	var changes []manifests.Change
	for _, d := range deltas {
		if d.since == since && d.revision <= snap.Revision {
			since, changes = d.revision, append(changes, d.change)
		}
	}
	if since != snap.Revision {
		return nil
	}
	return new(snap.Data.Net(changes...))
}

func (r *Reconciler) run() {
	timer := time.NewTimer(r.Backend.Resync)
	defer timer.Stop()
	var earliestCompare time.Time
	nextCompare, backoff := time.Now().Add(r.Backend.Resync), minBackoff
	for {
		select {
		case <-r.set.Tasks.Context().Done():
			return
		case <-r.wakeUp:
		case <-timer.C:
		}
		r.mu.Lock()
		if r.stale && earliestCompare.Before(nextCompare) {
			nextCompare = earliestCompare
		}
		r.mu.Unlock()

		start := time.Now()
		compare := !start.Before(nextCompare)
		expires, err := r.catchUp(compare)
		if compare && err == nil {
			// However large the data, comparing takes at most a twentieth of the time, or a third while the engine is marked stale.
			took := time.Since(start)
			earliestCompare, nextCompare = time.Now().Add(max(maxBackoff, 2*took)), time.Now().Add(max(r.Backend.Resync, 20*took))
			r.mu.Lock()
			r.stale = false
			r.mu.Unlock()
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

// catchUp brings the engine to the system's current snapshot. It returns when the
// next replaced version can be dropped, if there is one.
func (r *Reconciler) catchUp(compare bool) (expires time.Time, err error) {
	r.applying.Lock()
	defer r.applying.Unlock()
	snap, p := r.entry.Snapshot(), r.progress.Load()
	if p.version != nil && (snap == nil || snap.Version != p.version) {
		if _, kept := r.keep[p.version.System.Version]; !kept {
			r.keep[p.version.System.Version] = time.Now().Add(keepReplaced)
		}
	}
	if snap != nil {
		delete(r.keep, snap.System.Version)
	}
	expires, dropped := r.expire()
	notYetLive := snap == nil && p.version == nil && len(r.keep) > 0
	upToDate := snap == nil && p.version == nil || snap != nil && p.covers(snap) && !compare
	if notYetLive || upToDate && !dropped && p.err == nil {
		return expires, nil
	}

	ctx, cancel := context.WithTimeout(r.set.Tasks.Context(), applyTimeout)
	defer cancel()
	if err = r.apply(ctx, snap, compare, false, false); err != nil {
		r.fail(err)
		return expires, err
	}
	if p.err != nil {
		r.set.Logger.Info("backend is in step again", "backend", r.Backend.Config.Name, "system", r.entry.Name)
	}
	p = (progress{})
	if snap != nil {
		p = progress{version: snap.Version, revision: snap.Revision}
	}
	r.progress.Store(p)
	return expires, nil
}

func (r *Reconciler) fail(err error) {
	p := r.progress.Load()
	if p.err == nil {
		p.failingSince = time.Now()
		r.set.Logger.Warn("backend is not in step", "backend", r.Backend.Config.Name, "system", r.entry.Name, "cause", err)
	}
	p.err = err
	r.progress.Store(p)
}

// expire forgets the versions whose time is up, and returns the next such time.
func (r *Reconciler) expire() (next time.Time, dropped bool) {
	for version, until := range r.keep {
		switch {
		case until.IsZero():
		case !until.After(time.Now()):
			delete(r.keep, version)
			dropped = true
		case next.IsZero() || until.Before(next):
			next = until
		}
	}
	return next, dropped
}

// apply hands the engine a snapshot, or for nil tells it that the system is gone.
func (r *Reconciler) apply(ctx context.Context, snap *catalog.Snapshot, compare, staging, fromFolder bool) error {
	update := adapters.Update{Name: r.entry.Name, Keep: slices.Sorted(maps.Keys(r.keep))}
	live := r.entry.Snapshot()
	if live != nil && live != snap {
		update.Keep = append(update.Keep, live.System.Version)
	}
	if snap != nil {
		if _, err := snap.Compile(ctx, r.Backend); err != nil {
			return err
		}
		update.System, update.Data, update.Revision = snap.System, snap.Data, snap.Revision
		if since, isHeld := r.held[snap.Version]; isHeld && !compare {
			update.Since, update.Change = since, r.changeSince(since, snap)
		}
	}
	if err := r.setWriter(ctx, &update, staging, fromFolder); err != nil {
		return err
	}
	report, err := r.push(ctx, update, staging)
	for _, change := range report.Changes {
		if warning, ok := strings.CutPrefix(change, "warning: "); ok {
			r.set.Logger.Warn(warning, "backend", r.Backend.Config.Name, "system", r.entry.Name)
		} else {
			r.set.Logger.Info("changed a remote engine", "backend", r.Backend.Config.Name, "system", r.entry.Name, "change", change)
		}
	}
	if err != nil {
		return err
	}
	maps.DeleteFunc(r.held, func(v *catalog.Version, _ uint64) bool { return !slices.Contains(update.Keep, v.System.Version) })
	if snap != nil {
		r.held[snap.Version] = snap.Revision
	}
	return nil
}

// stage loads a version into the engine beside the live one. If tolerateFailure is set, the
// version goes live even when the engine is down or stale, and its checks deny.
func (r *Reconciler) stage(ctx context.Context, snap *catalog.Snapshot, tolerateFailure, fromFolder bool) error {
	r.applying.Lock()
	defer r.applying.Unlock()
	r.keep[snap.System.Version] = time.Time{}
	err := r.apply(ctx, snap, true, true, fromFolder)
	if tolerateFailure && backend.IsFailure(err) {
		r.fail(err)
		return nil
	}
	return err
}

// unstage drops a version that will not go live, and undoes what it did to the live one.
func (r *Reconciler) unstage(snap *catalog.Snapshot) {
	r.applying.Lock()
	r.keep[snap.System.Version] = time.Now()
	r.applying.Unlock()
	r.MarkStale()
	r.wake()
}

// AwaitSnapshot waits until the engine holds the snapshot or a later one, or is failing.
// The error wraps an adapters.Failure.
func (r *Reconciler) AwaitSnapshot(ctx context.Context, snap *catalog.Snapshot) error {
	p, _ := r.progress.Await(ctx, func(p progress) bool {
		// A replica that follows is stale for a moment after each write, until another has pushed it.
		following := r.Backend.Deployed && errors.Is(p.err, adapters.PolicyStale) && time.Since(p.failingSince) < r.Backend.Timeout
		current := r.entry.Snapshot()
		return p.covers(snap) || p.err != nil && !following || current == nil || current.Version != snap.Version
	})
	switch {
	case p.covers(snap):
		return nil
	case backend.IsFailure(p.err):
		return p.err
	case p.err != nil:
		return fmt.Errorf("%w: %w", adapters.PolicyStale, p.err)
	case p.version == nil && ctx.Err() != nil:
		return fmt.Errorf("%w: it is still starting", adapters.Unavailable)
	}
	return fmt.Errorf("%w: it has not yet taken revision %d", adapters.PolicyStale, snap.Revision)
}

// Holds reports whether the engine has the snapshot, or a later one of its version.
func (r *Reconciler) Holds(snap *catalog.Snapshot) bool { return r.progress.Load().covers(snap) }

// Starting reports whether the engine has neither taken the system nor failed to.
func (r *Reconciler) Starting() bool {
	p := r.progress.Load()
	return p.version == nil && p.err == nil
}

// Err returns why the last attempt to bring the engine up to date failed, or nil.
func (r *Reconciler) Err() error { return r.progress.Load().err }
