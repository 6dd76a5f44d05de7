//go:build linux

package soak

import (
	"fmt"
	"maps"
	"os"
	"slices"
	"text/tabwriter"
	"time"
)

// violate records a violated guarantee. Each kind is reported once, with its count and its first few cases.
func (r *run) violate(kind, format string, args ...any) {
	r.mu.Lock()
	defer r.mu.Unlock()
	const mostShown = 5
	r.violations[kind]++
	if r.violations[kind] <= mostShown {
		r.t.Errorf("%s, in the phase %q: %s", kind, r.phase.name, fmt.Sprintf(format, args...))
	}
}

// verifyAnswers compares every decided check with the state that its envelope names. The load has stopped.
func (r *run) verifyAnswers() {
	for _, l := range r.workloads {
		tl, flips := r.timeline(l)
		byEffect, byRule := map[bool]int{}, map[int]int{}
		for a, n := range l.answers {
			byEffect[a.allow] += n
			byRule[a.edition%2] += n
			if fault := tl.fault(a); fault != "" {
				r.violate(fault, "%s, %d times: %+v", l.system, n, a)
			}
		}
		if len(byEffect) < 2 || len(byRule) < 2 || len(l.written) == 0 {
			r.violate("a backend that was not put to the test", "%s: by effect %v, by rule %v, %d writes", l.system, byEffect, byRule, len(l.written))
		}
		r.totals = append(r.totals, fmt.Sprintf("%s\t%d\t%d\t%d\t%d\t", l.system, byEffect[true], byEffect[false], len(l.written), flips))
	}
	if r.revoked == 0 {
		r.violate("revocation was not put to the test", "no session was seen to work and then to stop")
	}
}

// report prints what was seen, even of a run that was cut short.
func (r *run) report() {
	out := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', tabwriter.AlignRight)
	fmt.Fprint(out, "decided/failed\t")
	for _, l := range r.workloads {
		fmt.Fprint(out, l.system, "\t")
	}
	fmt.Fprintln(out, "slowest\tback after\t")
	for _, p := range r.phases {
		if p.countersOf[r.native].requests == 0 {
			continue
		}
		var slowest time.Duration
		fmt.Fprint(out, p.name, "\t")
		for _, l := range r.workloads {
			t := p.countersOf[l]
			slowest = max(slowest, t.slowest)
			fmt.Fprintf(out, "%d/%d\t", t.decided, t.failed)
		}
		fmt.Fprintf(out, "%v\t%v\t\n", slowest.Round(time.Millisecond), p.back.Round(time.Millisecond))
	}
	fmt.Fprintln(out, "\nbackend\tallowed\tdenied\twrites\tflips\t")
	for _, line := range r.totals {
		fmt.Fprintln(out, line)
	}
	fmt.Fprintln(out, "\n\tfirst\tlast\t")
	for _, g := range r.gauges {
		fmt.Fprintf(out, "%s\t%.0f\t%.0f\t\n", g.name, g.first, g.last)
	}
	fmt.Fprintf(out, "\n%d checks and %d revocations in %v; overload shed within %v; %d kinds of violation\n",
		r.checks, r.revoked, time.Since(r.started).Round(time.Second), r.slowestShed.Round(10*time.Microsecond), len(r.violations))
	fmt.Fprintf(out, "the host withheld %.0f%% of the processors' time\n", 100*r.stolen())
	for _, kind := range slices.Sorted(maps.Keys(r.violations)) {
		fmt.Fprintf(out, "%d times: %s\n", r.violations[kind], kind)
	}
	must(r.t, out.Flush())
}
