package plugin

import (
	"testing"
	"time"

	"github.com/writ/writ/adapters/plugin/internal/pb"
	"github.com/writ/writ/adapters/plugin/internal/process"
)

func TestOnlyAProcessThatCannotRecoverCountsAsHung(t *testing.T) {
	const some, long = 8 * time.Second, 2 * time.Minute
	late := func(overdue, stalled time.Duration, applying bool) *pb.StatusReply {
		return &pb.StatusReply{OverdueNanos: int64(overdue), StalledNanos: int64(stalled), Applying: applying}
	}
	for name, c := range map[string]struct {
		last   *pb.StatusReply
		silent time.Duration
		state  process.State
		hung   bool
	}{
		"stopped":                         {late(0, 0, false), heartbeat, process.Stopped, true},
		"starved while it starts":         {nil, some, process.Working, false},
		"idle with no handshake":          {nil, some, process.Asleep, true},
		"starved and silent":              {late(0, 0, false), some, process.Working, false},
		"silent for too long":             {late(0, 0, false), long, process.Working, true},
		"idle and silent":                 {late(0, 0, false), some, process.Asleep, true},
		"silent, and nobody knows why":    {late(0, 0, false), some, process.Unknown, false},
		"starved and late":                {late(some, some, false), 0, process.Working, false},
		"spinning":                        {late(long, long, false), 0, process.Working, true},
		"deadlocked":                      {late(some, some, false), 0, process.Asleep, true},
		"one call late, others answered":  {late(some, 0, false), 0, process.Asleep, false},
		"one call stuck for good":         {late(long, 0, false), 0, process.Asleep, true},
		"late behind a big Apply":         {late(long, long, true), 0, process.Working, false},
		"late behind an Apply that waits": {late(some, some, true), 0, process.Asleep, false},
		"deadlocked in Apply":             {late(long, long, true), 0, process.Asleep, true},
	} {
		if err := hung(c.last, c.silent, c.state); (err != nil) != c.hung {
			t.Errorf("%s: got %v, want hung = %t", name, err, c.hung)
		}
	}
}
