package registry

import (
	"context"
	"fmt"

	"github.com/writ/writ/core/internal/catalog"
	"github.com/writ/writ/core/internal/store"
	"github.com/writ/writ/manifests"
)

// Load publishes a system that was read from the state.
func (reg *Registry) Load(ctx context.Context, system store.System) error {
	v, err := reg.Planner.Adopt(ctx, system.Manifest)
	if err != nil {
		return err
	}
	entry := reg.Catalog.Entry(system.Manifest.Name)
	reg.Reconcilers.Publish(entry, &catalog.Snapshot{Version: v, Data: system.Data}, system.Revision, manifests.Change{})
	entry.Replayed = system.Replayed
	reg.checkpoint(entry)
	return nil
}

// Apply publishes a change that another replica made.
func (reg *Registry) Apply(ctx context.Context, c *store.Change) error { return reg.apply(ctx, c, nil) }

// apply publishes a committed change. staged is nil unless this hub has staged the change's manifest.
func (reg *Registry) apply(ctx context.Context, c *store.Change, staged *catalog.Snapshot) (err error) {
	entry := reg.Catalog.Entry(c.System)
	next, dataChange := staged, manifests.Change{}
	if staged == nil && c.Effect != store.Remove {
		if next, err = reg.snapshotAfter(ctx, entry.Snapshot(), c); err != nil {
			return err
		}
		dataChange = c.Data
	}
	reg.Reconcilers.Publish(entry, next, c.Revision, dataChange)
	entry.Replayed += c.Cost()
	if c.Effect == store.Reset {
		entry.Replayed = 0
	}
	reg.checkpoint(entry)
	return nil
}

// snapshotAfter returns a system's snapshot after a change, still at the revision before it.
func (reg *Registry) snapshotAfter(ctx context.Context, old *catalog.Snapshot, c *store.Change) (_ *catalog.Snapshot, err error) {
	var next catalog.Snapshot
	if old != nil {
		next = *old
	} else if c.Effect != store.Reset {
		return nil, fmt.Errorf("the state is damaged: revision %d changes %s, which is not registered", c.Revision, c.System)
	}
	if c.Manifest != nil {
		if next.Version, err = reg.Planner.Adopt(ctx, c.Manifest); err != nil {
			return nil, err
		}
	}
	if c.Effect == store.Reset {
		next.Data = c.Manifest.Data
	}
	if c.Data.Write.Len()+c.Data.Delete.Len() > 0 {
		next.Data = next.Data.Apply(c.Data)
	}
	return &next, nil
}

// checkpoint starts a checkpoint in the background if loading the system has become slow.
func (reg *Registry) checkpoint(entry *catalog.Entry) {
	snap := entry.Snapshot()
	if snap == nil || reg.Log.Store == nil {
		return
	}
	system := store.System{Manifest: snap.System, Data: snap.Data, Revision: snap.Revision, Replayed: entry.Replayed}
	if !system.Overdue() {
		return
	}
	entry.Replayed = 0
	reg.Tasks.Go(func() {
		if err := reg.Log.Store.Checkpoint(reg.Tasks.Context(), system); err != nil && reg.Tasks.Context().Err() == nil {
			reg.Logger.Warn("a checkpoint failed, so the next start will be slower", "system", entry.Name, "cause", err)
		}
	})
}
