package core

import (
	"github.com/writ/writ/adapters"
	"github.com/writ/writ/envelope"
)

// A target is one backend that a call is put to.
type target struct {
	feed *feed
	// inPlaceOf names the backend that could not express the action.
	inPlaceOf string
	answer    adapters.Answer
}

// route picks the backends. The choice rests on the manifest and writ.yaml
// alone, never on a backend's health: a failure must not fall through.
func (h *Hub) route(c *call, options CheckOptions) bool {
	c.rule, c.targets = c.plan.rule, c.one[:0]
	if options.Backend != "" {
		b := h.backends[options.Backend]
		if b == nil {
			return c.fail(envelope.ReasonInvalidRequest, h.undefinedBackend(options.Backend).Error())
		}
		if !c.snap.deciders[b] && !c.snap.shadows[b] {
			b = h.scratch[options.Backend]
		}
		c.rule, c.targets = &rule{}, append(c.targets, target{feed: h.feed(c.slot, b)})
	}
	for _, name := range c.rule.backends {
		b, inPlaceOf := h.backends[name], ""
		if c.rule.otherwise != "" {
			if _, refused := c.snap.refusal(b, c.action); refused {
				b, inPlaceOf = h.backends[c.rule.otherwise], name
			}
		}
		c.targets = append(c.targets, target{feed: h.feed(c.slot, b), inPlaceOf: inPlaceOf})
	}
	return c.entrust()
}

func (b *backend) verifiesTokens() bool {
	return b.engine.VerifiesTokens && b.config.Source == adapters.Backend
}
