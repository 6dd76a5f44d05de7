package envelope

import (
	"errors"
	"fmt"
	"strings"
	"unicode/utf8"
)

// Limits on a request.
const (
	// MaxIDBytes is the longest id, type, action or system name.
	MaxIDBytes = 1024
	// MaxNesting is how deep the value of a property may nest.
	MaxNesting = 32
)

// Request asks whether a subject may perform an action on a resource. It is an
// AuthZEN evaluation request with a few more fields.
//
// Properties and Context hold JSON values. Decoded numbers are json.Number, so
// that no integer is rounded; Go callers may also use Go's own numbers, slices,
// maps, time.Time and time.Duration.
type Request struct {
	// ID is the caller's own, echoed as the envelope's RequestID.
	ID string `json:"id,omitempty"`
	// System may be empty when only one system has the resource's type.
	System   string         `json:"system,omitempty"`
	Subject  Subject        `json:"subject"`
	Action   Action         `json:"action"`
	Resource Resource       `json:"resource"`
	Context  map[string]any `json:"context,omitempty"`
	// Caring describes the access. What it leaves out is derived from the manifest.
	Caring *Descriptor `json:"caring,omitempty"`
	// MinRevision makes the hub wait for that write before it decides.
	MinRevision uint64 `json:"min_revision,omitzero"`
	// Explain asks for the envelope's Explanation.
	Explain bool `json:"explain,omitzero"`
}

// Subject is who acts. Roles, groups and scopes go in Properties, unless Token
// is set: then they come from the verified token, and ID may be left empty.
type Subject struct {
	Type       string         `json:"type"`
	ID         string         `json:"id,omitempty"`
	Properties map[string]any `json:"properties,omitempty"`
	Token      string         `json:"token,omitempty"`
}

// Action is what the subject wants to do.
type Action struct {
	Name       string         `json:"name"`
	Properties map[string]any `json:"properties,omitempty"`
}

// Resource is what the subject acts on.
type Resource struct {
	Type       string         `json:"type"`
	ID         string         `json:"id"`
	Properties map[string]any `json:"properties,omitempty"`
}

// RolesType is the resource type on which a manifest's global roles are actions.
// The resource's id means nothing; by convention it is the system's name.
const RolesType = "writ.roles"

// RoleAction returns the action that asks whether the subject has a role: a
// global one on RolesType, or a project role on the project.
func RoleAction(role string) string { return "role:" + role }

// Ref names a subject or a resource. The id is opaque, case-sensitive text.
type Ref struct {
	Type string `json:"type"`
	ID   string `json:"id"`
}

// ParseRef reads "type:id". Everything after the first colon is the id.
func ParseRef(s string) (Ref, error) {
	typ, id, _ := strings.Cut(s, ":")
	if typ == "" || id == "" {
		return Ref{}, fmt.Errorf("%q is not of the form type:id", s)
	}
	return Ref{Type: typ, ID: id}, nil
}

// String returns "type:id".
func (r Ref) String() string { return r.Type + ":" + r.ID }

// ValidateID reports why s cannot be an id.
func ValidateID(s string) error {
	switch {
	case s == "":
		return errors.New("is required")
	case len(s) > MaxIDBytes:
		return fmt.Errorf("is %d bytes long, and the limit is %d", len(s), MaxIDBytes)
	case !utf8.ValidString(s):
		return errors.New("is not valid UTF-8")
	}
	return nil
}

// Validate names the first field that is missing or over its limit.
func (r *Request) Validate() error {
	for _, f := range [...]struct {
		name, value string
		optional    bool
	}{
		{"id", r.ID, true},
		{"system", r.System, true},
		{"subject.type", r.Subject.Type, false},
		{"subject.id", r.Subject.ID, r.Subject.Token != ""},
		{"action.name", r.Action.Name, false},
		{"resource.type", r.Resource.Type, false},
		{"resource.id", r.Resource.ID, false},
	} {
		if f.value == "" && f.optional {
			continue
		}
		if err := ValidateID(f.value); err != nil {
			return fmt.Errorf("%s %w", f.name, err)
		}
	}
	return nil
}
