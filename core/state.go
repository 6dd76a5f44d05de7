package core

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/riverqueue/river"

	"github.com/writ/writ/core/internal/store"
	"github.com/writ/writ/manifests"
	"github.com/writ/writ/manifests/document"
)

const (
	defaultStaleness = 30 * time.Second
	leastStaleness   = time.Second
	// pollInterval is how often a hub confirms its state. PostgreSQL also tells it of changes at once.
	pollInterval = 200 * time.Millisecond
	pollTimeout  = 3 * time.Second
)

// state is a hub's tie to its database.
type state struct {
	// store is nil for a hub that keeps everything in memory.
	store     *store.Store
	unclaim   func()
	jobs      *river.Workers
	staleness time.Duration

	applied atomic.Pointer[store.Position]
	// trustedUntil is counted from opened, on the monotonic clock.
	opened       time.Time
	trustedUntil atomic.Int64
	// lapseNoticed is when a request last found the lease on the keys run out. It counts from opened too.
	lapseNoticed atomic.Int64
	// broken is set once the state can no longer be followed.
	broken atomic.Pointer[error]
	wakeUp chan struct{}

	// Each lock in the database takes a connection, so these bound how many are held.
	registering turns
	pushing     map[*backend]turns
}

// readStateSettings reads the state section of writ.yaml.
func (h *Hub) readStateSettings() (problems document.Problems) {
	n := h.deployment.root.Get("state").Get("max_staleness")
	h.state.staleness = cmp.Or(h.options.MaxStaleness, duration(n, defaultStaleness, &problems))
	if h.state.staleness < leastStaleness && len(problems) == 0 {
		problems.Add(n, "raise it", "the longest staleness must be at least %s", leastStaleness)
	}
	return problems
}

// jobWorkers takes River workers, before openState. They run only in a hub with a state.
func (h *Hub) jobWorkers() *river.Workers {
	if h.state.jobs == nil {
		h.state.jobs = river.NewWorkers()
	}
	return h.state.jobs
}

// claimState comes before anything else touches the state's folder.
func (h *Hub) claimState(ctx context.Context) (err error) {
	if h.options.State != "" {
		h.state.unclaim, err = store.Claim(ctx, h.options.State)
	}
	return err
}

func (h *Hub) openState(ctx context.Context, systems []*manifests.System) error {
	h.follow(keyKind, h.keys.take)
	h.follow(fileKind, h.folder.take)
	h.keys.hub = h
	if h.options.State != "" {
		if err := h.load(ctx, systems); err != nil {
			return err
		}
	}
	if err := h.openFolder(ctx, systems); err != nil {
		return err
	}
	if st := h.state.store; st != nil {
		h.workers.start(func() { st.Work(h.life) })
	}
	for _, s := range h.catalog.Load().slots {
		h.settle(ctx, s)
	}
	return h.refusedFiles(ctx, systems)
}

// load opens the database, reads it into memory and starts to follow it.
func (h *Hub) load(ctx context.Context, known []*manifests.System) error {
	const mostRegistering, mostPushing = 4, 4
	s := &h.state
	s.opened, s.wakeUp, s.registering, s.pushing = time.Now(), make(chan struct{}, 1), make(turns, mostRegistering), map[*backend]turns{}
	for _, b := range h.backends {
		s.pushing[b] = make(turns, mostPushing)
	}
	river.AddWorker(h.jobWorkers(), river.WorkFunc(h.finishPush))
	river.AddWorker(h.jobWorkers(), river.WorkFunc(h.logLater))
	st, err := store.Open(ctx, h.options.State, store.Options{Workers: s.jobs, Logger: h.options.Logger})
	if err != nil {
		return err
	}
	s.store = st
	h.noteState()
	loaded, err := st.Load(ctx, known)
	if err != nil {
		return err
	}
	if err := h.applyRecords(loaded.Records); err != nil {
		return err
	}
	for _, system := range loaded.Systems {
		v, err := h.adopt(ctx, system.Manifest)
		if err != nil {
			return err
		}
		slot := h.slot(system.Manifest.Name)
		h.publish(slot, &snapshot{version: v, data: system.Data}, system.Revision, manifests.Change{})
		slot.replayed = system.Replayed
		h.checkpoint(slot)
	}
	s.applied.Store(&loaded.Head)
	h.revision.store(loaded.Head.Revision)
	if err := h.refresh(ctx); err != nil {
		return err
	}
	h.workers.start(h.keepUp)
	h.workers.start(func() { st.Listen(h.life, s.wake) })
	return nil
}

func (h *Hub) closeState() error {
	if h.state.store == nil {
		return nil
	}
	return h.state.store.Close()
}

func (s *state) wake() {
	select {
	case s.wakeUp <- struct{}{}:
	default:
	}
}

var errUnconfirmed = fmt.Errorf("%w: it has not been confirmed with the database for too long", ErrUnavailable)

// current reports why the hub's state cannot be trusted, if it cannot.
func (h *Hub) current() error {
	s := &h.state
	if s.store == nil || int64(time.Since(s.opened)) < s.trustedUntil.Load() {
		return nil
	}
	if broken := s.broken.Load(); broken != nil {
		return *broken
	}
	return errUnconfirmed
}

// Ready reports why the hub would deny every check, or nil: it is closed, or has
// been unable to confirm its state for longer than it may.
func (h *Hub) Ready() error {
	if h.life.Err() != nil {
		return errors.New("the hub is closed")
	}
	return h.current()
}

// Refresh takes in every change that any replica has acknowledged. The hub does
// so by itself within a second, and checks never wait for it.
func (h *Hub) Refresh(ctx context.Context) error {
	if h.state.store == nil {
		return nil
	}
	if err := h.refresh(ctx); err != nil {
		return h.unavailable(err)
	}
	return nil
}

func (h *Hub) refresh(ctx context.Context) error {
	s := &h.state
	asked, applied := time.Now(), *s.applied.Load()
	poll, cancel := context.WithTimeout(ctx, pollTimeout)
	head, err := s.store.Head(poll)
	switch cancel(); {
	case err != nil:
		return s.failed(err)
	case head == applied:
		s.confirm(asked)
		return nil
	case head.Revision <= applied.Revision:
		return s.failed(store.ErrDiverged)
	}
	release, err := h.changes.order.take(ctx)
	if err != nil {
		return err
	}
	defer release()
	return h.catchUp(ctx, head, asked)
}

// catchUp applies the changes up to head, which was the last at the time asked. The caller holds order.
func (h *Hub) catchUp(ctx context.Context, head store.Position, asked time.Time) error {
	s := &h.state
	for applied := *s.applied.Load(); applied != head; applied = *s.applied.Load() {
		changes, err := s.store.Since(ctx, applied)
		for i := 0; i < len(changes) && err == nil; i++ {
			err = h.apply(ctx, &changes[i], nil)
		}
		if err != nil {
			return s.failed(err)
		}
		if s.applied.Load().Revision >= head.Revision {
			break
		}
	}
	s.confirm(asked)
	return nil
}

// confirm notes that the hub has all that was committed before a moment.
func (s *state) confirm(at time.Time) {
	until := int64(at.Sub(s.opened) + s.staleness)
	for old := s.trustedUntil.Load(); old >= 0 && old < until && !s.trustedUntil.CompareAndSwap(old, until); {
		old = s.trustedUntil.Load()
	}
}

// failed ends all trust at once, and for good, if waiting cannot mend the error.
func (s *state) failed(err error) error {
	if errors.Is(err, store.ErrDiverged) || errors.Is(err, store.ErrNewer) {
		s.broken.Store(new(fmt.Errorf("%w: %w", ErrUnavailable, err)))
		s.trustedUntil.Store(-1)
	}
	return err
}

// keepUp follows the state until the hub closes.
func (h *Hub) keepUp() {
	tick := time.NewTicker(pollInterval)
	defer tick.Stop()
	for failing := false; ; {
		select {
		case <-h.life.Done():
			return
		case <-tick.C:
		case <-h.state.wakeUp:
		}
		err := h.refresh(h.life)
		if err != nil && !failing && h.life.Err() == nil {
			h.options.Logger.Error("the state cannot be confirmed", "cause", err, "checks_deny_after", h.state.staleness.String())
		} else if err == nil && failing {
			h.options.Logger.Info("the state is confirmed again", "revision", h.revision.load())
		}
		failing = err != nil
	}
}

// checkpoint starts one if loading the system has become slow. The caller holds order.
func (h *Hub) checkpoint(s *slot) {
	snap := s.current.Load()
	if snap == nil || h.state.store == nil {
		return
	}
	system := store.System{Manifest: snap.system, Data: snap.data, Revision: snap.revision, Replayed: s.replayed}
	if !system.Overdue() {
		return
	}
	s.replayed = 0
	h.workers.start(func() {
		if err := h.state.store.Checkpoint(h.life, system); err != nil && h.life.Err() == nil {
			h.options.Logger.Warn("a checkpoint failed, so the next start will be slower", "system", s.name, "cause", err)
		}
	})
}
