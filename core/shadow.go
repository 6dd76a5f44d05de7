package core

import (
	"cmp"
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/writ/writ/adapters"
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

// shadows maps a *backend to its *shadowing.
type shadows struct{ sync.Map }

type shadowing struct {
	queue                              chan *call
	agreed, disagreed, failed, skipped atomic.Uint64

	mu     sync.Mutex
	recent []Disagreement
}

// ShadowReport is how a shadow backend has compared since the hub started.
type ShadowReport struct {
	Backend   string `json:"backend"`
	Agreed    uint64 `json:"agreed"`
	Disagreed uint64 `json:"disagreed"`
	// Failed counts the checks that the shadow could not decide.
	Failed uint64 `json:"failed"`
	// Skipped counts those it was not compared on: its queue was full, it cannot
	// express the action, or the data had changed.
	Skipped uint64 `json:"skipped"`
	// Recent has the last disagreements, oldest first.
	Recent []Disagreement `json:"recent,omitempty"`
}

// Disagreement is an answer that was given, and the shadow's different one.
type Disagreement struct {
	Given  envelope.DecisionEnvelope `json:"given"`
	Shadow envelope.DecisionEnvelope `json:"shadow"`
}

// Shadows reports on each shadow backend that has had a check, sorted by name.
func (h *Hub) Shadows() (reports []ShadowReport) {
	for key, value := range h.shadows.Range {
		s := value.(*shadowing)
		s.mu.Lock()
		reports = append(reports, ShadowReport{
			Backend: key.(*backend).config.Name, Agreed: s.agreed.Load(), Disagreed: s.disagreed.Load(),
			Failed: s.failed.Load(), Skipped: s.skipped.Load(), Recent: slices.Clone(s.recent),
		})
		s.mu.Unlock()
	}
	slices.SortFunc(reports, func(a, b ShadowReport) int { return cmp.Compare(a.Backend, b.Backend) })
	return reports
}

// shadow queues the calls that an engine decided, and whose route has a shadow.
func (h *Hub) shadow(calls []call) {
	for i := range calls {
		c := &calls[i]
		if c.rule == nil || c.rule.shadow == "" || c.refusal.reason != "" || c.envelope.Failed {
			continue
		}
		b := h.backends[c.rule.shadow]
		s := h.shadowing(b)
		if _, refused := c.snap.refusal(b, c.action); refused || len(s.queue) == cap(s.queue) || c.principal.unverified && !b.verifiesTokens() {
			s.skipped.Add(1)
			continue
		}
		select {
		case s.queue <- c.detach(h.feed(c.slot, b)):
		default:
			s.skipped.Add(1)
		}
	}
}

// detach copies a call for another backend. The caller owns the request's maps
// and the envelope's, and may change them once Check returns.
func (c *call) detach(to *feed) *call {
	own := new(*c)
	r := &own.request
	for _, properties := range []*map[string]any{&r.Subject.Properties, &r.Action.Properties, &r.Resource.Properties, &r.Context} {
		var copied any
		if to.backend.config.Source == adapters.Backend {
			copied, _ = manifests.PlainJSON(*properties)
		}
		*properties, _ = copied.(map[string]any)
	}
	if r.Caring != nil {
		r.Caring = new(*r.Caring)
	}
	own.envelope.Diagnostics = maps.Clone(own.envelope.Diagnostics)
	own.one[0] = target{feed: to}
	own.rule, own.targets, own.evaluated, own.findings = &rule{}, own.one[:], false, nil
	return own
}

func (h *Hub) shadowing(b *backend) *shadowing {
	if s, ok := h.shadows.Load(b); ok {
		return s.(*shadowing)
	}
	value, known := h.shadows.LoadOrStore(b, &shadowing{queue: make(chan *call, shadowQueue)})
	s := value.(*shadowing)
	if !known {
		h.workers.start(func() {
			for {
				select {
				case <-h.life.Done():
					return
				case first := <-s.queue:
					h.compare(s, first)
				}
			}
		})
	}
	return s
}

// compare asks the shadow about a call, and about those that wait behind it.
func (h *Hub) compare(s *shadowing, first *call) {
	calls := []call{*first}
	for len(calls) < shadowBatch && len(s.queue) > 0 {
		calls = append(calls, *<-s.queue)
	}
	clock := clock{now: h.options.Clock()}
	h.evaluate(h.life, calls, &clock, 1)
	for i := range calls {
		c := &calls[i]
		given := c.envelope
		h.wrap(c, clock.now)
		switch {
		case c.again || c.envelope.Provenance.DataRevision != given.Provenance.DataRevision:
			s.skipped.Add(1)
		case c.envelope.Failed:
			s.failed.Add(1)
		case c.envelope.Effect == given.Effect:
			s.agreed.Add(1)
		default:
			h.recordDisagreement(&given, &c.envelope)
			s.mu.Lock()
			s.recent = append(s.recent[max(len(s.recent)+1-keptDisagreements, 0):], Disagreement{Given: given, Shadow: c.envelope})
			s.mu.Unlock()
			s.disagreed.Add(1)
		}
	}
}
