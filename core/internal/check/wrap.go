package check

import (
	"encoding/binary"
	"maps"
	"math/rand/v2"
	"strings"
	"time"

	"github.com/oklog/ulid/v2"

	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
)

// wrap writes the envelope. It is the only place that sets an effect to allow.
func (pipe *Pipeline) wrap(c *call, now time.Time) {
	r := &c.request
	e := &c.envelope
	*e = envelope.DecisionEnvelope{
		ID: newID(now), RequestID: r.ID, Effect: envelope.Deny,
		Subject: c.subject(), Action: r.Action.Name,
		Resource:   envelope.ResourceRef{System: r.System, Type: r.Resource.Type, ID: r.Resource.ID},
		Provenance: envelope.Provenance{Evaluator: "hub", Mode: "standalone", DecisionTime: c.now},
	}
	if c.snap != nil {
		e.Resource.System = c.snap.System.Name
		e.Provenance.PolicyVersion, e.Provenance.DataRevision = c.snap.System.Version, c.snap.Revision
	}
	switch {
	case c.refusal.reason != "":
		e.Reason, e.Message, e.Failed = c.refusal.reason, c.refusal.message, c.refusal.failed
	case c.route.Combined:
		c.combine()
	default:
		result := c.resultOf(&c.targets[0])
		e.Effect, e.Failed, e.Reason, e.Message = result.Effect, result.Failed, result.Reason, result.Message
		e.MatchedPolicies, e.Provenance, e.Diagnostics = result.MatchedPolicies, result.Provenance, result.Diagnostics
		e.Explanation = c.targets[0].answer.Explanation
	}
	e.Caring = c.caringSection(e.Allowed())
}

// newID returns a ULID, so that ids sort by time.
func newID(now time.Time) string {
	var id ulid.ULID
	binary.BigEndian.PutUint64(id[:8], rand.Uint64()) //nolint:gosec // an id is not a secret
	binary.BigEndian.PutUint64(id[8:], rand.Uint64()) //nolint:gosec // as above
	_ = id.SetTime(ulid.Timestamp(now))               // a clock out of range leaves the id random
	return id.String()
}

// resultOf converts one backend's answer to a result, with provenance that the hub itself supplies.
func (c *call) resultOf(t *target) envelope.Result {
	b, answer := t.reconciler.Backend, &t.answer
	result := envelope.Result{
		Effect: envelope.Deny, Reason: envelope.ReasonDenied, Message: answer.Message,
		MatchedPolicies: answer.Matched, Provenance: b.Provenance(), Diagnostics: answer.Diagnostics,
	}
	p := &result.Provenance
	p.InPlaceOf, p.PolicyVersion, p.DataRevision, p.DecisionTime = t.inPlaceOf, c.snap.System.Version, answer.Revision, c.now
	switch {
	case answer.Failure != "":
		result.Failed, result.Reason, p.DataRevision = true, b.Engine.Name+"_"+string(answer.Failure), c.snap.Revision
		result.Message = "backend " + b.Config.Name + ": " + strings.TrimPrefix(answer.Message, string(answer.Failure)+": ")
		if result.Diagnostics == nil {
			result.Diagnostics = map[string]string{}
		}
		result.Diagnostics[b.Engine.Name+"_failure"] = result.Reason
		c.addFindings(envelope.FailureFinding(result.Reason, result.Message))
	case answer.Allow:
		result.Effect, result.Reason = envelope.Allow, envelope.ReasonAllowed
	}
	return result
}

// combine applies a route's strategy, with a failure as unknown. The decision
// fails only when a backend that failed could have changed it.
func (c *call) combine() {
	e := &c.envelope
	e.Provenance.Mode, e.Provenance.Strategy = "combined", string(c.route.Strategy)
	var steps []envelope.Step
	var failed []envelope.Result
	allows := 0
	for i := range c.targets {
		result := c.resultOf(&c.targets[i])
		truth := manifests.TruthOf(result.Effect == envelope.Allow)
		if result.Failed {
			truth, failed = manifests.Unknown, append(failed, result)
		} else {
			e.Provenance.DataRevision = result.Provenance.DataRevision
		}
		if truth == manifests.True {
			allows++
		}
		if e.Diagnostics == nil && len(result.Diagnostics) > 0 {
			e.Diagnostics = map[string]string{}
		}
		maps.Copy(e.Diagnostics, result.Diagnostics)
		step := envelope.Step{Kind: "backend", Name: result.Provenance.Backend, Result: truth.String(), Detail: result.Message}
		if own := c.targets[i].answer.Explanation; own != nil {
			step.Steps = []envelope.Step{*own}
		}
		e.Results, steps = append(e.Results, result), append(steps, step)
	}
	truth := c.route.Strategy.Combine(len(c.targets), allows, len(failed))
	switch truth {
	case manifests.True:
		e.Effect, e.Reason = envelope.Allow, envelope.ReasonAllowed
	case manifests.False:
		e.Reason = envelope.ReasonDenied
	case manifests.Unknown:
		e.Failed, e.Reason, e.Message = true, failed[0].Reason, failed[0].Message
	}
	for _, result := range e.Results {
		if result.Effect == e.Effect && e.MatchedPolicies == nil {
			e.MatchedPolicies = result.MatchedPolicies
		}
	}
	if c.request.Explain {
		e.Explanation = &envelope.Step{Kind: "action", Name: c.action.Name, Result: truth.String(), Detail: string(c.route.Strategy), Steps: steps}
	}
}
