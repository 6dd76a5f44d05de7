package guest

import (
	"context"
	"sync"
	"time"

	"github.com/writ/writ/adapters/plugin/internal/pb"
)

type kind int

const (
	other kind = iota
	checking
	applying
)

// A callTracker lists the calls that are in the adapter, so that the hub can tell a deadlock from a wait.
type callTracker struct {
	mu        sync.Mutex
	open      map[*activeCall]struct{}
	lastCheck time.Time
}

type activeCall struct {
	kind            kind
	began, deadline time.Time
}

func (l *callTracker) enter(ctx context.Context, kind kind) *activeCall {
	e := &activeCall{kind: kind, began: time.Now()}
	e.deadline, _ = ctx.Deadline()
	l.mu.Lock()
	defer l.mu.Unlock()
	l.open[e] = struct{}{}
	return e
}

func (l *callTracker) leave(e *activeCall) {
	now := time.Now()
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.open, e)
	if e.kind == checking {
		l.lastCheck = now
	}
}

func (l *callTracker) status(now time.Time) *pb.StatusReply {
	l.mu.Lock()
	defer l.mu.Unlock()
	var worst *activeCall
	for e := range l.open {
		if !e.deadline.IsZero() && e.deadline.Before(now) && (worst == nil || e.deadline.Before(worst.deadline)) {
			worst = e
		}
	}
	if worst == nil {
		return &pb.StatusReply{}
	}
	overdue := now.Sub(worst.deadline)
	status := &pb.StatusReply{OverdueNanos: int64(overdue), StalledNanos: int64(min(overdue, now.Sub(l.lastCheck)))}
	for e := range l.open {
		// An Apply that came later may be stuck behind the same lock, so it does not explain the delay.
		status.Applying = status.GetApplying() || e.kind == applying && e.began.Before(worst.began)
	}
	return status
}

// drain waits a while for the calls to return.
func (l *callTracker) drain(timeout time.Duration) {
	for until := time.Now().Add(timeout); time.Now().Before(until); time.Sleep(time.Millisecond) {
		l.mu.Lock()
		left := len(l.open)
		l.mu.Unlock()
		if left == 0 {
			return
		}
	}
}
