package server

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/url"
	"os"
	"strings"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracegrpc"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracehttp"
	"go.opentelemetry.io/otel/propagation"
	"go.opentelemetry.io/otel/sdk/resource"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/trace"

	"github.com/writ/writ/core"
)

// openTracing starts an exporter if writ.yaml or the standard variables ask for one. It sets no global.
func (s *Server) openTracing() error {
	settings, chosen := s.hub.Tracing(), os.Getenv("OTEL_TRACES_EXPORTER")
	endpoint := cmp.Or(settings.Endpoint, os.Getenv("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT"), os.Getenv("OTEL_EXPORTER_OTLP_ENDPOINT"))
	if endpoint == "" && chosen != "otlp" || chosen == "none" || strings.EqualFold(os.Getenv("OTEL_SDK_DISABLED"), "true") {
		return nil
	}
	ctx := context.Background()
	exporter, err := newExporter(ctx, settings)
	if err != nil {
		return fmt.Errorf("tracing: %w", err)
	}
	service, err := resource.New(ctx, resource.WithAttributes(attribute.String("service.name", "writ")), resource.WithFromEnv(), resource.WithTelemetrySDK())
	if err != nil {
		s.options.Logger.Warn("OTEL_RESOURCE_ATTRIBUTES is partly unreadable", "cause", err)
	}
	options := []sdktrace.TracerProviderOption{sdktrace.WithResource(service), sdktrace.WithBatcher(loggingExporter{exporter, s.options.Logger})}
	if settings.Sample != nil {
		options = append(options, sdktrace.WithSampler(sdktrace.ParentBased(sdktrace.TraceIDRatioBased(*settings.Sample))))
	}
	s.operations.provider = sdktrace.NewTracerProvider(options...)
	s.operations.tracer = s.operations.provider.Tracer("github.com/writ/writ/core/server")
	return nil
}

// newExporter takes whatever writ.yaml does not set from the exporter's own environment variables.
func newExporter(ctx context.Context, t core.Tracing) (sdktrace.SpanExporter, error) {
	endpoint, err := url.Parse(t.Endpoint)
	if err != nil {
		return nil, errors.New("the endpoint is not a URL") // the cause would quote any password
	}
	switch protocol := cmp.Or(t.Protocol, os.Getenv("OTEL_EXPORTER_OTLP_TRACES_PROTOCOL"), os.Getenv("OTEL_EXPORTER_OTLP_PROTOCOL")); protocol {
	case "grpc":
		var options []otlptracegrpc.Option
		if t.Endpoint != "" {
			options = append(options, otlptracegrpc.WithEndpointURL(t.Endpoint))
		}
		if len(t.Headers) > 0 {
			options = append(options, otlptracegrpc.WithHeaders(t.Headers))
		}
		return otlptracegrpc.New(ctx, options...)
	case "", "http/protobuf":
		var options []otlptracehttp.Option
		if t.Endpoint != "" {
			endpoint.Path = cmp.Or(strings.TrimSuffix(endpoint.Path, "/"), "/v1/traces")
			options = append(options, otlptracehttp.WithEndpointURL(endpoint.String()))
		}
		if len(t.Headers) > 0 {
			options = append(options, otlptracehttp.WithHeaders(t.Headers))
		}
		return otlptracehttp.New(ctx, options...)
	default:
		return nil, fmt.Errorf("the OTLP protocol is http/protobuf or grpc, not %.80q", protocol)
	}
}

// A loggingExporter sends its failures to the server's log, and not to the SDK's global handler.
type loggingExporter struct {
	sdktrace.SpanExporter
	logger *slog.Logger
}

func (e loggingExporter) ExportSpans(ctx context.Context, spans []sdktrace.ReadOnlySpan) error {
	if err := e.SpanExporter.ExportSpans(ctx, spans); err != nil {
		e.logger.Warn("traces were not sent", "spans", len(spans), "cause", err)
	}
	return nil
}

// startSpan continues the caller's W3C trace, if it has one. The span names the
// route and never the path, which may hold ids.
func (s *Server) startSpan(r *http.Request, pattern string) (*http.Request, trace.Span) {
	ctx := propagation.TraceContext{}.Extract(r.Context(), propagation.HeaderCarrier(r.Header))
	attributes := []attribute.KeyValue{attribute.String("http.route", pattern[strings.IndexByte(pattern, ' ')+1:])}
	if method, _, named := strings.Cut(pattern, " "); named {
		attributes = append(attributes, attribute.String("http.request.method", method))
	}
	ctx, span := s.operations.tracer.Start(ctx, pattern, trace.WithSpanKind(trace.SpanKindServer), trace.WithAttributes(attributes...))
	return r.WithContext(ctx), span
}

func endSpan(span trace.Span, answer *statusWriter) {
	span.SetAttributes(attribute.Int("http.response.status_code", answer.status()))
	if answer.status() >= http.StatusInternalServerError {
		span.SetStatus(codes.Error, "")
	}
	span.End()
}
