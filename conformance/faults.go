package conformance

import (
	"context"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"path/filepath"
	"reflect"
	"slices"
	"time"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/conformance/internal/cases"
	"github.com/writ/writ/conformance/internal/fault"
	"github.com/writ/writ/manifests/document"
)

var everyFailure = []adapters.Failure{adapters.Unavailable, adapters.PolicyStale, adapters.PartialResult, adapters.RequestIncomplete}

// A faultHarness is a harness whose backend can be broken.
type faultHarness struct {
	*harness
	timeout  time.Duration
	sites    []fault.Site
	boundary *fault.Boundary
	wire     *fault.Wire
	// unchanged is a system that the last case left as its manifest has it.
	unchanged *system
}

// A need is what a fault asks of a harness: a short deadline, or a process where the target has none.
type need struct{ timed, process bool }

// faultHarnesses opens the harnesses that the fault cases need, one of each kind.
type faultHarnesses struct {
	target Target
	open   map[need]*faultHarness
	// quickest is the least time that a healthy backend has taken over a batch.
	quickest time.Duration
}

func (f *faultHarnesses) harness(ctx context.Context, kind fault.Kind) (_ *faultHarness, err error) {
	n := need{timed: kind.Timed(), process: kind.NeedsProcess() && f.target.InHub}
	if r := f.open[n]; r != nil {
		return r, nil
	}
	t, r := f.target, &faultHarness{timeout: waitLimit}
	t.InHub = t.InHub && !n.process
	if n.timed {
		// The hub sets no timer for its own evaluator, so here that is called as a delegated one.
		r.timeout, t.Engine.Standalone = min(max(time.Second, 20*f.quickest), waitLimit/4), false
	}
	process := &fault.Process{}
	r.boundary = &fault.Boundary{Calling: process.Calling}
	r.sites = []fault.Site{r.boundary}
	if t.Command != nil && !t.InHub {
		t.Command = new(*t.Command)
		t.Command.Started, r.sites = process.Started, append(r.sites, process)
	}
	if t.Settings, r.wire, err = t.proxied(); err != nil {
		return nil, err
	} else if r.wire != nil {
		r.sites = append(r.sites, r.wire)
	}
	if r.harness, err = openHarness(ctx, t, r.timeout, r.boundary.Wrap); err != nil {
		return nil, errors.Join(err, r.closeWire())
	}
	if f.open == nil {
		f.open = map[need]*faultHarness{}
	}
	f.open[n] = r
	return r, nil
}

// proxied returns the target's settings with their url pointed at a proxy, if they have one.
func (t *Target) proxied() (json.RawMessage, *fault.Wire, error) {
	var keys map[string]json.RawMessage
	var url, caFile string
	if hasURL := json.Unmarshal(t.Settings, &keys) == nil && json.Unmarshal(keys["url"], &url) == nil && url != ""; !hasURL {
		return t.Settings, nil, nil
	}
	var roots *x509.CertPool
	if json.Unmarshal(keys["ca_file"], &caFile) == nil && caFile != "" {
		if !filepath.IsAbs(caFile) {
			caFile = filepath.Join(t.Dir, caFile)
		}
		certificates, err := document.ReadPEM(caFile)
		if err != nil {
			return nil, nil, err
		}
		roots = x509.NewCertPool()
		roots.AppendCertsFromPEM(certificates)
	}
	wire, err := fault.NewWire(url, roots)
	if err != nil {
		return nil, nil, err
	}
	keys["url"], _ = json.Marshal(wire.URL)
	settings, _ := json.Marshal(keys)
	return settings, wire, nil
}

func (r *faultHarness) closeWire() error {
	if r.wire == nil {
		return nil
	}
	return r.wire.Close()
}

func (f *faultHarnesses) close() (err error) {
	for _, r := range f.open {
		// The adapter removes its scratch copies through the proxy.
		err = errors.Join(err, r.Close(), r.closeWire())
	}
	return err
}

// run injects a case's fault at every site that the backend has for it.
func (f *faultHarnesses) run(ctx context.Context, manifest cases.Object, t *caseRun) error {
	kind := fault.Kind(t.Fault)
	if !kind.NeedsProcess() || f.target.Command != nil {
		r, err := f.harness(ctx, kind)
		if err != nil {
			return err
		}
		for _, site := range r.sites {
			if !site.Can(kind) {
				continue
			}
			t.injected = append(t.injected, site.Name())
			if err := f.inject(ctx, r, site, manifest, t); err != nil {
				return fmt.Errorf("at the %s: %w", site.Name(), err)
			}
		}
	}
	if t.injected == nil {
		t.firstRefusal = &adapters.Refusal{Capability: "process", Reason: "the adapter has no process that can be stopped"}
	}
	return nil
}

// inject checks that the backend is healthy, fails correctly under the fault, and recovers after it.
func (f *faultHarnesses) inject(ctx context.Context, r *faultHarness, site fault.Site, manifest cases.Object, t *caseRun) error {
	s, err := r.acquireSystem(ctx, manifest)
	if err != nil {
		return err
	}
	if len(t.Then) == 0 {
		r.unchanged = s
	} else {
		defer s.end(ctx)
	}
	checks, refusal := s.expressible(t.Checks)
	if len(checks) == 0 {
		t.firstRefusal = refusal
		return nil
	}
	if err := f.await(ctx, s, t, checks); err != nil {
		return fmt.Errorf("before the fault: %w", err)
	}

	// An adapter that ignores Config.Instance cannot remove a dead process's scratch copies.
	if fault.Kind(t.Fault).NeedsProcess() && r.wire != nil {
		defer r.boundary.Readmit()
		if err := r.boundary.Evacuate(ctx); err != nil {
			return fmt.Errorf("empty the engine before the fault: %w", err)
		}
	}
	mend, err := site.Inject(fault.Kind(t.Fault), r.timeout)
	if err != nil {
		return err
	}
	defer mend()
	for i := range t.Then {
		// A manifest that the engine cannot take is refused, and the last good one stays.
		if err := s.change(ctx, t.Then[i].Change); err == nil {
			checks, _ = s.expressible(t.Then[i].Checks)
		} else if !isFailure(err) {
			return err
		}
	}
	start := time.Now()
	if err := s.verifyBroken(t, site, s.checkAll(ctx, t, checks)); err != nil {
		return err
	}
	if took := time.Since(start); took > r.timeout+waitLimit/2 {
		return fmt.Errorf("the checks took %s, with a timeout of %s", took.Round(time.Second), r.timeout)
	}

	mend()
	r.boundary.Readmit()
	// In this order, an answer that is left over from the fault would be a wrong one.
	slices.Reverse(checks)
	if err := f.await(ctx, s, t, checks); err != nil {
		return fmt.Errorf("after the fault: %w", err)
	}
	return nil
}

func isFailure(err error) bool {
	_, ok := errors.AsType[adapters.Failure](err)
	return ok
}

// verifyBroken checks the answers that came under a fault.
func (s *system) verifyBroken(t *caseRun, site fault.Site, answers []answer) error {
	want, failed := expectation{state: s.receipt}, 0
	if t.Failure != "" {
		want.mayFail = []adapters.Failure{t.Failure}
	}
	// An engine that has missed a change is stale, whether or not it is also down.
	if len(t.Then) > 0 {
		want.mayFail = append(want.mayFail, adapters.PolicyStale)
	}
	for _, a := range answers {
		if err := s.verify(t, a, want); err != nil {
			return fmt.Errorf("%w, where the fault should give %s", err, s.reasonFor(t.Failure))
		}
		if a.envelope.Failed {
			failed++
		}
	}
	// The answers that remain of a batch on the wire may be used, since each names its question.
	mayStand := fault.Kind(t.Fault) == fault.Half && site.Name() == "wire"
	if t.Failure != "" && (failed == 0 || failed < len(answers) && !mayStand) {
		return fmt.Errorf("%d of %d checks were decided, and should have failed with %s", len(answers)-failed, len(answers), s.reasonFor(t.Failure))
	}
	return nil
}

// await asks until no check fails. A wrong decision ends it at once.
func (f *faultHarnesses) await(ctx context.Context, s *system, t *caseRun, checks []cases.Check) error {
	return retry(ctx, func() (again bool, _ error) {
		start := time.Now()
		answers := s.checkAll(ctx, t, checks)
		took := time.Since(start)
		for _, a := range answers {
			if err := s.verify(t, a, expectation{state: s.receipt, mayFail: everyFailure}); err != nil {
				return false, err
			}
		}
		if i := slices.IndexFunc(answers, func(a answer) bool { return a.envelope.Failed }); i >= 0 {
			return true, fmt.Errorf("it keeps giving %s", outcome(&answers[i].envelope))
		}
		if f.quickest == 0 || took < f.quickest {
			f.quickest = took
		}
		return false, nil
	})
}

// acquireSystem returns a system of the manifest, on a backend that may still be recovering from the last fault.
func (r *faultHarness) acquireSystem(ctx context.Context, manifest cases.Object) (s *system, err error) {
	s, r.unchanged = r.unchanged, nil
	if s != nil && reflect.DeepEqual(s.manifest, manifest) {
		return s, nil
	}
	err = retry(ctx, func() (bool, error) {
		s, err = r.start(ctx, manifest)
		return isFailure(err), err
	})
	return s, err
}

// retry calls try for as long as it asks for a retry, up to waitLimit.
func retry(ctx context.Context, try func() (again bool, err error)) error {
	const longestPause = 250 * time.Millisecond
	deadline := time.Now().Add(waitLimit)
	for pause := 10 * time.Millisecond; ; pause = min(2*pause, longestPause) {
		again, err := try()
		if !again || ctx.Err() != nil || time.Now().After(deadline) {
			return err
		}
		time.Sleep(pause)
	}
}
