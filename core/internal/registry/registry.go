// Package registry makes every change to a system: it registers, writes, removes and rolls back.
package registry

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"

	"golang.org/x/sync/semaphore"

	"github.com/writ/writ/core/internal/async"
	"github.com/writ/writ/core/internal/catalog"
	"github.com/writ/writ/core/internal/changelog"
	"github.com/writ/writ/core/internal/reconcile"
	"github.com/writ/writ/core/internal/store"
	"github.com/writ/writ/manifests"
	"github.com/writ/writ/manifests/document"
)

// These are the errors of package core that have the same names.
var (
	ErrUnknownSystem = errors.New("unknown system")
	ErrPrecondition  = errors.New("the system is not in the state that was expected: read it again")
	ErrOrphans       = errors.New("the manifest would orphan stored data")
	ErrConflict      = errors.New("the manifest would undo a change that was made through the API")
	ErrSeparation    = errors.New("separation of duty")
	ErrNotAssigner   = errors.New("not allowed to assign or remove that role")
)

// MaxLocks is the usual size of Registry.Locks.
const MaxLocks = 4

// A Registry changes the systems of one hub.
type Registry struct {
	Catalog     *catalog.Catalog
	Planner     *catalog.Planner
	Log         *changelog.Log
	Reconcilers *reconcile.Set
	Tasks       *async.Tasks
	Logger      *slog.Logger
	// Locks bounds how many systems this hub locks in the database, since each lock takes a connection.
	Locks *semaphore.Weighted
}

// Receipt acknowledges a change. Its fields are those of core.Receipt.
type Receipt struct {
	PolicyVersion               string
	Revision                    uint64
	Written, Deleted, Remaining int
	DryRun                      bool
}

// Options qualify a change. The fields mean what they do in core.ChangeOptions.
type Options struct {
	DryRun bool
	If     func(current *catalog.System) bool
	Roles  bool
	Warn   func(document.Problem)
}

func (o Options) checkPrecondition(current *catalog.Snapshot) error {
	if o.If != nil && !o.If(current.State()) {
		return ErrPrecondition
	}
	return nil
}

func (o Options) warn(warnings document.Problems) {
	for i := 0; i < len(warnings) && o.Warn != nil; i++ {
		o.Warn(warnings[i])
	}
}

// UnknownSystem returns the error for a system that is not registered.
func UnknownSystem(name string) error { return fmt.Errorf("%w %.80q", ErrUnknownSystem, name) }

// Lookup returns the entry of a system, which another replica may have just registered.
func (reg *Registry) Lookup(ctx context.Context, name string) (*catalog.Entry, error) {
	if reg.Catalog.Entries()[name] == nil {
		if err := reg.Log.Refresh(ctx); err != nil {
			return nil, err
		}
	}
	if entry := reg.Catalog.Entries()[name]; entry != nil {
		return entry, nil
	}
	return nil, UnknownSystem(name)
}

var errLockLost = errors.New("the lock on the system was lost")

// withLock calls change with the system up to date, and no other change to it under way on any replica.
func (reg *Registry) withLock(ctx context.Context, entry *catalog.Entry, dryRun bool, change func(context.Context) (Receipt, error)) (Receipt, error) {
	if err := changelog.Acquire(ctx, entry.Changing); err != nil {
		return Receipt{}, err
	}
	defer entry.Changing.Release(1)
	if st := reg.Log.Store; st != nil && !dryRun {
		if err := changelog.Acquire(ctx, reg.Locks); err != nil {
			return Receipt{}, err
		}
		defer reg.Locks.Release(1)
		held, release, err := st.LockSystem(ctx, entry.Name)
		if err != nil {
			return Receipt{}, reg.Log.Unavailable(err)
		}
		defer release()
		entry.Locked.Store(true)
		defer entry.Locked.Store(false)
		ctx = held
	}
	if err := reg.Log.Refresh(ctx); err != nil {
		return Receipt{}, err
	}
	return change(ctx)
}

// A draft is a change to one system that is being decided on.
type draft struct {
	changelog.Draft
	// staged is the snapshot of Manifest, which the backends have taken.
	staged *catalog.Snapshot
	// warnings are about the data of Manifest that is not applied.
	warnings document.Problems
	// assignment is set for a change that an assigner makes.
	assignment *Assignment
}

func (d *draft) setData(change manifests.Change) {
	// The state's history has the whole of a larger change.
	const maxLoggedItems = 1000
	d.Data, d.Written, d.Deleted = change, change.Write.Len(), change.Delete.Len()
	if items := d.Written + d.Deleted; items > maxLoggedItems {
		d.Detail = map[string]int{"written": d.Written, "deleted": d.Deleted}
	} else if items > 0 {
		d.Detail = change
	}
}

func (d *draft) remove(old *catalog.Snapshot) {
	d.Kind, d.Effect, d.Deleted = "remove", store.Remove, store.Items(old.Data)
}

// commitOrDryRun commits a change to one system, or for a dry run only decides on it.
func (reg *Registry) commitOrDryRun(ctx context.Context, o Options, entry *catalog.Entry, decide func(d *draft, old *catalog.Snapshot) error) (receipt Receipt, err error) {
	fill := func(into *changelog.Draft, _ *store.Tx) error {
		d := new(draft)
		old := entry.Snapshot()
		if err := o.checkPrecondition(old); err != nil {
			return err
		}
		if err := decide(d, old); err != nil {
			return err
		}
		receipt = (Receipt{PolicyVersion: d.PolicyVersion, Written: d.Written, Deleted: d.Deleted, DryRun: o.DryRun})
		if old != nil {
			receipt.Revision = old.Revision
		}
		*into = d.Draft
		into.Apply = func(ctx context.Context, c *store.Change) error { return reg.apply(ctx, c, d.staged) }
		into.Persist = func(tx *store.Tx, c *store.Change) error {
			if c.Effect == store.None {
				return nil
			}
			d.Change = *c
			if err := reg.persistRoles(tx, d); err != nil {
				return err
			}
			return reconcile.Enqueue(tx, c, cmp.Or(d.staged, old))
		}
		return nil
	}
	if o.DryRun {
		err = fill(new(changelog.Draft), nil)
		return receipt, err
	}
	revision, err := reg.Log.Commit(ctx, entry.Name, fill)
	if err != nil {
		return Receipt{}, err
	}
	receipt.Revision = max(receipt.Revision, revision)
	return receipt, nil
}
