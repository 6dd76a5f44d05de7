package envelope

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
)

// CaringProfile is the CARING profile whose field names a Descriptor uses.
const CaringProfile = "caring-0.4.0-rc2"

// Descriptor says what an access is, in CARING's engine-neutral vocabulary.
type Descriptor struct {
	Profile              string   `json:"profile,omitempty"`
	SubjectType          string   `json:"subject_type,omitempty"`
	OrganizationRelation string   `json:"organization_relation,omitempty"`
	CanonicalRole        string   `json:"canonical_role,omitempty"`
	Scope                Scope    `json:"scope,omitzero"`
	Planes               []string `json:"planes,omitempty"`
	Capabilities         []string `json:"capabilities,omitempty"`
	ExposureModes        []string `json:"exposure_modes,omitempty"`
	Conditions           []string `json:"conditions,omitempty"`
	Restrictions         []string `json:"restrictions,omitempty"`
	LifecycleState       string   `json:"lifecycle_state,omitempty"`
	AccessPath           string   `json:"access_path,omitempty"`

	// The hub passes these through without interpreting them.
	ID                  json.RawMessage `json:"id,omitzero"`
	ExposureEvent       json.RawMessage `json:"exposure_event,omitzero"`
	DerivedCapabilities json.RawMessage `json:"derived_capabilities,omitzero"`
	Metadata            json.RawMessage `json:"metadata,omitzero"`
}

// Scope is how far an access reaches.
type Scope struct {
	Level    string `json:"level,omitempty"`
	ID       string `json:"id,omitempty"`
	Tenant   string `json:"tenant,omitempty"`
	Resource string `json:"resource,omitempty"`
}

// Caring is the CARING part of an envelope.
type Caring struct {
	Profile               string     `json:"profile"`
	Descriptor            Descriptor `json:"descriptor"`
	RestrictionsEvaluated []string   `json:"restrictions_evaluated"`
	Findings              []Finding  `json:"conformance_findings"`
}

// Severity grades a Finding.
type Severity string

// The three severities.
const (
	Info    Severity = "info"
	Warning Severity = "warning"
	Error   Severity = "error"
)

// Finding is something that a reviewer of the decision should know. Codes that
// start with WRIT- are Writ's own.
type Finding struct {
	Code     string   `json:"code"`
	Severity Severity `json:"severity"`
	Message  string   `json:"message"`
}

// FailureFinding returns the finding of a failed decision. Its code spells a
// reason such as keycloak_unavailable as WRIT-KEYCLOAK-UNAVAILABLE.
func FailureFinding(reason, message string) Finding {
	return Finding{Code: "WRIT-" + strings.ToUpper(strings.ReplaceAll(reason, "_", "-")), Severity: Error, Message: message}
}

// DefaultDescriptor describes an access of which nothing is known.
func DefaultDescriptor() Descriptor {
	return Descriptor{
		Profile: CaringProfile, SubjectType: "Unknown", OrganizationRelation: "Unknown", CanonicalRole: "Doer",
		Scope: Scope{Level: "Resource"}, Planes: []string{"Execution"}, Capabilities: []string{"Use"}, AccessPath: "direct",
	}
}

// A vocabulary is the known values of one descriptor field.
type vocabulary struct {
	field  string
	closed bool
	known  []string
	values func(*Descriptor) []string
}

func one(s string) []string {
	if s == "" {
		return nil
	}
	return []string{s}
}

var vocabularies = []vocabulary{
	{"profile", true, []string{CaringProfile}, func(d *Descriptor) []string { return one(d.Profile) }},
	{"subject_type", true, strings.Fields("Human Group Organization Service Automation Agent System Device Process Anonymous Unknown"),
		func(d *Descriptor) []string { return one(d.SubjectType) }},
	{"organization_relation", true, strings.Fields("Vendor ServiceProvider Distributor Consultant Customer Community Authority Unknown"),
		func(d *Descriptor) []string { return one(d.OrganizationRelation) }},
	{"access_path", true, strings.Fields("direct delegated mediated induced"), func(d *Descriptor) []string { return one(d.AccessPath) }},
	{"canonical_role", false, strings.Fields("Creator Builder Verifier Maintainer Integrator Operator Doer"),
		func(d *Descriptor) []string { return one(d.CanonicalRole) }},
	{"scope.level", false, strings.Fields("Workspace Project Resource Subresource Field Dataset Process Record"),
		func(d *Descriptor) []string { return one(d.Scope.Level) }},
	{"planes", false, strings.Fields("Intent Build Data Policy Execution Audit Configuration Identity"),
		func(d *Descriptor) []string { return d.Planes }},
	{"capabilities", false, strings.Fields("View ViewCollection Observe Create Bind Use Execute Export Operate Configure Grant Revoke Audit"),
		func(d *Descriptor) []string { return d.Capabilities }},
	{"exposure_modes", false, strings.Fields("Metadata Aggregated Masked Plaintext Exportable"),
		func(d *Descriptor) []string { return d.ExposureModes }},
	{"conditions", false, strings.Fields("MFARequired PurposeBound Logged"), func(d *Descriptor) []string { return d.Conditions }},
	{"restrictions", false, []string{"ExportBlocked"}, func(d *Descriptor) []string { return d.Restrictions }},
	{"lifecycle_state", false, []string{"Operate"}, func(d *Descriptor) []string { return one(d.LifecycleState) }},
}

// Review compares the descriptor with CARING's lists. A value outside a closed
// list is an Error finding, and one outside an open list a Warning. Empty
// fields are not findings, and no field has more than four.
func (d *Descriptor) Review() []Finding {
	// A finding is many times the size of its value, and is logged.
	const mostPerField = 4
	var findings []Finding
	for _, v := range vocabularies {
		full := len(findings) + mostPerField
		for _, value := range v.values(d) {
			if len(findings) == full || slices.Contains(v.known, value) {
				continue
			}
			f := Finding{Code: "WRIT-CARING-UNLISTED-VALUE", Severity: Warning}
			if v.closed {
				f = Finding{Code: "WRIT-CARING-INVALID-VALUE", Severity: Error}
			}
			f.Message = fmt.Sprintf("%s %.80q is not one of %s", v.field, value, strings.Join(v.known, ", "))
			findings = append(findings, f)
		}
	}
	return findings
}
