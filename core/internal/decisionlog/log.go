package decisionlog

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"runtime"
	"sync"
	"time"
)

// Options says how to open a Log. All but KeyFile, Durable and KeepFiles are required.
type Options struct {
	Dir string
	// KeyFile is the signing key, which is made if need be. It is in Dir unless set.
	KeyFile string
	// Durable makes Append wait for fsync.
	Durable bool
	// RotateBytes is the size at which a file is rotated.
	RotateBytes int64
	// KeepFiles is how many files the chain keeps, or zero for all.
	KeepFiles int
	// Timeout is the longest that Append waits.
	Timeout time.Duration
	// Interval is the time between checkpoints.
	Interval time.Duration
	Logger   *slog.Logger

	wrap func(disk) disk
}

const (
	maxPooledBytes = 1 << 20
	// grace is how long a caller whose deadline has passed still waits, so that a
	// check which spent its time on a backend is logged like any other.
	grace = 50 * time.Millisecond
)

var (
	errClosed   = errors.New("the log is closed")
	errStuck    = errors.New("the disk did not answer in time")
	errTooLarge = fmt.Errorf("a record is larger than %d bytes", maxRecord)
)

// Log appends to one chain. It is safe for concurrent use.
//
// Only its own goroutines touch the disk, so a caller can always stop waiting.
// Whatever is appended during one write goes out together in the next.
type Log struct {
	chain  *chain
	drafts sync.Pool

	mu sync.Mutex
	// pending is the batch that is filling, or nil.
	pending *batch
	// stuck is set from when a batch times out until the disk answers.
	stuck, closed bool
	problem       error
	gap           gap

	// work wakes the writer, and early wakes the checkpointer.
	work, early chan struct{}
	closing     chan struct{}
	finished    chan error
}

// A Draft is records on their way to the log. Each is the members of a JSON
// object, without its braces, and then a line end.
type Draft struct{ Bytes []byte }

// A batch is the drafts of one write.
type batch struct {
	drafts []*Draft
	// point, when set, asks for a checkpoint after the drafts.
	point *checkpoint
	// Once flushed is closed, at and file say where that checkpoint went. A tick
	// gets none if there is nothing to sign.
	flushed chan struct{}
	at      position
	file    disk

	timer *time.Timer
	// done is closed once err is set, by the writer or by the timer.
	done  chan struct{}
	err   error
	ended bool
}

// Open continues a chain in the folder, or begins one.
func Open(ctx context.Context, o Options) (*Log, error) {
	if err := os.MkdirAll(o.Dir, 0o700); err != nil {
		return nil, err
	}
	c, last, start, err := claim(ctx, &o)
	if err != nil {
		return nil, err
	}
	l := &Log{
		chain: c, drafts: sync.Pool{New: func() any { return new(Draft) }},
		work: make(chan struct{}, 1), early: make(chan struct{}, 1), closing: make(chan struct{}), finished: make(chan error, 1),
	}
	k := &checkpointer{log: l, first: last.First, at: c.stageCheckpoint(start), file: c.file}
	if err = c.commit(); err == nil {
		err = k.publish()
	}
	if err != nil {
		return nil, errors.Join(err, c.file.Close(), c.lock.Unlock())
	}
	go l.write()
	go k.run()
	return l, nil
}

// Close ends the chain with a checkpoint. It does not wait for ever on a stuck disk.
func (l *Log) Close() error {
	close(l.closing)
	select {
	case err := <-l.finished:
		return err
	case <-time.After(max(5*l.chain.Timeout, 10*time.Second)):
		return errStuck
	}
}

// Draft returns an empty draft, for Append.
func (l *Log) Draft() *Draft { return l.drafts.Get().(*Draft) }

// Append takes ownership of a draft, and returns once its records are with the operating
// system, or when Durable on the disk. It waits no longer than the timeout or the
// context's deadline; the records may then still be written later.
func (l *Log) Append(ctx context.Context, d *Draft) error {
	if len(d.Bytes) > maxRecord {
		for members := range bytes.Lines(d.Bytes) {
			if len(members) > maxRecord {
				return errTooLarge
			}
		}
	}
	l.mu.Lock()
	if l.closed || l.stuck {
		defer l.mu.Unlock()
		return cmp.Or(l.problem, errClosed)
	}
	b := l.pendingBatch()
	b.drafts = append(b.drafts, d)
	l.mu.Unlock()

	deadline, bounded := ctx.Deadline()
	if !bounded {
		<-b.done
		return b.err
	}
	timer := time.NewTimer(max(time.Until(deadline), grace))
	defer timer.Stop()
	select {
	case <-b.done:
		return b.err
	case <-timer.C:
		return errStuck
	}
}

// pendingBatch returns the pending batch. The caller holds mu.
func (l *Log) pendingBatch() *batch {
	if l.pending == nil {
		b := &batch{done: make(chan struct{})}
		b.timer = time.AfterFunc(l.chain.Timeout, func() { l.expire(b) })
		l.pending = b
		wake(l.work)
	}
	return l.pending
}

func wake(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// expire fails a batch that has taken too long. If its write has not begun, it never will.
func (l *Log) expire(b *batch) {
	l.mu.Lock()
	if b.ended {
		l.mu.Unlock()
		return
	}
	if l.pending == b {
		b.drafts = nil
	}
	l.stuck = true
	l.finishBatch(b, errStuck)
}

// finishBatch ends a batch, notes the log's health, and unlocks mu.
func (l *Log) finishBatch(b *batch, err error) {
	before := l.problem
	l.problem = err
	if !b.ended {
		b.ended, b.err = true, err
		close(b.done)
	}
	l.mu.Unlock()
	switch {
	case before == nil && err != nil:
		l.chain.Logger.Error("the decision log cannot be written", "cause", err)
	case before != nil && err == nil:
		l.chain.Logger.Info("the decision log is being written again")
	}
}

// Problem says why the last write failed, or is nil.
func (l *Log) Problem() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.problem
}

// write is the goroutine that owns the chain.
func (l *Log) write() {
	for range l.work {
		// Let every goroutine that is ready add its records, so that one call writes them all.
		runtime.Gosched()
		l.mu.Lock()
		b, missed := l.pending, l.gap
		l.pending, l.gap = nil, gap{}
		l.mu.Unlock()

		err := l.flush(b, missed)
		b.timer.Stop()
		for _, d := range b.drafts {
			d.Bytes = d.Bytes[:0]
			if cap(d.Bytes) <= maxPooledBytes {
				l.drafts.Put(d)
			}
		}
		l.mu.Lock()
		l.stuck = false
		if err != nil {
			l.gap.add(missed)
		}
		l.finishBatch(b, err)
		if b.point != nil {
			close(b.flushed)
			if b.point.Event == eventStop {
				return
			}
		}
	}
}

func (l *Log) flush(b *batch, missed gap) error {
	c := l.chain
	tampered := b.point != nil && c.size > 0 && c.tampered()
	if tampered {
		c.Logger.Error("a file of the decision log was removed or changed while it was open", "file", c.path(c.fileNo))
	}
	if tampered || c.size >= c.RotateBytes && len(b.drafts) > 0 {
		if err := c.rotate(); err != nil {
			return err
		}
	}
	if c.size == 0 {
		c.stageCheckpoint(checkpoint{Event: eventRotate})
	}
	if missed != (gap{}) {
		c.stage(missed.members())
	}
	for _, d := range b.drafts {
		for members := range bytes.Lines(d.Bytes) {
			c.stage(members[:len(members)-1])
		}
	}
	var at position
	// After a failure a tick always writes, to find out whether the disk is back.
	if b.point != nil && (b.point.Event == eventStop || c.unsigned || len(c.out) > 0) {
		at = c.stageCheckpoint(*b.point)
	}
	if len(c.out) == 0 {
		return nil
	}
	before := c.size
	err := c.commit()
	c.unsigned = err != nil || at.At == 0
	if !c.unsigned {
		b.at, b.file = at, c.file
	}
	// Rotating waits for fsync, which is quick if the checkpointer has just done most of it.
	if nearlyFull := c.RotateBytes - c.RotateBytes/16; before < nearlyFull && c.size >= nearlyFull {
		wake(l.early)
	}
	return err
}
