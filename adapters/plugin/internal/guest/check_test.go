package guest

import (
	"context"
	"errors"
	"io"
	"sync"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/plugin/internal/pb"
	"github.com/writ/writ/adapters/plugin/internal/wire"
)

// A meeting answers no call until all that it expects are in it.
type meeting struct {
	adapters.Adapter
	expected sync.WaitGroup
}

func (m *meeting) Check(context.Context, []adapters.Query) []adapters.Answer {
	m.expected.Done()
	m.expected.Wait()
	return nil
}

type stream struct {
	pb.Adapter_CheckServer
	ctx     context.Context
	calls   chan *pb.Calls
	replies chan *pb.Reply
}

func (s stream) Context() context.Context { return s.ctx }

func (s stream) Recv() (*pb.Calls, error) {
	select {
	case calls := <-s.calls:
		return calls, nil
	case <-s.ctx.Done():
		return nil, io.EOF
	}
}

func (s stream) SendMsg(message any) error {
	var replies pb.Replies
	err := proto.Unmarshal(message.(proto.Message).ProtoReflect().GetUnknown(), &replies)
	for _, reply := range replies.GetReplies() {
		s.replies <- reply
	}
	return err
}

func TestTheCallsOfOneMessageWaitForNoneOfEachOtherUpToTheLimit(t *testing.T) {
	const admitted, extra = 300, 3
	m := &meeting{}
	m.expected.Add(admitted)
	server := New(nil, io.Discard)
	server.adapter.Store(new(adapters.Adapter(m)))
	var encoded []byte
	for id := range uint64(admitted + extra) {
		encoded, _ = (&wire.Call{ID: id, Timeout: time.Hour}).Append(encoded)
	}
	var calls pb.Calls
	if err := proto.Unmarshal(encoded, &calls); err != nil {
		t.Fatal(err)
	}
	s := stream{ctx: t.Context(), calls: make(chan *pb.Calls, 1), replies: make(chan *pb.Reply, admitted+extra)}
	s.calls <- &calls
	go func() { _ = server.check(s, admitted) }()

	answered := map[uint64]bool{}
	for range admitted + extra {
		reply := <-s.replies
		if shed := reply.GetError() != nil; shed != (reply.GetId() >= admitted) || answered[reply.GetId()] {
			t.Errorf("got %v, want one reply to each call, with an error only from call %d on", reply, admitted)
		}
		answered[reply.GetId()] = true
	}
}

func TestALazyContextEndsAsATimedOneWould(t *testing.T) {
	stopped, stop := context.WithCancel(t.Context())
	stop()
	for _, waits := range []bool{false, true} {
		for name, c := range map[string]struct {
			parent context.Context
			left   time.Duration
			ended  bool
			want   error
		}{
			"in time":        {t.Context(), time.Hour, false, nil},
			"late":           {t.Context(), -time.Second, false, context.DeadlineExceeded},
			"after its call": {t.Context(), time.Hour, true, context.Canceled},
			"at closing":     {stopped, time.Hour, false, context.Canceled},
		} {
			ctx := &lazyContext{parent: c.parent, deadline: time.Now().Add(c.left)}
			if waits {
				ctx.Done()
			}
			if c.ended {
				ctx.end()
			}
			if err := ctx.Err(); !errors.Is(err, c.want) || err == nil && (ctx.timed != nil) != waits {
				t.Errorf("%s, waiting %v: got %v, want %v, and a timer only when waiting", name, waits, err, c.want)
			} else if err != nil {
				<-ctx.Done()
			}
		}
	}
	child, cancel := context.WithCancel(&lazyContext{parent: t.Context(), deadline: time.Now().Add(time.Millisecond)})
	defer cancel()
	<-child.Done()
	if !errors.Is(context.Cause(child), context.DeadlineExceeded) {
		t.Errorf("a child ended with %v", context.Cause(child))
	}
}
