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
	const minLimit = 280 << 20
	sample := []metrics.Sample{{Name: "/gc/heap/live:bytes"}, {Name: "/gc/cycles/total:gc-cycles"}}
	// What is allocated during a collection counts as live, so the smallest recent sample is the most accurate.
	var recent [4]uint64
	var cycles, samples uint64
	tick := time.NewTicker(100 * time.Millisecond)
	defer tick.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-tick.C:
		}
		metrics.Read(sample)
		if sample[1].Value.Uint64() == cycles {
			continue
		}
		live := sample[0].Value.Uint64()
		cycles, samples = sample[1].Value.Uint64(), samples+1
		recent[samples%uint64(len(recent))] = live
		// The margin grows with the heap. Otherwise loading a large system would cause a collection every few megabytes.
		debug.SetMemoryLimit(int64(max(minLimit, slices.Min(recent[:])*3/2, live*4/3))) //nolint:gosec // no heap has 2^63 bytes
	}
}
