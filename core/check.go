package core

import (
	"context"
	"time"

	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
)

// Check decides one request. It has no error to forget: whatever goes wrong, the
// envelope denies and says why.
func (h *Hub) Check(ctx context.Context, request envelope.Request) envelope.DecisionEnvelope {
	calls := callPool.take(1)
	defer callPool.release(calls)
	(*calls)[0].request = request
	h.decide(ctx, CheckOptions{}, *calls)
	return (*calls)[0].envelope
}

// CheckBatch decides several requests, with one call to each backend. The
// envelopes are in the requests' order.
func (h *Hub) CheckBatch(ctx context.Context, requests []envelope.Request) []envelope.DecisionEnvelope {
	return h.CheckWith(ctx, CheckOptions{}, requests)
}

// CheckOptions are for the hub's operator, and must never come from a caller's request.
type CheckOptions struct {
	// Backend, when set, decides in place of the routes. It is started if need be.
	Backend string
	// Now, when set, is the time that policies see.
	Now time.Time
}

// CheckWith is CheckBatch with options.
func (h *Hub) CheckWith(ctx context.Context, options CheckOptions, requests []envelope.Request) []envelope.DecisionEnvelope {
	taken := callPool.take(len(requests))
	defer callPool.release(taken)
	calls := *taken
	for i := range requests {
		calls[i].request = requests[i]
	}
	h.decide(ctx, options, calls)
	envelopes := make([]envelope.DecisionEnvelope, len(calls))
	for i := range calls {
		envelopes[i] = calls[i].envelope
	}
	return envelopes
}

// decide is the one path that every check takes, from every face.
func (h *Hub) decide(ctx context.Context, options CheckOptions, calls []call) {
	h.judge(ctx, options, calls)
	h.record(ctx, calls)
	h.shadow(calls)
}

// judge gives each call its envelope. Each step before evaluate can only refuse.
func (h *Hub) judge(ctx context.Context, options CheckOptions, calls []call) {
	h.verifyTokens(ctx, calls)
	clock := clock{now: h.options.Clock().UTC()}
	for attempt, again := 1, true; again; attempt++ {
		for i := range calls {
			c := &calls[i]
			if attempt > 1 && !c.again {
				continue
			}
			c.begin(options, clock.now)
			_ = (h.admit(ctx, c, &clock) || h.nameRefused(ctx, c)) &&
				h.identify(ctx, c) &&
				h.resolve(c) &&
				h.gate(c) &&
				h.route(c, options)
		}
		// A call is made again when its system changed while an engine was deciding it.
		again = h.evaluate(ctx, calls, &clock, attempt)
	}
	for i := range calls {
		h.wrap(&calls[i], clock.now)
	}
}

// A call is one check on its way along the path.
type call struct {
	request envelope.Request
	// now is the time that policies see.
	now time.Time

	// Set by admit.
	slot   *slot
	snap   *snapshot
	action *manifests.Action
	plan   *actionPlan

	// Set by identify.
	principal principal

	// Set by resolve.
	facts      manifests.Facts
	descriptor envelope.Descriptor
	resolved   bool

	// unproven has attributes that the subject may have. They can restrict, and never grant.
	unproven manifests.Attributes

	// withdrawn is for adapters.Passed.
	withdrawn map[string][]string

	// narrowed is set by a gate that takes some of the subject's attributes away.
	// The engine is then asked with both, and both must allow: otherwise dropping
	// a role would lift a deny policy on that role.
	narrowed manifests.Attributes

	// Set by route, and answered by evaluate. one saves the usual case an allocation.
	rule      *rule
	targets   []target
	one       [1]target
	evaluated bool
	again     bool

	// refusal is set by the step that refused, if one did.
	refusal  refusal
	findings []envelope.Finding

	envelope envelope.DecisionEnvelope
}

// A refusal is a deny that the hub gives without an engine.
type refusal struct {
	reason, message string
	failed          bool
}

func (c *call) begin(options CheckOptions, now time.Time) {
	if c.again {
		*c = call{request: c.request}
	}
	if c.now = now; !options.Now.IsZero() {
		c.now = options.Now.UTC()
	}
}

// deny ends the call. It returns false, for its step to return.
func (c *call) deny(reason, message string) bool {
	c.refusal = refusal{reason: reason, message: message}
	return false
}

// fail is deny for a call that nobody could decide.
func (c *call) fail(reason, message string) bool {
	c.refusal = refusal{reason: reason, message: message, failed: true}
	c.find(envelope.FailureFinding(reason, message))
	return false
}

func (c *call) find(findings ...envelope.Finding) { c.findings = append(c.findings, findings...) }

// A clock is the time of one decide.
type clock struct {
	// now is by the hub's own clock, which a test may have stopped.
	now time.Time
	// firstWait is by the real one, and is read only when something has to be waited for.
	firstWait time.Time
}

// within bounds a wait. All waits of one decide count from the first.
func (k *clock) within(ctx context.Context, timeout time.Duration) (context.Context, context.CancelFunc) {
	if k.firstWait.IsZero() {
		k.firstWait = time.Now()
	}
	return context.WithDeadline(ctx, k.firstWait.Add(timeout))
}
