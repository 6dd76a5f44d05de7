// Package catalog holds the registered systems as immutable snapshots, each with the route of every action.
package catalog

import (
	"cmp"
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"golang.org/x/sync/semaphore"

	"github.com/writ/writ/manifests"
)

// A Catalog has the registered systems. Checks read it without a lock. Its zero value is empty.
type Catalog struct {
	// entries maps a name to its *Entry, whether or not that system is registered.
	entries sync.Map
	index   atomic.Pointer[index]
}

// An index finds the registered systems. It is immutable, and is replaced only when a manifest changes.
type index struct {
	byName map[string]*Entry
	// byType lists the systems that have a resource type.
	byType map[string][]*Entry
}

// An Entry is one system, across its versions.
type Entry struct {
	Name    string
	current atomic.Pointer[Snapshot]

	// Only the registry uses the fields below. Changing is held for the whole of a change that this hub makes to the system.
	Changing *semaphore.Weighted
	// Locked is set while this hub keeps other replicas from changing it.
	Locked atomic.Bool
	// Replayed is the cost of replaying its changes since the last checkpoint. It changes only while a change is applied.
	Replayed int
}

// Snapshot returns the system as it stands. It is nil before the first version is live, and after the system is removed.
func (e *Entry) Snapshot() *Snapshot { return e.current.Load() }

// Entry returns the entry of a name, which need not be registered.
func (c *Catalog) Entry(name string) *Entry {
	e, _ := c.entries.LoadOrStore(name, &Entry{Name: name, Changing: semaphore.NewWeighted(1)})
	return e.(*Entry)
}

var empty index

func (c *Catalog) load() *index { return cmp.Or(c.index.Load(), &empty) }

// Entries returns the registered systems by name. The map must not be changed.
func (c *Catalog) Entries() map[string]*Entry { return c.load().byName }

// WithType returns the registered systems that have a resource type.
func (c *Catalog) WithType(typ string) []*Entry { return c.load().byType[typ] }

// Snapshot returns a registered system as it stands, or nil.
func (c *Catalog) Snapshot(name string) *Snapshot {
	if e := c.Entries()[name]; e != nil {
		return e.Snapshot()
	}
	return nil
}

// Snapshots returns the registered systems, sorted by name.
func (c *Catalog) Snapshots() (all []*Snapshot) {
	for _, name := range slices.Sorted(maps.Keys(c.Entries())) {
		if snap := c.Snapshot(name); snap != nil {
			all = append(all, snap)
		}
	}
	return all
}

// Publish makes a snapshot visible to checks. A nil one removes the system. Calls must not overlap.
func (c *Catalog) Publish(e *Entry, next *Snapshot) {
	old := e.current.Swap(next)
	if old != nil && next != nil && old.Version == next.Version {
		return
	}
	before, after := c.load(), &index{byName: map[string]*Entry{}, byType: map[string][]*Entry{}}
	maps.Copy(after.byName, before.byName)
	delete(after.byName, e.Name)
	for typ, entries := range before.byType {
		if slices.Contains(entries, e) {
			entries = slices.DeleteFunc(slices.Clone(entries), func(other *Entry) bool { return other == e })
		}
		after.byType[typ] = slices.Clip(entries)
	}
	if next != nil {
		after.byName[e.Name] = e
		for typ := range next.System.Types {
			after.byType[typ] = append(after.byType[typ], e)
		}
	}
	c.index.Store(after)
}

// Pretend overrides the Own and Deleted datasets of a system's snapshot. A scratch hub
// calls it after writing data that must count as the manifest's own.
func (c *Catalog) Pretend(system string, own, deleted *manifests.Dataset) {
	entry := c.Entry(system)
	if snap := entry.current.Load(); snap != nil {
		next := *snap
		next.Own, next.Deleted = own, deleted
		entry.current.Store(&next)
	}
}
