// Package guest is the plugin's side of the protocol: it turns the hub's
// messages into calls to an adapter.
package guest

import (
	"context"
	"errors"
	"fmt"
	"io"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"time"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/plugin/internal/pb"
	"github.com/writ/writ/adapters/plugin/internal/wire"
	"github.com/writ/writ/manifests"
)

// Server serves one adapter to one hub.
type Server struct {
	pb.UnimplementedAdapterServer
	open    adapters.Factory
	log     io.Writer
	opened  atomic.Bool
	adapter atomic.Pointer[adapters.Adapter]
	calls   callTracker
	shut    func() error
	// life ends when the adapter is about to be closed.
	life context.Context
	stop context.CancelFunc

	mu      sync.Mutex
	systems map[string]*system
}

// New returns a server that reports panics to log.
func New(open adapters.Factory, log io.Writer) *Server {
	s := &Server{open: open, log: log, systems: map[string]*system{}, calls: callTracker{open: map[*activeCall]struct{}{}}}
	s.life, s.stop = context.WithCancel(context.Background())
	s.shut = sync.OnceValue(func() (err error) {
		s.stop()
		s.calls.drain(time.Second)
		defer s.recoverPanic(&err)
		if a := s.adapter.Swap(nil); a != nil {
			return (*a).Close()
		}
		return nil
	})
	return s
}

// Shutdown ends the calls under way, and closes the adapter once.
func (s *Server) Shutdown() error { return s.shut() }

// recoverPanic is deferred, and turns the adapter's panic into a failure of one call.
func (s *Server) recoverPanic(err *error) {
	if cause := recover(); cause != nil {
		fmt.Fprintf(s.log, "panic: %v\n%s", cause, debug.Stack())
		*err = fmt.Errorf("%w: the adapter panicked", adapters.Unavailable)
	}
}

// use calls the adapter, and tracks the call until it returns.
func (s *Server) use(ctx context.Context, kind kind, call func(adapters.Adapter) error) (err error) {
	defer s.calls.leave(s.calls.enter(ctx, kind))
	defer s.recoverPanic(&err)
	a := s.adapter.Load()
	if a == nil || s.life.Err() != nil {
		return fmt.Errorf("%w: the plugin's adapter is not open", adapters.Unavailable)
	}
	return interrupted(ctx, call(*a))
}

// interrupted turns an error from a cancelled call into a failure, so that it is not taken for a refusal of the manifest.
func interrupted(ctx context.Context, err error) error {
	if _, passing := errors.AsType[adapters.Failure](err); err != nil && !passing && ctx.Err() != nil {
		return fmt.Errorf("%w: %w", adapters.Unavailable, err)
	}
	return err
}

// callContext returns a call's context, which also ends with the server's life.
func (s *Server) callContext(ctx context.Context, trace *pb.Trace) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(wire.WithTrace(ctx, trace))
	forget := context.AfterFunc(s.life, cancel)
	return ctx, func() { forget(); cancel() }
}

// Open opens the adapter.
func (s *Server) Open(ctx context.Context, r *pb.OpenRequest) (*pb.Outcome, error) {
	if s.opened.Swap(true) {
		return nil, errors.New("the adapter was opened before")
	}
	ctx, cancel := s.callContext(ctx, nil)
	defer cancel()
	open := func() (err error) {
		defer s.calls.leave(s.calls.enter(ctx, other))
		defer s.recoverPanic(&err)
		a, err := s.open(ctx, adapters.Config{
			Name: r.GetName(), Source: adapters.Source(r.GetSource()), Dir: r.GetDir(), Settings: r.GetSettings(),
			Deployed: r.GetDeployed(), Instance: r.GetInstance(),
		})
		if err == nil {
			s.adapter.Store(&a)
		}
		return interrupted(ctx, err)
	}
	return &pb.Outcome{Error: wire.EncodeError(open())}, nil
}

// List calls the adapter's List.
func (s *Server) List(ctx context.Context, r *pb.ListRequest) (*pb.ListReply, error) {
	ctx, cancel := s.callContext(ctx, r.GetTrace())
	defer cancel()
	var ids []string
	err := s.use(ctx, other, func(a adapters.Adapter) (err error) {
		ids, err = a.List(ctx, adapters.Listing{Version: r.GetVersion(), Scope: manifests.Scope(r.GetScope()), Type: r.GetType()})
		return err
	})
	return &pb.ListReply{Ids: ids, Error: wire.EncodeError(err)}, nil
}

// Status reports on calls that have outlived their deadlines.
func (s *Server) Status(context.Context, *pb.StatusRequest) (*pb.StatusReply, error) {
	return s.calls.status(time.Now()), nil
}

// Close closes the adapter.
func (s *Server) Close(context.Context, *pb.CloseRequest) (*pb.Outcome, error) {
	return &pb.Outcome{Error: wire.EncodeError(s.Shutdown())}, nil
}
