package core

import (
	"context"
	"fmt"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/core/internal/store"
)

// writer says who is behind an update, so that an adapter can tell this state's
// part of a shared engine from another's. isFile is set for a manifest that comes
// from the folder, and that the state does not have yet.
func (h *Hub) writer(l store.Lineage, u adapters.Update, isFile bool) adapters.Writer {
	w := adapters.Writer{State: l.Name, Revision: u.Revision, Former: l.Former, Heir: l.Heir}
	if h.options.Dir != "" {
		w.Folder = store.Digest(h.deployment.dir)[:16]
	}
	if u.System != nil && (isFile || h.folder.loaded(u.Name).Version == u.System.Version) {
		// A small change is not worth a comparison of all the data.
		w.FromFolder = u.Data == u.System.Data || u.Change == nil && sameData(u.System.Data, u.Data)
	}
	return w
}

// sign sets the Writer of an update to a shared engine. The caller holds applying.
func (f *feed) sign(ctx context.Context, u *adapters.Update, staging bool) error {
	h := f.hub
	switch {
	case !f.backend.shared():
		return nil
	case f.lineage.Name != "":
	case h.state.store == nil:
		f.lineage.Name = store.NewName()
	default:
		lineage, err := h.state.store.Lineage(ctx, u.Name, false)
		if err != nil {
			return fmt.Errorf("%w: %w", adapters.Unavailable, h.unavailable(err))
		}
		f.lineage = lineage
	}
	// A hub with no state pushes its manifests as a sync with none would.
	transient := h.state.store == nil
	u.Writer = h.writer(f.lineage, *u, transient || staging && actorOf(ctx) == folderActor)
	if u.Writer.Transient = transient; staging {
		u.Writer.Revision = h.revision.load() + 1
	}
	return nil
}
