package formula

import (
	"fmt"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/manifests"
)

// Unsupported says why an engine cannot express a policy. Its fields are those of adapters.Refusal.
type Unsupported struct{ Policy, Capability, Reason string }

// Unsupportedf returns an Unsupported with a formatted reason.
func Unsupportedf(policy, capability, format string, args ...any) *Unsupported {
	return &Unsupported{Policy: policy, Capability: capability, Reason: fmt.Sprintf(format, args...)}
}

// Error returns the reason.
func (u *Unsupported) Error() string { return u.Reason }

// Refusal returns the entry for an adapter's plan.
func (u *Unsupported) Refusal(a *manifests.Action) adapters.Refusal {
	return adapters.Refusal{Type: a.Type, Action: a.Name, Policy: u.Policy, Capability: u.Capability, Reason: u.Reason}
}
