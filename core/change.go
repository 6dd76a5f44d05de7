package core

import (
	"context"
	"errors"
	"fmt"

	"github.com/writ/writ/core/internal/store"
	"github.com/writ/writ/manifests"
	"github.com/writ/writ/manifests/document"
)

// Why a change was not made. A manifest or data that is wrong in itself gives a document.Problems.
var (
	// ErrUnknownSystem is returned for a change to a system that is not registered.
	ErrUnknownSystem = errors.New("unknown system")
	// ErrNotFound is returned for a key or a past revision that does not exist.
	ErrNotFound = store.ErrNotFound
	// ErrPrecondition is returned when ChangeOptions.If does not hold.
	ErrPrecondition = errors.New("the system is not in the state that was expected: read it again")
	// ErrOrphans comes with a document.Problems that names the data.
	ErrOrphans = errors.New("the manifest would orphan stored data")
	// ErrNotTaken is returned when a backend did not take a manifest. It comes
	// with an adapters.Failure if trying again may help.
	ErrNotTaken = errors.New("the last good manifest stays")
	// ErrUnavailable is returned when the state or the log cannot be reached. If
	// that was found out while committing, the change may yet have been made.
	ErrUnavailable = errors.New("the hub's state is unavailable")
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
	// DryRun makes every test that changes no engine, and then no change.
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

func (o ChangeOptions) allow(current *snapshot) error {
	if o.If != nil && !o.If(current.public()) {
		return ErrPrecondition
	}
	return nil
}

func unknownSystem(name string) error { return fmt.Errorf("%w %.80q", ErrUnknownSystem, name) }

// Write changes a system's data, all at once or not at all. It may change project roles.
func (h *Hub) Write(ctx context.Context, system string, change manifests.Change) (Receipt, error) {
	return h.WriteWith(ctx, ChangeOptions{Roles: true}, system, change)
}

// WriteWith is Write with options.
func (h *Hub) WriteWith(ctx context.Context, o ChangeOptions, system string, change manifests.Change) (Receipt, error) {
	s, err := h.registered(ctx, system)
	if err != nil {
		return Receipt{}, err
	}
	// Only the manifest bears on whether a change is valid, so other writers need not wait for that.
	checked := s.current.Load()
	if checked == nil {
		return Receipt{}, unknownSystem(system)
	}
	invalid := checked.system.ValidateChange(change)
	unlock, err := s.changing.take(ctx)
	if err != nil {
		return Receipt{}, err
	}
	var before *snapshot
	receipt, err := h.propose(ctx, o, s, func(d *draft, old *snapshot) error {
		if before = old; old == nil {
			return unknownSystem(system)
		}
		if old.version != checked.version {
			invalid = old.system.ValidateChange(change)
		}
		d.Kind, d.Effect, d.PolicyVersion = "write", store.Write, old.system.Version
		if d.setData(change); invalid != nil {
			return invalid
		}
		return old.admitWrite(change, o.Roles)
	})
	if unlock(); err == nil {
		var warnings document.Problems
		receipt.Remaining, warnings = reviewWrite(before.system, before.data, change)
		o.warn(warnings)
		h.settle(ctx, s)
	}
	return receipt, err
}

// Remove unregisters a system, with its data. A hub with a state keeps its history.
func (h *Hub) Remove(ctx context.Context, system string) (Receipt, error) {
	return h.RemoveWith(ctx, ChangeOptions{}, system)
}

// RemoveWith is Remove with options.
func (h *Hub) RemoveWith(ctx context.Context, o ChangeOptions, system string) (Receipt, error) {
	s, err := h.registered(ctx, system)
	if err != nil {
		return Receipt{}, err
	}
	unlock, err := s.changing.take(ctx)
	if err != nil {
		return Receipt{}, err
	}
	defer unlock()
	return h.propose(ctx, o, s, func(d *draft, old *snapshot) error {
		if old == nil {
			return unknownSystem(system)
		}
		d.remove(old)
		return nil
	})
}

// registered returns the slot of a system, which another replica may have just registered.
func (h *Hub) registered(ctx context.Context, name string) (*slot, error) {
	if h.catalog.Load().slots[name] == nil {
		if err := h.Refresh(ctx); err != nil {
			return nil, err
		}
	}
	if s := h.catalog.Load().slots[name]; s != nil {
		return s, nil
	}
	return nil, unknownSystem(name)
}

// propose is commit for a change to one system, with its options.
func (h *Hub) propose(ctx context.Context, o ChangeOptions, s *slot, decide func(d *draft, old *snapshot) error) (receipt Receipt, err error) {
	fill := func(d *draft, _ *store.Tx) error {
		old := s.current.Load()
		if err := o.allow(old); err != nil {
			return err
		}
		if err := decide(d, old); err != nil {
			return err
		}
		if receipt = (Receipt{PolicyVersion: d.PolicyVersion, Written: d.Written, Deleted: d.Deleted, DryRun: o.DryRun}); old != nil {
			receipt.Revision = old.revision
		}
		return nil
	}
	if o.DryRun {
		err = fill(&draft{}, nil)
		return receipt, err
	}
	revision, err := h.commit(ctx, s.name, fill)
	if err != nil {
		return Receipt{}, err
	}
	receipt.Revision = max(receipt.Revision, revision)
	return receipt, nil
}
