package plugin

import (
	"context"
	"sync"
	"time"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/plugin/internal/pb"
	"github.com/writ/writ/adapters/plugin/internal/wire"
)

func (h *host) Check(ctx context.Context, queries []adapters.Query) []adapters.Answer {
	ctx, rpcCall := h.span(ctx, "plugin.Check")
	call := wire.Call{Timeout: h.command.Timeout, Queries: queries, Trace: rpcCall.trace}
	if deadline, bounded := ctx.Deadline(); bounded {
		call.Timeout = time.Until(deadline)
	}
	var answers []adapters.Answer
	c, err := h.running()
	if err == nil {
		answers, err = c.check(ctx, &call)
	}
	rpcCall.end(err)
	if err != nil {
		answers = make([]adapters.Answer, len(queries))
		for i := range answers {
			answers[i] = adapters.Failed(err)
		}
	}
	return answers
}

// A waiter holds the buffer, channel and timer of one call. It is reused only
// after it has received its reply, so no late reply can reach the wrong call.
type waiter struct {
	encoded []byte
	replied chan *pb.Reply
	timer   *time.Timer
}

var waiters = sync.Pool{New: func() any { return &waiter{replied: make(chan *pb.Reply, 1), timer: time.NewTimer(time.Hour)} }}

// check returns by the call's timeout, or the end of ctx.
func (c *child) check(ctx context.Context, call *wire.Call) (_ []adapters.Answer, err error) {
	if ctx.Err() != nil {
		return nil, timeoutError(ctx.Err())
	}
	for i := range call.Queries {
		if version := call.Queries[i].Version; i == 0 || version != call.Queries[i-1].Version {
			if err := c.checkReplayed(version); err != nil {
				return nil, err
			}
		}
	}
	w := waiters.Get().(*waiter)
	w.timer.Reset(call.Timeout)
	call.ID = c.ids.Add(1)
	if w.encoded, err = call.Append(w.encoded[:0]); err != nil {
		return nil, err
	}

	c.mu.Lock()
	c.waiting[call.ID] = w.replied
	c.mu.Unlock()
	if err = c.outbox.Put(w.encoded); err == nil {
		select {
		case reply := <-w.replied:
			w.timer.Stop()
			if cap(w.encoded) <= wire.LargestKept {
				waiters.Put(w)
			}
			return wire.DecodeReply(reply, len(call.Queries))
		case <-w.timer.C:
			err = timeoutError(context.DeadlineExceeded)
		case <-ctx.Done():
			err = timeoutError(ctx.Err())
		case <-c.life.Done():
			err = c.failure()
		}
	}
	c.mu.Lock()
	delete(c.waiting, call.ID)
	c.mu.Unlock()
	return nil, err
}

func (c *child) receive(stream pb.Adapter_CheckClient) error {
	for {
		batch, err := stream.Recv()
		if err != nil {
			return err
		}
		c.answered.Store(true)
		c.mu.Lock()
		for _, reply := range batch.GetReplies() {
			// A reply that nobody waits for is late, repeated or made up.
			if caller, ok := c.waiting[reply.GetId()]; ok {
				delete(c.waiting, reply.GetId())
				caller <- reply
			}
		}
		c.mu.Unlock()
	}
}
