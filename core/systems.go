package core

import (
	"context"

	"github.com/writ/writ/core/internal/catalog"
	"github.com/writ/writ/core/internal/changelog"
	"github.com/writ/writ/core/internal/reconcile"
	"github.com/writ/writ/core/internal/registry"
	"github.com/writ/writ/core/internal/store"
	"github.com/writ/writ/manifests"
	"github.com/writ/writ/manifests/document"
)

// System is a registered system as it stands. It is shared, and must not be changed.
type System struct {
	Manifest *manifests.System
	// Data is the manifest's data with every later write.
	Data *manifests.Dataset
	// Revision is that of the last change to this system.
	Revision uint64
}

// Revision returns the revision of the last change that checks on this hub can see.
func (h *Hub) Revision() uint64 {
	return h.changes.Revision()
}

// System returns a registered system.
func (h *Hub) System(name string) (System, bool) {
	if snap := h.catalog.Snapshot(name); snap != nil {
		return System(*snap.State()), true
	}
	return System{}, false
}

// Systems returns the registered systems, sorted by name.
func (h *Hub) Systems() []System {
	return convert(h.catalog.Snapshots(), func(snap *catalog.Snapshot) System { return System(*snap.State()) })
}

// Why a change was not made. A manifest or data that is wrong in itself gives a document.Problems.
var (
	// ErrUnknownSystem is returned for a change to a system that is not registered.
	ErrUnknownSystem = registry.ErrUnknownSystem
	// ErrNotFound is returned for a key or a past revision that does not exist.
	ErrNotFound = store.ErrNotFound
	// ErrPrecondition is returned when ChangeOptions.If does not hold.
	ErrPrecondition = registry.ErrPrecondition
	// ErrOrphans comes with a document.Problems that names the data.
	ErrOrphans = registry.ErrOrphans
	// ErrConflict is returned when a manifest would undo what was done through the API.
	ErrConflict = registry.ErrConflict
	// ErrNotTaken is returned when a backend did not take a manifest. It comes
	// with an adapters.Failure if trying again may help.
	ErrNotTaken = reconcile.ErrNotTaken
	// ErrUnavailable is returned when the state or the log cannot be reached. If
	// that was found out while committing, the change may yet have been made.
	ErrUnavailable = changelog.ErrUnavailable
)

// Receipt acknowledges a change. Every check that this hub starts afterwards sees it.
type Receipt struct {
	PolicyVersion string `json:"policy_version,omitempty"`
	// Revision is the system's present one if nothing was changed.
	Revision uint64 `json:"revision"`
	// Written and Deleted count subjects, resources and relationships.
	Written int `json:"written,omitzero"`
	Deleted int `json:"deleted,omitzero"`
	// Remaining counts the relationships that still name a subject or a resource which a write deleted.
	Remaining int  `json:"relationships_remaining,omitzero"`
	DryRun    bool `json:"dry_run,omitzero"`
}

// ChangeOptions qualify a change.
type ChangeOptions struct {
	// DryRun validates the change, and writes nothing.
	DryRun bool
	// If, when set, must accept the system as it is when the change is made, on any
	// replica. It is given nil for one that is not registered, and must not block.
	If func(current *System) bool
	// Roles lets a write of data change who holds a project role, without an
	// assigner's token. It is for those who may change the manifest.
	Roles bool
	// Warn, when set, is given each warning about a change that succeeds, before the call returns.
	Warn func(document.Problem)
}

func (o ChangeOptions) internal() registry.Options {
	options := registry.Options{DryRun: o.DryRun, Roles: o.Roles, Warn: o.Warn}
	if o.If != nil {
		options.If = func(current *catalog.System) bool { return o.If((*System)(current)) }
	}
	return options
}

func receipt(r registry.Receipt, err error) (Receipt, error) { return Receipt(r), err }

// Register makes a manifest live, once every backend that is routed for it has
// taken it. Otherwise the last good one stays. What the manifest's data gained,
// changed or lost since that one is applied to the system's data, without undoing
// any write. The rest of the data stays, so it must fit the new manifest.
func (h *Hub) Register(ctx context.Context, system *manifests.System) (Receipt, error) {
	return h.RegisterWith(ctx, ChangeOptions{}, system)
}

// RegisterWith is Register with options.
func (h *Hub) RegisterWith(ctx context.Context, o ChangeOptions, system *manifests.System) (Receipt, error) {
	r := h.folder.Registration(o.internal(), system.Name)
	r.System = system
	return receipt(h.registry.Register(ctx, r))
}

// Write changes a system's data, all at once or not at all. It may change project roles.
func (h *Hub) Write(ctx context.Context, system string, change manifests.Change) (Receipt, error) {
	return h.WriteWith(ctx, ChangeOptions{Roles: true}, system, change)
}

// WriteWith is Write with options.
func (h *Hub) WriteWith(ctx context.Context, o ChangeOptions, system string, change manifests.Change) (Receipt, error) {
	return receipt(h.registry.Write(ctx, o.internal(), system, change))
}

// Remove unregisters a system, with its data. A hub with a state keeps its history.
func (h *Hub) Remove(ctx context.Context, system string) (Receipt, error) {
	return h.RemoveWith(ctx, ChangeOptions{}, system)
}

// RemoveWith is Remove with options.
func (h *Hub) RemoveWith(ctx context.Context, o ChangeOptions, system string) (Receipt, error) {
	return receipt(h.registry.Remove(ctx, o.internal(), system))
}
