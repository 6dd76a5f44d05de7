package core

import "github.com/writ/writ/envelope"

// resolve gathers the facts: the stored attributes, under the request's own.
func (h *Hub) resolve(c *call) bool {
	var err error
	if c.facts, err = c.snap.system.Resolve(&c.request, c.snap.data, c.now); err != nil {
		return c.deny(envelope.ReasonInvalidAttribute, err.Error())
	}
	c.resolved = true
	return c.describe()
}
