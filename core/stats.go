package core

import (
	"github.com/writ/writ/core/internal/check"
	"github.com/writ/writ/core/internal/reconcile"
	"github.com/writ/writ/envelope"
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

// LogStats is the health of the decision log.
type LogStats struct {
	// Problem says why the log cannot be written at present, or is nil.
	Problem error
	// Required is set when checks deny while there is a Problem.
	Required bool
	// Denied counts what was refused because it could not be logged, and Unlogged what went ahead without a record.
	Denied, Unlogged uint64
}

// Stats returns the counts so far. A hub begins to count decisions, and to
// describe them on the span of their context, when it is first asked: one that
// nobody watches does not pay for it.
func (h *Hub) Stats() Stats {
	counts, failures := h.pipeline.Counts()
	stats := Stats{Decisions: map[string]DecisionCounts{}, Failures: failures, Systems: len(h.catalog.Entries()), Revision: h.changes.Revision()}
	for name, c := range counts {
		stats.Decisions[name] = DecisionCounts(c)
	}
	if r := h.recorder; r.Enabled() {
		stats.Log = &LogStats{Problem: r.Problem(), Required: !r.FailOpen, Denied: r.Denied.Load(), Unlogged: r.Unlogged.Load()}
	}
	return stats
}

// BackendHealth is the state of a backend that the routes use.
type BackendHealth struct {
	Name      string `json:"name"`
	Evaluator string `json:"evaluator"`
	// Shadow is set for a backend that decides nothing.
	Shadow bool `json:"shadow,omitzero"`
	// Problems says, by system, why the backend is not in step with it. It is empty when all is well.
	Problems map[string]string `json:"problems,omitempty"`
}

// BackendHealth reports on each backend that the routes use, sorted by name.
func (h *Hub) BackendHealth() []BackendHealth {
	return convert(h.reconcilers.Health(), func(b reconcile.Health) BackendHealth { return BackendHealth(b) })
}

// ShadowReport is how a shadow backend has compared since the hub started.
type ShadowReport struct {
	Backend   string `json:"backend"`
	Agreed    uint64 `json:"agreed"`
	Disagreed uint64 `json:"disagreed"`
	// Failed counts the checks that the shadow could not decide.
	Failed uint64 `json:"failed"`
	// Skipped counts those it was not compared on: its queue was full, it cannot
	// express the action, or the data had changed.
	Skipped uint64 `json:"skipped"`
	// Recent has the last disagreements, oldest first.
	Recent []Disagreement `json:"recent,omitempty"`
}

// Disagreement is an answer that was given, and the shadow's different one.
type Disagreement struct {
	Given  envelope.DecisionEnvelope `json:"given"`
	Shadow envelope.DecisionEnvelope `json:"shadow"`
}

// Shadows reports on each shadow backend that has had a check, sorted by name.
func (h *Hub) Shadows() (reports []ShadowReport) {
	return convert(h.pipeline.Shadows(), func(r check.ShadowReport) ShadowReport {
		recent := convert(r.Recent, func(d check.Disagreement) Disagreement { return Disagreement(d) })
		return ShadowReport{Backend: r.Backend, Agreed: r.Agreed, Disagreed: r.Disagreed, Failed: r.Failed, Skipped: r.Skipped, Recent: recent}
	})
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
	n := h.config.Root.Get("tracing")
	t := Tracing{Endpoint: n.Get("endpoint").Text(), Protocol: n.Get("protocol").Text(), Headers: map[string]string{}}
	for name, value := range n.Get("headers").Members() {
		t.Headers[name.Text()] = value.Text()
	}
	if sample := n.Get("sample"); sample != nil {
		t.Sample = new(1.0)
		_ = sample.Decode(t.Sample) // the schema has checked it
	}
	return t
}
