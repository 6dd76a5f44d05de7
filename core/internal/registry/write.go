package registry

import (
	"context"
	"fmt"
	"slices"

	"github.com/writ/writ/core/internal/catalog"
	"github.com/writ/writ/core/internal/changelog"
	"github.com/writ/writ/core/internal/store"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
	"github.com/writ/writ/manifests/document"
)

// Write changes a system's data, all at once or not at all.
func (reg *Registry) Write(ctx context.Context, o Options, system string, change manifests.Change) (Receipt, error) {
	entry, err := reg.Lookup(ctx, system)
	if err != nil {
		return Receipt{}, err
	}
	// Validity depends only on the manifest, so validate before taking the lock.
	checked := entry.Snapshot()
	if checked == nil {
		return Receipt{}, UnknownSystem(system)
	}
	invalid := checked.System.ValidateChange(change)
	// The writer must not choose which attributes are remembered of a deleted entity.
	change.Delete = store.WithoutAttributes(change.Delete)
	if err := changelog.Acquire(ctx, entry.Changing); err != nil {
		return Receipt{}, err
	}
	var before *catalog.Snapshot
	receipt, err := reg.commitOrDryRun(ctx, o, entry, func(d *draft, old *catalog.Snapshot) error {
		before = old
		if old == nil {
			return UnknownSystem(system)
		}
		if old.Version != checked.Version {
			invalid = old.System.ValidateChange(change)
		}
		d.Kind, d.Effect, d.PolicyVersion = "write", store.Write, old.System.Version
		d.setData(change)
		if invalid != nil {
			return invalid
		}
		return checkRoleWrite(old, change, o.Roles)
	})
	entry.Changing.Release(1)
	if err == nil {
		var warnings document.Problems
		receipt.Remaining, warnings = reviewWrite(before.System, before.Data, change)
		o.warn(warnings)
		reg.Reconcilers.AwaitBackends(ctx, entry)
	}
	return receipt, err
}

// reviewWrite warns where a change has less effect than its writer may expect. It
// also counts the relationships that still name a deleted entity.
func reviewWrite(system *manifests.System, data *manifests.Dataset, change manifests.Change) (remaining int, warnings document.Problems) {
	for _, subject := range change.Write.Subjects {
		own := system.Data.Subject(subject.Ref)
		for _, role := range subject.Attributes.Strings(manifests.Roles) {
			if catalog.IsGlobal(system, role) && (own == nil || !catalog.Lists(own.Attributes, manifests.Roles, role)) {
				addBounded(&warnings, document.Problem{
					Warning: true, Message: fmt.Sprintf("%s is a global role, so writing it grants %s nothing", role, subject.Ref), Suggestion: "put it in the token",
				})
			}
		}
	}
	if len(change.Delete.Subjects)+len(change.Delete.Resources) == 0 {
		return 0, warnings
	}
	after, counted, seen := data.Apply(change), map[manifests.Relationship]bool{}, map[envelope.Ref]bool{}
	for i, e := range slices.Concat(change.Delete.Subjects, change.Delete.Resources) {
		rewritten := after.Resource(e.Ref) != nil
		if i < len(change.Delete.Subjects) {
			rewritten = after.Subject(e.Ref) != nil
		}
		if rewritten || seen[e.Ref] {
			continue
		}
		seen[e.Ref] = true
		n := 0
		for r := range catalog.Naming(system, after, e.Ref) {
			counted[r] = true
			n++
		}
		if n > 0 {
			addBounded(&warnings, document.Problem{
				Warning: true, Message: fmt.Sprintf("%s is deleted, and relationships that still name it go on counting: %d", e.Ref, n), Suggestion: "delete them too",
			})
		}
	}
	return len(counted), warnings
}

// Remove unregisters a system, with its data.
func (reg *Registry) Remove(ctx context.Context, o Options, system string) (Receipt, error) {
	entry, err := reg.Lookup(ctx, system)
	if err != nil {
		return Receipt{}, err
	}
	if err := changelog.Acquire(ctx, entry.Changing); err != nil {
		return Receipt{}, err
	}
	defer entry.Changing.Release(1)
	return reg.commitOrDryRun(ctx, o, entry, func(d *draft, old *catalog.Snapshot) error {
		if old == nil {
			return UnknownSystem(system)
		}
		d.remove(old)
		return nil
	})
}

// Unload is Remove for a system whose files are gone. decide is called under the system's lock. It
// returns the records to commit, or none to change nothing, and whether to remove the system as well.
func (reg *Registry) Unload(ctx context.Context, system string, decide func(ctx context.Context, live *catalog.Snapshot) (records []store.Record, remove bool, err error)) error {
	entry := reg.Catalog.Entry(system)
	_, err := reg.withLock(ctx, entry, false, func(ctx context.Context) (Receipt, error) {
		live := entry.Snapshot()
		records, remove, err := decide(ctx, live)
		if err != nil || len(records) == 0 {
			return Receipt{}, err
		}
		return reg.commitOrDryRun(ctx, Options{}, entry, func(d *draft, now *catalog.Snapshot) error {
			if now != live {
				return reg.Log.Unavailable(errLockLost)
			}
			d.Kind, d.Records = "unload", records
			if remove {
				d.remove(live)
			}
			return nil
		})
	})
	return err
}
