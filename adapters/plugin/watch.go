package plugin

import (
	"errors"
	"time"

	"github.com/writ/writ/adapters/plugin/internal/pb"
	"github.com/writ/writ/adapters/plugin/internal/process"
)

const (
	heartbeat = 100 * time.Millisecond
	// hungThreshold is how many heartbeats in a row a process must appear hung, since one sample of its threads can mislead.
	hungThreshold = 3
	// longHangTimeout is for a process that may only be short of CPU, or partly stuck.
	longHangTimeout = time.Minute
)

// pollStatus asks the process for its status, one call at a time.
func (c *child) pollStatus() {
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

// watch ends the process if it hangs at any time. It counts ticks and not elapsed
// time, so that a pause of the hub itself is not taken for a hang.
func (c *child) watch() {
	ticker := time.NewTicker(heartbeat)
	defer ticker.Stop()
	var last *pb.StatusReply
	var silent time.Duration
	for hungBeats := 0; ; {
		select {
		case <-c.life.Done():
			return
		case <-ticker.C:
		}
		silent += heartbeat
		if c.status.Load() != nil {
			last, silent = c.status.Swap(nil), 0
		}
		var err error
		if silent > 0 || last.GetOverdueNanos() > 0 {
			err = hung(last, silent, c.process.State())
		}
		hungBeats++
		if err == nil {
			hungBeats = 0
		} else if hungBeats == hungThreshold {
			c.end(err)
		}
	}
}

// hung says why a process should be replaced, given its last status, if any, and
// the time since. Waiting on an engine does not count as hanging: such a call ends at its deadline.
func hung(last *pb.StatusReply, silent time.Duration, state process.State) error {
	timeout := 10 * time.Second
	switch state {
	case process.Stopped:
		return errors.New("it was stopped by a signal")
	case process.Working:
		timeout = longHangTimeout
	case process.Asleep:
		timeout = 2 * time.Second
	case process.Unknown:
	}
	switch {
	case last == nil && silent > max(timeout, 5*time.Second):
		return errors.New("it made no handshake in time: a plugin's main function calls plugin.Serve")
	case last != nil && silent > timeout:
		return errors.New("it stopped answering")
	case last.GetApplying() && state != process.Asleep:
		return nil
	case last.GetApplying():
		timeout = longHangTimeout
	}
	if time.Duration(last.GetStalledNanos()) > timeout || time.Duration(last.GetOverdueNanos()) > longHangTimeout {
		return errors.New("a call did not return after its deadline")
	}
	return nil
}
