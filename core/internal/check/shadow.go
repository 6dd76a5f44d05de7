package check

import (
	"cmp"
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/writ/writ/core/internal/backend"
	"github.com/writ/writ/core/internal/config"
	"github.com/writ/writ/core/internal/reconcile"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
)

// A shadow backend has one worker, which asks about shadowBatch calls at a time.
// Calls that find its queue full are skipped, so it never slows an answer.
const (
	shadowQueue       = 1024
	shadowBatch       = 64
	keptDisagreements = 100
)

type shadowWorker struct {
	queue                              chan *call
	agreed, disagreed, failed, skipped atomic.Uint64

	mu     sync.Mutex
	recent []Disagreement
}

// Shadows reports on each shadow backend that has had a check, sorted by name.
func (pipe *Pipeline) Shadows() (reports []ShadowReport) {
	for key, value := range pipe.shadows.Range {
		s := value.(*shadowWorker)
		s.mu.Lock()
		reports = append(reports, ShadowReport{
			Backend: key.(*backend.Backend).Config.Name, Agreed: s.agreed.Load(), Disagreed: s.disagreed.Load(),
			Failed: s.failed.Load(), Skipped: s.skipped.Load(), Recent: slices.Clone(s.recent),
		})
		s.mu.Unlock()
	}
	slices.SortFunc(reports, func(a, b ShadowReport) int { return cmp.Compare(a.Backend, b.Backend) })
	return reports
}

// queueShadows queues the calls that an engine decided, and whose route has a shadow.
func (pipe *Pipeline) queueShadows(calls []call) {
	for i := range calls {
		c := &calls[i]
		if c.route == nil || c.route.Shadow == "" || c.refusal.reason != "" || c.envelope.Failed {
			continue
		}
		b := pipe.Backends.ByName[c.route.Shadow]
		s := pipe.shadowFor(b)
		if _, refused := c.snap.Unsupported(b, c.action); refused || len(s.queue) == cap(s.queue) || c.principal.unverified && !b.VerifiesTokens() {
			s.skipped.Add(1)
			continue
		}
		select {
		case s.queue <- c.copyForShadow(pipe.Reconcilers.For(c.entry, b)):
		default:
			s.skipped.Add(1)
		}
	}
}

// copyForShadow copies a call for another backend. The caller owns the request's maps
// and the envelope's, and may change them once Check returns.
func (c *call) copyForShadow(to *reconcile.Reconciler) *call {
	own := new(*c)
	r := &own.request
	for _, properties := range []*map[string]any{&r.Subject.Properties, &r.Action.Properties, &r.Resource.Properties, &r.Context} {
		var copied any
		if to.Backend.OwnPolicies() {
			copied, _ = manifests.PlainJSON(*properties)
		}
		*properties, _ = copied.(map[string]any)
	}
	if r.Caring != nil {
		r.Caring = new(*r.Caring)
	}
	own.envelope.Diagnostics = maps.Clone(own.envelope.Diagnostics)
	own.one[0] = target{reconciler: to}
	own.route, own.targets, own.evaluated, own.findings = &config.Route{}, own.one[:], false, nil
	return own
}

func (pipe *Pipeline) shadowFor(b *backend.Backend) *shadowWorker {
	if s, ok := pipe.shadows.Load(b); ok {
		return s.(*shadowWorker)
	}
	value, known := pipe.shadows.LoadOrStore(b, &shadowWorker{queue: make(chan *call, shadowQueue)})
	s := value.(*shadowWorker)
	if !known {
		pipe.Tasks.Go(func() {
			for {
				select {
				case <-pipe.Tasks.Context().Done():
					return
				case first := <-s.queue:
					pipe.compareShadow(s, first)
				}
			}
		})
	}
	return s
}

// compareShadow asks the shadow about a call, and about those that wait behind it.
func (pipe *Pipeline) compareShadow(s *shadowWorker, first *call) {
	calls := []call{*first}
	for len(calls) < shadowBatch && len(s.queue) > 0 {
		calls = append(calls, *<-s.queue)
	}
	times := timing{now: pipe.Clock()}
	pipe.askEngines(pipe.Tasks.Context(), calls, &times, 1)
	for i := range calls {
		c := &calls[i]
		given := c.envelope
		pipe.wrap(c, times.now)
		switch {
		case c.retry || c.envelope.Provenance.DataRevision != given.Provenance.DataRevision:
			s.skipped.Add(1)
		case c.envelope.Failed:
			s.failed.Add(1)
		case c.envelope.Effect == given.Effect:
			s.agreed.Add(1)
		default:
			pipe.Recorder.RecordDisagreement(&given, &c.envelope)
			s.mu.Lock()
			s.recent = append(s.recent[max(len(s.recent)+1-keptDisagreements, 0):], Disagreement{Given: given, Shadow: c.envelope})
			s.mu.Unlock()
			s.disagreed.Add(1)
		}
	}
}

// ShadowReport is how a shadow backend has compared. Its fields mean what they do in core.ShadowReport.
type ShadowReport struct {
	Backend                            string
	Agreed, Disagreed, Failed, Skipped uint64
	Recent                             []Disagreement
}

// Disagreement is an answer that was given, and the shadow's different one.
type Disagreement struct{ Given, Shadow envelope.DecisionEnvelope }
