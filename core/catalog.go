package core

import (
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/manifests"
	"github.com/writ/writ/manifests/document"
)

// A catalog is the registered systems. It is immutable, and is replaced only
// when a manifest changes: a data write just swaps the snapshot in its slot.
type catalog struct {
	slots map[string]*slot
	// byType lists the systems that have a resource type.
	byType map[string][]*slot
}

// A slot is the place of one system, across its versions.
type slot struct {
	name string
	// current is nil before the first version is live, and after the system is removed.
	current atomic.Pointer[snapshot]
	// feeds maps a *backend to the *feed that keeps it in step with this system.
	feeds sync.Map

	// changing is held for the whole of a change that this hub makes to the system.
	changing turns
	// held is set while this hub keeps other replicas from changing it.
	held atomic.Bool
	// leftFolder is set while the system stays registered although its files are gone.
	leftFolder atomic.Bool
	// replayed is what loading it would cost, and is guarded by the hub's order.
	replayed int
}

// A snapshot is all that a check reads of a system. It is immutable.
type snapshot struct {
	*version
	data *manifests.Dataset
	// own is the manifest's part of data, and deleted what data remembers as deleted.
	// They differ from those only in a scratch hub: see pretend.
	own, deleted *manifests.Dataset
	// revision is that of the last change to this system.
	revision uint64
	// deletedAt is the revision at which a subject or resource was last deleted.
	deletedAt uint64
}

// A version is one manifest of a system, with what the hub has worked out from it.
type version struct {
	system  *manifests.System
	actions map[*manifests.Action]*actionPlan
	// deciders must take the version before it goes live. Shadows need not.
	deciders, shadows map[*backend]bool
	// plans maps a *backend that has compiled the version to its *compiled.
	plans sync.Map
	// barren warns of the actions that nothing can allow, or whose denies do not apply.
	barren document.Problems
	// merged warns of the manifest's data that was not applied. Only the hub that registered it knows, until it stops.
	merged document.Problems
}

// backends yields the deciders and the shadows, each once.
func (v *version) backends(yield func(*backend) bool) {
	for b := range v.deciders {
		if !yield(b) {
			return
		}
	}
	for b := range v.shadows {
		if !v.deciders[b] && !yield(b) {
			return
		}
	}
}

type refusals map[*manifests.Action]adapters.Refusal

// compiled is what a backend had to say of a version.
type compiled struct {
	refusals refusals
	warnings []string
}

type actionPlan struct {
	rule   *rule
	caring caringPlan
}

// with returns the catalog after a slot has gained, changed or lost its manifest.
func (c *catalog) with(s *slot) *catalog {
	next := &catalog{slots: map[string]*slot{}, byType: map[string][]*slot{}}
	maps.Copy(next.slots, c.slots)
	for typ, slots := range c.byType {
		if slices.Contains(slots, c.slots[s.name]) {
			slots = slices.DeleteFunc(slices.Clone(slots), func(other *slot) bool { return other.name == s.name })
		}
		next.byType[typ] = slices.Clip(slots)
	}
	delete(next.slots, s.name)
	if snap := s.current.Load(); snap != nil {
		next.slots[s.name] = s
		for typ := range snap.system.Types {
			next.byType[typ] = append(next.byType[typ], s)
		}
	}
	return next
}

// System is a registered system as it stands. It is shared, and must not be changed.
type System struct {
	Manifest *manifests.System
	// Data is the manifest's data with every later write.
	Data *manifests.Dataset
	// Revision is that of the last change to this system.
	Revision uint64
}

func (s *snapshot) public() *System {
	if s == nil {
		return nil
	}
	return &System{Manifest: s.system, Data: s.data, Revision: s.revision}
}

// Revision returns that of the last change that checks on this hub can see.
func (h *Hub) Revision() uint64 { return h.revision.load() }

// System returns a registered system.
func (h *Hub) System(name string) (System, bool) {
	if s := h.catalog.Load().slots[name]; s != nil {
		if system := s.current.Load().public(); system != nil {
			return *system, true
		}
	}
	return System{}, false
}

// Systems returns the registered systems, sorted by name.
func (h *Hub) Systems() []System {
	var systems []System
	for _, name := range slices.Sorted(maps.Keys(h.catalog.Load().slots)) {
		if system, ok := h.System(name); ok {
			systems = append(systems, system)
		}
	}
	return systems
}

// pretend tells a scratch hub which of a system's data to take for the manifest's
// own, and what to remember as deleted, whatever writes it took to put the data there.
func (h *Hub) pretend(system string, own, deleted *manifests.Dataset) {
	s := h.slot(system)
	if snap := s.current.Load(); snap != nil {
		next := *snap
		next.own, next.deleted = own, deleted
		s.current.Store(&next)
	}
}
