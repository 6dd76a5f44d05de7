package main

import (
	"context"
	"os"
	"runtime/debug"
	"runtime/metrics"
	"time"
)

// paceCollector keeps a hub with much data from taking twice its size, as it would
// by Go's default. An operator who sets GOGC or GOMEMLIMIT decides instead.
func paceCollector(ctx context.Context) {
	if os.Getenv("GOGC") != "" || os.Getenv("GOMEMLIMIT") != "" {
		return
	}
	const room, leastPercent, mostPercent = 80 << 20, 40, 100
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	tick := time.NewTicker(200 * time.Millisecond)
	defer tick.Stop()
	for last := uint64(mostPercent); ; {
		select {
		case <-ctx.Done():
			return
		case <-tick.C:
		}
		metrics.Read(live)
		if percent := min(max(100*room/max(live[0].Value.Uint64(), 1), leastPercent), mostPercent); percent != last {
			debug.SetGCPercent(int(percent))
			last = percent
		}
	}
}
