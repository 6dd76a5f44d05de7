package check

import (
	"context"
	"slices"
	"time"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/core/internal/identity"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
)

// Trial is how a request would be decided. Its fields are those of core.Trial.
type Trial struct {
	Envelope envelope.DecisionEnvelope
	Took     time.Duration
	Compiled string
	Refusal  *adapters.Refusal
}

// Try takes a request along the Check path as far as its envelope, for an operator
// to look at. It is not logged, counted or shadowed, so never enforce its answer.
func (pipe *Pipeline) Try(ctx context.Context, options Options, request envelope.Request) Trial {
	const maxTimedChecks, maxTimingDuration = 5, 250 * time.Millisecond
	once := func(explain bool) (*call, time.Duration) {
		calls, start := []call{{request: request}}, time.Now()
		calls[0].request.Explain = explain
		pipe.evaluate(ctx, options, calls)
		return &calls[0], time.Since(start)
	}
	first, _ := once(true)
	trial := Trial{Envelope: first.envelope}

	var times []time.Duration
	for start := time.Now(); !first.envelope.Failed && len(times) < maxTimedChecks && time.Since(start) < maxTimingDuration; {
		repeated, took := once(false)
		times = append(times, took)
		if repeated.envelope.Failed {
			times = nil
			break
		}
	}
	slices.Sort(times)
	if len(times) > 0 {
		trial.Took = times[len(times)/2]
	}

	if options.Backend != "" && len(first.targets) == 1 {
		b := first.targets[0].reconciler.Backend
		if refusal, refused := first.snap.Unsupported(b, first.action); refused {
			trial.Refusal = &refusal
		}
		ctx, cancel := context.WithTimeout(ctx, startWait)
		defer cancel()
		// A backend that cannot compile has failed the check, whose envelope says why.
		plan, _ := b.Compile(ctx, first.snap.System)
		trial.Compiled = plan.Text
	}
	return trial
}

// A LoggedSubject stands for a token in the replay of a check, since tokens are not logged.
type LoggedSubject struct {
	// Attributes returns the subject as the gates left it, typed by the current manifest. narrowed may be nil.
	Attributes func(declared map[string]manifests.Type) (all, narrowed manifests.Attributes)

	needsToken bool
}

// Replay decides a logged check again, and logs nothing. subject is nil for one that had no
// token. It returns nil if the check is routed to an engine that needs the token itself.
func (pipe *Pipeline) Replay(ctx context.Context, options Options, request envelope.Request, subject *LoggedSubject) *envelope.DecisionEnvelope {
	calls := []call{{request: request, logged: subject}}
	pipe.evaluate(ctx, options, calls)
	if subject != nil && subject.needsToken {
		return nil
	}
	return &calls[0].envelope
}

// An Outcome is a decision, with what its envelope does not tell.
type Outcome struct {
	Envelope envelope.DecisionEnvelope
	// Token is the subject's, if it was verified.
	Token *identity.Principal
	// OwnPolicies is set if an engine with its own policies was asked.
	OwnPolicies bool
}

// Authorize is CheckAll for the hub's own decisions. With recheck it repeats checks whose
// allow is in the log already, and logs them only if one is now denied.
func (pipe *Pipeline) Authorize(ctx context.Context, requests []envelope.Request, recheck bool) []Outcome {
	calls := make([]call, len(requests))
	for i := range requests {
		calls[i].request = requests[i]
	}
	if recheck {
		pipe.evaluate(ctx, Options{}, calls)
		if slices.ContainsFunc(calls, func(c call) bool { return !c.envelope.Allowed() }) {
			pipe.record(ctx, calls)
		}
	} else {
		pipe.decide(ctx, Options{}, calls)
	}
	outcomes := make([]Outcome, len(calls))
	for i := range calls {
		outcomes[i] = Outcome{Envelope: calls[i].envelope, Token: calls[i].principal.token, OwnPolicies: calls[i].ownPolicies()}
	}
	return outcomes
}
