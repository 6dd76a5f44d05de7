package conformance

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/conformance/internal/cases"
	"github.com/writ/writ/core"
	"github.com/writ/writ/envelope"
)

// A caseRun is one case being run.
type caseRun struct {
	*cases.Case
	checks, declined atomic.Int64
	// ids has the ids of the envelopes so far.
	ids sync.Map
	// firstRefusal is the first refusal that left a check unasked.
	firstRefusal *adapters.Refusal
	// injected lists where the case's fault was injected.
	injected []string
}

func (r *harness) runGroup(ctx context.Context, g cases.Group, faults *faultHarnesses, report func(Result)) {
	start := time.Now()
	run := func(t *caseRun) error { return faults.run(ctx, g.Manifest, t) }
	if g.Cases[0].Fault == "" {
		s, err := r.start(ctx, g.Manifest)
		defer s.end(ctx)
		run = func(t *caseRun) error {
			if err != nil {
				return err
			}
			return s.run(ctx, t)
		}
	}
	for i := range g.Cases {
		t := &caseRun{Case: &g.Cases[i]}
		err := run(t)
		result := Result{
			Category: t.Category, Name: t.Name, Status: Passed, Injected: t.injected,
			Checks: int(t.checks.Load()), Declined: int(t.declined.Load()), Seconds: secondsSince(start),
		}
		start = time.Now()
		switch {
		case err != nil:
			result.Status, result.Message = Failed, err.Error()
		case t.firstRefusal != nil:
			result.Status, result.Capability, result.Message = Unsupported, t.firstRefusal.Capability, t.firstRefusal.Reason
		}
		report(result)
	}
}

// run asks every check that the target can express, so a case that is partly
// unsupported can still fail.
func (s *system) run(ctx context.Context, t *caseRun) error {
	for i, step := range t.Steps() {
		err := s.change(ctx, step.Change)
		if err == nil {
			err = s.step(ctx, t, step)
		}
		if err != nil && len(t.Then) > 0 {
			return fmt.Errorf("step %d: %w", i+1, err)
		} else if err != nil {
			return err
		}
	}
	return nil
}

func (s *system) step(ctx context.Context, t *caseRun, step *cases.Step) error {
	checks, refusal := s.expressible(step.Checks)
	t.firstRefusal = cmp.Or(t.firstRefusal, refusal)
	if len(checks) == 0 {
		return nil
	}
	if len(step.During) > 0 {
		if err := s.during(ctx, t, step, checks); err != nil {
			return err
		}
	}
	want := expectation{state: s.receipt, mayFail: t.MayFail}
	return concurrently(step.Callers, checks, func(checks []cases.Check) error { return s.ask(ctx, t, checks, step.Batch, want) })
}

// expressible returns the checks whose actions the target took, and a refusal if it lacks something that they are about.
func (s *system) expressible(all []cases.Check) (checks []cases.Check, firstRefusal *adapters.Refusal) {
	var aside *adapters.Refusal
	for _, c := range all {
		switch r, refused := s.refusalOf(c.Request(s.name)); {
		case !refused:
			checks = append(checks, c)
		case r.Policy == cases.Anyone:
			aside = &r
		default:
			firstRefusal = cmp.Or(firstRefusal, &r)
		}
	}
	if len(checks) == 0 {
		firstRefusal = cmp.Or(firstRefusal, aside)
	}
	return checks, firstRefusal
}

func (s *system) refusalOf(r envelope.Request) (adapters.Refusal, bool) {
	refusal, refused := s.refused[[2]string{r.Resource.Type, r.Action.Name}]
	return refusal, refused
}

// during asks over and over while the step's changes are made. The checks have
// the same answer in every state, so any other answer saw a part of a change.
func (s *system) during(ctx context.Context, t *caseRun, step *cases.Step, checks []cases.Check) error {
	var changed atomic.Bool
	var changeErr error
	var changer sync.WaitGroup
	changer.Go(func() {
		defer changed.Store(true)
		for i := 0; i < len(step.During) && changeErr == nil; i++ {
			changeErr = s.change(ctx, step.During[i])
		}
	})
	want := expectation{mayFail: []adapters.Failure{adapters.PolicyStale}}
	err := concurrently(step.Callers, checks, func(checks []cases.Check) error {
		for last := false; !last; {
			last = changed.Load()
			if err := s.ask(ctx, t, checks, step.Batch, want); err != nil {
				return fmt.Errorf("during the changes: %w", err)
			}
		}
		return nil
	})
	changer.Wait()
	return errors.Join(changeErr, err)
}

// concurrently calls ask from n goroutines, each starting at another check.
func concurrently(n int, checks []cases.Check, ask func([]cases.Check) error) error {
	errs := make([]error, max(n, 1))
	var callers sync.WaitGroup
	for i := range errs {
		first := i % len(checks)
		callers.Go(func() { errs[i] = ask(slices.Concat(checks[first:], checks[:first])) })
	}
	callers.Wait()
	return cmp.Or(errs...)
}

// ask sends the checks one at a time or as a batch, and returns the first that came out wrong.
func (s *system) ask(ctx context.Context, t *caseRun, checks []cases.Check, batch bool, want expectation) error {
	size := 1
	if batch {
		size = len(checks)
	}
	for chunk := range slices.Chunk(checks, size) {
		for _, a := range s.checkAll(ctx, t, chunk) {
			if err := s.verify(t, a, want); err != nil {
				return err
			}
		}
	}
	return nil
}

// An answer is a check as it was asked, with its envelope.
type answer struct {
	check    *cases.Check
	request  envelope.Request
	envelope envelope.DecisionEnvelope
}

// checkAll asks the checks in one call, at the time of the first.
func (s *system) checkAll(ctx context.Context, t *caseRun, checks []cases.Check) []answer {
	requests := make([]envelope.Request, len(checks))
	for i := range checks {
		number := t.checks.Add(1)
		requests[i] = checks[i].Request(s.name)
		requests[i].ID = fmt.Sprint("r-", number)
		if checks[i].Caring == nil && checks[i].Envelope == nil && number%3 == 0 {
			requests[i].Caring = sampleDescriptor()
		}
	}
	ctx, cancel := context.WithTimeout(ctx, 2*waitLimit)
	defer cancel()
	answers := make([]answer, len(checks))
	for i, e := range s.CheckWith(ctx, core.CheckOptions{Now: checks[0].Now}, requests) {
		answers[i] = answer{&checks[i], requests[i], e}
	}
	return answers
}
