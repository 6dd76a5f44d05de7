package plugin

import (
	"errors"
	"time"

	"github.com/writ/writ/adapters/plugin/internal/pb"
	"github.com/writ/writ/adapters/plugin/internal/process"
)

const (
	heartbeat = 100 * time.Millisecond
	// strikes is at how many beats in a row a process must look hung. One look at its threads can mislead.
	strikes = 3
	// longPatience is for a process that may only be short of CPU, or partly stuck.
	longPatience = time.Minute
)

// beat asks the process for its status, one call at a time.
func (c *child) beat() {
	for c.life.Err() == nil {
		if status, err := c.rpc.Status(c.life, &pb.StatusRequest{}); err == nil {
			c.status.Store(status)
		}
		select {
		case <-c.life.Done():
		case <-time.After(heartbeat):
		}
	}
}

// watch ends a process that hangs, from its start to its end. It counts its own
// beats and not the clock, so a hub that was itself held up blames nobody.
func (c *child) watch() {
	ticker := time.NewTicker(heartbeat)
	defer ticker.Stop()
	var last *pb.StatusReply
	var silent time.Duration
	for struck := 0; ; {
		select {
		case <-c.life.Done():
			return
		case <-ticker.C:
		}
		if silent += heartbeat; c.status.Load() != nil {
			last, silent = c.status.Swap(nil), 0
		}
		var err error
		if silent > 0 || last.GetOverdueNanos() > 0 {
			err = hung(last, silent, c.process.State())
		}
		if struck++; err == nil {
			struck = 0
		} else if struck == strikes {
			c.end(err)
		}
	}
}

// hung says why a process should be replaced, given its last status, if any, and
// the time since. Waiting on an engine is no reason: such a call ends at its deadline.
func hung(last *pb.StatusReply, silent time.Duration, state process.State) error {
	patience := 10 * time.Second
	switch state {
	case process.Stopped:
		return errors.New("it was stopped by a signal")
	case process.Working:
		patience = longPatience
	case process.Asleep:
		patience = 2 * time.Second
	case process.Unknown:
	}
	switch {
	case last == nil && silent > max(patience, 5*time.Second):
		return errors.New("it made no handshake in time: a plugin's main function calls plugin.Serve")
	case last != nil && silent > patience:
		return errors.New("it stopped answering")
	case last.GetApplying() && state != process.Asleep:
		return nil
	case last.GetApplying():
		patience = longPatience
	}
	if time.Duration(last.GetStalledNanos()) > patience || time.Duration(last.GetOverdueNanos()) > longPatience {
		return errors.New("a call did not return after its deadline")
	}
	return nil
}
