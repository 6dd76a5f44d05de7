package reconcile

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/riverqueue/river"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/core/internal/backend"
	"github.com/writ/writ/core/internal/catalog"
	"github.com/writ/writ/core/internal/changelog"
	"github.com/writ/writ/core/internal/store"
)

// push hands an update to a backend, in the mode that this hub may use. Replicas push to a
// shared engine one at a time, and one that is behind the engine only reads it: pushing an
// older state would bring back access that was taken away.
func (r *Reconciler) push(ctx context.Context, update adapters.Update, staging bool) (adapters.Report, error) {
	set, entry, b := r.set, r.entry, r.Backend
	if set.Log.Store == nil || !b.Shared() {
		if b.Deployed {
			update.Mode = adapters.Push
		}
		return b.Apply(ctx, update)
	}
	if err := changelog.Acquire(ctx, r.pushing); err != nil {
		return adapters.Report{}, fmt.Errorf("%w: %w", adapters.Unavailable, err)
	}
	defer r.pushing.Release(1)
	report, tried, err := PushExclusive(ctx, set.Log.Store, b, update, entry.Locked.Load())
	switch {
	case tried:
		return report, err
	case staging:
		return report, fmt.Errorf("%w: %w", adapters.Unavailable, set.Log.Unavailable(err))
	}
	// Without the database, the engine can still be read.
	return b.Apply(ctx, update)
}

// PushExclusive applies an update while no other process does. If the database fails before the adapter is
// called, tried is not set. hasSystemLock says that this process holds the system's lock.
func PushExclusive(ctx context.Context, st *store.Store, b *backend.Backend, update adapters.Update, hasSystemLock bool) (report adapters.Report, tried bool, err error) {
	p := store.Push{System: update.Name, Backend: b.Config.Name, Revision: update.Revision}
	if update.System != nil {
		p.PolicyVersion = update.System.Version
	}
	err = st.Pushing(ctx, p, hasSystemLock, func(ctx context.Context, turn store.Turn) (err error) {
		tried = true
		if turn == store.Behind || turn == store.Repeat && update.Change != nil {
			if report, err = b.Apply(ctx, update); turn == store.Behind || !errors.Is(err, adapters.PolicyStale) {
				return err
			}
		}
		update.Mode = adapters.Push
		if turn == store.Replace {
			update.Change = nil // what another version did to the engine is not known here
		}
		report, err = b.Apply(ctx, update)
		return err
	})
	return report, tried, err
}

// A pushJob brings shared engines up to a change. It is committed
// with the change, so it outlives the hub that made it. Reconcilers do not wait for it.
type pushJob struct {
	Format   int      `json:"v"`
	System   string   `json:"system"`
	Revision uint64   `json:"revision"`
	Backends []string `json:"backends"`
}

func (pushJob) Kind() string { return "writ_push" }

// Enqueue adds to a change's transaction the job that brings the shared engines up to it.
// snap is the system after the change, or before it if the change removes the system.
func Enqueue(tx *store.Tx, d *store.Change, snap *catalog.Snapshot) error {
	if d.Manifest != nil {
		// A system that was registered while the state had no name would be mistaken for
		// one that the first release registered, so name the state first.
		if err := tx.Name(d.System, d.Revision-1); err != nil {
			return err
		}
	}
	job := pushJob{Format: 1, System: d.System, Revision: d.Revision}
	for b := range snap.Backends {
		if b.Shared() {
			job.Backends = append(job.Backends, b.Config.Name)
		}
	}
	slices.Sort(job.Backends)
	if len(job.Backends) == 0 {
		return nil
	}
	return tx.Enqueue(job, nil)
}

// finishPush ends a job once its engines are in step, or a later job has taken over.
func (set *Set) finishPush(ctx context.Context, job *river.Job[pushJob]) error {
	again := river.JobSnooze(2 * time.Second)
	if set.Log.Revision() < job.Args.Revision && set.Log.Poll(ctx) != nil {
		return again
	}
	entry := set.Catalog.Entry(job.Args.System)
	snap := entry.Snapshot()
	if snap != nil && snap.Revision > job.Args.Revision {
		return nil
	}
	done := true
	for _, name := range job.Args.Backends {
		switch b := set.Backends.ByName[name]; {
		case b == nil || !b.Shared():
		case snap == nil:
			done = set.For(entry, b).pushRemoval(ctx) && done
		case snap.Deciders[b] || snap.Shadows[b]:
			done = set.For(entry, b).AwaitSnapshot(ctx, snap) == nil && done
		}
	}
	if !done {
		return again
	}
	return nil
}

// pushRemoval tells the engine that a removed system is gone, and reports whether that
// succeeded. A hub that started after the removal has no other reason to tell it.
func (r *Reconciler) pushRemoval(ctx context.Context) bool {
	if !r.applying.TryLock() {
		return false
	}
	defer r.applying.Unlock()
	return r.entry.Snapshot() == nil && r.progress.Load().version == nil && len(r.keep) == 0 && r.apply(ctx, nil, true, false, false) == nil
}
