package formula

import "fmt"

// Unsupported says why an engine cannot express a policy. Its fields are those of adapters.Refusal.
type Unsupported struct{ Policy, Capability, Reason string }

// Unsupportedf returns an Unsupported with a formatted reason.
func Unsupportedf(policy, capability, format string, args ...any) *Unsupported {
	return &Unsupported{Policy: policy, Capability: capability, Reason: fmt.Sprintf(format, args...)}
}

// Error returns the reason.
func (u *Unsupported) Error() string { return u.Reason }
