package core

import (
	"context"
	"maps"
	"sync"
	"sync/atomic"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/trace"
)

// Stats is what a hub has counted. Nothing in it names a system.
type Stats struct {
	// Decisions is by backend. The name "" is for those that the hub gave itself,
	// or combined from several backends.
	Decisions map[string]DecisionCounts
	// Failures counts the failed decisions by reason.
	Failures map[string]uint64
	// Systems is how many are registered, and Revision that of the last change.
	Systems  int
	Revision uint64
	// Log is nil for a hub that keeps none.
	Log *LogStats
}

// DecisionCounts counts each decision once.
type DecisionCounts struct{ Allowed, Denied, Failed uint64 }

// LogStats is how the decision log has fared.
type LogStats struct {
	// Problem says why the log cannot be written at present, or is nil.
	Problem error
	// Required is set when checks deny while there is a Problem.
	Required bool
	// Denied counts what was refused for want of the log, and Unlogged what went ahead without it.
	Denied, Unlogged uint64
}

// Stats returns the counts so far. A hub begins to count decisions, and to
// describe them on the span of their context, when it is first asked: one that
// nobody watches does not pay for it.
func (h *Hub) Stats() Stats {
	r, t := &h.recorder, &h.recorder.tally
	t.start.Do(func() {
		t.byBackend = map[*backend]*outcomes{}
		t.byName, t.failures = map[string]*outcomes{"": &t.hub}, map[string]uint64{}
		for name, b := range h.backends {
			own := new(outcomes)
			t.byName[name], t.byBackend[b], t.byBackend[h.scratch[name]] = own, own, own
		}
		t.on.Store(true)
	})
	stats := Stats{Decisions: map[string]DecisionCounts{}, Systems: len(h.catalog.Load().slots), Revision: h.revision.load()}
	for name, o := range t.byName {
		stats.Decisions[name] = DecisionCounts{Allowed: o.allowed.Load(), Denied: o.denied.Load(), Failed: o.failed.Load()}
	}
	t.mu.Lock()
	stats.Failures = maps.Clone(t.failures)
	t.mu.Unlock()
	if r.log != nil {
		stats.Log = &LogStats{Problem: r.log.Problem(), Required: !r.carryOn, Denied: t.denied.Load(), Unlogged: t.unlogged.Load()}
	}
	return stats
}

type outcomes struct{ allowed, denied, failed atomic.Uint64 }

// A tally counts decisions. byBackend and byName do not change once it is on.
type tally struct {
	start     sync.Once
	on        atomic.Bool
	hub       outcomes
	byBackend map[*backend]*outcomes
	byName    map[string]*outcomes

	mu       sync.Mutex
	failures map[string]uint64

	denied, unlogged atomic.Uint64
}

func (t *tally) count(calls []call) {
	for i := range calls {
		c, o := &calls[i], &t.hub
		e := &c.envelope
		if e.Provenance.Backend != "" && len(c.targets) == 1 {
			o = t.byBackend[c.targets[0].feed.backend]
		}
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
	if span.SetAttributes(attribute.Int("writ.decisions", len(calls))); len(calls) == 1 {
		e := &calls[0].envelope
		span.SetAttributes(
			attribute.String("writ.decision_id", e.ID), attribute.String("writ.effect", string(e.Effect)),
			attribute.Bool("writ.failed", e.Failed), attribute.String("writ.reason", e.Reason), attribute.String("writ.backend", e.Provenance.Backend),
		)
	}
}

// Tracing is the tracing section of writ.yaml.
type Tracing struct {
	// Endpoint is the URL of an OTLP collector, and Protocol is http/protobuf or grpc. Each is "" unless given.
	Endpoint, Protocol string
	Headers            map[string]string
	// Sample is the share of new traces to keep, or nil.
	Sample *float64
}

// Tracing returns where writ.yaml wants traces sent. The hub sends none itself.
func (h *Hub) Tracing() Tracing {
	n := h.deployment.root.Get("tracing")
	t := Tracing{Endpoint: n.Get("endpoint").Text(), Protocol: n.Get("protocol").Text(), Headers: map[string]string{}}
	for name, value := range n.Get("headers").Members() {
		t.Headers[name.Text()] = value.Text()
	}
	if sample := n.Get("sample"); sample != nil {
		t.Sample = new(number(sample, 1))
	}
	return t
}
