// Package changelog commits changes in one order on all replicas, applies each to the
// hub's memory, and knows how stale that memory may be. It knows nothing of what a change means.
package changelog

import (
	"context"
	"fmt"
	"log/slog"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/writ/writ/core/internal/async"
	"github.com/writ/writ/core/internal/audit"
	"github.com/writ/writ/core/internal/store"
	"github.com/writ/writ/manifests"
)

const (
	// pollInterval is how often a hub confirms its state. PostgreSQL also tells it of changes at once.
	pollInterval = 200 * time.Millisecond
	pollTimeout  = 3 * time.Second
)

// A Log orders the changes to one hub's state, and applies those of its replicas.
// Set its exported fields, and then call Start.
type Log struct {
	// Store is nil for a hub that keeps everything in memory.
	Store *store.Store
	// MaxStaleness is how long the hub goes on deciding while it cannot confirm its state.
	MaxStaleness time.Duration
	Recorder     *audit.Recorder
	Tasks        *async.Tasks
	Clock        func() time.Time
	Logger       *slog.Logger

	followers Followers
	// commitLock is held while a change is applied. A writer takes it before it decides on its change.
	commitLock *semaphore.Weighted
	// revision is that of the last change that checks can see.
	revision async.Notifier[uint64]
	applied  atomic.Pointer[store.Position]
	wakeUp   chan struct{}

	// trustedUntil and expiryNoticed are counted from opened, on the monotonic clock.
	opened       time.Time
	trustedUntil atomic.Int64
	// expiryNoticed is when a request last found that the Lease had run out.
	expiryNoticed atomic.Int64
	// broken is set once the state can no longer be followed.
	broken atomic.Pointer[error]
}

// Followers keep the state in memory. They are given what is stored as the hub opens, and then each change on
// any replica, one at a time and before checks see its revision. An error stops the hub from following, so that it soon denies.
type Followers struct {
	// Records has a function for each kind of record. It may be given a record twice.
	Records map[string]func(store.Record) error
	// Load is given each stored system, and Apply each change that has an effect on one.
	Load  func(context.Context, store.System) error
	Apply func(context.Context, *store.Change) error
}

// Start loads the state into the followers, and keeps them up to date from then on.
// A known manifest is used in place of a stored one of the same version.
func (l *Log) Start(ctx context.Context, followers Followers, known []*manifests.System) error {
	l.followers, l.commitLock, l.opened, l.wakeUp = followers, semaphore.NewWeighted(1), time.Now(), make(chan struct{}, 1)
	if l.Store == nil {
		return nil
	}
	loaded, err := l.Store.Load(ctx, known)
	if err != nil {
		return err
	}
	if err := l.applyRecords(loaded.Records); err != nil {
		return err
	}
	for _, system := range loaded.Systems {
		if err := followers.Load(ctx, system); err != nil {
			return err
		}
	}
	l.applied.Store(&loaded.Head)
	l.revision.Store(loaded.Head.Revision)
	if err := l.Poll(ctx); err != nil {
		return err
	}
	l.Tasks.Go(l.follow)
	l.Tasks.Go(func() { l.Store.Listen(l.Tasks.Context(), l.wake) })
	return nil
}

// Revision returns the revision of the last change that checks can see.
func (l *Log) Revision() uint64 { return l.revision.Load() }

// AwaitRevision waits for a revision until ctx ends. It returns the one that the hub is then at.
func (l *Log) AwaitRevision(ctx context.Context, wanted uint64) (_ uint64, reached bool) {
	return l.revision.Await(ctx, func(revision uint64) bool { return revision >= wanted })
}

// Position returns the position of the last change that was applied. The log must have a Store.
func (l *Log) Position() store.Position { return *l.applied.Load() }

// apply makes a committed change visible to checks. The caller holds commitLock.
func (l *Log) apply(ctx context.Context, c *store.Change, toSystem func(context.Context, *store.Change) error) error {
	if err := l.applyRecords(c.Records); err != nil {
		return err
	}
	if c.Effect != store.None {
		if err := toSystem(ctx, c); err != nil {
			return err
		}
	}
	l.applied.Store(new(c.Position()))
	l.revision.Store(c.Revision)
	return nil
}

func (l *Log) applyRecords(records []store.Record) error {
	for _, r := range records {
		follower := l.followers.Records[r.Kind]
		if follower == nil {
			// An unknown kind cannot be skipped, since it may take access away.
			return fmt.Errorf("%w: it has records of the kind %.40q: upgrade this hub", store.ErrNewer, r.Kind)
		}
		if err := follower(r); err != nil {
			return fmt.Errorf("read the %s record of revision %d: %w", r.Kind, r.Revision, err)
		}
	}
	return nil
}
