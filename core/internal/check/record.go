package check

import (
	"context"
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/trace"

	"github.com/writ/writ/core/internal/audit"
	"github.com/writ/writ/envelope"
)

// record logs and counts the calls' envelopes. It can only turn one into a failure.
func (pipe *Pipeline) record(ctx context.Context, calls []call) {
	if pipe.Recorder.RecordDecisions(ctx, len(calls), func(i int) audit.Decision { return calls[i].decision() }) != nil {
		for i := range calls {
			pipe.failUnlogged(&calls[i])
		}
	}
	if pipe.counters.on.Load() {
		pipe.counters.count(calls)
		annotate(ctx, calls)
	}
}

func (c *call) decision() audit.Decision {
	d := audit.Decision{
		Request: &c.request, Envelope: &c.envelope, Token: c.principal.token,
		Facts: &c.facts, Resolved: c.resolved, Action: c.action, Narrowed: c.narrowed, Unproven: c.unproven, OwnPolicies: c.ownPolicies(),
	}
	if c.snap != nil {
		d.System = c.snap.System
	}
	return d
}

// failUnlogged replaces an answer that could not be logged. The failure has an id of
// its own, since a slow disk may yet take the record of the answer never given.
func (pipe *Pipeline) failUnlogged(c *call) {
	const message = "the decision log cannot be written"
	if e := &c.envelope; e.Failed {
		e.Caring.Findings = append(slices.Clip(e.Caring.Findings), envelope.FailureFinding(envelope.ReasonLogUnavailable, message))
		return
	}
	c.findings = nil
	c.fail(envelope.ReasonLogUnavailable, message)
	pipe.wrap(c, pipe.Clock())
}

// Counts counts each decision once. Its fields are those of core.DecisionCounts.
type Counts struct{ Allowed, Denied, Failed uint64 }

// Counts returns the decisions by backend, and the failed ones by reason. Counting begins with the first call.
func (pipe *Pipeline) Counts() (byBackend map[string]Counts, failures map[string]uint64) {
	t := &pipe.counters
	t.start.Do(func() {
		t.byName, t.failures = map[string]*outcomes{"": {}}, map[string]uint64{}
		for name := range pipe.Backends.ByName {
			t.byName[name] = new(outcomes)
		}
		t.on.Store(true)
	})
	byBackend = map[string]Counts{}
	for name, o := range t.byName {
		byBackend[name] = Counts{Allowed: o.allowed.Load(), Denied: o.denied.Load(), Failed: o.failed.Load()}
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	return byBackend, maps.Clone(t.failures)
}

type outcomes struct{ allowed, denied, failed atomic.Uint64 }

// counters count decisions. byName does not change once they are on, and has "" for the hub's own decisions.
type counters struct {
	start  sync.Once
	on     atomic.Bool
	byName map[string]*outcomes

	mu       sync.Mutex
	failures map[string]uint64
}

func (t *counters) count(calls []call) {
	for i := range calls {
		e := &calls[i].envelope
		o := t.byName[e.Provenance.Backend]
		switch {
		case e.Allowed():
			o.allowed.Add(1)
		case !e.Failed:
			o.denied.Add(1)
		default:
			o.failed.Add(1)
			t.mu.Lock()
			t.failures[e.Reason]++
			t.mu.Unlock()
		}
	}
}

// annotate ties a trace to the log. Ids and attributes stay out of it, as they may be masked.
func annotate(ctx context.Context, calls []call) {
	span := trace.SpanFromContext(ctx)
	if !span.IsRecording() {
		return
	}
	span.SetAttributes(attribute.Int("writ.decisions", len(calls)))
	if len(calls) == 1 {
		e := &calls[0].envelope
		span.SetAttributes(
			attribute.String("writ.decision_id", e.ID), attribute.String("writ.effect", string(e.Effect)),
			attribute.Bool("writ.failed", e.Failed), attribute.String("writ.reason", e.Reason), attribute.String("writ.backend", e.Provenance.Backend),
		)
	}
}
