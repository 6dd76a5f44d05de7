package core

// gate applies the rules that hold whichever engine decides. They only take away.
func (h *Hub) gate(c *call) bool {
	return c.restrictions()
}
