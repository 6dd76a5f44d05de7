package core

import (
	"context"
	"slices"
	"time"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/envelope"
)

// BackendUse is how a backend stands to one system.
type BackendUse struct {
	Name, Evaluator string
	// Decides and Shadow say what the routes use it for, if anything.
	Decides, Shadow bool
	// Implicit is set for one that writ.yaml does not list, whose engine is embedded.
	Implicit bool
}

// BackendUses returns every backend, the hub's own evaluator first and the rest by name.
func (h *Hub) BackendUses(system string) (uses []BackendUse) {
	var snap *snapshot
	if s := h.catalog.Load().slots[system]; s != nil {
		snap = s.current.Load()
	}
	for _, name := range h.Backends() {
		b, at := h.backends[name], len(uses)
		if name == defaultBackend {
			at = 0
		}
		uses = slices.Insert(uses, at, BackendUse{
			Name: name, Evaluator: b.engine.Evaluator, Implicit: b.at == nil,
			Decides: snap != nil && snap.deciders[b], Shadow: snap != nil && snap.shadows[b],
		})
	}
	return uses
}

// Trial is how a request would be decided.
type Trial struct {
	// Envelope has an explanation if its engine gives one. Its id is in no log.
	Envelope envelope.DecisionEnvelope
	// Took is the median time of some more checks, once the backend is running. It is 0 when one failed.
	Took time.Duration
	// Compiled is what CheckOptions.Backend is given for the system, if it was asked.
	Compiled string
	// Refusal is set when that backend cannot express the action.
	Refusal *adapters.Refusal
}

// Try takes a request along the Check path as far as its envelope, for an operator
// to look at. It is not logged, counted or shadowed, so never enforce its answer.
func (h *Hub) Try(ctx context.Context, options CheckOptions, request envelope.Request) Trial {
	const mostTimed, longestTiming = 5, 250 * time.Millisecond
	once := func(explain bool) (*call, time.Duration) {
		calls, start := []call{{request: request}}, time.Now()
		calls[0].request.Explain = explain
		h.judge(ctx, options, calls)
		return &calls[0], time.Since(start)
	}
	first, _ := once(true)
	trial := Trial{Envelope: first.envelope}

	var times []time.Duration
	for start := time.Now(); !first.envelope.Failed && len(times) < mostTimed && time.Since(start) < longestTiming; {
		again, took := once(false)
		if times = append(times, took); again.envelope.Failed {
			times = nil
			break
		}
	}
	if slices.Sort(times); len(times) > 0 {
		trial.Took = times[len(times)/2]
	}

	if options.Backend != "" && len(first.targets) == 1 {
		b := first.targets[0].feed.backend
		if refusal, refused := first.snap.refusal(b, first.action); refused {
			trial.Refusal = &refusal
		}
		ctx, cancel := context.WithTimeout(ctx, startWait)
		defer cancel()
		// A backend that cannot compile has failed the check, whose envelope says why.
		plan, _ := b.compile(ctx, first.snap.system)
		trial.Compiled = plan.Text
	}
	return trial
}
