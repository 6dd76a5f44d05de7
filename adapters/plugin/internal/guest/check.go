package guest

import (
	"context"
	"fmt"
	"sync/atomic"

	"google.golang.org/protobuf/proto"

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
	send := func(reply *pb.Reply) {
		// Its text has been made valid, and if the outbox is full the hub has stopped waiting.
		encoded, _ := proto.Marshal(&pb.Replies{Replies: []*pb.Reply{reply}})
		_ = outbox.Put(encoded)
	}

	idle := make(chan []byte)
	defer close(idle)
	var workers atomic.Int64
	work := func(call []byte) {
		for more := true; more; call, more = <-idle {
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
				shed, _ := wire.DecodeCall(call)
				send(&pb.Reply{Id: shed.ID, Error: wire.EncodeError(err)})
				continue
			}
			workers.Add(1)
			go work(call)
		}
	}
}

func (s *Server) answer(encoded []byte) *pb.Reply {
	call, err := wire.DecodeCall(encoded)
	reply := &pb.Reply{Id: call.ID}
	if err == nil {
		ctx, cancel := context.WithTimeout(wire.WithTrace(s.life, call.Trace), call.Timeout)
		defer cancel()
		err = s.use(ctx, checking, func(a adapters.Adapter) error {
			reply.Answers = wire.EncodeAnswers(a.Check(ctx, call.Queries))
			return nil
		})
	}
	reply.Error = wire.EncodeError(err)
	return reply
}
