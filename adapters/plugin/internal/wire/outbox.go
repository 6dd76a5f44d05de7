package wire

import (
	"context"
	"fmt"
	"runtime"
	"sync"

	"google.golang.org/protobuf/proto"

	"github.com/writ/writ/adapters"
)

const (
	// maxWaiting is how many bytes may wait for a peer that has stopped reading.
	maxWaiting = 64 << 20
	// LargestKept is the size of the largest buffer that is kept for reuse.
	LargestKept = 1 << 20
)

var errFull = fmt.Errorf("%w: %d MiB are already waiting to cross to or from the plugin", adapters.Unavailable, maxWaiting>>20)

// Outbox merges the messages of many goroutines, and sends all that are waiting
// as one. Concatenated protobuf messages decode as one with their lists
// joined, so each is encoded by its own goroutine and a bad one affects no other.
type Outbox struct {
	mu      sync.Mutex
	waiting []byte
	wake    chan struct{}
}

// NewOutbox returns an empty outbox.
func NewOutbox() *Outbox { return &Outbox{wake: make(chan struct{}, 1)} }

// Put queues an encoded message, and never waits. The error wraps adapters.Unavailable.
func (o *Outbox) Put(encoded []byte) error {
	o.mu.Lock()
	before := len(o.waiting)
	if before < maxWaiting {
		o.waiting = append(o.waiting, encoded...)
	}
	o.mu.Unlock()
	if before >= maxWaiting {
		return errFull
	}
	if before == 0 {
		select {
		case o.wake <- struct{}{}:
		default:
		}
	}
	return nil
}

// Run sends until ctx ends or the stream fails. blank is an empty message of the stream's type.
func (o *Outbox) Run(ctx context.Context, stream interface{ SendMsg(any) error }, blank proto.Message) error {
	var batch []byte
	for {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-o.wake:
		}
		// Yield so that runnable goroutines can add messages, since a send costs far more than a message.
		runtime.Gosched()
		o.mu.Lock()
		batch, o.waiting = o.waiting, batch[:0]
		o.mu.Unlock()
		// Unknown fields are written out as they are, and SendMsg has copied them when it returns.
		blank.ProtoReflect().SetUnknown(batch)
		if err := stream.SendMsg(blank); err != nil {
			return err
		}
		blank.ProtoReflect().SetUnknown(nil)
		if cap(batch) > LargestKept {
			batch = nil
		}
	}
}
