package core

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/riverqueue/river"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/core/internal/store"
)

// shared reports whether the backend may stand for an engine that other replicas use too.
func (b *backend) shared() bool {
	if b.engine.Shared != nil {
		return b.deployed && b.engine.Shared(b.config)
	}
	return b.deployed && !b.engine.Standalone && !b.engine.Implicit
}

// push hands an update to a backend, in the mode that this hub may use. Replicas
// take turns at a shared engine, and one that is behind it only follows: pushing
// an older state would bring back access that was taken away.
func (h *Hub) push(ctx context.Context, s *slot, b *backend, update adapters.Update, staging bool) (adapters.Report, error) {
	if h.state.store == nil || !b.shared() {
		if b.deployed {
			update.Mode = adapters.Push
		}
		return b.apply(ctx, update)
	}
	leave, err := h.state.pushing[b].take(ctx)
	if err != nil {
		return adapters.Report{}, fmt.Errorf("%w: %w", adapters.Unavailable, err)
	}
	defer leave()
	report, tried, err := pushInTurn(ctx, h.state.store, b, update, s.held.Load())
	switch {
	case tried:
		return report, err
	case staging:
		return report, fmt.Errorf("%w: %w", adapters.Unavailable, h.unavailable(err))
	}
	// Without the database, the engine can still be read.
	return b.apply(ctx, update)
}

// pushInTurn applies an update while no other process does. If the database
// fails before the adapter is called, tried is not set.
func pushInTurn(ctx context.Context, st *store.Store, b *backend, update adapters.Update, holding bool) (report adapters.Report, tried bool, err error) {
	p := store.Push{System: update.Name, Backend: b.config.Name, Revision: update.Revision}
	if update.System != nil {
		p.PolicyVersion = update.System.Version
	}
	err = st.Pushing(ctx, p, holding, func(ctx context.Context, turn store.Turn) (err error) {
		if tried = true; turn == store.Behind || turn == store.Repeat && update.Change != nil {
			if report, err = b.apply(ctx, update); turn == store.Behind || !errors.Is(err, adapters.PolicyStale) {
				return err
			}
		}
		if update.Mode = adapters.Push; turn == store.Replace {
			update.Change = nil // what another version did to the engine is not known here
		}
		report, err = b.apply(ctx, update)
		return err
	})
	return report, tried, err
}

// A pushJob is the duty to bring shared engines up to a change. It is committed
// with the change, so it outlives the hub that made it. Feeds do not wait for it.
type pushJob struct {
	Format   int      `json:"v"`
	System   string   `json:"system"`
	Revision uint64   `json:"revision"`
	Backends []string `json:"backends"`
}

func (pushJob) Kind() string { return "writ_push" }

func (h *Hub) enqueuePush(tx *store.Tx, d *draft) error {
	if d.Effect == store.None {
		return nil
	}
	if d.Manifest != nil {
		// A system that was registered while the state had no name is taken for one of the first release.
		if err := tx.Name(d.System, d.Revision-1); err != nil {
			return err
		}
	}
	snap := d.staged
	if snap == nil {
		snap = h.slot(d.System).current.Load()
	}
	job := pushJob{Format: 1, System: d.System, Revision: d.Revision}
	for b := range snap.backends {
		if b.shared() {
			job.Backends = append(job.Backends, b.config.Name)
		}
	}
	if slices.Sort(job.Backends); len(job.Backends) == 0 {
		return nil
	}
	return tx.Enqueue(job, nil)
}

// finishPush ends a job once its engines are in step, or a later job has taken over.
func (h *Hub) finishPush(ctx context.Context, job *river.Job[pushJob]) error {
	again := river.JobSnooze(2 * time.Second)
	if h.revision.load() < job.Args.Revision && h.refresh(ctx) != nil {
		return again
	}
	s := h.slot(job.Args.System)
	snap := s.current.Load()
	if snap != nil && snap.revision > job.Args.Revision {
		return nil
	}
	done := true
	for _, name := range job.Args.Backends {
		switch b := h.backends[name]; {
		case b == nil || !b.shared():
		case snap == nil:
			done = h.feed(s, b).retire(ctx) && done
		case snap.deciders[b] || snap.shadows[b]:
			done = h.feed(s, b).reach(ctx, snap) == nil && done
		}
	}
	if !done {
		return again
	}
	return nil
}

// retire reports whether the engine has been told that a removed system is gone.
// A hub that started after the removal has no other reason to tell it.
func (f *feed) retire(ctx context.Context) bool {
	if !f.applying.TryLock() {
		return false
	}
	defer f.applying.Unlock()
	return f.slot.current.Load() == nil && f.progress.load().version == nil && len(f.keep) == 0 && f.apply(ctx, nil, true, false) == nil
}
