//go:build linux

package soak

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"os"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/writ/writ/internal/testenv"
)

// A fault is one thing going wrong, and then being put right.
type fault struct {
	name string
	// affects are the workloads whose checks may fail. The others must go on.
	affects []*workload
	inject  func() (mend func())
	// observed reports whether the hub shows the fault. It is waited for, so a fault that does nothing fails the run.
	observed func() bool
	// lasts is the least time for which the fault stays active.
	lasts time.Duration
	// slow faults hang, and must not slow the workloads that they do not affect.
	slow bool
	// recoversWithin is for a fault that the hub repairs itself, and bounds the time from its start until the workloads decide again.
	recoversWithin time.Duration
}

// faults returns those that can be repeated. A service is frozen before it is
// killed, which closes the idle connections that the burst has left to it.
func (r *run) faults() (all []fault) {
	for _, l := range []*workload{r.cedar, r.openfga, r.keycloak} {
		// The hub takes up to half a second to see that a plugin is stopped.
		all = append(all, r.pluginFault("kill", l, syscall.SIGKILL, r.pluginBack), r.pluginFault("freeze", l, syscall.SIGSTOP, r.pluginBack+time.Second/2))
	}
	outages := func(name string, s service, affects []*workload, observed func() bool) {
		all = append(all, fault{name: "freeze " + name, affects: affects, inject: s.freeze, observed: observed, lasts: r.outage, slow: true},
			fault{name: "kill " + name, affects: affects, inject: s.kill, observed: observed, lasts: r.outage})
	}
	outages("OpenFGA", r.openfgaServer, []*workload{r.openfga}, func() bool { return r.burst(r.openfga) })
	outages("Keycloak", r.keycloakServer, []*workload{r.keycloak}, func() bool { return r.burst(r.keycloak) })
	// A change that was committed just before cannot be pushed to a shared engine without the database.
	outages("PostgreSQL", r.database, []*workload{r.openfga, r.keycloak}, r.historyIsUnavailable)
	outages("Redis", r.redis, nil, func() bool {
		const several = 3
		return locked(r, func() int { return r.phase.revoked }) >= several && r.unpublished() >= several
	})
	if r.outlastStaleness {
		all = append(all, fault{name: "PostgreSQL stays away", affects: r.workloads, inject: r.database.kill, observed: r.allFail("hub_unavailable")})
	}
	return all
}

// pluginFault signals a plugin, and leaves the recovery to the hub.
func (r *run) pluginFault(verb string, l *workload, signal syscall.Signal, within time.Duration) fault {
	return fault{name: verb + " " + l.system + " plugin", affects: []*workload{l}, recoversWithin: within, inject: func() func() {
		pid := pluginOf(r.hub.Process.Pid, l.system)
		if pid == 0 {
			r.t.Fatalf("the hub has no %s plugin", l.system)
		}
		// The handle stays with this process, even once another has its id.
		plugin, err := os.FindProcess(pid)
		must(r.t, err)
		r.t.Cleanup(func() { _ = plugin.Kill() }) // it has long gone, unless the hub left it stopped
		must(r.t, plugin.Signal(signal))
		return func() {
			testenv.Eventually(r.t, "the plugin is gone", func() bool { return plugin.Signal(syscall.Signal(0)) != nil })
		}
	}}
}

// burst sends many checks at once to a backend that is down, and reports whether all failed.
func (r *run) burst(l *workload) bool {
	var all sync.WaitGroup
	decided := make([]bool, r.crowdSize)
	for i := range decided {
		all.Go(func() { decided[i] = r.ask(l, question{i % users, i % docs}) })
	}
	all.Wait()
	return !slices.Contains(decided, true)
}

// historyIsUnavailable asks for what only the database has.
func (r *run) historyIsUnavailable() bool {
	ctx, cancel := context.WithTimeout(r.t.Context(), time.Second)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, r.hub.URL+"/v1/systems/door/history", nil)
	must(r.t, err)
	request.Header.Set("Authorization", "Bearer "+testenv.AdminKey)
	response, err := r.hub.Client.Do(request)
	if err != nil {
		return ctx.Err() != nil
	}
	defer response.Body.Close()
	return response.StatusCode == http.StatusServiceUnavailable
}

// allFail returns a test of whether every workload has failed for a reason in this phase.
func (r *run) allFail(reason string) func() bool {
	return func() bool {
		return locked(r, func() bool {
			return !slices.ContainsFunc(r.workloads, func(l *workload) bool { return r.phase.countersOf[l].reasons[reason] == 0 })
		})
	}
}

func (r *run) fullDisk() fault {
	hub := r.hub.Process.Pid
	return fault{
		name: "full log (" + r.disk.kind() + ")", affects: r.workloads, lasts: r.outage,
		inject:   func() func() { r.disk.fill(hub); return func() { r.disk.empty(hub) } },
		observed: func() bool { r.disk.fill(hub); return r.allFail("log_unavailable")() },
	}
}

// overload takes all of the hub's request slots with callers that are slow to send their
// bodies. Unlike a flood, that does not depend on how fast the machine is.
func (r *run) overload() fault {
	const places = 4096
	var callers []net.Conn
	call := func(n int) {
		for range n {
			conn, err := net.Dial("tcp", strings.TrimPrefix(r.hub.URL, "http://"))
			must(r.t, err)
			callers = append(callers, conn)
			_, err = fmt.Fprintf(conn, "POST /v1/check HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer %s\r\nContent-Length: 100\r\n\r\n{", testenv.AdminKey)
			must(r.t, err)
		}
	}
	return fault{name: "overload", affects: r.workloads, inject: func() func() {
		call(places)
		return func() {
			for _, conn := range callers {
				_ = conn.Close() // the hub may have given up on it
			}
		}
	}, observed: func() bool {
		// Requests that were under way have freed their slots since.
		call(4)
		sent := time.Now()
		refused := shed(r.hub.Send(http.MethodPost, "/v1/check", r.native.request(question{})))
		if took := time.Since(sent); refused {
			r.slowestShed = max(r.slowestShed, took)
			if took > r.grace {
				r.violate("overload that was shed slowly", "a 503 took %v", took)
			}
		}
		return refused && r.allFail(overloaded)()
	}}
}

// runFault runs one fault as a phase, which ends once all is well again.
func (r *run) runFault(f fault) {
	p := r.begin(f.name)
	var mended time.Time
	func() {
		mend := f.inject()
		injected := time.Now()
		defer func() {
			mend()
			mended = time.Now()
			if f.recoversWithin > 0 {
				mended = injected
			}
		}()
		if f.observed == nil {
			return
		}
		before := r.decidedSoFar()
		testenv.Eventually(r.t, "the hub shows the fault: "+f.name, f.observed)
		time.Sleep(time.Until(injected.Add(f.lasts)))
		testenv.Eventually(r.t, "the other backends decide during the fault: "+f.name, func() bool {
			now := r.decidedSoFar()
			return !slices.ContainsFunc(r.workloads, func(l *workload) bool { return !slices.Contains(f.affects, l) && now[l] == before[l] })
		})
	}()
	for _, l := range f.affects {
		testenv.Eventually(r.t, l.system+" decides again after: "+f.name, func() bool { return r.ask(l, question{}) })
	}
	p.back = time.Since(mended)
	if f.recoversWithin > 0 && p.back > f.recoversWithin {
		r.violate("a plugin that came back late", "after %v", p.back)
	}
	r.awaitRecovery(f.name)
	for _, l := range r.workloads {
		if !slices.Contains(f.affects, l) {
			r.checkUnaffected(l, p, f.slow)
		}
	}
}

func (r *run) decidedSoFar() map[*workload]int {
	r.mu.Lock()
	defer r.mu.Unlock()
	decided := map[*workload]int{}
	for l, t := range r.phase.countersOf {
		decided[l] = t.decided
	}
	return decided
}

// awaitRecovery waits until every worker is being answered steadily, and every system has taken a new write.
func (r *run) awaitRecovery(after string) {
	since := time.Now()
	for _, l := range r.workloads {
		testenv.Eventually(r.t, l.system+" is well after: "+after, func() bool {
			return locked(r, func() bool {
				return l.wroteAt.After(since) && !slices.ContainsFunc(l.workers, func(w *worker) bool {
					return w.goodAt.Before(since) || w.goodAt.Sub(w.goodSince) < r.steady
				})
			})
		})
	}
}

// checkUnaffected checks that a workload ran as it did before any fault.
func (r *run) checkUnaffected(l *workload, p *phase, slow bool) {
	r.mu.Lock()
	t, calm := *p.countersOf[l], r.calm.countersOf[l].mean()
	reasons := fmt.Sprint(t.reasons)
	r.mu.Unlock()
	if t.failed > 0 && r.noStrayFailures {
		r.violate("a failure that no fault explains", "%s: %s", l.system, reasons)
	}
	if slow && t.mean() > 3*calm+r.addedLatency {
		r.violate("a backend slowed by another's fault", "%s took %v a request, and %v in the calm", l.system, t.mean(), calm)
	}
}
