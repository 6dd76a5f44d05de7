package conformance

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"sync"

	"github.com/santhosh-tekuri/jsonschema/v5"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/conformance/internal/cases"
	"github.com/writ/writ/core"
	"github.com/writ/writ/envelope"
)

// An expectation is what holds for all the answers of a step.
type expectation struct {
	// state is what they must be decided on. It is zero while that is changing.
	state core.Receipt
	// mayFail lists the failures that may come in place of a decision.
	mayFail []adapters.Failure
}

// sampleDescriptor is sent with a share of all requests, and differs in every field
// from what the hub would derive.
func sampleDescriptor() *envelope.Descriptor {
	return &envelope.Descriptor{
		Profile: envelope.CaringProfile, SubjectType: "Agent", OrganizationRelation: "Consultant", CanonicalRole: "Integrator",
		Scope:  envelope.Scope{Level: "Project", ID: "p-7", Tenant: "t-7", Resource: "project"},
		Planes: []string{"Policy", "Build"}, Capabilities: []string{"Observe", "Bind"}, ExposureModes: []string{"Masked"},
		Conditions: []string{"Logged"}, LifecycleState: "Operate", AccessPath: "delegated", Metadata: json.RawMessage(`{"ticket":"T-1"}`),
	}
}

var decisionSchema = sync.OnceValues(func() (*jsonschema.Schema, error) {
	return jsonschema.CompileString("decision.schema.json", envelope.DecisionSchema)
})

// verify compares one envelope with its check's expectation, and with the rules for every envelope.
func (s *system) verify(t *caseRun, a answer, want expectation) error {
	err := cmp.Or(s.verifyOutcome(a, want), s.verifyProvenance(a, want), verifyShape(a), verifyCaring(a))
	if _, seen := t.ids.LoadOrStore(a.envelope.ID, true); seen && err == nil {
		err = errors.New("the envelope has the id of an earlier one")
	}
	if err != nil {
		return fmt.Errorf("%s: %w", describe(a), err)
	}
	if a.envelope.Failed && a.check.Refused == "" && t.Fault == "" {
		t.declined.Add(1)
	}
	return nil
}

func describe(a answer) string {
	text := fmt.Sprintf("%.100q %s %.100q", a.check.Who, a.check.Does, a.check.On)
	for i, properties := range []cases.Object{a.check.Subject, a.check.Action, a.check.Resource, a.check.Context} {
		if written, _ := json.Marshal(properties); len(properties) > 0 {
			text += fmt.Sprintf(" %s=%.200s", [...]string{"subject", "action", "resource", "context"}[i], written)
		}
	}
	if a.check.Why != "" {
		text += " (" + a.check.Why + ")"
	}
	return text
}

func outcome(e *envelope.DecisionEnvelope) string {
	switch {
	case e.Failed:
		return fmt.Sprintf("the failure %s (%s)", e.Reason, e.Message)
	case e.Reason == envelope.ReasonAllowed || e.Reason == envelope.ReasonDenied:
		return string(e.Effect)
	}
	return fmt.Sprintf("%s for %s (%s)", e.Effect, e.Reason, e.Message)
}

func (s *system) verifyOutcome(a answer, want expectation) error {
	c, e := a.check, &a.envelope
	if i := slices.IndexFunc(want.mayFail, func(f adapters.Failure) bool { return e.Reason == s.reasonFor(f) }); i >= 0 {
		return s.verifyFailure(e)
	}
	reason := envelope.ReasonAllowed
	if c.Expect == envelope.Deny {
		reason = cmp.Or(c.Refused, envelope.ReasonDenied)
	}
	// Of the hub's own refusals, only a malformed request counts as a failure.
	if e.Effect != c.Expect || e.Reason != reason || e.Failed != (reason == envelope.ReasonInvalidRequest) {
		return fmt.Errorf("expected %s, got %s", strings.TrimSpace(string(c.Expect)+" "+c.Refused), outcome(e))
	}
	if c.Matched != nil && slices.ContainsFunc(e.MatchedPolicies, func(name string) bool { return !slices.Contains(c.Matched, name) }) {
		return fmt.Errorf("matched_policies is %q, and only %q decided", e.MatchedPolicies, c.Matched)
	}
	return nil
}

func (r *harness) reasonFor(f adapters.Failure) string { return r.target.Engine.Name + "_" + string(f) }

// verifyFailure checks that a failure denies, and shows in the reason, the diagnostics and the findings.
func (r *harness) verifyFailure(e *envelope.DecisionEnvelope) error {
	key, code := r.target.Engine.Name+"_failure", "WRIT-"+strings.ToUpper(strings.ReplaceAll(e.Reason, "_", "-"))
	switch {
	case e.Effect != envelope.Deny || !e.Failed:
		return fmt.Errorf("%s came with effect %s and failed %t", e.Reason, e.Effect, e.Failed)
	case e.Diagnostics[key] != e.Reason:
		return fmt.Errorf("diagnostics.%s is %q, not %s", key, e.Diagnostics[key], e.Reason)
	case !slices.ContainsFunc(e.Caring.Findings, func(f envelope.Finding) bool { return f.Code == code && f.Severity == envelope.Error }):
		return fmt.Errorf("the finding %s is missing", code)
	}
	return nil
}

// verifyProvenance checks that the target itself decided, on the latest state.
func (s *system) verifyProvenance(a answer, want expectation) error {
	got := a.envelope.Provenance
	expected := envelope.Provenance{
		Evaluator: s.target.Engine.Evaluator, Mode: "delegated", Backend: s.target.name(),
		PolicyVersion: cmp.Or(want.state.PolicyVersion, got.PolicyVersion), DataRevision: cmp.Or(want.state.Revision, got.DataRevision),
		DecisionTime: got.DecisionTime,
	}
	if s.target.Engine.Standalone {
		expected.Mode = "standalone"
	}
	if a.check.Refused != "" {
		expected.Evaluator, expected.Mode, expected.Backend = "hub", "standalone", ""
		expected.PolicyVersion, expected.DataRevision = got.PolicyVersion, got.DataRevision
	}
	if got != expected || !a.check.Now.IsZero() && !got.DecisionTime.Equal(a.check.Now) {
		return fmt.Errorf("the provenance is %+v, not %+v", got, expected)
	}
	return nil
}

func verifyShape(a answer) error {
	e, r := &a.envelope, &a.request
	schema, err := decisionSchema()
	if err != nil {
		return err
	}
	written, err := asJSON(e)
	if err == nil {
		err = schema.Validate(written)
	}
	if err != nil {
		return fmt.Errorf("the envelope breaks its schema: %w", err)
	}
	if e.RequestID != r.ID || e.Action != r.Action.Name || e.Subject != (envelope.Ref{Type: r.Subject.Type, ID: r.Subject.ID}) ||
		e.Resource != (envelope.ResourceRef{System: r.System, Type: r.Resource.Type, ID: r.Resource.ID}) {
		return errors.New("the envelope is about another request")
	}
	if a.check.Envelope == nil || e.Failed {
		return nil
	}
	part, err := asJSON(a.check.Envelope)
	if err != nil {
		return err
	}
	return contains("envelope", written, part)
}

// verifyCaring checks that each field of a request's descriptor came back as it was sent.
func verifyCaring(a answer) error {
	got := &a.envelope.Caring.Descriptor
	switch {
	case a.check.Refused == envelope.ReasonInvalidDescriptor:
		return nil
	case a.request.Caring == nil && (got.Scope.ID != a.request.Resource.ID || got.Scope.Resource != a.request.Resource.Type):
		return fmt.Errorf("the descriptor's scope is %+v", got.Scope)
	case a.request.Caring == nil:
		return nil
	}
	sent, sentErr := asJSON(a.request.Caring)
	back, backErr := asJSON(got)
	return cmp.Or(sentErr, backErr, contains("caring.descriptor", back, sent))
}

func asJSON[T any](value T) (plain any, err error) {
	text, err := json.Marshal(value)
	if err == nil {
		err = json.Unmarshal(text, &plain)
	}
	return plain, err
}

// contains reports where a JSON value differs from a part of it. An object may
// have more keys, and a list of objects more items.
func contains(path string, whole, part any) error {
	switch part := part.(type) {
	case cases.Object:
		members, _ := whole.(cases.Object)
		for key, value := range part {
			if err := contains(path+"."+key, members[key], value); err != nil {
				return err
			}
		}
		return nil
	case []any:
		items, _ := whole.([]any)
		if len(part) > 0 && !slices.ContainsFunc(part, func(wanted any) bool {
			_, isObject := wanted.(cases.Object)
			return !isObject || !slices.ContainsFunc(items, func(item any) bool { return contains(path, item, wanted) == nil })
		}) {
			return nil
		}
	}
	if !reflect.DeepEqual(whole, part) {
		return fmt.Errorf("%s is %v, not %v", path, whole, part)
	}
	return nil
}
