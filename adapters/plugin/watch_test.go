package plugin

import (
	"testing"
	"time"

	"github.com/writ/writ/adapters/plugin/internal/pb"
	"github.com/writ/writ/adapters/plugin/internal/process"
)

func TestOnlyAProcessThatCannotRecoverCountsAsHung(t *testing.T) {
	const some, long = 8 * time.Second, 2 * time.Minute
	status := func(overdue, stalled time.Duration, applying bool) *pb.StatusReply {
		return &pb.StatusReply{OverdueNanos: int64(overdue), StalledNanos: int64(stalled), Applying: applying}
	}
	for name, c := range map[string]struct {
		last   *pb.StatusReply
		silent time.Duration
		state  process.State
		hung   bool
	}{
		"stopped":                         {status(0, 0, false), heartbeat, process.Stopped, true},
		"starved while it starts":         {nil, some, process.Working, false},
		"idle with no handshake":          {nil, some, process.Asleep, true},
		"starved and silent":              {status(0, 0, false), some, process.Working, false},
		"silent for too long":             {status(0, 0, false), long, process.Working, true},
		"idle and silent":                 {status(0, 0, false), some, process.Asleep, true},
		"silent, and nobody knows why":    {status(0, 0, false), some, process.Unknown, false},
		"starved and late":                {status(some, some, false), 0, process.Working, false},
		"spinning":                        {status(long, long, false), 0, process.Working, true},
		"deadlocked":                      {status(some, some, false), 0, process.Asleep, true},
		"one call late, others answered":  {status(some, 0, false), 0, process.Asleep, false},
		"one call stuck for good":         {status(long, 0, false), 0, process.Asleep, true},
		"late behind a big Apply":         {status(long, long, true), 0, process.Working, false},
		"late behind an Apply that waits": {status(some, some, true), 0, process.Asleep, false},
		"deadlocked in Apply":             {status(long, long, true), 0, process.Asleep, true},
	} {
		if err := hung(c.last, c.silent, c.state); (err != nil) != c.hung {
			t.Errorf("%s: got %v, want hung = %t", name, err, c.hung)
		}
	}
}
