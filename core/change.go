package core

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/manifests"
)

// ErrUnknownSystem is returned for a change to a system that is not registered.
var ErrUnknownSystem = errors.New("unknown system")

// Receipt acknowledges a change. Every check that this hub starts afterwards sees it.
type Receipt struct {
	PolicyVersion string `json:"policy_version,omitempty"`
	Revision      uint64 `json:"revision"`
}

// changes orders the changes to the hub's systems.
type changes struct {
	// mu is held to publish, and guards slots.
	mu    sync.Mutex
	slots map[string]*lockedSlot
}

// A lockedSlot is held for the whole of a change to its system.
type lockedSlot struct {
	sync.Mutex
	slot
}

func (h *Hub) lock(name string) *lockedSlot {
	h.changes.mu.Lock()
	if h.changes.slots == nil {
		h.changes.slots = map[string]*lockedSlot{}
	}
	s := h.changes.slots[name]
	if s == nil {
		s = &lockedSlot{slot: slot{name: name}}
		h.changes.slots[name] = s
	}
	h.changes.mu.Unlock()
	s.Lock()
	return s
}

func (h *Hub) openState(ctx context.Context, systems []*manifests.System) error {
	var errs []error
	for _, system := range systems {
		_, err := h.register(ctx, system, true)
		errs = append(errs, err)
	}
	return errors.Join(errs...)
}

func (h *Hub) closeState() error { return nil }

// current reports why the hub's state cannot be trusted, if it cannot.
func (h *Hub) current() error { return nil }

// push hands an update to a backend, in the mode that this hub may use.
func (h *Hub) push(ctx context.Context, b *backend, update adapters.Update) (adapters.Report, error) {
	if b.deployed {
		update.Mode = adapters.Push
	}
	return b.apply(ctx, update)
}

// Register makes a manifest live, once every backend that is routed for it has
// taken it. Otherwise the last good one stays. What the manifest's data gained,
// changed or lost since that one is applied to the system's data, and the rest
// of the data stays, so it must fit the new manifest.
func (h *Hub) Register(ctx context.Context, system *manifests.System) (Receipt, error) {
	return h.register(ctx, system, false)
}

func (h *Hub) register(ctx context.Context, system *manifests.System, starting bool) (Receipt, error) {
	s := h.lock(system.Name)
	defer s.Unlock()
	old := s.current.Load()
	if old != nil && old.system.Version == system.Version {
		return Receipt{PolicyVersion: system.Version, Revision: old.revision}, nil
	}
	v, problems := h.prepare(ctx, system)
	if err := problems.Err(); err != nil {
		return Receipt{}, err
	}
	staged := &snapshot{version: v, data: system.Data}
	if old != nil {
		staged.data, staged.revision = old.data.Apply(old.system.Data.Diff(system.Data)), old.revision
		const chunkSize = 1000
		for chunk := range staged.data.Chunks(chunkSize) {
			if err := system.Validate(chunk); err != nil {
				return Receipt{}, fmt.Errorf("the manifest would orphan stored data: %w", err)
			}
		}
	}
	if err := h.stage(ctx, &s.slot, staged, starting); err != nil {
		return Receipt{}, err
	}
	snap := h.publish(&s.slot, staged, manifests.Change{})
	for b := range v.shadows {
		h.feed(&s.slot, b)
	}
	h.settle(ctx, &s.slot, snap)
	return Receipt{PolicyVersion: system.Version, Revision: snap.revision}, nil
}

// stage has each backend take a version before it goes live. A hub that is
// starting has no last good version to stay on, so it goes on without a backend
// that is down or stale, and that backend's checks deny.
func (h *Hub) stage(ctx context.Context, s *slot, staged *snapshot, starting bool) error {
	backends := slices.Collect(maps.Keys(staged.deciders))
	errs := make([]error, len(backends))
	var all sync.WaitGroup
	for i, b := range backends {
		all.Go(func() {
			if err := h.feed(s, b).stage(ctx, staged, starting); err != nil {
				errs[i] = fmt.Errorf("backend %s did not take system %s: %w", b.config.Name, s.name, err)
			}
		})
	}
	all.Wait()
	err := errors.Join(errs...)
	if err != nil {
		for _, b := range backends {
			h.feed(s, b).unstage(staged)
		}
	}
	return err
}

// Write changes a system's data, all at once or not at all.
func (h *Hub) Write(ctx context.Context, system string, change manifests.Change) (Receipt, error) {
	s, snap, err := h.write(system, change)
	if err != nil {
		return Receipt{}, err
	}
	h.settle(ctx, s, snap)
	return Receipt{PolicyVersion: snap.system.Version, Revision: snap.revision}, nil
}

func (h *Hub) write(system string, change manifests.Change) (*slot, *snapshot, error) {
	if _, ok := h.System(system); !ok {
		return nil, nil, fmt.Errorf("%w %.80q", ErrUnknownSystem, system)
	}
	s := h.lock(system)
	defer s.Unlock()
	old := s.current.Load()
	if old == nil {
		return nil, nil, fmt.Errorf("%w %.80q", ErrUnknownSystem, system)
	}
	if err := old.system.ValidateChange(change); err != nil {
		return nil, nil, err
	}
	next := *old
	next.data = old.data.Apply(change)
	return &s.slot, h.publish(&s.slot, &next, change), nil
}

// Remove unregisters a system, with its data.
func (h *Hub) Remove(_ context.Context, system string) (Receipt, error) {
	if _, ok := h.System(system); !ok {
		return Receipt{}, fmt.Errorf("%w %.80q", ErrUnknownSystem, system)
	}
	s := h.lock(system)
	defer s.Unlock()
	h.publish(&s.slot, nil, manifests.Change{})
	return Receipt{Revision: h.revision.load()}, nil
}

// publish gives a snapshot the next revision, and shows it to checks. change is
// how its data differs from the data at its present revision. A nil snapshot
// removes the system.
func (h *Hub) publish(s *slot, next *snapshot, change manifests.Change) *snapshot {
	h.changes.mu.Lock()
	defer h.changes.mu.Unlock()
	revision := h.revision.load() + 1
	if next != nil {
		for f := range s.allFeeds {
			f.expect(step{since: next.revision, revision: revision, change: change})
		}
		next = new(*next)
		if next.revision = revision; len(change.Delete.Subjects)+len(change.Delete.Resources) > 0 {
			next.deletedAt = revision
		}
	}
	if old := s.current.Swap(next); old == nil || next == nil || old.version != next.version {
		h.catalog.Store(h.catalog.Load().with(s))
	}
	h.revision.store(revision)
	for f := range s.allFeeds {
		f.wake()
	}
	return next
}

const settleWait = 30 * time.Second

// settle waits for the backends that decide for a system to take a snapshot, so
// that writers cannot outrun them. One that fails is not waited for: its checks
// deny until it has caught up.
func (h *Hub) settle(ctx context.Context, s *slot, snap *snapshot) {
	ctx, cancel := context.WithTimeout(ctx, settleWait)
	defer cancel()
	defer context.AfterFunc(h.life, cancel)()
	for f := range s.allFeeds {
		if snap.deciders[f.backend] {
			_ = f.reach(ctx, snap)
		}
	}
}
