package core

import (
	"context"
	"io"
	"time"

	"github.com/writ/writ/core/internal/registry"
	"github.com/writ/writ/core/internal/store"
)

// PastChange is one change in a system's history.
type PastChange struct {
	Revision uint64    `json:"revision"`
	Time     time.Time `json:"time"`
	// Kind is what was done, such as "register", "load", "write", "rollback" or "remove".
	Kind  string `json:"kind"`
	Actor string `json:"actor,omitempty"`
	// PolicyVersion is the one that was live after the change.
	PolicyVersion string `json:"policy_version,omitempty"`
	Written       int    `json:"written"`
	Deleted       int    `json:"deleted"`
}

// HistoryQuery selects from a system's history.
type HistoryQuery struct {
	// Before, when set, selects only the changes before that revision.
	Before uint64
	// Manifests leaves out the changes that kept the manifest.
	Manifests bool
	Limit     int
}

// History returns a system's changes, newest first. It outlasts the system's removal.
func (h *Hub) History(ctx context.Context, system string, q HistoryQuery) ([]PastChange, error) {
	if h.changes.Store == nil {
		return nil, registry.ErrNoHistory
	}
	found, err := h.changes.Store.History(ctx, system, store.Span{Before: q.Before, Manifests: q.Manifests}, max(q.Limit, 1))
	if err != nil {
		return nil, h.changes.Unavailable(err)
	}
	changes := make([]PastChange, len(found))
	for i, c := range found {
		changes[i] = PastChange{c.Revision, c.Time, c.Kind, c.Actor, c.PolicyVersion, c.Written, c.Deleted}
	}
	return changes, nil
}

// Past names an earlier state of a system. With neither Revision nor
// PolicyVersion, it is the last moment at which another manifest was live.
type Past struct {
	Revision uint64 `json:"revision,omitzero"`
	// PolicyVersion stands for the revision at which that version last went live.
	PolicyVersion string `json:"policy_version,omitzero"`
	// Data asks for the data too. Otherwise the manifest is registered like any other.
	Data bool `json:"data,omitzero"`
}

// Rollback makes an earlier manifest live again, as a new change. Unless it is asked for the data too,
// it undoes no write. It also brings back a system that was removed, with the data that it last had.
func (h *Hub) Rollback(ctx context.Context, o ChangeOptions, system string, to Past) (Receipt, error) {
	return receipt(h.registry.Rollback(ctx, h.folder.Registration(o.internal(), system), system, registry.Past(to)))
}

// stateAt rebuilds a system as it was at a revision. It only reads.
func stateAt(ctx context.Context, location, system string, revision uint64) (then System, err error) {
	err = store.With(ctx, location, true, func(st *store.Store) error {
		stored, err := st.SystemAt(ctx, system, revision, false)
		then = System{Manifest: stored.Manifest, Data: stored.Data, Revision: stored.Revision}
		return err
	})
	return then, err
}

// ExportState writes one moment of a state, with its history, its keys' hashes
// and its unfinished jobs, and returns that revision. Hubs may be running on it.
func ExportState(ctx context.Context, location string, w io.Writer) (revision uint64, err error) {
	err = store.With(ctx, location, true, func(st *store.Store) (err error) {
		revision, err = st.Export(ctx, w)
		return err
	})
	return revision, err
}

// ImportState fills a new or empty state from an export, all at once or not at all, and returns its revision.
func ImportState(ctx context.Context, location string, r io.Reader) (revision uint64, err error) {
	err = store.With(ctx, location, false, func(st *store.Store) (err error) {
		revision, err = st.Import(ctx, r)
		return err
	})
	return revision, err
}
