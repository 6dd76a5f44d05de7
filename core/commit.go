package core

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/writ/writ/core/internal/store"
	"github.com/writ/writ/manifests"
	"github.com/writ/writ/manifests/document"
)

// changes orders the changes to the hub.
type changes struct {
	// order is held to show a change to checks, and by a writer from before it decides on one.
	order turns
	// slots maps a system's name to its *slot, whether or not it is registered.
	slots sync.Map
	// followers take the records of each kind.
	followers map[string]func(store.Record) error
}

// turns is a lock that so many can hold, and that can be given up on.
type turns chan struct{}

func (t turns) take(ctx context.Context) (release func(), err error) {
	select {
	case t <- struct{}{}:
		return func() { <-t }, nil
	case <-ctx.Done():
		return nil, fmt.Errorf("%w: earlier changes are still under way: %w", ErrUnavailable, ctx.Err())
	}
}

func (h *Hub) slot(name string) *slot {
	s, _ := h.changes.slots.LoadOrStore(name, &slot{name: name, changing: make(turns, 1)})
	return s.(*slot)
}

// follow has apply take each record of a kind: the present ones as the hub opens,
// and then each write and delete on any replica, one at a time and before checks
// see its revision. It may see one twice. An error stops the hub from following,
// so that it soon denies. Call follow before openState.
func (h *Hub) follow(kind string, apply func(store.Record) error) { h.changes.followers[kind] = apply }

// A draft is a change that is being decided on.
type draft struct {
	store.Change
	// detail goes to the decision log. It must hold no secret.
	detail any
	// staged is the snapshot of Manifest, which the backends have taken.
	staged *snapshot
	// warnings are about the data of Manifest that is not applied.
	warnings document.Problems
	// assignment is set for a RoleChange.
	assignment *assignment
}

func (d *draft) setData(change manifests.Change) {
	// The state's history has the whole of a larger change.
	const mostLogged = 1000
	d.Data, d.Written, d.Deleted = change, change.Write.Len(), change.Delete.Len()
	if items := d.Written + d.Deleted; items > mostLogged {
		d.detail = map[string]int{"written": d.Written, "deleted": d.Deleted}
	} else if items > 0 {
		d.detail = change
	}
}

func (d *draft) remove(old *snapshot) {
	d.Kind, d.Effect, d.Deleted = "remove", store.Remove, store.Items(old.data)
}

// commit makes one change to a system, or for "" to the hub. decide fills it in
// while no other can be made on any replica and the hub's memory has all before
// it, so it must be quick. It may add statements and jobs to tx, which is nil for
// a hub with no state. If it leaves Kind empty there is no change, and the revision is 0.
func (h *Hub) commit(ctx context.Context, system string, decide func(d *draft, tx *store.Tx) error) (revision uint64, err error) {
	if h.life.Err() != nil {
		return 0, fmt.Errorf("%w: the hub is closed", ErrUnavailable)
	}
	if err := h.current(); err != nil {
		return 0, err
	}
	var d draft
	var refused error
	logged, unlock := false, func() {}
	defer func() { unlock() }()
	write := func(tx *store.Tx) error {
		release, err := h.changes.order.take(ctx)
		if err != nil {
			return err
		}
		if unlock = release; tx != nil {
			if err := h.catchUp(ctx, tx.Head, time.Now()); err != nil {
				return err
			}
		}
		if refused = stillHeld(ctx); refused != nil {
			return refused
		}
		if refused = decide(&d, tx); refused != nil || d.Kind == "" {
			return refused
		}
		d.Revision, d.Time, d.System, d.Actor = h.revision.load()+1, h.options.Clock(), system, actorOf(ctx)
		if tx != nil {
			if err := h.persist(tx, &d); err != nil {
				return err
			}
		}
		err = h.recordChange(ctx, changeRecord{kind: d.Kind, system: system, policyVersion: d.PolicyVersion, revision: d.Revision, detail: d.detail})
		logged = err == nil
		return err
	}
	if h.state.store == nil {
		err = write(nil)
	} else {
		err = h.state.store.Write(ctx, system, write)
	}
	switch {
	case refused != nil:
		return 0, refused
	case err != nil && logged:
		// The log is written first, so that no change escapes it. Whether this one was made, the next revision tells.
		_ = h.recordChange(context.WithoutCancel(ctx), changeRecord{kind: "unconfirmed", system: system, revision: d.Revision})
		return 0, h.unavailable(err)
	case err != nil:
		return 0, h.unavailable(err)
	case d.Kind == "":
		return 0, nil
	}
	return d.Revision, h.apply(h.life, &d.Change, d.staged)
}

func (h *Hub) persist(tx *store.Tx, d *draft) error {
	if err := tx.Append(&d.Change); err != nil {
		return err
	}
	if err := h.persistRoles(tx, d); err != nil {
		return err
	}
	return h.enqueuePush(tx, d)
}

// unavailable logs a cause that callers are not to see: it may name the database.
func (h *Hub) unavailable(cause error) error {
	h.options.Logger.Error("the state or the log failed", "cause", cause)
	return hiddenCause{cause}
}

type hiddenCause struct{ cause error }

func (hiddenCause) Error() string {
	return ErrUnavailable.Error() + ", or its decision log is: see the hub's own log, and try again"
}

func (h hiddenCause) Unwrap() []error { return []error{ErrUnavailable, h.cause} }

// apply shows a committed change to checks. staged is nil unless this hub has
// staged the change's manifest. The caller holds order.
func (h *Hub) apply(ctx context.Context, c *store.Change, staged *snapshot) error {
	if err := h.applyRecords(c.Records); err != nil {
		return err
	}
	var s *slot
	if c.Effect != store.None {
		s = h.slot(c.System)
		next, unseen := staged, manifests.Change{}
		if staged == nil && c.Effect != store.Remove {
			var err error
			if next, err = h.after(ctx, s.current.Load(), c); err != nil {
				return err
			}
			unseen = c.Data
		}
		h.publish(s, next, c.Revision, unseen)
		if s.replayed += c.Cost(); c.Effect == store.Reset {
			s.replayed = 0
		}
		h.checkpoint(s)
	}
	h.state.applied.Store(new(c.Position()))
	h.revision.store(c.Revision)
	return nil
}

func (h *Hub) applyRecords(records []store.Record) error {
	for _, r := range records {
		follower := h.changes.followers[r.Kind]
		if follower == nil {
			// It may be one that takes access away.
			return fmt.Errorf("%w: it has records of the kind %.40q: upgrade this hub", store.ErrNewer, r.Kind)
		}
		if err := follower(r); err != nil {
			return fmt.Errorf("read the %s record of revision %d: %w", r.Kind, r.Revision, err)
		}
	}
	return nil
}

// after returns a system's snapshot after a change, still at the revision before it.
func (h *Hub) after(ctx context.Context, old *snapshot, c *store.Change) (_ *snapshot, err error) {
	var next snapshot
	if old != nil {
		next = *old
	} else if c.Effect != store.Reset {
		return nil, fmt.Errorf("the state is damaged: revision %d changes %s, which is not registered", c.Revision, c.System)
	}
	if c.Manifest != nil {
		if next.version, err = h.adopt(ctx, c.Manifest); err != nil {
			return nil, err
		}
	}
	if c.Effect == store.Reset {
		next.data = c.Manifest.Data
	}
	if c.Data.Write.Len()+c.Data.Delete.Len() > 0 {
		next.data = next.data.Apply(c.Data)
	}
	return &next, nil
}

// adopt prepares a manifest that is already live in the state. It cannot be
// refused, so what this hub's backends cannot express denies.
func (h *Hub) adopt(ctx context.Context, system *manifests.System) (*version, error) {
	v, problems := h.prepare(ctx, system)
	if v.deciders[nil] {
		return nil, problems.Err()
	}
	for _, p := range problems {
		h.options.Logger.Warn("a stored manifest does not suit this hub's routes", "system", system.Name, "problem", p.String())
	}
	return v, nil
}

// publish gives a snapshot its revision, and shows it to checks. change is how
// its data differs from the data at its present revision. A nil snapshot removes
// the system. The caller holds order.
func (h *Hub) publish(s *slot, next *snapshot, revision uint64, change manifests.Change) {
	if next != nil {
		for f := range s.allFeeds {
			f.expect(step{since: next.revision, revision: revision, change: change})
		}
		next = new(*next)
		next.own, next.deleted = next.system.Data, next.data.Deleted()
		if next.revision = revision; len(change.Delete.Subjects)+len(change.Delete.Resources) > 0 {
			next.deletedAt = revision
		}
	}
	if old := s.current.Swap(next); old == nil || next == nil || old.version != next.version {
		h.catalog.Store(h.catalog.Load().with(s))
		if next != nil {
			for b := range next.backends {
				h.feed(s, b)
			}
		}
	}
	for f := range s.allFeeds {
		f.wake()
	}
}

const settleWait = 30 * time.Second

// settle waits for the backends that decide for a system to take it as it stands,
// so that writers cannot outrun them. One that fails is not waited for: its checks
// deny until it has caught up.
func (h *Hub) settle(ctx context.Context, s *slot) {
	snap := s.current.Load()
	if snap == nil {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, settleWait)
	defer cancel()
	defer context.AfterFunc(h.life, cancel)()
	for b := range snap.deciders {
		_ = h.feed(s, b).reach(ctx, snap)
	}
}
