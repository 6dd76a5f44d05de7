package main

import (
	"context"
	"os"
	"runtime/debug"
	"runtime/metrics"
	"slices"
	"time"
)

// paceCollector gives the runtime a soft memory limit that follows the hub's data.
// Without one, a large heap under load grows to three times that size. An operator
// who sets GOGC or GOMEMLIMIT decides instead.
func paceCollector(ctx context.Context) {
	if os.Getenv("GOGC") != "" || os.Getenv("GOMEMLIMIT") != "" {
		return
	}
	const leastLimit = 280 << 20
	sample := []metrics.Sample{{Name: "/gc/heap/live:bytes"}, {Name: "/gc/cycles/total:gc-cycles"}}
	// What is allocated during a collection counts as live, so the least of several is the truest.
	var recent [4]uint64
	var cycles, turn uint64
	tick := time.NewTicker(100 * time.Millisecond)
	defer tick.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-tick.C:
		}
		if metrics.Read(sample); sample[1].Value.Uint64() == cycles {
			continue
		}
		live := sample[0].Value.Uint64()
		cycles, turn = sample[1].Value.Uint64(), turn+1
		recent[turn%uint64(len(recent))] = live
		// The room grows with the heap, or a large load would be collected once for each few megabytes.
		debug.SetMemoryLimit(int64(max(leastLimit, slices.Min(recent[:])*3/2, live*4/3))) //nolint:gosec // no heap has 2^63 bytes
	}
}
