package check

import (
	"slices"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/core/internal/config"
	"github.com/writ/writ/core/internal/identity"
	"github.com/writ/writ/core/internal/reconcile"
	"github.com/writ/writ/envelope"
)

// A target is one backend that a call is sent to.
type target struct {
	reconciler *reconcile.Reconciler
	// inPlaceOf names the backend that could not express the action.
	inPlaceOf string
	answer    adapters.Answer
}

// route picks the backends. The choice rests on the manifest and writ.yaml
// alone, never on a backend's health: a failure must not fall through.
func (pipe *Pipeline) route(c *call, options Options) bool {
	c.route, c.targets = c.plan.Route, c.one[:0]
	if options.Backend != "" {
		b := pipe.Backends.ByName[options.Backend]
		if b == nil {
			return c.fail(envelope.ReasonInvalidRequest, pipe.Backends.Undefined(options.Backend).Error())
		}
		if !c.snap.Deciders[b] && !c.snap.Shadows[b] {
			b = pipe.Backends.Scratch[options.Backend]
		}
		c.route, c.targets = &config.Route{}, append(c.targets, target{reconciler: pipe.Reconcilers.For(c.entry, b)})
	}
	for _, name := range c.route.Backends {
		b, inPlaceOf := pipe.Backends.ByName[name], ""
		if c.route.Otherwise != "" {
			if _, refused := c.snap.Unsupported(b, c.action); refused {
				b, inPlaceOf = pipe.Backends.ByName[c.route.Otherwise], name
			}
		}
		c.targets = append(c.targets, target{reconciler: pipe.Reconcilers.For(c.entry, b), inPlaceOf: inPlaceOf})
	}
	return c.checkDelegation()
}

// checkDelegation is the last gate, which needs the route: it refuses to send the call
// to an engine with its own policies that could bypass the gates.
func (c *call) checkDelegation() bool {
	if c.logged != nil && slices.ContainsFunc(c.targets, func(t target) bool { return t.reconciler.Backend.VerifiesTokens() }) {
		c.logged.needsToken = true
		return c.deny(envelope.ReasonTokenRequired, "the token is not logged")
	}
	for i := range c.targets {
		b := c.targets[i].reconciler.Backend
		switch {
		case c.principal.unverified && !b.VerifiesTokens():
			return c.deny(envelope.ReasonInvalidToken, identity.ErrUnlisted.Error())
		case !b.OwnPolicies():
		case !c.checkNoGaps(b):
			return false
		case c.narrowed != nil && b.VerifiesTokens():
			return c.denyWithFinding(envelope.ReasonCeilingExceeded, "backend "+b.Config.Name+" reads roles from the token itself, and would count one that was dropped")
		case c.principal.canonicalRoleChanged:
			return c.denyWithFinding(envelope.ReasonCeilingExceeded, "the policies of backend "+b.Config.Name+" may read the canonical role, which came from a role that was dropped")
		}
	}
	return c.addUnproven(c.ownPolicies())
}
