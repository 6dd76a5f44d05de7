package plugin

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/trace"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/plugin/internal/pb"
	"github.com/writ/writ/adapters/plugin/internal/wire"
	"github.com/writ/writ/manifests"
)

const (
	minBackoff = 10 * time.Millisecond
	maxBackoff = 2 * time.Second
	// stableUptime is how long a process that answers no check must live to reset the backoff.
	stableUptime = time.Second
)

// A host is the adapter that the hub sees. It outlives any one process.
type host struct {
	command Command
	config  adapters.Config
	current atomic.Pointer[childState]

	life    context.Context
	stop    context.CancelFunc
	workers sync.WaitGroup
	// closeErr is the result of the adapter's Close, once workers are done.
	closeErr error

	mu      sync.Mutex
	systems map[string]*system
}

// childState is the process that takes calls, or why there is none.
type childState struct {
	child *child
	err   error
}

// supervise keeps a process running until the host closes. It reports on first
// when the first attempt is over, with an error if the adapter refused to open.
func (h *host) supervise(first chan<- error) {
	defer h.current.Store(&childState{err: unavailable(errors.New("it was closed"))})
	var reported string
	for backoff := minBackoff; ; backoff = min(2*backoff, maxBackoff) {
		c, err := start(h.life, h.command, h.config)
		if _, transient := errors.AsType[adapters.Failure](err); err != nil && !transient {
			if first != nil {
				first <- err
				return
			}
			err = unavailable(err) // it accepted these settings before, so retry: a file that they name may be fixed
		}
		if err == nil {
			h.adopt(c)
		} else {
			h.current.Store(&childState{err: err})
		}
		if first != nil {
			close(first)
			first = nil
		}
		if err == nil {
			began := time.Now()
			select {
			case <-h.life.Done():
				h.closeErr = c.close()
				return
			case <-c.life.Done():
			}
			c.discard()
			err = c.failure()
			if c.answered.Load() || time.Since(began) > stableUptime {
				backoff, reported = minBackoff, ""
			}
		}
		if h.life.Err() == nil && err.Error() != reported {
			reported = err.Error()
			h.command.Logger.Warn("plugin will be started again", "cause", err)
		}
		select {
		case <-h.life.Done():
			return
		case <-time.After(backoff):
		}
	}
}

// running returns the process that takes calls.
func (h *host) running() (*child, error) {
	s := h.current.Load()
	if s.err == nil && s.child.life.Err() != nil {
		return nil, s.child.failure()
	}
	return s.child, s.err
}

// A rpcCall is one call to the plugin.
type rpcCall struct {
	cancel context.CancelFunc
	// span and trace are nil unless the caller's span is recorded.
	span  trace.Span
	trace *pb.Trace
}

// begin gives a call a deadline if it has none, and a span if its caller has one.
func (h *host) begin(ctx context.Context, name string, timeout time.Duration) (context.Context, rpcCall) {
	ctx, call := h.span(ctx, name)
	if _, bounded := ctx.Deadline(); !bounded {
		ctx, call.cancel = context.WithTimeout(ctx, timeout)
	}
	return ctx, call
}

func (h *host) span(ctx context.Context, name string) (_ context.Context, call rpcCall) {
	if parent := trace.SpanFromContext(ctx); parent.IsRecording() {
		ctx, call.span = parent.TracerProvider().Tracer("github.com/writ/writ/adapters/plugin").Start(ctx, name,
			trace.WithSpanKind(trace.SpanKindClient), trace.WithAttributes(attribute.String("writ.backend", h.config.Name)))
		call.trace = wire.EncodeTrace(ctx)
	}
	return ctx, call
}

func (call rpcCall) end(err error) {
	if call.cancel != nil {
		call.cancel()
	}
	if call.span == nil {
		return
	}
	if err != nil {
		// Record only the failure's name: the message comes from the plugin, and has not been sanitized yet.
		failure, _ := errors.AsType[adapters.Failure](err)
		call.span.SetStatus(codes.Error, string(failure))
	}
	call.span.End()
}

func (h *host) Compile(ctx context.Context, s *manifests.System) (_ adapters.Plan, err error) {
	ctx, call := h.begin(ctx, "plugin.Compile", max(callTimeout, h.command.Timeout))
	defer func() { call.end(err) }()
	c, err := h.running()
	if err != nil {
		return adapters.Plan{}, err
	}
	sent := dataCopy{id: c.ids.Add(1), version: s.Version, data: s.Data}
	first := &pb.CompilePart{System: &pb.System{Name: s.Name, Version: s.Version, Definition: s.Definition()}, Trace: call.trace, Copy: sent.id}
	reply, err := upload(ctx, c.rpc.Compile, func(send func(*pb.CompilePart) bool) {
		if send(first) {
			wire.Whole(s.Data)(func(piece []byte) bool { return send(&pb.CompilePart{Data: piece}) })
		}
	})
	if err != nil {
		return adapters.Plan{}, c.noReplyError(ctx, err)
	}
	if reply.GetError() == nil {
		c.compiled.Store(s.Name, sent)
	}
	return wire.DecodePlan(reply)
}

func (h *host) List(ctx context.Context, l adapters.Listing) (_ []string, err error) {
	ctx, call := h.begin(ctx, "plugin.List", max(callTimeout, h.command.Timeout))
	defer func() { call.end(err) }()
	c, err := h.running()
	if err == nil {
		err = c.checkReplayed(l.Version)
	}
	if err != nil {
		return nil, err
	}
	reply, err := c.rpc.List(ctx, &pb.ListRequest{Version: l.Version, Scope: string(l.Scope), Type: l.Type, Trace: call.trace})
	if err != nil {
		return nil, c.noReplyError(ctx, err)
	}
	if err := wire.DecodeError(reply.GetError()); err != nil {
		return nil, err
	}
	return reply.GetIds(), nil
}

func (h *host) Close() error {
	h.stop()
	h.workers.Wait()
	return h.closeErr
}

func timeoutError(cause error) error {
	return fmt.Errorf("%w: no answer in time: %w", adapters.Unavailable, cause)
}
