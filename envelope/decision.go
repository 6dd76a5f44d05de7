package envelope

import "time"

// Effect is the answer. Only Allow allows.
type Effect string

// The two effects.
const (
	Allow Effect = "allow"
	Deny  Effect = "deny"
)

// Reasons that do not depend on the engine. An engine's failure is reported as
// ADAPTER_unavailable, ADAPTER_policy_stale, ADAPTER_partial_result or
// ADAPTER_request_incomplete. Later releases may add reasons.
//
// The reference in the docs is generated from these comments. A reason that
// "fails" a check denies it, and also sets Failed.
const (
	// ReasonAllowed allows a check that the policies permit.
	ReasonAllowed = "allowed"
	// ReasonDenied denies a check that the policies do not permit.
	ReasonDenied = "denied_by_policy"
	// ReasonInvalidRequest fails a request in which a field is missing or malformed.
	ReasonInvalidRequest = "invalid_request"
	// ReasonInvalidAttribute denies a request or a token that gives a declared attribute the wrong type.
	ReasonInvalidAttribute = "invalid_attribute"
	// ReasonInvalidDescriptor denies a request whose CARING descriptor has a value outside a closed list.
	ReasonInvalidDescriptor = "invalid_caring_descriptor"
	// ReasonUnknownSystem denies a request that names a system which is not registered.
	ReasonUnknownSystem = "unknown_system"
	// ReasonAmbiguousSystem denies a request that names no system, when several have the resource's type.
	ReasonAmbiguousSystem = "ambiguous_system"
	// ReasonUnknownType denies a request whose resource type is not declared.
	ReasonUnknownType = "unknown_resource_type"
	// ReasonUnknownSubjectType denies a request whose subject type is not declared.
	ReasonUnknownSubjectType = "unknown_subject_type"
	// ReasonUnknownAction denies a request whose action is not declared for the resource's type.
	ReasonUnknownAction = "unknown_action"
	// ReasonRestricted denies an export that the CARING restriction ExportBlocked forbids.
	ReasonRestricted = "restricted"
	// ReasonRevisionNotReached fails a check whose min_revision did not reach this hub in time.
	ReasonRevisionNotReached = "revision_not_reached"
	// ReasonInvalidToken denies a token that cannot be verified, or whose roles, groups or scopes have the wrong shape.
	ReasonInvalidToken = "invalid_token"
	// ReasonTokenRequired denies a request that needs a token and has none.
	ReasonTokenRequired = "token_required"
	// ReasonRevoked denies a session, subject or organization that is revoked, or a user whom SCIM has deactivated.
	ReasonRevoked = "revoked"
	// ReasonCancelled fails a check whose caller stopped waiting before the engine had answered.
	ReasonCancelled = "request_cancelled"
	// ReasonHubUnavailable fails a check when the hub is closing, cannot confirm its state, or cannot be reached by the Go client.
	ReasonHubUnavailable = "hub_unavailable"
	// ReasonIssuerUnavailable fails a check whose token's keys cannot be fetched.
	ReasonIssuerUnavailable = "issuer_unavailable"
	// ReasonCrossTenant denies a subject that is not shown to belong to the resource's tenant.
	ReasonCrossTenant = "cross_tenant"
	// ReasonCeilingExceeded denies what the upstream directory's groups do not allow.
	ReasonCeilingExceeded = "ceiling_exceeded"
	// ReasonGroupsOverage denies a check that depends on a claim which was too large for the token.
	ReasonGroupsOverage = "groups_overage"
	// ReasonFactUnknown denies a check that could be restricted by a fact which the token omits, or which was deleted.
	ReasonFactUnknown = "fact_unknown"
	// ReasonRoleRequired denies a token that lacks a role which the manifest requires.
	ReasonRoleRequired = "role_required"
	// ReasonLogUnavailable fails a check that could not be written to the decision log.
	ReasonLogUnavailable = "log_unavailable"
)

// DecisionEnvelope is the answer to one Request. Its zero value denies.
// Envelopes may share their slices with each other: read them, and copy before
// you change one.
type DecisionEnvelope struct {
	// ID is unique to this decision, and finds it in the decision log.
	ID        string `json:"id"`
	RequestID string `json:"request_id,omitempty"`
	Effect    Effect `json:"effect"`
	// Failed is true when nobody could decide. Such an envelope always denies.
	Failed bool `json:"failed"`
	// Reason is a stable code. Message is for people, and may change.
	Reason   string      `json:"reason"`
	Message  string      `json:"message,omitempty"`
	Subject  Ref         `json:"subject"`
	Action   string      `json:"action"`
	Resource ResourceRef `json:"resource"`
	// MatchedPolicies names the manifest's policies that decided, where the engine can tell.
	MatchedPolicies []string   `json:"matched_policies,omitempty"`
	Provenance      Provenance `json:"provenance"`
	// Results has each backend's own answer when a route asked several.
	Results     []Result          `json:"results,omitempty"`
	Diagnostics map[string]string `json:"diagnostics,omitempty"`
	Caring      Caring            `json:"caring"`
	Explanation *Step             `json:"explanation,omitempty"`
}

// Allowed reports whether the access may go ahead.
func (d *DecisionEnvelope) Allowed() bool { return d.Effect == Allow && !d.Failed }

// Unauthenticated reports whether the request was denied for its token, or for
// having none, so that signing in again could change the answer.
func (d *DecisionEnvelope) Unauthenticated() bool {
	return d.Reason == ReasonInvalidToken || d.Reason == ReasonTokenRequired || d.Reason == ReasonRevoked
}

// ResourceRef names a resource within its system.
type ResourceRef struct {
	System string `json:"system"`
	Type   string `json:"type"`
	ID     string `json:"id"`
}

// Provenance says who decided, and on what. Only the hub writes it.
type Provenance struct {
	// Evaluator is native, cedar, openfga, keycloak-authz or plugin:BACKEND. It
	// is hub when no engine was asked, or when several were.
	Evaluator string `json:"evaluator"`
	// Mode is standalone, delegated or combined.
	Mode    string `json:"mode"`
	Backend string `json:"backend,omitempty"`
	// InPlaceOf names the route's own backend when it could not express the
	// action and the route's otherwise decided.
	InPlaceOf string `json:"in_place_of,omitempty"`
	// Strategy is how the Results were combined.
	Strategy      string    `json:"strategy,omitempty"`
	PolicyVersion string    `json:"policy_version,omitempty"`
	DataRevision  uint64    `json:"data_revision"`
	DecisionTime  time.Time `json:"decision_time"`
}

// Result is one backend's answer within a combined decision.
type Result struct {
	Effect          Effect            `json:"effect"`
	Failed          bool              `json:"failed"`
	Reason          string            `json:"reason"`
	Message         string            `json:"message,omitempty"`
	MatchedPolicies []string          `json:"matched_policies,omitempty"`
	Provenance      Provenance        `json:"provenance"`
	Diagnostics     map[string]string `json:"diagnostics,omitempty"`
}

// Step is one node of an explanation.
type Step struct {
	// Kind is action, allow, deny, backend, a policy's model, or relationship.
	Kind string `json:"kind"`
	Name string `json:"name,omitempty"`
	// Result is true, false or unknown.
	Result string `json:"result"`
	Detail string `json:"detail,omitempty"`
	// Missing lists the absent attributes that left the result unknown.
	Missing []string `json:"missing,omitempty"`
	Steps   []Step   `json:"steps,omitempty"`
}
