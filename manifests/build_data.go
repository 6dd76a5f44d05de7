package manifests

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"

	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests/document"
)

var changeSchema = sync.OnceValues(func() (*document.Schema, error) {
	return document.NewSchema(`{"type": "object", "additionalProperties": false, "properties": {"write": true, "delete": true}}`)
})

// ParseChange reads and validates {"write": DATA, "delete": DATA}, with DATA as in
// a manifest. name is only for messages, and the error is a document.Problems.
func (s *System) ParseChange(name string, content []byte) (Change, error) {
	n, err := document.ParseOne(name, content)
	if err != nil {
		return Change{}, err
	}
	outer, err := changeSchema()
	if err != nil {
		return Change{}, err
	}
	data := schema().Property("data")
	b := &builder{system: s, problems: slices.Concat(outer.Validate(n), data.Validate(n.Get("write")), data.Validate(n.Get("delete")))}
	var change Change
	runUntilAbort(func() {
		change = Change{Write: b.readData(false, n.Get("write")), Delete: b.readData(true, n.Get("delete"))}
	})
	return change, b.problems.Err()
}

func (b *builder) data() {
	sections := make([]*document.Node, len(b.docs))
	for i, doc := range b.docs {
		sections[i] = doc.Get("data")
	}
	b.system.Data = b.system.Data.Apply(Change{Write: b.readData(false, sections...)})
}

// readData reads data sections as one. Items to delete are read for their identity alone.
func (b *builder) readData(deleting bool, sections ...*document.Node) (data Data) {
	items := func(key string) (all []*document.Node) {
		for _, section := range sections {
			all = append(all, section.Get(key).Items()...)
		}
		return all
	}
	data.Subjects = b.entities(ScopeSubject, items("subjects"), deleting)
	data.Resources = b.entities(ScopeResource, items("resources"), deleting)
	data.Relationships = b.relationships(items("relationships"), deleting)
	return data
}

func (b *builder) entities(scope Scope, items []*document.Node, deleting bool) (entities []Entity) {
	first := make(map[envelope.Ref]*document.Node, len(items))
	for _, n := range items {
		if n.Get("type") == nil || n.Get("id") == nil {
			continue // schema validation has reported it
		}
		e := Entity{Ref: envelope.Ref{Type: n.Get("type").Text(), ID: n.Get("id").Text()}}
		if err := b.system.checkEntity(scope, e); err != nil {
			b.report(n, "", err)
			continue
		}
		if !deleting {
			if before := first[e.Ref]; before != nil {
				b.report(n, "", fixableError{fmt.Sprintf("duplicate id: %s %s is also at %s", scope, display(e.Ref), before.Position()), "join the two"})
			}
			first[e.Ref] = n
			declared, _ := b.system.declared(scope, e.Type)
			e.Attributes = b.entityAttributes(n, declared.Attributes)
		}
		entities = append(entities, e)
	}
	return entities
}

func (b *builder) entityAttributes(n *document.Node, declared map[string]Type) Attributes {
	attributes := b.values(n.Get("attributes"), "attribute", declared)
	for key, value := range n.Members() {
		name := key.Text()
		if subjectBuiltIns[name] == "" && resourceBuiltIns[name] == "" || declared[name] == "" {
			continue
		}
		if attributes.Get(name) != nil {
			b.problems.Add(key, "keep one", "%s is given both here and under attributes", name)
		}
		// A value of the wrong type was reported by the schema.
		if v, _ := declared[name].Convert(value.JSON()); v != nil {
			attributes = append(attributes, Attribute{Name: name, Value: v})
		}
	}
	return slices.Clip(attributes)
}

func (b *builder) values(n *document.Node, what string, declared map[string]Type) (values Attributes) {
	for key, value := range n.Members() {
		typ, ok := declared[key.Text()]
		if !ok {
			b.report(key, "", undefined(what, key.Text(), declared))
			continue
		}
		v, err := typ.Convert(asWritten(value, typ))
		if err != nil {
			suggestion := "correct the value, or the declared type"
			if typ == TypeBool {
				suggestion = "write true or false"
			}
			b.report(value, "", fixableError{fmt.Sprintf("type error: %s %v", key.Text(), err), suggestion})
		} else if v != nil {
			values = append(values, Attribute{Name: key.Text(), Value: v})
		}
	}
	return values
}

// asWritten is n.JSON, but where the type is a string an unquoted 42 or true is that text.
func asWritten(n *document.Node, typ Type) any {
	if element, ok := typ.List(); ok && n.Kind() == document.List {
		list := make([]any, len(n.Items()))
		for i, item := range n.Items() {
			list[i] = asWritten(item, element)
		}
		return list
	}
	if element, ok := typ.Map(); ok && n.Kind() == document.Map {
		m := map[string]any{}
		for key, value := range n.Members() {
			m[key.Text()] = asWritten(value, element)
		}
		return m
	}
	if typ == TypeString && n.Unquoted() && n.Kind() != document.Null {
		return n.Text()
	}
	return n.JSON()
}

func (b *builder) relationships(items []*document.Node, deleting bool) []Relationship {
	relationships := make([]Relationship, 0, len(items))
	// Listing a relationship twice is harmless, unless the conditions differ.
	conditional := map[Relationship]*Binding{}
	for _, n := range items {
		if n.Get("subject") == nil || n.Get("relation") == nil || n.Get("resource") == nil {
			continue // schema validation has reported it
		}
		r, err := relationshipOf(n)
		switch {
		case err != nil:
		case deleting:
			_, err = b.system.checkIdentity(r)
		default:
			identity := r
			r.Condition = b.binding(n.Get("condition"))
			if err = b.system.checkRelationship(r); err == nil && b.system.Relation(r.Resource.Type, r.Relation).conditional() {
				if before, seen := conditional[identity]; seen && !before.Equal(r.Condition) {
					err = fixableError{fmt.Sprintf("duplicate id: %s is also listed with another condition", identity), "keep one"}
				}
				conditional[identity] = r.Condition
			}
		}
		b.report(n, "", err)
		if err == nil {
			relationships = append(relationships, r)
		}
	}
	return relationships
}

func (rel *Relation) conditional() bool {
	return slices.ContainsFunc(rel.Direct, func(d Restriction) bool { return d.Condition != "" })
}

func (b *builder) binding(n *document.Node) *Binding {
	if n == nil {
		return nil
	}
	binding := &Binding{Name: n.Get("name").Text()}
	if c := b.system.Conditions[binding.Name]; c != nil {
		binding.Context = b.values(n.Get("context"), "parameter", c.Parameters)
	}
	return binding
}

func relationshipOf(n *document.Node) (r Relationship, err error) {
	subject, resource := n.Get("subject"), n.Get("resource")
	r.Relation = n.Get("relation").Text()
	var subjectErr, resourceErr error
	r.Subject, subjectErr = refOf(subject)
	r.Resource, resourceErr = refOf(resource)
	if err := errors.Join(subjectErr, resourceErr); err != nil {
		return r, err
	}
	const useMap = "an id that holds # or * is written {type: ..., id: ...}"
	if resource.Kind() != document.Map && (r.Resource.ID == "*" || strings.Contains(r.Resource.ID, "#")) {
		return r, fixableError{"a resource cannot be a wildcard or a userset", useMap}
	}
	var isUserset bool
	switch {
	case subject.Kind() == document.Map:
		r.SubjectRelation, r.Wildcard = subject.Get("relation").Text(), subject.Get("wildcard").Bool()
	case r.Subject.ID == "*":
		r.Subject.ID, r.Wildcard = "", true
	default:
		r.Subject.ID, r.SubjectRelation, isUserset = strings.Cut(r.Subject.ID, "#")
		if isUserset && (r.SubjectRelation == "" || r.Subject.ID == "*") {
			return r, fixableError{fmt.Sprintf("%.80q is not of the form type:id#relation", subject.Text()), useMap}
		}
	}
	return r, nil
}

// refOf reads "type:id" or {type, id}.
func refOf(n *document.Node) (envelope.Ref, error) {
	if n.Kind() == document.Map {
		return envelope.Ref{Type: n.Get("type").Text(), ID: n.Get("id").Text()}, nil
	}
	return envelope.ParseRef(n.Text())
}
