package server

import (
	"net/http"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
)

// metrics has a registry of its own. No label takes a value from a request or
// from a manifest, so the series are bounded and name no system.
type metrics struct {
	handler   http.Handler
	requests  *prometheus.CounterVec
	durations *prometheus.HistogramVec
}

func newMetrics(s *Server) *metrics {
	const mostScrapes = 8
	s.hub.Stats() // from now on the hub counts
	registry := prometheus.NewRegistry()
	m := &metrics{
		handler: promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: mostScrapes}),
		requests: prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "writ_http_requests_total", Help: "Requests answered.",
		}, []string{"route", "code"}),
		durations: prometheus.NewHistogramVec(prometheus.HistogramOpts{
			Name: "writ_http_request_duration_seconds", Help: "The time to answer a request.",
			Buckets: []float64{.0001, .00025, .0005, .001, .0025, .005, .01, .025, .05, .1, .25, .5, 1, 2.5, 5},
		}, []string{"route"}),
	}
	registry.MustRegister(m.requests, m.durations, hubCollector{s},
		collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	return m
}

// routeMetrics looks each of a route's series up once, when it is first needed.
type routeMetrics struct {
	pattern  string
	requests *prometheus.CounterVec
	duration func() prometheus.Observer
	byStatus [600]atomic.Pointer[prometheus.Counter]
}

func (m *metrics) route(pattern string) *routeMetrics {
	duration := sync.OnceValue(func() prometheus.Observer { return m.durations.WithLabelValues(pattern) })
	return &routeMetrics{pattern: pattern, requests: m.requests, duration: duration}
}

func (m *routeMetrics) observe(status int, took time.Duration) {
	status = min(status, len(m.byStatus)-1)
	counter := m.byStatus[status].Load()
	if counter == nil {
		counter = new(m.requests.WithLabelValues(m.pattern, strconv.Itoa(status)))
		m.byStatus[status].Store(counter)
	}
	(*counter).Inc()
	m.duration().Observe(took.Seconds())
}

// A hubCollector reads the hub's own counts when it is scraped.
type hubCollector struct{ *Server }

// Describe sends no descriptors, since some series exist only with a log or a shadow.
func (hubCollector) Describe(chan<- *prometheus.Desc) {}

func (c hubCollector) Collect(out chan<- prometheus.Metric) {
	series := func(kind prometheus.ValueType, name, help string, labels ...string) func(uint64, ...string) {
		desc := prometheus.NewDesc("writ_"+name, help, labels, nil)
		return func(n uint64, values ...string) {
			out <- prometheus.MustNewConstMetric(desc, kind, float64(n), values...)
		}
	}
	const counter, gauge = prometheus.CounterValue, prometheus.GaugeValue
	one := func(holds bool) uint64 {
		if holds {
			return 1
		}
		return 0
	}

	stats := c.hub.Stats()
	decisions := series(counter, "decisions_total", "Decisions given. The backend is empty when the hub refused, or combined several.", "backend", "outcome")
	for backend, n := range stats.Decisions {
		decisions(n.Allowed, backend, "allow")
		decisions(n.Denied, backend, "deny")
		decisions(n.Failed, backend, "failed")
	}
	failures := series(counter, "decision_failures_total", "Decisions that nobody could make.", "reason")
	for reason, n := range stats.Failures {
		failures(n, reason)
	}
	shadows := series(counter, "shadow_checks_total", "How shadow backends compared.", "backend", "outcome")
	for _, r := range c.hub.Shadows() {
		shadows(r.Agreed, r.Backend, "agreed")
		shadows(r.Disagreed, r.Backend, "disagreed")
		shadows(r.Failed, r.Backend, "failed")
		shadows(r.Skipped, r.Backend, "skipped")
	}
	if log := stats.Log; log != nil {
		series(gauge, "log_up", "1 while the decision log can be written.")(one(log.Problem == nil))
		gaps := series(counter, "log_gaps_total", "Records that could not be written, by what became of their check or change.", "outcome")
		gaps(log.Denied, "denied")
		gaps(log.Unlogged, "unlogged")
	}

	pending, late := c.revocationSteps()
	pendingSteps := series(gauge, "revocation_steps_pending", "Revocations that have yet to reach the target.", "target")
	lateSteps := series(gauge, "revocation_steps_late", "Those of them that are over a minute old.", "target")
	for target, n := range pending {
		pendingSteps(n, target)
		lateSteps(late[target], target)
	}

	h, ready := c.health(false)
	up := series(gauge, "backend_up", "1 while the backend is in step with every system that is routed to it.", "backend")
	for _, b := range h.Backends {
		up(one(b.Status == statusOK), b.Name)
	}
	series(gauge, "ready", "1 while /readyz answers 200.")(one(ready))
	series(gauge, "manifests_up", "1 unless the folder's last reload failed.")(one(h.Manifests.Status == statusOK))
	series(gauge, "systems", "Registered systems.")(uint64(stats.Systems)) //nolint:gosec // a count is not negative
	series(gauge, "revision", "The revision of the last change that checks can see.")(stats.Revision)
	series(gauge, "http_requests_in_flight", "Requests in progress.")(uint64(len(c.slots)))
}
