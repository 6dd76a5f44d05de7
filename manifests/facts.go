package manifests

import (
	"fmt"
	"time"

	"github.com/writ/writ/envelope"
)

// Entity is a subject or a resource with its attributes, built-in ones included.
type Entity struct {
	envelope.Ref
	Attributes Attributes
}

// Facts is all that a manifest's policies may know about one check, besides the
// relationships. Every value has its declared type.
type Facts struct {
	Subject  Entity
	Resource Entity
	Action   string
	// ActionAttributes and Context hold declared attributes only.
	ActionAttributes Attributes
	Context          Attributes
	// Arguments holds what the request's context gives each RelationCondition, by its name.
	Arguments map[string]Attributes
	// Now is the hub's clock, in UTC.
	Now time.Time
}

// Get returns the value of a field, or nil when it is absent.
func (f *Facts) Get(field Field) Value {
	var entity *Entity
	switch field.Scope {
	case ScopeSubject:
		entity = &f.Subject
	case ScopeResource:
		entity = &f.Resource
	case ScopeAction:
		if field.Name == "name" {
			return String(f.Action)
		}
		return f.ActionAttributes.Get(field.Name)
	default:
		return f.Context.Get(field.Name)
	}
	switch field.Name {
	case "id":
		return String(entity.ID)
	case "type":
		return String(entity.Type)
	}
	if v := entity.Attributes.Get(field.Name); v != nil || field.Optional() {
		return v
	}
	return List(nil)
}

// Resolve lays a request's properties over the attributes stored in data. A
// null property is absent, so it leaves the stored value in place. The error
// names a declared attribute whose value has the wrong type.
func (s *System) Resolve(r *envelope.Request, data *Dataset, now time.Time) (f Facts, err error) {
	subjectType, resourceType := s.SubjectType(r.Subject.Type), s.Types[r.Resource.Type]
	if subjectType == nil || resourceType == nil || resourceType.Actions[r.Action.Name] == nil {
		return f, fmt.Errorf("system %q has no such subject type, resource type or action", s.Name)
	}
	f.Subject.Ref = envelope.Ref{Type: r.Subject.Type, ID: r.Subject.ID}
	f.Resource.Ref = envelope.Ref{Type: r.Resource.Type, ID: r.Resource.ID}
	f.Action, f.Now = r.Action.Name, now.UTC()

	if f.Subject.Attributes, err = subjectType.overlay(data.Subject(f.Subject.Ref).attributes(), r.Subject.Properties); err != nil {
		return f, fmt.Errorf("subject.properties.%w", err)
	}
	if f.Resource.Attributes, err = resourceType.overlay(data.Resource(f.Resource.Ref).attributes(), r.Resource.Properties); err != nil {
		return f, fmt.Errorf("resource.properties.%w", err)
	}
	if f.ActionAttributes, err = (Declared{Attributes: resourceType.Actions[f.Action].Attributes}).overlay(nil, r.Action.Properties); err != nil {
		return f, fmt.Errorf("action.properties.%w", err)
	}
	if f.Context, err = (Declared{Attributes: s.Context}).overlay(nil, r.Context); err != nil {
		return f, fmt.Errorf("context.%w", err)
	}
	f.Arguments = s.arguments(r.Context)
	return f, nil
}

func (e *Entity) attributes() Attributes {
	if e == nil {
		return nil
	}
	return e.Attributes
}

func (d Declared) overlay(stored Attributes, properties map[string]any) (Attributes, error) {
	if len(properties) == 0 {
		return stored, nil
	}
	var given Attributes
	var first firstError
	for name, property := range properties {
		typ, declared := d.Attributes[name]
		if !declared || d.StoredOnly[name] {
			continue
		}
		if value, err := typ.Convert(property); err != nil {
			first.keep(name, err)
		} else if value != nil {
			if given == nil {
				given = make(Attributes, 0, len(stored)+min(len(properties), len(d.Attributes)))
			}
			given = append(given, Attribute{Name: name, Value: value})
		}
	}
	if first.err != nil {
		return nil, fmt.Errorf("%s %w", first.key, first.err)
	}
	if given == nil {
		return stored, nil
	}
	all := given
	for _, a := range stored {
		if given.Get(a.Name) == nil {
			all = append(all, a)
		}
	}
	return all, nil
}

// arguments types the context for each condition that reads it. Conditions may
// give one name different types, and a check may meet none of them, so a value
// that does not fit is just absent for that condition.
func (s *System) arguments(context map[string]any) (arguments map[string]Attributes) {
	if len(s.parameters) == 0 {
		return nil
	}
	for name, given := range context {
		for _, c := range s.parameters[name] {
			if value, err := c.Parameters[name].Convert(given); err == nil && value != nil {
				if arguments == nil {
					arguments = map[string]Attributes{}
				}
				arguments[c.Name] = append(arguments[c.Name], Attribute{Name: name, Value: value})
			}
		}
	}
	return arguments
}
