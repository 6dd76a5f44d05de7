package check

import (
	"context"
	"time"

	"github.com/writ/writ/core/internal/catalog"
	"github.com/writ/writ/core/internal/config"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
)

// A call is the state of one check as it passes through the pipeline.
type call struct {
	request envelope.Request
	// placeholder is set for the call by which a search finds its candidates. One of its ids stands for all, so no gate is applied to it.
	placeholder bool
	// logged is set for the replay of a check that had a token.
	logged *LoggedSubject
	// now is the time that policies see.
	now time.Time

	// Set by admit.
	entry  *catalog.Entry
	snap   *catalog.Snapshot
	action *manifests.Action
	plan   *catalog.ActionPlan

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

	// Set by route, and answered by askEngines. one backs targets, so that a single target needs no allocation.
	route     *config.Route
	targets   []target
	one       [1]target
	evaluated bool
	retry     bool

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

func (c *call) begin(options Options, now time.Time) {
	if c.retry {
		*c = call{request: c.request, logged: c.logged}
	}
	c.now = now
	if !options.Now.IsZero() {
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
	c.addFindings(envelope.FailureFinding(reason, message))
	return false
}

func (c *call) addFindings(findings ...envelope.Finding) {
	c.findings = append(c.findings, findings...)
}

// A timing holds the times that the calls of one batch share.
type timing struct {
	// now is from the hub's clock, which a test may have stopped.
	now time.Time
	// firstWait is from the real clock, which is read only when there is something to wait for.
	firstWait time.Time
}

// withTimeout bounds a wait. All the timeouts of a batch are measured from its first wait.
func (t *timing) withTimeout(ctx context.Context, timeout time.Duration) (context.Context, context.CancelFunc) {
	if t.firstWait.IsZero() {
		t.firstWait = time.Now()
	}
	return context.WithDeadline(ctx, t.firstWait.Add(timeout))
}

// ownPolicies reports whether the call is routed to an engine with its own policies.
func (c *call) ownPolicies() bool {
	for i := range c.targets {
		if c.targets[i].reconciler.Backend.OwnPolicies() {
			return true
		}
	}
	return false
}
