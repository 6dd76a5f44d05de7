package wire

import (
	"context"
	"errors"
	"strings"
	"unicode/utf8"

	"go.opentelemetry.io/otel/propagation"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/plugin/internal/pb"
)

// Text replaces invalid UTF-8 in an adapter's text, since a protobuf string must be valid.
func Text(s string) string {
	if utf8.ValidString(s) { // this is much faster than ToValidUTF8
		return s
	}
	return strings.ToValidUTF8(s, "\uFFFD")
}

// Texts is Text for a list.
func Texts(list []string) []string { return mapSlice(list, Text) }

// remoteError is an error from the other side that wraps a Failure.
type remoteError struct {
	message string
	failure adapters.Failure
}

func (e remoteError) Error() string { return e.message }
func (e remoteError) Unwrap() error { return e.failure }

// failureOf treats an unknown failure as a malformed answer.
func failureOf(name string) adapters.Failure {
	switch f := adapters.Failure(name); f {
	case adapters.Unavailable, adapters.PolicyStale, adapters.RequestIncomplete:
		return f
	default:
		return adapters.PartialResult
	}
}

// EncodeError converts an error, which may be nil.
func EncodeError(err error) *pb.Error {
	if err == nil {
		return nil
	}
	failure, _ := errors.AsType[adapters.Failure](err)
	return &pb.Error{Failure: Text(string(failure)), Message: Text(err.Error())}
}

// DecodeError returns an error with the same message, which wraps a Failure only if the original did.
func DecodeError(e *pb.Error) error {
	switch {
	case e == nil:
		return nil
	case e.GetFailure() == "":
		return errors.New(e.GetMessage())
	}
	return remoteError{message: e.GetMessage(), failure: failureOf(e.GetFailure())}
}

const traceparent, tracestate = "traceparent", "tracestate"

// EncodeTrace returns the trace context of the span in ctx.
func EncodeTrace(ctx context.Context) *pb.Trace {
	carrier := propagation.MapCarrier{}
	propagation.TraceContext{}.Inject(ctx, carrier)
	return &pb.Trace{Traceparent: carrier[traceparent], Tracestate: carrier[tracestate]}
}

// WithTrace makes a trace context, which may be nil, the parent of the spans that are started from ctx.
func WithTrace(ctx context.Context, t *pb.Trace) context.Context {
	if t == nil {
		return ctx
	}
	return propagation.TraceContext{}.Extract(ctx, propagation.MapCarrier{traceparent: t.GetTraceparent(), tracestate: t.GetTracestate()})
}
