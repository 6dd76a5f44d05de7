package core

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/riverqueue/river"

	"github.com/writ/writ/core/internal/kcadmin"
	"github.com/writ/writ/core/internal/revocation"
	"github.com/writ/writ/core/internal/store"
)

const (
	stepRetry = 2 * time.Second
	// stepTimeout lets one attempt list and end a great many sessions.
	stepTimeout = 15 * time.Minute
	// stepOverdue is when every hub starts to try a step, since its job may have died with another.
	stepOverdue = 20 * time.Second
	// mostDeliveries bounds the attempts that a hub makes beside its jobs.
	mostDeliveries = 32
	// republishEvery mends single keys that Redis has lost, which nothing else would show.
	republishEvery = 10 * time.Minute
	forgetEvery    = time.Minute
)

// outbox carries revocations to Keycloak and Redis.
type outbox struct {
	// admins has a twin of each issuer's admin client, which gives up sooner.
	admins map[*kcadmin.Client]*kcadmin.Client
	// underWay holds each stepJob that this hub is attempting.
	underWay sync.Map
	turns    turns
}

// A stepJob is the duty to do one step. It is committed with its revocation, so it outlives the hub that took that.
type stepJob struct {
	Format     int    `json:"v"`
	Revocation string `json:"revocation"`
	Target     string `json:"target"`
}

func (stepJob) Kind() string { return "writ_revocation" }

type stepWorker struct {
	river.WorkerDefaults[stepJob]
	hub *Hub
}

func (*stepWorker) Timeout(*river.Job[stepJob]) time.Duration { return stepTimeout }

func (w *stepWorker) Work(ctx context.Context, job *river.Job[stepJob]) error {
	if w.hub.refresh(ctx) != nil || !w.hub.attemptStep(ctx, job.Args) {
		return river.JobSnooze(stepRetry)
	}
	return nil
}

// queueSteps makes a step pending for Redis, and if asked for Keycloak, where there is one.
func (h *Hub) queueSteps(e *revocation.Entry, now time.Time, keycloak bool) {
	queue := func(target string) {
		if e.Step(target) == nil {
			e.Steps = append(e.Steps, RevocationStep{Target: target})
		}
		if step := e.Step(target); !step.Pending() {
			*step = RevocationStep{Target: target, State: revocation.Pending, QueuedAt: now}
		}
	}
	if admin, _ := h.identity.verifier.Admin(e.Issuer); keycloak && (admin != nil || e.Step(revocation.ToKeycloak) != nil) {
		queue(revocation.ToKeycloak)
	}
	if h.revocations.redis != nil {
		queue(revocation.ToRedis)
	}
}

func enqueueSteps(tx *store.Tx, e *revocation.Entry) (err error) {
	for _, step := range e.Steps {
		if tx != nil && err == nil && step.Pending() {
			err = tx.Enqueue(stepJob{Format: 1, Revocation: e.ID, Target: step.Target}, nil)
		}
	}
	return err
}

// attemptStep tries a step once, stores how it went, and reports whether it is finished.
func (h *Hub) attemptStep(ctx context.Context, job stepJob) bool {
	r := &h.revocations
	if _, busy := r.outbox.underWay.LoadOrStore(job, true); busy {
		return false
	}
	defer r.outbox.underWay.Delete(job)
	e := r.table.Entry(job.Revocation)
	if e == nil || !e.Awaits(job.Target) {
		return true
	}
	suspended := r.suspended(e)
	failure := h.deliver(ctx, e, job.Target, suspended)
	if h.life.Err() != nil {
		return false
	}
	finished := failure == nil || errors.Is(failure, revocation.ErrAbsent)
	// Whoever stores a failure holds up every other change, so that is done once a minute.
	fresh := func(s *RevocationStep) bool { return h.options.Clock().Sub(s.ProblemAt) < revocation.Deadline }
	if !finished && fresh(e.Step(job.Target)) && r.suspended(e) == suspended {
		return false
	}
	if !finished {
		h.options.Logger.Warn("a revocation cannot be delivered yet", "id", e.ID, "target", job.Target, "cause", failure)
	}
	err := h.noteRevocation(ctx, e.ID, func(latest *revocation.Entry) {
		now, step := h.options.Clock().UTC(), latest.Step(job.Target)
		switch {
		case latest.Revision != e.Revision || r.suspended(latest) != suspended:
			// It was lifted or suspended meanwhile, and this attempt may have undone a later one.
			finished, step.State, step.FinishedAt = false, revocation.Pending, time.Time{}
		case !step.Pending():
		case !finished:
			step.Problem, step.ProblemAt = fmt.Sprintf("%.500s", failure), now
		case failure != nil:
			step.State, step.FinishedAt, step.Problem, step.ProblemAt = revocation.Skipped, now, failure.Error(), now
		default:
			step.State, step.FinishedAt, step.Problem, step.ProblemAt = revocation.Done, now, "", time.Time{}
			if job.Target == revocation.ToKeycloak && (latest.Session != "" || len(latest.Ended) > 0) {
				latest.Forget = now.Add(r.keepSessions)
			}
		}
	})
	return finished && err == nil
}

// suspended reports whether any suspension of an entry's subject stands.
func (r *revocations) suspended(e *revocation.Entry) bool {
	return e.Subject != "" && r.table.Rule(e.Key()).Kills(revocation.Forever)
}

func (h *Hub) deliver(ctx context.Context, e *revocation.Entry, target string, suspended bool) error {
	r, verifier := &h.revocations, h.identity.verifier
	admin, realm := verifier.Admin(e.Issuer)
	switch {
	case target == revocation.ToRedis && r.redis != nil:
		return h.publishRevocations(ctx, e.Version-1)
	case target == revocation.ToKeycloak && admin != nil:
		delivery := revocation.Delivery{
			Realm: revocation.Realm{Admin: r.outbox.admins[admin], Name: realm, Tenant: verifier.Tenant(e.Issuer)}, Entry: e, Suspended: suspended,
			Note: func(ctx context.Context, change func(*revocation.Entry)) error {
				return h.noteRevocation(ctx, e.ID, change)
			},
		}
		return delivery.Run(ctx)
	}
	return fmt.Errorf("this hub's writ.yaml has no way to reach %s: put it back", target)
}

// noteRevocation stores how a delivery is going.
func (h *Hub) noteRevocation(ctx context.Context, id string, change func(*revocation.Entry)) error {
	_, err := h.commit(WithActor(ctx, "(outbox)"), "", func(d *draft, _ *store.Tx) error {
		old := h.revocations.table.Entry(id)
		if old == nil {
			return errNoRevocation
		}
		e := old.Clone()
		if change(e); slices.Equal(e.Steps, old.Steps) && len(e.Ended) == len(old.Ended) && e.Disabled == old.Disabled {
			return nil
		}
		d.Kind, d.detail = "deliver_revocation", e.At(h.options.Clock())
		return h.draftEntry(d, e)
	})
	return err
}

// startOutbox comes after openState.
func (h *Hub) startOutbox(context.Context) error {
	h.every(stepRetry/4, h.sweepSteps())
	var forgotten time.Time
	h.every(stepRetry, func() {
		if h.revocations.table.Used() && h.options.Clock().Sub(forgotten) > forgetEvery {
			forgotten = h.options.Clock()
			h.forgetSessions()
		}
	})
	if h.revocations.redis != nil {
		h.every(stepRetry, h.keepRedis())
	}
	return nil
}

func (h *Hub) every(interval time.Duration, work func()) {
	h.workers.start(func() {
		tick := time.NewTicker(interval)
		defer tick.Stop()
		for {
			select {
			case <-h.life.Done():
				return
			case <-tick.C:
				work()
			}
		}
	})
}

// sweepSteps attempts the steps that no job can be counted on for: all of them
// in a hub with no state, and elsewhere the overdue ones. River gives a dead
// hub's job to another only after stepTimeout.
func (h *Hub) sweepSteps() func() {
	o, tried := &h.revocations.outbox, map[stepJob]time.Time{}
	return func() {
		if !h.revocations.table.Used() {
			return
		}
		var due []stepJob
		now, last := h.options.Clock(), tried
		tried = map[stepJob]time.Time{}
		for _, r := range h.Revocations(RevocationQuery{Pending: true}) {
			for _, step := range r.Steps {
				job := stepJob{Format: 1, Revocation: r.ID, Target: step.Target}
				if step.Pending() && (h.state.store == nil || now.Sub(step.QueuedAt) > stepOverdue) {
					due, tried[job] = append(due, job), last[job]
				}
			}
		}
		slices.SortFunc(due, func(a, b stepJob) int { return tried[a].Compare(tried[b]) })
		for _, job := range due {
			if time.Since(tried[job]) < stepRetry || len(o.turns) == cap(o.turns) || h.current() != nil {
				return
			}
			o.turns <- struct{}{}
			tried[job] = time.Now()
			h.workers.start(func() {
				defer func() { <-o.turns }()
				ctx, cancel := context.WithTimeout(h.life, stepTimeout)
				defer cancel()
				h.attemptStep(ctx, job)
			})
		}
	}
}

// publishRevocations brings Redis up to date, and writes again the rules that changed after a version.
func (h *Hub) publishRevocations(ctx context.Context, after int64) error {
	from := revocation.Source{Table: &h.revocations.table, Logger: h.options.Logger}
	if h.state.store != nil {
		from.Log = stateLog{h}
	}
	return h.revocations.redis.Publish(ctx, from, after)
}

// stateLog is the revocation.Log of a hub with a state. Its errors become a
// step's problem, so they do not name the database.
type stateLog struct{ hub *Hub }

func (l stateLog) Refresh(ctx context.Context) error {
	if err := l.hub.refresh(ctx); err != nil {
		return hiddenCause{err}
	}
	return nil
}

func (l stateLog) Head() (revision uint64, stamp int64) {
	head := l.hub.state.applied.Load()
	return head.Revision, head.Stamp
}

func (l stateLog) Stamp(ctx context.Context, revision uint64) (int64, error) {
	stamp, err := l.hub.state.store.Stamp(ctx, revision)
	if err != nil {
		return 0, hiddenCause{err}
	}
	return stamp, nil
}

// keepRedis fills a Redis that is new, has lost keys, or is behind or ahead of the state.
func (h *Hub) keepRedis() func() {
	r, failing := &h.revocations, false
	var republished time.Time
	return func() {
		// A hub with no state, such as that of one command, must not call an empty Redis whole.
		if h.state.store == nil && !r.table.Used() || h.current() != nil {
			return
		}
		after := int64(math.MaxInt64)
		if time.Since(republished) > republishEvery {
			after = -1
		}
		err := h.publishRevocations(h.life, after)
		if err == nil && after < 0 {
			republished = time.Now()
		}
		if err != nil && !failing && h.life.Err() == nil {
			h.options.Logger.Warn("revocations cannot be published", "cause", err)
		}
		failing = err != nil
	}
}

// forgetSessions drops the sessions whose tokens have all expired, so that logouts do not pile up for ever.
func (h *Hub) forgetSessions() {
	const most = 10_000
	table := &h.revocations.table
	expired := table.Expired(h.options.Clock(), most)
	if len(expired) == 0 {
		return
	}
	// After a failure they are still there for the next time.
	_, _ = h.commit(WithActor(h.life, "(outbox)"), "", func(d *draft, _ *store.Tx) error {
		for _, e := range expired {
			switch {
			case table.Entry(e.ID) != e:
				continue
			case e.Session != "":
				d.Records = append(d.Records, store.Record{Kind: revocationKind, Key: e.ID})
			default:
				e = e.Clone()
				e.Ended, e.Forget = nil, time.Time{}
				if err := h.draftEntry(d, e); err != nil {
					return err
				}
			}
			d.Kind = "forget_sessions"
		}
		return nil
	})
}
