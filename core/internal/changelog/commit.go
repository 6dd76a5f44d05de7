package changelog

import (
	"context"
	"errors"
	"fmt"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/writ/writ/core/internal/audit"
	"github.com/writ/writ/core/internal/store"
)

// ErrUnavailable means that the state or the decision log cannot be reached. Package core exports it.
var ErrUnavailable = errors.New("the hub's state is unavailable")

// A Draft is a change that is being decided on.
type Draft struct {
	store.Change
	// Detail goes to the decision log. It must hold no secret.
	Detail any
	// Persist, when set, adds to the transaction once the change has its revision.
	Persist func(*store.Tx, *store.Change) error
	// Apply, when set, takes the place of Followers.Apply on this hub.
	Apply func(context.Context, *store.Change) error
}

// Acquire takes one unit of a semaphore that orders changes, or fails when ctx ends.
func Acquire(ctx context.Context, s *semaphore.Weighted) error {
	if err := s.Acquire(ctx, 1); err != nil {
		return fmt.Errorf("%w: earlier changes are still under way: %w", ErrUnavailable, err)
	}
	return nil
}

type guardKey struct{}

// WithGuard returns a context whose changes are committed only if guard returns nil at that moment.
func WithGuard(ctx context.Context, guard func() error) context.Context {
	return context.WithValue(ctx, guardKey{}, guard)
}

// CheckGuard calls the guard of a context, if it has one.
func CheckGuard(ctx context.Context) error {
	if guard, guarded := ctx.Value(guardKey{}).(func() error); guarded {
		return guard()
	}
	return nil
}

// Commit makes one change to a system, or for "" to the hub. decide fills it in under the write lock of all replicas,
// after this hub has applied every earlier change, so it must be quick. It may add statements and jobs to tx, which is
// nil for a hub with no state. If it leaves Kind empty there is no change, and the revision is 0.
func (l *Log) Commit(ctx context.Context, system string, decide func(d *Draft, tx *store.Tx) error) (revision uint64, err error) {
	if l.Tasks.Context().Err() != nil {
		return 0, fmt.Errorf("%w: the hub is closed", ErrUnavailable)
	}
	if err := l.Stale(); err != nil {
		return 0, err
	}
	var d Draft
	var refused error
	logged, unlock := false, func() {}
	defer func() { unlock() }()
	write := func(tx *store.Tx) error {
		if err := Acquire(ctx, l.commitLock); err != nil {
			return err
		}
		unlock = func() { l.commitLock.Release(1) }
		if tx != nil {
			if err := l.catchUp(ctx, tx.Head, time.Now()); err != nil {
				return err
			}
		}
		refused = CheckGuard(ctx)
		if refused != nil {
			return refused
		}
		refused = decide(&d, tx)
		if refused != nil || d.Kind == "" {
			return refused
		}
		d.Revision, d.Time, d.System, d.Actor = l.Revision()+1, l.Clock(), system, audit.ActorOf(ctx)
		if tx != nil {
			if err := d.persist(tx); err != nil {
				return err
			}
		}
		err := l.Recorder.RecordChange(ctx, audit.Change{Kind: d.Kind, System: system, PolicyVersion: d.PolicyVersion, Revision: d.Revision, Detail: d.Detail})
		logged = err == nil
		return err
	}
	if l.Store == nil {
		err = write(nil)
	} else {
		err = l.Store.Write(ctx, system, write)
	}
	switch {
	case refused != nil:
		return 0, refused
	case err != nil && logged:
		// The decision log is written first, so that no change goes unlogged. The next
		// revision in it shows whether this change was committed.
		_ = l.Recorder.RecordChange(context.WithoutCancel(ctx), audit.Change{Kind: "unconfirmed", System: system, Revision: d.Revision})
		return 0, l.Unavailable(err)
	case err != nil:
		return 0, l.Unavailable(err)
	case d.Kind == "":
		return 0, nil
	}
	if d.Apply == nil {
		d.Apply = l.followers.Apply
	}
	return d.Revision, l.apply(l.Tasks.Context(), &d.Change, d.Apply)
}

func (d *Draft) persist(tx *store.Tx) error {
	if err := tx.Append(&d.Change); err != nil || d.Persist == nil {
		return err
	}
	return d.Persist(tx, &d.Change)
}

// Unavailable logs a cause, and returns an ErrUnavailable that hides it from callers, since it may name the database.
func (l *Log) Unavailable(cause error) error {
	l.Logger.Error("the state or the log failed", "cause", cause)
	return hiddenCause{cause}
}

// Hide returns an ErrUnavailable whose message leaves out its cause.
func Hide(cause error) error { return hiddenCause{cause} }

type hiddenCause struct{ cause error }

func (hiddenCause) Error() string {
	return ErrUnavailable.Error() + ", or its decision log is: see the hub's own log, and try again"
}

func (e hiddenCause) Unwrap() []error { return []error{ErrUnavailable, e.cause} }
