package reconcile

import (
	"context"
	"fmt"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/core/internal/catalog"
	"github.com/writ/writ/core/internal/store"
)

// Origin tells which manifests came from the hub's folder.
type Origin struct {
	// Dir is absolute, or "" for a hub with no folder.
	Dir string
	// Loaded returns the version of a system that was last loaded from a folder, or "".
	Loaded func(system string) string
}

// Writer identifies the author of an update, so that an adapter can tell this state's part of a shared engine from
// another's. isFile is set for a manifest that comes from the folder, and that the state does not have yet.
func (o Origin) Writer(l store.Lineage, u adapters.Update, isFile bool) adapters.Writer {
	w := adapters.Writer{State: l.Name, Revision: u.Revision, Former: l.Former, Heir: l.Heir}
	if o.Dir != "" {
		w.Folder = store.Digest(o.Dir)[:16]
	}
	if u.System != nil && (isFile || o.Loaded(u.Name) == u.System.Version) {
		// A small change is not worth a comparison of all the data.
		w.FromFolder = u.Data == u.System.Data || u.Change == nil && catalog.SameData(u.System.Data, u.Data)
	}
	return w
}

// setWriter sets the Writer of an update to a shared engine. The caller holds applying.
func (r *Reconciler) setWriter(ctx context.Context, u *adapters.Update, staging, fromFolder bool) error {
	set := r.set
	switch {
	case !r.Backend.Shared():
		return nil
	case r.lineage.Name != "":
	case set.Log.Store == nil:
		r.lineage.Name = store.NewName()
	default:
		lineage, err := set.Log.Store.Lineage(ctx, u.Name, false)
		if err != nil {
			return fmt.Errorf("%w: %w", adapters.Unavailable, set.Log.Unavailable(err))
		}
		r.lineage = lineage
	}
	// A hub with no state pushes its manifests as a sync with none would.
	transient := set.Log.Store == nil
	u.Writer = set.Origin.Writer(r.lineage, *u, transient || staging && fromFolder)
	u.Writer.Transient = transient
	if staging {
		u.Writer.Revision = set.Log.Revision() + 1
	}
	return nil
}
