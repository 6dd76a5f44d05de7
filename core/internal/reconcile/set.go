// Package reconcile keeps each engine in step with each system that it decides for.
package reconcile

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/riverqueue/river"
	"golang.org/x/sync/semaphore"

	"github.com/writ/writ/core/internal/async"
	"github.com/writ/writ/core/internal/backend"
	"github.com/writ/writ/core/internal/catalog"
	"github.com/writ/writ/core/internal/changelog"
	"github.com/writ/writ/manifests"
)

// A Set has a Reconciler for each pair of a system and a backend that is in use.
type Set struct {
	Catalog  *catalog.Catalog
	Backends *backend.Set
	Log      *changelog.Log
	// Origin tells which manifests came from the folder.
	Origin Origin
	Tasks  *async.Tasks
	Logger *slog.Logger

	// byEntry is replaced whenever a reconciler is added, so that checks read it without a lock.
	byEntry atomic.Pointer[map[*catalog.Entry][]*Reconciler]
	mu      sync.Mutex
	// pushing bounds each backend's pushes, since each takes a connection to the database.
	pushing map[*backend.Backend]*semaphore.Weighted
}

// AddWorkers adds the worker that finishes pushes to shared engines.
func (set *Set) AddWorkers(workers *river.Workers) {
	river.AddWorker(workers, river.WorkFunc(set.finishPush))
}

func (set *Set) of(e *catalog.Entry) []*Reconciler {
	if all := set.byEntry.Load(); all != nil {
		return (*all)[e]
	}
	return nil
}

func (set *Set) find(e *catalog.Entry, b *backend.Backend) *Reconciler {
	for _, r := range set.of(e) {
		if r.Backend == b {
			return r
		}
	}
	return nil
}

// For returns the reconciler of a system and a backend, and starts it if it is new.
func (set *Set) For(e *catalog.Entry, b *backend.Backend) *Reconciler {
	const maxPushing = 4
	if r := set.find(e, b); r != nil {
		return r
	}
	set.mu.Lock()
	defer set.mu.Unlock()
	if r := set.find(e, b); r != nil {
		return r
	}
	all := map[*catalog.Entry][]*Reconciler{}
	if old := set.byEntry.Load(); old != nil {
		maps.Copy(all, *old)
	} else {
		set.pushing = map[*backend.Backend]*semaphore.Weighted{}
	}
	if set.pushing[b] == nil {
		set.pushing[b] = semaphore.NewWeighted(maxPushing)
	}
	r := &Reconciler{
		set: set, entry: e, Backend: b, pushing: set.pushing[b],
		wakeUp: make(chan struct{}, 1), held: map[*catalog.Version]uint64{}, keep: map[string]time.Time{},
	}
	all[e] = append(slices.Clip(all[e]), r)
	set.byEntry.Store(&all)
	r.wake()
	set.Tasks.Go(r.run)
	return r
}

// Publish gives a snapshot its revision, makes it visible to checks, and wakes the reconcilers. change is how its data
// differs from the data at its present revision. A nil snapshot removes the system. Calls must not overlap.
func (set *Set) Publish(e *catalog.Entry, next *catalog.Snapshot, revision uint64, change manifests.Change) {
	if next != nil {
		for _, r := range set.of(e) {
			r.queueDelta(delta{since: next.Revision, revision: revision, change: change})
		}
		next = new(*next)
		next.Revision, next.Own, next.Deleted = revision, next.System.Data, next.Data.Deleted()
		if len(change.Delete.Subjects)+len(change.Delete.Resources) > 0 {
			next.DeletedAt = revision
		}
	}
	set.Catalog.Publish(e, next)
	if next != nil {
		for b := range next.Backends {
			set.For(e, b)
		}
	}
	for _, r := range set.of(e) {
		r.wake()
	}
}

// ErrNotTaken means that a backend did not accept a manifest. Package core exports it.
var ErrNotTaken = errors.New("the last good manifest stays")

// notTaken wraps ErrNotTaken without adding to its message.
type notTaken struct{ error }

func (n notTaken) Unwrap() []error { return []error{n.error, ErrNotTaken} }

// Stage loads a version into each deciding backend before it goes live. A hub that is starting has no earlier version
// to fall back on, so it goes on without one that is down or stale, and that backend's checks deny.
func (set *Set) Stage(ctx context.Context, entry *catalog.Entry, staged *catalog.Snapshot, starting, fromFolder bool) error {
	ctx, cancel := context.WithTimeout(ctx, applyTimeout)
	defer cancel()
	defer context.AfterFunc(set.Tasks.Context(), cancel)()
	backends := slices.Collect(maps.Keys(staged.Deciders))
	errs := make([]error, len(backends))
	var all sync.WaitGroup
	for i, b := range backends {
		all.Go(func() {
			if err := set.For(entry, b).stage(ctx, staged, starting, fromFolder); err != nil {
				errs[i] = notTaken{fmt.Errorf("backend %s did not take system %s: %w", b.Config.Name, entry.Name, err)}
			}
		})
	}
	all.Wait()
	return errors.Join(errs...)
}

// Unstage drops a staged version that will not go live.
func (set *Set) Unstage(e *catalog.Entry, staged *catalog.Snapshot) {
	for b := range staged.Deciders {
		set.For(e, b).unstage(staged)
	}
}

const backendWait = 30 * time.Second

// AwaitBackends waits for the backends that decide for a system to hold its current snapshot, so that writers
// cannot outrun them. One that fails is not waited for: its checks deny until it has caught up.
func (set *Set) AwaitBackends(ctx context.Context, entry *catalog.Entry) {
	snap := entry.Snapshot()
	if snap == nil {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, backendWait)
	defer cancel()
	defer context.AfterFunc(set.Tasks.Context(), cancel)()
	for b := range snap.Deciders {
		_ = set.For(entry, b).AwaitSnapshot(ctx, snap)
	}
}
