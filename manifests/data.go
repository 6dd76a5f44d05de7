package manifests

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests/document"
)

// Data is a list of subjects, resources and relationships. It marshals to the
// form of a manifest's data section.
type Data struct {
	Subjects      []Entity       `json:"subjects,omitempty"`
	Resources     []Entity       `json:"resources,omitempty"`
	Relationships []Relationship `json:"relationships,omitempty"`
}

// Len returns how many items there are.
func (d Data) Len() int { return len(d.Subjects) + len(d.Resources) + len(d.Relationships) }

// Change is one atomic change to a system's data. Deletes match by identity
// alone. It marshals to the form that System.ParseChange reads.
type Change struct {
	Write  Data `json:"write,omitzero"`
	Delete Data `json:"delete,omitzero"`
}

// Relationship says that Subject has Relation to Resource.
type Relationship struct {
	Resource envelope.Ref
	Relation string
	// Subject has no ID when Wildcard is set. An ID of "*" is an ordinary id.
	Subject envelope.Ref
	// SubjectRelation makes the subject a userset: all who have that relation to Subject.
	SubjectRelation string
	// Wildcard makes the subject everyone of Subject.Type.
	Wildcard bool
	// Condition is nil for a relationship that always holds.
	Condition *Binding
}

// Binding is the condition that a relationship carries, with the parameters that
// it fixes. Those win over the request's context.
type Binding struct {
	Name    string
	Context Attributes
}

// Equal reports whether two bindings, which may be nil, are the same.
func (b *Binding) Equal(other *Binding) bool {
	if b == nil || other == nil {
		return b == other
	}
	return b.Name == other.Name && b.Context.Equal(other.Context)
}

// Restriction returns the entry of Relation.Direct that the relationship needs.
func (r Relationship) Restriction() Restriction {
	needs := Restriction{Type: r.Subject.Type, Relation: r.SubjectRelation, Wildcard: r.Wildcard}
	if r.Condition != nil {
		needs.Condition = r.Condition.Name
	}
	return needs
}

// String is for people, and cannot always be read back.
func (r Relationship) String() string {
	subject := display(r.Subject)
	switch {
	case r.Wildcard:
		subject = r.Subject.Type + ":*"
	case r.SubjectRelation != "":
		subject += "#" + r.SubjectRelation
	}
	s := subject + " is " + r.Relation + " of " + display(r.Resource)
	if r.Condition != nil {
		s += " with " + r.Condition.Name
	}
	return s
}

// display quotes an id that could be taken for something else.
func display(ref envelope.Ref) string {
	if quoted := fmt.Sprintf("%q", ref.ID); strings.ContainsAny(quoted, `#* \`) {
		return ref.Type + ":" + quoted
	}
	return ref.String()
}

// MarshalJSON writes the entity with all of its attributes under "attributes".
func (e Entity) MarshalJSON() ([]byte, error) {
	return json.Marshal(struct {
		envelope.Ref
		Attributes map[string]any `json:"attributes,omitempty"`
	}{e.Ref, e.Attributes.JSON()})
}

// MarshalJSON writes both sides as objects, which can hold any id.
func (r Relationship) MarshalJSON() ([]byte, error) {
	type subject struct {
		Type     string `json:"type"`
		ID       string `json:"id,omitempty"`
		Relation string `json:"relation,omitempty"`
		Wildcard bool   `json:"wildcard,omitzero"`
	}
	type condition struct {
		Name    string         `json:"name"`
		Context map[string]any `json:"context,omitempty"`
	}
	out := struct {
		Subject   subject      `json:"subject"`
		Relation  string       `json:"relation"`
		Resource  envelope.Ref `json:"resource"`
		Condition *condition   `json:"condition,omitempty"`
	}{Subject: subject{r.Subject.Type, r.Subject.ID, r.SubjectRelation, r.Wildcard}, Relation: r.Relation, Resource: r.Resource}
	if r.Condition != nil {
		out.Condition = &condition{r.Condition.Name, r.Condition.Context.JSON()}
	}
	return json.Marshal(out)
}

// Validate reports each item that does not fit the manifest: its type, relation
// or attribute is not declared, or a value has another type. The error is a
// document.Problems.
func (s *System) Validate(data Data) error {
	var problems document.Problems
	report := func(item string, err error) {
		if err != nil {
			problems = append(problems, document.Problem{Message: item + ": " + err.Error()})
		}
	}
	for _, e := range data.Subjects {
		if err := s.checkEntity(ScopeSubject, e); err != nil {
			report("subject "+display(e.Ref), err)
		}
	}
	for _, e := range data.Resources {
		if err := s.checkEntity(ScopeResource, e); err != nil {
			report("resource "+display(e.Ref), err)
		}
	}
	for _, r := range data.Relationships {
		if err := s.checkRelationship(r); err != nil {
			report(r.String(), err)
		}
	}
	return problems.Err()
}

// fixableError is an error with a likely fix.
type fixableError struct{ message, suggestion string }

func (m fixableError) Error() string {
	return document.Problem{Message: m.message, Suggestion: m.suggestion}.String()
}

func undefined[V any](what, name string, known map[string]V) fixableError {
	suggestion := document.Suggest(name, maps.Keys(known))
	if suggestion == "" {
		suggestion = "declare it"
	}
	return fixableError{fmt.Sprintf("undefined %s %.80q", what, name), suggestion}
}

func (s *System) declared(scope Scope, typ string) (Declared, error) {
	if scope == ScopeSubject {
		if t := s.SubjectType(typ); t != nil && relationName.MatchString(typ) {
			return t.Declared, nil
		}
		return Declared{}, undefined("subject type", typ, s.Subjects)
	}
	if t := s.Types[typ]; t != nil {
		return t.Declared, nil
	}
	return Declared{}, undefined("resource type", typ, s.Types)
}

func (s *System) checkEntity(scope Scope, e Entity) error {
	declared, err := s.declared(scope, e.Type)
	if err != nil {
		return err
	}
	if err := envelope.ValidateID(e.ID); err != nil {
		return fmt.Errorf("the id %w", err)
	}
	return checkAttributes("attribute", declared.Attributes, e.Attributes)
}

func checkAttributes(what string, declared map[string]Type, attributes Attributes) error {
	for i, a := range attributes {
		typ, ok := declared[a.Name]
		if !ok {
			return undefined(what, a.Name, declared)
		}
		if attributes[:i].Get(a.Name) != nil {
			return fmt.Errorf("%s is given twice", a.Name)
		}
		if !typ.holds(a.Value) {
			return fmt.Errorf("%s is not of type %s", a.Name, typ)
		}
	}
	return nil
}

// holds reports whether v is exactly what Convert would give.
func (t Type) holds(v Value) bool {
	if list, ok := v.(List); ok && slices.Contains(list, nil) {
		return false
	}
	converted, err := t.Convert(v)
	return err == nil && v != nil && sameValue(converted, v)
}

// checkIdentity checks what tells one relationship from another, which is all
// that a delete gives.
func (s *System) checkIdentity(r Relationship) (*Relation, error) {
	t := s.Types[r.Resource.Type]
	if t == nil {
		return nil, undefined("resource type", r.Resource.Type, s.Types)
	}
	relation := t.Relations[r.Relation]
	if relation == nil {
		return nil, undefined("relation", r.Relation, t.Relations)
	}
	if err := envelope.ValidateID(r.Resource.ID); err != nil {
		return nil, fmt.Errorf("the resource's id %w", err)
	}
	if r.Wildcard && (r.Subject.ID != "" || r.SubjectRelation != "") {
		return nil, errors.New("a wildcard subject has no id and no relation")
	}
	if err := envelope.ValidateID(r.Subject.ID); err != nil && !r.Wildcard {
		return nil, fmt.Errorf("the subject's id %w", err)
	}
	if !slices.ContainsFunc(relation.Direct, func(d Restriction) bool {
		return d.Type == r.Subject.Type && d.Relation == r.SubjectRelation && d.Wildcard == r.Wildcard
	}) {
		return nil, relation.refuses(r)
	}
	return relation, nil
}

func (rel *Relation) refuses(r Relationship) error {
	m := fixableError{message: fmt.Sprintf("relation %q of %s does not take %.200s", rel.Name, rel.Type, r.Restriction())}
	m.suggestion = "it takes " + restrictionNames(rel.Direct)
	if len(rel.Direct) == 0 {
		m.suggestion = "it is computed from other relations, and has no list in [ ]"
	}
	if r.Wildcard || r.SubjectRelation != "" {
		m.suggestion += ", and an id that holds # or * is written {type: ..., id: ...}"
	}
	return m
}

func (s *System) checkRelationship(r Relationship) error {
	relation, err := s.checkIdentity(r)
	switch {
	case err != nil:
		return err
	case r.Condition != nil && s.Conditions[r.Condition.Name] == nil:
		return undefined("condition", r.Condition.Name, s.Conditions)
	case !slices.Contains(relation.Direct, r.Restriction()):
		return relation.refuses(r)
	case r.Condition != nil:
		return checkAttributes("parameter", s.Conditions[r.Condition.Name].Parameters, r.Condition.Context)
	}
	return nil
}

// ValidateChange is Validate for a change. A delete is checked too, since one
// with a misspelt type would leave in place the access that it meant to end.
func (s *System) ValidateChange(c Change) error {
	problems, _ := errors.AsType[document.Problems](s.Validate(c.Write))
	identities := Data{}
	for _, e := range c.Delete.Subjects {
		identities.Subjects = append(identities.Subjects, Entity{Ref: e.Ref})
	}
	for _, e := range c.Delete.Resources {
		identities.Resources = append(identities.Resources, Entity{Ref: e.Ref})
	}
	more, _ := errors.AsType[document.Problems](s.Validate(identities))
	for _, r := range c.Delete.Relationships {
		if _, err := s.checkIdentity(r); err != nil {
			more = append(more, document.Problem{Message: r.String() + ": " + err.Error()})
		}
	}
	return append(problems, more...).Err()
}
