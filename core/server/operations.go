package server

import (
	"cmp"
	"context"
	"log/slog"
	"net/http"
	"time"

	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/trace"
)

// operations is what the server needs for health, metrics and traces.
type operations struct {
	metrics *metrics
	// provider and tracer are nil while tracing is off.
	provider *sdktrace.TracerProvider
	tracer   trace.Tracer
}

func (s *Server) mountOperations() error {
	s.operations.metrics = newMetrics(s)
	s.probe("GET /healthz", s.healthz)
	s.probe("GET /readyz", s.readyz)
	s.probe("GET /metrics", s.operations.metrics.handler.ServeHTTP)
	return s.openTracing()
}

// probe adds a route that is outside the concurrency limit, since an overloaded
// hub is still alive, and that is neither counted nor traced.
func (s *Server) probe(pattern string, h http.HandlerFunc) {
	s.patterns = append(s.patterns, pattern)
	s.mux.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
		if _, err := s.authorize(r, scopeOpen); err != nil {
			s.writeError(w, err)
			return
		}
		w.Header().Set("Cache-Control", "no-store")
		h(w, r)
	})
}

// Close sends the traces that are still waiting. Call it once the last request has been answered.
func (s *Server) Close() error {
	const wait = 5 * time.Second
	if provider := s.operations.provider; provider != nil {
		ctx, cancel := context.WithTimeout(context.Background(), wait)
		defer cancel()
		if err := provider.Shutdown(ctx); err != nil {
			s.options.Logger.Warn("the last traces were not sent", "cause", err)
		}
	}
	return nil
}

// observe counts and traces a route's requests, and logs them at the debug level.
func (s *Server) observe(pattern string, h http.HandlerFunc) http.Handler {
	route, logger := s.operations.metrics.route(pattern), s.options.Logger
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		start, answer := time.Now(), &statusWriter{ResponseWriter: w}
		if s.operations.tracer != nil {
			var span trace.Span
			r, span = s.startSpan(r, pattern)
			defer endSpan(span, answer)
		}
		h(answer, r)
		took := time.Since(start)
		route.observe(answer.status(), took)
		if logger.Enabled(r.Context(), slog.LevelDebug) {
			logger.DebugContext(r.Context(), "request", "route", pattern, "status", answer.status(), "seconds", took.Seconds())
		}
	})
}

// A statusWriter remembers the status of an answer.
type statusWriter struct {
	http.ResponseWriter
	written int
}

func (w *statusWriter) status() int { return cmp.Or(w.written, http.StatusOK) }

func (w *statusWriter) WriteHeader(status int) {
	w.written = status
	w.ResponseWriter.WriteHeader(status)
}

// Flush is there for gRPC, which asks for an http.Flusher.
func (w *statusWriter) Flush() { _ = http.NewResponseController(w.ResponseWriter).Flush() }

func (w *statusWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }
