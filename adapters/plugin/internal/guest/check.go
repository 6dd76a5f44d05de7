package guest

import (
	"fmt"
	"sync/atomic"
	"time"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/plugin/internal/pb"
	"github.com/writ/writ/adapters/plugin/internal/wire"
)

const (
	// maxCalls is how many calls may be in the plugin. More are shed at once.
	maxCalls = 8192
	// maxIdleWorkers is how many goroutines wait for calls. A new one would first have to grow its stack.
	maxIdleWorkers = 64
)

// A workerPool answers the calls of one stream.
type workerPool struct {
	*Server
	outbox         *wire.Outbox
	idle           chan *batch
	done           <-chan struct{}
	calls, workers atomic.Int64
}

// A batch is the calls of one message. A worker takes one after another, while its
// memory is warm. Before each call it makes sure that another worker has been
// dispatched, so that a slow call delays no other.
type batch struct {
	calls           [][]byte
	taken           atomic.Int64
	helperRequested atomic.Bool
}

// Check answers calls until the stream fails.
func (s *Server) Check(stream pb.Adapter_CheckServer) error { return s.check(stream, maxCalls) }

func (s *Server) check(stream pb.Adapter_CheckServer, limit int64) error {
	c := &workerPool{Server: s, outbox: wire.NewOutbox(), idle: make(chan *batch), done: stream.Context().Done()}
	// When sending fails, so does Recv.
	go func() { _ = c.outbox.Run(stream.Context(), stream, &pb.Replies{}) }()
	for {
		message, err := stream.Recv()
		if err != nil {
			return err
		}
		calls := message.GetCalls()
		admitted := min(int64(len(calls)), limit-c.calls.Load())
		for _, call := range calls[admitted:] {
			shed, _ := wire.DecodeCall(call)
			c.send(wire.AppendReply(nil, shed.ID, nil, fmt.Errorf("%w: %d calls are already in the plugin", adapters.Unavailable, limit)))
		}
		c.calls.Add(admitted)
		c.dispatch(&batch{calls: calls[:admitted]})
	}
}

func (c *workerPool) send(reply []byte) {
	_ = c.outbox.Put(reply) // if it is full, the hub has stopped waiting
}

func (c *workerPool) dispatch(b *batch) {
	select {
	case c.idle <- b:
	default:
		c.workers.Add(1)
		go c.work(b)
	}
}

func (c *workerPool) work(b *batch) {
	var reply []byte
	for {
		b.helperRequested.Store(false)
		n := int64(len(b.calls))
		for i := b.taken.Add(1); i <= n; i = b.taken.Add(1) {
			if i < n && b.helperRequested.CompareAndSwap(false, true) {
				c.dispatch(b)
			}
			reply = c.answer(reply[:0], b.calls[i-1])
			c.calls.Add(-1)
			c.send(reply)
		}
		if n := c.workers.Load(); n > maxIdleWorkers && c.workers.CompareAndSwap(n, n-1) {
			return
		}
		b = nil
		if cap(reply) > wire.LargestKept {
			reply = nil
		}
		select {
		case b = <-c.idle:
		case <-c.done:
			return
		}
	}
}

// answer appends the reply to a call.
func (s *Server) answer(dst, encoded []byte) []byte {
	var answers []adapters.Answer
	call, err := wire.DecodeCall(encoded)
	if err == nil {
		ctx := &lazyContext{parent: wire.WithTrace(s.life, call.Trace), deadline: time.Now().Add(call.Timeout)}
		defer ctx.end()
		err = s.use(ctx, checking, func(a adapters.Adapter) error {
			answers = a.Check(ctx, call.Queries)
			return nil
		})
	}
	return wire.AppendReply(dst, call.ID, answers, err)
}
