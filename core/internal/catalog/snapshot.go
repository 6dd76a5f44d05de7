package catalog

import (
	"sync"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/core/internal/backend"
	"github.com/writ/writ/core/internal/config"
	"github.com/writ/writ/manifests"
	"github.com/writ/writ/manifests/document"
)

// A Snapshot is all that a check reads of a system. It is immutable.
type Snapshot struct {
	*Version
	Data *manifests.Dataset
	// Own is the manifest's own data, and Deleted is what Data remembers as deleted. They differ from
	// System.Data and Data.Deleted() only in a scratch hub: see Catalog.Pretend.
	Own, Deleted *manifests.Dataset
	// Revision is that of the last change to this system.
	Revision uint64
	// DeletedAt is the revision at which a subject or resource was last deleted.
	DeletedAt uint64
}

// A Version is one manifest of a system, with what the hub has worked out from it.
type Version struct {
	System  *manifests.System
	Actions map[*manifests.Action]*ActionPlan
	// Deciders must accept the version before it goes live. Shadows need not.
	Deciders, Shadows map[*backend.Backend]bool
	// plans maps a backend that has compiled the version to its *compiled.
	plans sync.Map
	// actionWarnings warns of the actions that nothing can allow, or whose denies do not apply.
	actionWarnings document.Problems
	// MergeWarnings warns of the manifest's data that was not applied. Only the hub that registered it knows, until it stops.
	MergeWarnings document.Problems
}

// Backends yields the deciders and the shadows, each once.
func (v *Version) Backends(yield func(*backend.Backend) bool) {
	for b := range v.Deciders {
		if !yield(b) {
			return
		}
	}
	for b := range v.Shadows {
		if !v.Deciders[b] && !yield(b) {
			return
		}
	}
}

type unsupported map[*manifests.Action]adapters.Refusal

// compiled is the result of compiling a version for one backend.
type compiled struct {
	unsupported unsupported
	warnings    []string
}

// An ActionPlan is what is known of an action before any check.
type ActionPlan struct {
	Route  *config.Route
	Caring CaringPlan
}

// System is a manifest with its data at one revision. Its fields are those of core.System.
type System struct {
	Manifest *manifests.System
	Data     *manifests.Dataset
	Revision uint64
}

// State returns the manifest and the data, or nil for a nil snapshot.
func (s *Snapshot) State() *System {
	if s == nil {
		return nil
	}
	return &System{Manifest: s.System, Data: s.Data, Revision: s.Revision}
}
