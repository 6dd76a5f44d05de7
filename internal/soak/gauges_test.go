//go:build linux

package soak

import (
	"fmt"
	"net/http"
	"os"
	"strings"
	"time"
)

// A gauge is something that must not grow with the number of checks or faults.
type gauge struct {
	name string
	read func() float64
	// It may end at factor times its first value, plus room.
	factor, room float64
	// releasedSlowly is set for one that the runtime gives back only slowly after a burst.
	releasedSlowly bool
	first, last    float64
}

const mebibyte = 1 << 20

func (r *run) newGauges() []*gauge {
	hub := r.hub.Process.Pid
	metric := func(name string, unit float64) func() float64 {
		return func() (value float64) {
			_, rest, _ := strings.Cut(string(r.hub.Must(http.MethodGet, "/metrics", "")), "\n"+name+" ")
			if _, err := fmt.Sscan(rest, &value); err != nil {
				r.t.Fatalf("read the metric %s: %v", name, err)
			}
			return value / unit
		}
	}
	resident := func(pid int) float64 { return float64(status(pid, "VmRSS")) * 1024 / mebibyte }
	descriptors := func(pid int) float64 {
		open, _ := os.ReadDir(fmt.Sprintf("/proc/%d/fd", pid))
		return float64(len(open))
	}
	plugins := func(read func(pid int) float64) func() float64 {
		return func() (sum float64) {
			for _, pid := range children(hub) {
				sum += read(pid)
			}
			return sum
		}
	}
	return []*gauge{
		// The collector's goal follows the live heap, and leaves the garbage out.
		{name: "hub heap goal, MiB", read: metric("go_memstats_next_gc_bytes", mebibyte), factor: 1.1, room: 16},
		{name: "hub resident, MiB", read: func() float64 { return resident(hub) }, factor: 1.25, room: 48, releasedSlowly: true},
		{name: "hub goroutines", read: metric("go_goroutines", 1), factor: 1, room: 20},
		{name: "hub descriptors", read: func() float64 { return descriptors(hub) }, factor: 1, room: 16},
		{name: "plugin processes", read: plugins(func(int) float64 { return 1 }), factor: 1},
		{name: "plugins resident, MiB", read: plugins(resident), factor: 1.25, room: 48},
		{name: "plugins descriptors", read: plugins(descriptors), factor: 1, room: 32},
	}
}

func (r *run) measureFirst() {
	r.gauges = r.newGauges()
	for _, g := range r.gauges {
		g.first = g.read()
		if g.first <= 0 {
			r.t.Fatalf("%s reads %v", g.name, g.first)
		}
	}
}

// flat waits, under load, for each gauge to be back near its first value.
func (r *run) flat(afterBurst bool) {
	deadline := time.Now().Add(time.Minute)
	for _, g := range r.gauges {
		if g.releasedSlowly && afterBurst {
			continue
		}
		for g.last = g.read(); g.last > g.first*g.factor+g.room; g.last = g.read() {
			if time.Now().After(deadline) {
				r.violate("growth in "+g.name, "from %.0f to %.0f", g.first, g.last)
				break
			}
			// The test's own idle connections are the hub's goroutines and descriptors too.
			r.hub.Client.CloseIdleConnections()
			time.Sleep(200 * time.Millisecond)
		}
	}
}
