package guest

import (
	"context"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/plugin/internal/pb"
	"github.com/writ/writ/adapters/plugin/internal/wire"
)

const (
	// maxWorkers is how many calls may be in the adapter. More are shed at once.
	maxWorkers = 8192
	// spareWorkers is how many goroutines wait for calls. A new one would first have to grow its stack.
	spareWorkers = 64
)

// Check gives each call a goroutine of its own, so that a slow one holds up no other.
func (s *Server) Check(stream pb.Adapter_CheckServer) error {
	outbox := wire.NewOutbox()
	// When sending fails, so does Recv.
	go func() { _ = outbox.Run(stream.Context(), stream, &pb.Replies{}) }()
	// A reply that cannot be queued is one that the hub has stopped waiting for.
	send := func(reply *pb.Reply) { _ = outbox.Put(&pb.Replies{Replies: []*pb.Reply{reply}}) }

	idle := make(chan *pb.Call)
	defer close(idle)
	var workers atomic.Int64
	work := func(call *pb.Call) {
		for ; call != nil; call = <-idle {
			send(s.answer(call))
			if n := workers.Load(); n > spareWorkers && workers.CompareAndSwap(n, n-1) {
				return
			}
		}
	}
	for {
		batch, err := stream.Recv()
		if err != nil {
			return err
		}
		for _, call := range batch.GetCalls() {
			select {
			case idle <- call:
				continue
			default:
			}
			if workers.Load() >= maxWorkers {
				err := fmt.Errorf("%w: %d calls are already in the plugin", adapters.Unavailable, maxWorkers)
				send(&pb.Reply{Id: call.GetId(), Error: wire.EncodeError(err)})
				continue
			}
			workers.Add(1)
			go work(call)
		}
	}
}

func (s *Server) answer(call *pb.Call) *pb.Reply {
	ctx, cancel := context.WithTimeout(wire.WithTrace(s.life, call.GetTrace()), time.Duration(call.GetTimeoutNanos()))
	defer cancel()
	reply := &pb.Reply{Id: call.GetId()}
	queries, err := wire.DecodeQueries(call.GetQueries())
	if err == nil {
		err = s.use(ctx, checking, func(a adapters.Adapter) error {
			reply.Answers = wire.EncodeAnswers(a.Check(ctx, queries))
			return nil
		})
	}
	reply.Error = wire.EncodeError(err)
	return reply
}
