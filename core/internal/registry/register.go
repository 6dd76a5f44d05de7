package registry

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/writ/writ/core/internal/catalog"
	"github.com/writ/writ/core/internal/config"
	"github.com/writ/writ/core/internal/store"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
	"github.com/writ/writ/manifests/document"
)

// A Registration makes a manifest live.
type Registration struct {
	Options
	// Kind is what the history calls it, such as "register".
	Kind   string
	System *manifests.System
	// Precondition, when set, is called under the system's lock, with the live snapshot or nil. It returns records
	// to commit with the change. It may refuse the change with an error, or end it quietly with ErrSkip.
	Precondition func(ctx context.Context, live *catalog.Snapshot) ([]store.Record, error)
	// FromFolder is set for a manifest in the hub's folder, and Starting while the hub opens.
	FromFolder, Starting bool

	// data, when set, replaces the system's.
	data *manifests.Dataset
	// past, when set, is the revision whose manifest a rollback brings back.
	past uint64
}

// ErrSkip is how a Precondition says that there is nothing to do.
var ErrSkip = errors.New("there is nothing to do")

// Register makes a manifest live, once every backend that decides for it has taken it.
func (reg *Registry) Register(ctx context.Context, r Registration) (Receipt, error) {
	entry := reg.Catalog.Entry(r.System.Name)
	receipt, err := reg.withLock(ctx, entry, r.DryRun, func(ctx context.Context) (Receipt, error) { return reg.replace(ctx, entry, r) })
	if err == nil {
		reg.Reconcilers.AwaitBackends(ctx, entry)
	}
	return receipt, err
}

func (reg *Registry) replace(ctx context.Context, entry *catalog.Entry, r Registration) (Receipt, error) {
	old := entry.Snapshot()
	if err := r.checkPrecondition(old); err != nil {
		return Receipt{}, err
	}
	var records []store.Record
	if r.Precondition != nil {
		var err error
		if records, err = r.Precondition(ctx, old); errors.Is(err, ErrSkip) {
			return Receipt{}, nil
		} else if err != nil {
			return Receipt{}, err
		}
	}
	notRestored, err := reg.restorePastData(ctx, old.State(), &r)
	if err != nil {
		return Receipt{}, err
	}
	plan, data, err := planRegistration(old.State(), r)
	plan.warnings = append(plan.warnings, notRestored...)
	if err == nil && plan.Kind != "" {
		err = checkRegistrationRoles(r, data)
	}
	if err != nil {
		return Receipt{}, err
	}
	if len(records) > 0 {
		plan.Kind, plan.Records = r.Kind, records
	}
	if plan.Manifest != nil {
		v, problems := reg.Planner.Prepare(ctx, r.System)
		if err := problems.Err(); err != nil {
			return Receipt{}, err
		}
		v.MergeWarnings = plan.warnings
		plan.staged = (&catalog.Snapshot{Version: v, Data: data, Revision: reg.Log.Revision()})
		if old != nil {
			plan.staged.Revision = old.Revision
		}
	}
	staging := plan.staged != nil && !r.DryRun
	if staging {
		err = reg.Reconcilers.Stage(ctx, entry, plan.staged, r.Starting, r.FromFolder)
	}
	var receipt Receipt
	if err == nil {
		receipt, err = reg.commitOrDryRun(ctx, r.Options, entry, func(d *draft, now *catalog.Snapshot) error {
			if now != old {
				return reg.Log.Unavailable(errLockLost)
			}
			*d = plan
			return nil
		})
	}
	if err != nil && staging {
		reg.Reconcilers.Unstage(entry, plan.staged)
	}
	if live := cmp.Or(plan.staged, old); err == nil {
		r.warn(slices.Concat(reg.Planner.Review(live.Version), plan.warnings))
	}
	return receipt, err
}

// DataAfter returns the data that a system would have after a manifest is registered. live is nil for a new system.
func DataAfter(live *catalog.System, manifest *manifests.System) (*manifests.Dataset, error) {
	_, data, err := planRegistration(live, Registration{System: manifest})
	return data, err
}

// planRegistration returns the change that a registration makes to a system,
// which may be nil, and the data after it. Its Kind is "" if there is nothing to do.
func planRegistration(old *catalog.System, r Registration) (d draft, data *manifests.Dataset, err error) {
	d.PolicyVersion = r.System.Version
	var change manifests.Change
	switch {
	case old != nil && old.Manifest.Version == r.System.Version:
		if r.data != nil {
			d.Kind, d.Effect, change = r.Kind, store.Write, restoreChange(old.Data, r.data)
		}
		d.setData(change)
		return d, old.Data, nil
	case old == nil:
		d.Effect, data = store.Reset, r.System.Data
		if r.data != nil {
			change = restoreChange(data, r.data)
			data = data.Apply(change)
		}
	case r.data != nil:
		d.Effect, change = store.Register, restoreChange(old.Data, r.data)
		data = old.Data.Apply(change)
	case old.Data == old.Manifest.Data:
		d.Effect, change, data = store.Register, old.Data.Diff(r.System.Data), r.System.Data
		// The new manifest's own data has no record of the deleted entities, so apply the change to the old data instead.
		if slices.ContainsFunc(slices.Concat(change.Delete.Subjects, change.Delete.Resources), func(e manifests.Entity) bool { return len(e.Attributes) > 0 }) {
			data = old.Data.Apply(change)
		}
	default:
		m := merge{system: r.System, base: old.Manifest.Data, live: old.Data}
		if err := m.apply(m.base.Diff(r.System.Data)); err != nil {
			return d, nil, err
		}
		d.Effect, d.warnings, change, data = store.Register, m.warnings, m.change, old.Data.Apply(m.change)
		err = checkOrphans(r.System, data)
	}
	d.Kind, d.Manifest = r.Kind, r.System
	d.setData(change)
	if old == nil {
		d.Written, d.Deleted = store.Items(data), 0
	} else if data == r.System.Data {
		// Nothing but manifests ever wrote here, so the new one's data is all there is to store.
		d.Effect, d.Data = store.Reset, manifests.Change{}
	}
	return d, data, err
}

// restoreChange returns the change that turns one dataset into another, with what the other remembers as deleted.
func restoreChange(from, to *manifests.Dataset) manifests.Change {
	change, remembered := from.Diff(to), from.Deleted().Diff(to.Deleted()).Write
	join := func(deletes, remembered []manifests.Entity, find func(envelope.Ref) *manifests.Entity) []manifests.Entity {
		return append(slices.DeleteFunc(deletes, func(e manifests.Entity) bool { return find(e.Ref) != nil }), remembered...)
	}
	change.Delete.Subjects = join(change.Delete.Subjects, remembered.Subjects, to.Deleted().Subject)
	change.Delete.Resources = join(change.Delete.Resources, remembered.Resources, to.Deleted().Resource)
	return change
}

// checkOrphans returns an ErrOrphans that names the first items which do not fit a manifest, or nil.
func checkOrphans(system *manifests.System, data *manifests.Dataset) error {
	const chunkSize = 1000
	var named document.Problems
	for chunk := range data.Chunks(chunkSize) {
		named = append(named, config.ProblemsOf(system.Validate(chunk))...)
		if len(named) > maxNamed {
			named = append(named[:maxNamed], document.Problem{Message: "and more"})
			break
		}
	}
	if len(named) == 0 {
		return nil
	}
	return fmt.Errorf("%w: delete or rewrite it first:\n%w", ErrOrphans, named)
}
