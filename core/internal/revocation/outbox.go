package revocation

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/riverqueue/river"
	"golang.org/x/sync/semaphore"

	"github.com/writ/writ/core/internal/audit"
	"github.com/writ/writ/core/internal/changelog"
	"github.com/writ/writ/core/internal/store"
	"github.com/writ/writ/internal/keycloak"
)

const (
	stepRetry = 2 * time.Second
	// stepTimeout lets one attempt list and end a great many sessions.
	stepTimeout = 15 * time.Minute
	// stepOverdue is when every hub starts to try a step, since its job may have died with another.
	stepOverdue = 20 * time.Second
	// maxDeliveries bounds the attempts that a hub makes beside its jobs.
	maxDeliveries = 32
	// republishEvery is how often every rule is written again, since nothing shows that Redis has lost a single key.
	republishEvery = 10 * time.Minute
	// adminCallTimeout is short, so that a Keycloak which hung is tried again soon after it is back.
	adminCallTimeout = 20 * time.Second
	forgetEvery      = time.Minute
)

// outbox carries revocations to Keycloak and Redis.
type outbox struct {
	// admins has a copy of each issuer's admin client, with a shorter timeout.
	admins map[*keycloak.Client]*keycloak.Client
	// underWay holds each stepJob that this hub is attempting.
	underWay sync.Map
	attempts *semaphore.Weighted
}

// A stepJob does one step. It is committed with its revocation, so it outlives the hub that accepted the revocation.
type stepJob struct {
	Format     int    `json:"v"`
	Revocation string `json:"revocation"`
	Target     string `json:"target"`
}

func (stepJob) Kind() string { return "writ_revocation" }

type stepWorker struct {
	river.WorkerDefaults[stepJob]
	service *Service
}

func (*stepWorker) Timeout(*river.Job[stepJob]) time.Duration { return stepTimeout }

func (w *stepWorker) Work(ctx context.Context, job *river.Job[stepJob]) error {
	if w.service.Log.Poll(ctx) != nil || !w.service.attemptStep(ctx, job.Args) {
		return river.JobSnooze(stepRetry)
	}
	return nil
}

// queueSteps makes a step pending for Redis, and for Keycloak if keycloak is set, wherever that target is configured.
func (s *Service) queueSteps(e *Entry, now time.Time, keycloak bool) {
	queue := func(target string) {
		if e.Step(target) == nil {
			e.Steps = append(e.Steps, Step{Target: target})
		}
		if step := e.Step(target); !step.Pending() {
			*step = Step{Target: target, State: Pending, QueuedAt: now}
		}
	}
	if admin, _ := s.Verifier.Admin(e.Issuer); keycloak && (admin != nil || e.Step(ToKeycloak) != nil) {
		queue(ToKeycloak)
	}
	if s.redis != nil {
		queue(ToRedis)
	}
}

func enqueueSteps(tx *store.Tx, e *Entry) (err error) {
	for _, step := range e.Steps {
		if tx != nil && err == nil && step.Pending() {
			err = tx.Enqueue(stepJob{Format: 1, Revocation: e.ID, Target: step.Target}, nil)
		}
	}
	return err
}

// attemptStep tries a step once, stores how it went, and reports whether it is finished.
func (s *Service) attemptStep(ctx context.Context, job stepJob) bool {
	if _, busy := s.outbox.underWay.LoadOrStore(job, true); busy {
		return false
	}
	defer s.outbox.underWay.Delete(job)
	e := s.Table.Entry(job.Revocation)
	if e == nil || !e.Awaits(job.Target) {
		return true
	}
	suspended := s.suspended(e)
	failure := s.deliver(ctx, e, job.Target, suspended)
	if s.Tasks.Context().Err() != nil {
		return false
	}
	finished := failure == nil || errors.Is(failure, ErrAbsent)
	// Storing a failure blocks every other change, so it is done at most once a minute.
	fresh := func(step *Step) bool { return s.Clock().Sub(step.ProblemAt) < Deadline }
	if !finished && fresh(e.Step(job.Target)) && s.suspended(e) == suspended {
		return false
	}
	if !finished {
		s.Logger.Warn("a revocation cannot be delivered yet", "id", e.ID, "target", job.Target, "cause", failure)
	}
	err := s.recordProgress(ctx, e.ID, func(latest *Entry) {
		now, step := s.Clock().UTC(), latest.Step(job.Target)
		switch {
		case latest.Revision != e.Revision || s.suspended(latest) != suspended:
			// It was lifted or suspended meanwhile, and this attempt may have undone a later one.
			finished, step.State, step.FinishedAt = false, Pending, time.Time{}
		case !step.Pending():
		case !finished:
			step.Problem, step.ProblemAt = fmt.Sprintf("%.500s", failure), now
		case failure != nil:
			step.State, step.FinishedAt, step.Problem, step.ProblemAt = Skipped, now, failure.Error(), now
		default:
			step.State, step.FinishedAt, step.Problem, step.ProblemAt = Done, now, "", time.Time{}
			if job.Target == ToKeycloak && (latest.Session != "" || len(latest.Ended) > 0) {
				latest.Forget = now.Add(s.KeepSessions)
			}
		}
	})
	return finished && err == nil
}

// suspended reports whether an entry's subject has an active suspension.
func (s *Service) suspended(e *Entry) bool {
	return e.Subject != "" && s.Table.Rule(e.Key()).Kills(Forever)
}

func (s *Service) deliver(ctx context.Context, e *Entry, target string, suspended bool) error {
	verifier := s.Verifier
	admin, realm := verifier.Admin(e.Issuer)
	switch {
	case target == ToRedis && s.redis != nil:
		return s.publish(ctx, e.Version-1)
	case target == ToKeycloak && admin != nil:
		delivery := Delivery{
			Realm: Realm{Admin: s.outbox.admins[admin], Name: realm, Tenant: verifier.Tenant(e.Issuer)}, Entry: e, Suspended: suspended,
			Note: func(ctx context.Context, change func(*Entry)) error {
				return s.recordProgress(ctx, e.ID, change)
			},
		}
		return delivery.Run(ctx)
	}
	return fmt.Errorf("this hub's writ.yaml has no way to reach %s: put it back", target)
}

// recordProgress stores how a delivery is going.
func (s *Service) recordProgress(ctx context.Context, id string, change func(*Entry)) error {
	_, err := s.Log.Commit(audit.WithActor(ctx, "(outbox)"), "", func(d *changelog.Draft, _ *store.Tx) error {
		old := s.Table.Entry(id)
		if old == nil {
			return errNoRevocation
		}
		e := old.Clone()
		change(e)
		if slices.Equal(e.Steps, old.Steps) && len(e.Ended) == len(old.Ended) && e.Disabled == old.Disabled {
			return nil
		}
		d.Kind, d.Detail = "deliver_revocation", e.At(s.Clock())
		return s.draftEntry(d, e)
	})
	return err
}

func (s *Service) startOutbox() {
	s.Tasks.Every(stepRetry/4, s.stepSweeper())
	var forgotten time.Time
	s.Tasks.Every(stepRetry, func() {
		if s.Table.Used() && s.Clock().Sub(forgotten) > forgetEvery {
			forgotten = s.Clock()
			s.forgetSessions()
		}
	})
	if s.redis != nil {
		s.Tasks.Every(stepRetry, s.redisSyncer())
	}
}

// stepSweeper returns a task that attempts the steps which no job can be relied on for: all of them in a hub with no
// state, and elsewhere the overdue ones. River gives a dead hub's job to another only after stepTimeout.
func (s *Service) stepSweeper() func() {
	o, tried := &s.outbox, map[stepJob]time.Time{}
	return func() {
		if !s.Table.Used() {
			return
		}
		var due []stepJob
		now, last := s.Clock(), tried
		tried = map[stepJob]time.Time{}
		for _, r := range s.List(Query{Pending: true}) {
			for _, step := range r.Steps {
				job := stepJob{Format: 1, Revocation: r.ID, Target: step.Target}
				if step.Pending() && (s.Log.Store == nil || now.Sub(step.QueuedAt) > stepOverdue) {
					due, tried[job] = append(due, job), last[job]
				}
			}
		}
		slices.SortFunc(due, func(a, b stepJob) int { return tried[a].Compare(tried[b]) })
		for _, job := range due {
			if time.Since(tried[job]) < stepRetry || s.Log.Stale() != nil || !o.attempts.TryAcquire(1) {
				return
			}
			tried[job] = time.Now()
			s.Tasks.Go(func() {
				defer o.attempts.Release(1)
				ctx, cancel := context.WithTimeout(s.Tasks.Context(), stepTimeout)
				defer cancel()
				s.attemptStep(ctx, job)
			})
		}
	}
}

// publish brings Redis up to date, and writes again the rules that changed after a version.
func (s *Service) publish(ctx context.Context, after int64) error {
	from := Source{Table: &s.Table, Logger: s.Logger}
	if s.Log.Store != nil {
		from.Log = stateLog{s.Log}
	}
	return s.redis.Publish(ctx, from, after)
}

// stateLog is the Log of a hub with a state. Its errors become a
// step's problem, so they do not name the database.
type stateLog struct{ log *changelog.Log }

func (l stateLog) Refresh(ctx context.Context) error {
	if err := l.log.Poll(ctx); err != nil {
		return changelog.Hide(err)
	}
	return nil
}

func (l stateLog) Head() (revision uint64, stamp int64) {
	head := l.log.Position()
	return head.Revision, head.Stamp
}

func (l stateLog) Stamp(ctx context.Context, revision uint64) (int64, error) {
	stamp, err := l.log.Store.Stamp(ctx, revision)
	if err != nil {
		return 0, changelog.Hide(err)
	}
	return stamp, nil
}

// redisSyncer returns a task that fills a Redis that is new, has lost keys, or is behind or ahead of the state.
func (s *Service) redisSyncer() func() {
	failing := false
	var republished time.Time
	return func() {
		// A hub with no state, such as that of one command, must not mark an empty Redis as complete.
		if s.Log.Store == nil && !s.Table.Used() || s.Log.Stale() != nil {
			return
		}
		after := int64(math.MaxInt64)
		if time.Since(republished) > republishEvery {
			after = -1
		}
		err := s.publish(s.Tasks.Context(), after)
		if err == nil && after < 0 {
			republished = time.Now()
		}
		if err != nil && !failing && s.Tasks.Context().Err() == nil {
			s.Logger.Warn("revocations cannot be published", "cause", err)
		}
		failing = err != nil
	}
}

// forgetSessions drops the sessions whose tokens have all expired, so that logouts do not pile up for ever.
func (s *Service) forgetSessions() {
	const maxForgotten = 10_000
	table := &s.Table
	expired := table.Expired(s.Clock(), maxForgotten)
	if len(expired) == 0 {
		return
	}
	// After a failure they are still there for the next time.
	_, _ = s.Log.Commit(audit.WithActor(s.Tasks.Context(), "(outbox)"), "", func(d *changelog.Draft, _ *store.Tx) error {
		for _, e := range expired {
			switch {
			case table.Entry(e.ID) != e:
				continue
			case e.Session != "":
				d.Records = append(d.Records, store.Record{Kind: RecordKind, Key: e.ID})
			default:
				e = e.Clone()
				e.Ended, e.Forget = nil, time.Time{}
				if err := s.draftEntry(d, e); err != nil {
					return err
				}
			}
			d.Kind = "forget_sessions"
		}
		return nil
	})
}
