package core

import (
	"context"

	"github.com/writ/writ/manifests/document"
)

// identity is what the hub needs to verify tokens.
type identity struct{}

// principal is what is known of a call's token.
type principal struct {
	// unverified marks a token that the hub could not vouch for. Only an engine
	// that verifies tokens itself may decide the call.
	unverified bool
}

func (h *Hub) openIdentity(context.Context) error { return nil }

func (h *Hub) reviewIdentity() document.Problems { return nil }

func (h *Hub) closeIdentity() error { return nil }

// identify verifies the subject's token, if it has one.
func (h *Hub) identify(_ context.Context, c *call) bool {
	c.principal.unverified = c.request.Subject.Token != ""
	return true
}
