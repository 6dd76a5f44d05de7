//go:build linux

package soak

import (
	"context"
	"flag"
	"fmt"
	"net/http"
	"os/exec"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/writ/writ/core/issuertest"
	"github.com/writ/writ/internal/testenv"
)

var (
	wanted      = flag.Bool("soak", false, "run the soak, which needs the machine to itself")
	leastChecks = flag.Int("checks", 0, "repeat the faults until this many checks are made (default 1,000,000, or with -short one round)")
)

// bounds are what differs between the full run and the short one.
type bounds struct {
	// timeout is every backend's. An answer may take grace longer to reach its caller, and a 503 that long in all.
	timeout, grace time.Duration
	pluginBack     time.Duration
	// addedLatency is how much a hung service may add to the others' mean latency, beyond tripling it.
	addedLatency time.Duration
	// quiet is the length of the phase without faults, outage that of a fault, and steady how long a workload must be healthy after one.
	quiet, outage, steady time.Duration
	staleness             time.Duration
	least, crowdSize      int

	outlastStaleness, noStrayFailures bool
}

func chooseBounds() bounds {
	b := bounds{
		timeout: time.Second, grace: 500 * time.Millisecond, pluginBack: time.Second, addedLatency: 25 * time.Millisecond,
		quiet: 10 * time.Second, outage: 4 * time.Second, steady: 2 * time.Second, staleness: 15 * time.Second,
		least: 1_000_000, crowdSize: 200, outlastStaleness: true, noStrayFailures: true,
	}
	if testing.Short() {
		b = bounds{
			timeout: 2 * time.Second, grace: 15 * time.Second, pluginBack: 30 * time.Second, addedLatency: 1500 * time.Millisecond,
			quiet: 2 * time.Second, outage: time.Second, staleness: time.Minute, crowdSize: 50,
		}
	}
	if *leastChecks > 0 {
		b.least = *leastChecks
	}
	return b
}

// A run is a hub, all that it depends on, and what has been seen of it.
type run struct {
	bounds
	t           *testing.T
	hub         *testenv.Hub
	issuer      *issuertest.Issuer
	dir, drafts string
	disk        disk

	openfgaServer, keycloakServer, database, redis service
	native, cedar, openfga, keycloak               *workload
	workloads                                      []*workload

	// loading ends when the load is to stop.
	loading   context.Context
	validated sync.Map

	// Only the test's own goroutine uses these.
	started     time.Time
	stolen      func() float64
	calm        *phase
	gauges      []*gauge
	slowestShed time.Duration
	totals      []string

	mu              sync.Mutex
	phase           *phase
	phases          []*phase
	checks, revoked int
	violations      map[string]int
}

// A phase is a fault and the recovery from it, or a time without one. A check belongs to the phase in which it is answered.
type phase struct {
	name       string
	countersOf map[*workload]*counters
	revoked    int
	back       time.Duration
}

func locked[T any](r *run, read func() T) T {
	r.mu.Lock()
	defer r.mu.Unlock()
	return read()
}

func (r *run) begin(name string) *phase {
	p := &phase{name: name, countersOf: map[*workload]*counters{}}
	for _, l := range r.workloads {
		p.countersOf[l] = &counters{reasons: map[string]int{}}
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.phase, r.phases = p, append(r.phases, p)
	return p
}

// repeat does something at most so often, until the load stops.
func (r *run) repeat(every time.Duration, do func()) {
	ticker := time.NewTicker(every)
	defer ticker.Stop()
	for r.loading.Err() == nil {
		do()
		<-ticker.C
	}
}

func (r *run) newWorkload(backend string) *workload {
	l := &workload{world: world{system: backend, related: backend != "keycloak"}, byFolder: backend == "cedar", answers: map[answer]int{}}
	l.editionOf, r.workloads = l.versions(r.t), append(r.workloads, l)
	r.save(backend+".yaml", l.manifest(0))
	return l
}

func startRun(t *testing.T) *run {
	testenv.Keycloak(t)
	testenv.Binary(t)
	r := &run{bounds: chooseBounds(), t: t, dir: t.TempDir(), drafts: t.TempDir(), disk: newDisk(t), issuer: issuertest.New("soak"), violations: map[string]int{}}
	t.Cleanup(r.issuer.Close)

	// These come to about 5,000 checks a second.
	const ms = time.Millisecond
	r.native = r.newWorkload("native").add(2, 1, 10*ms).add(2, 50, 40*ms)
	r.cedar = r.newWorkload("cedar").add(2, 1, 10*ms).add(2, 40, 40*ms)
	r.openfga = r.newWorkload("openfga").add(2, 1, 40*ms).add(1, 10, 200*ms)
	r.keycloak = r.newWorkload("keycloak").add(2, 1, 100*ms).add(1, 3, 300*ms)
	r.save("door.yaml", doorManifest)

	var realm *testenv.Realm
	var keycloakURL, openfgaURL, redisURL string
	if testing.Short() {
		realm = testenv.NewRealm(t)
		r.keycloakServer, keycloakURL = startProxy(t, realm.URL)
	} else {
		r.keycloakServer, realm = startKeycloak(t)
		keycloakURL = realm.URL
	}
	client, postgres := realm.Client("soak", testenv.AuthorizationRoles()...), startDatabase(t)
	r.database = postgres
	r.openfgaServer, openfgaURL = startOpenFGA(t)
	r.redis, redisURL = startRedis(t)
	r.save("writ.yaml", fmt.Sprintf(`%s
backends:
  cedar: {adapter: cedar, timeout: %[2]v}
  openfga: {adapter: openfga, timeout: %[2]v, url: %[3]q}
  keycloak: {adapter: keycloak, timeout: %[2]v, url: %[4]q, realm: %[5]q, client_id: soak, client_secret: %[6]q}
routes:
  - {system: cedar, backend: cedar}
  - {system: openfga, backend: openfga}
  - {system: keycloak, backend: keycloak}
state: {max_staleness: %[7]v}
log: {rotate_bytes: %[8]d, keep_files: 10}
revocation: {redis: {url: %[9]q}}
`, r.issuer.Config(), r.timeout, openfgaURL, keycloakURL, realm.Name, client.Secret, r.staleness, 8*mebibyte, redisURL))
	r.hub = testenv.ServeWith(t, []string{"WRIT_LOG_DIR=" + r.disk.dir}, "-d", r.dir, "--state", postgres.URL)
	r.hub.Client.Transport = &http.Transport{MaxIdleConnsPerHost: 24}
	return r
}

// load starts the checks and the changes. stop returns once all have been answered.
func (r *run) load() (stop func()) {
	var all sync.WaitGroup
	ctx, cancel := context.WithCancel(r.t.Context())
	r.loading, r.started, r.stolen = ctx, time.Now(), testenv.Stolen()
	var seed uint64
	for _, l := range r.workloads {
		all.Go(func() { r.edit(l) })
		for _, w := range l.workers {
			seed++
			own := seed
			all.Go(func() { r.work(l, w, own) })
		}
	}
	all.Go(r.revoke)
	return func() { cancel(); all.Wait() }
}

// rest is a phase with no fault.
func (r *run) rest(name string) *phase {
	p := r.begin(name)
	time.Sleep(r.quiet)
	r.awaitRecovery(name)
	return p
}

func (r *run) writ(args ...string) string {
	output, err := exec.Command(testenv.Binary(r.t), append(args, "--state", r.disk.dir)...).CombinedOutput()
	if err != nil {
		r.violate("a log that does not verify", "writ %s: %v: %.2000s", strings.Join(args, " "), err, output)
	}
	return string(output)
}

func TestEveryAnswerIsRightOrMarkedFailedWhateverBreaks(t *testing.T) {
	if !*wanted {
		t.Skip("the soak runs only with -soak: use make soak")
	}
	r := startRun(t)
	r.begin("warm-up")
	stop := r.load()
	t.Cleanup(func() { stop(); r.report() })
	r.awaitRecovery("the start")
	time.Sleep(r.quiet)
	r.calm = r.rest("calm")
	for _, l := range r.workloads {
		r.checkUnaffected(l, r.calm, false)
	}
	r.measureFirst()

	faults := r.faults()
	for i := 0; i < len(faults) || locked(r, func() int { return r.checks }) < r.least; i++ {
		r.runFault(faults[i%len(faults)])
	}
	r.rest("calm again")
	r.flat(false)
	r.runFault(r.overload())
	r.flat(true)
	// This comes last, so that the files which it tore are still there to be verified.
	r.runFault(r.fullDisk())

	stop()
	r.begin("after the load")
	r.verifyAnswers()
	testenv.Eventually(t, "every revocation has reached Redis", func() bool { return r.unpublished() == 0 })
	must(t, r.hub.Process.Signal(syscall.SIGTERM))
	if err := r.hub.Wait(); err != nil {
		r.violate("a hub that did not stop cleanly", "%v", err)
	}
	r.writ("log", "verify")
	if !strings.Contains(r.writ("log", "--kind", "gap", "--json"), `"denied"`) {
		r.violate("a log that hides its gap", "no record counts the checks that the full disk denied")
	}
}
