package decisionlog

import (
	"errors"
	"os"
	"time"
)

// A checkpointer does the slow work beside the writer: it asks for checkpoints, waits
// for them to reach the disk, moves the head on, and retires old files.
type checkpointer struct {
	log   *Log
	first int
	// at is the latest checkpoint. file holds it, and is nil once the head names it.
	at   position
	file disk
}

func (k *checkpointer) run() {
	l, c := k.log, k.log.chain
	ticker := time.NewTicker(c.Interval)
	defer ticker.Stop()
	for failing := false; ; {
		select {
		case <-l.closing:
			err := k.checkpoint(eventStop)
			l.finished <- errors.Join(err, k.publish(), c.file.Close(), c.lock.Unlock())
			return
		case <-ticker.C:
		case <-l.early:
		}
		_ = k.checkpoint(eventTick) // the writer has reported it
		err := k.publish()
		if err != nil && !failing {
			c.Logger.Error("the decision log's head cannot be brought up to date", "cause", err)
		}
		failing = err != nil
	}
}

func (k *checkpointer) checkpoint(event string) error {
	l := k.log
	l.mu.Lock()
	b := l.pendingBatch()
	b.point, b.flushed = &checkpoint{Event: event}, make(chan struct{})
	l.closed = event == eventStop
	l.mu.Unlock()
	<-b.flushed
	if b.file == nil {
		return b.err
	}
	k.at, k.file = b.at, b.file
	return nil
}

// publish syncs the file before it moves the head, so that the head never names what a power cut could lose.
func (k *checkpointer) publish() error {
	c := k.log.chain
	if k.file == nil {
		return nil
	}
	// A file is closed only by a rotation, which syncs it first.
	if err := k.file.Sync(); err != nil && !errors.Is(err, os.ErrClosed) {
		return err
	}
	first := k.first
	if c.KeepFiles > 0 {
		first = max(first, k.at.File-c.KeepFiles+1)
	}
	if err := writeHead(c.Dir, c.key, k.at, first); err != nil {
		return err
	}
	k.file = nil
	if first == k.first {
		return nil
	}
	k.first = first
	f, err := list(c.Dir)
	// Oldest first, so that what a crash leaves is still one unbroken chain.
	for _, file := range f[c.number] {
		if file < first && err == nil {
			err = os.Remove(c.path(file))
		}
	}
	return err
}
