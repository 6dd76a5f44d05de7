package store

import (
	stdjson "encoding/json"
	"fmt"
	"strconv"

	"github.com/go-json-experiment/json"

	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
)

// format is the version of a part's or a record's body.
const format = 1

// A part is some data to write or to delete. Values carry their types, so that it
// can be read without a manifest. An entity to delete may have attributes, which
// are what to remember of it. JSON escapes NUL, which PostgreSQL cannot store.
type part struct {
	Format    int      `json:"v"`
	Delete    bool     `json:"delete,omitzero"`
	Subjects  []entity `json:"subjects,omitempty"`
	Resources []entity `json:"resources,omitempty"`
	// Each is the resource's type and id, the relation, and the subject's type, id
	// and relation. A wildcard has no id.
	Relationships [][6]string `json:"relationships,omitempty"`
	// Conditions is by index in Relationships.
	Conditions map[int]binding `json:"conditions,omitempty"`
}

type entity struct {
	Type       string  `json:"type"`
	ID         string  `json:"id"`
	Attributes []value `json:"attributes,omitempty"`
}

type binding struct {
	Name    string  `json:"name"`
	Context []value `json:"context,omitempty"`
}

// A value has a name when it is an attribute. Its type is a scalar one, "list" or "map".
type value struct {
	Name    string           `json:"name,omitzero"`
	Type    manifests.Type   `json:"type"`
	Text    string           `json:"text,omitzero"`
	Items   []value          `json:"items,omitempty"`
	Members map[string]value `json:"members,omitempty"`
}

func encodePart(data manifests.Data, deleting bool) (string, error) {
	entities := func(all []manifests.Entity) (encoded []entity) {
		for _, e := range all {
			encoded = append(encoded, entity{e.Type, e.ID, encodeAttributes(e.Attributes)})
		}
		return encoded
	}
	p := part{
		Format: format, Delete: deleting, Subjects: entities(data.Subjects), Resources: entities(data.Resources),
		Relationships: make([][6]string, len(data.Relationships)), Conditions: map[int]binding{},
	}
	for i, r := range data.Relationships {
		p.Relationships[i] = [6]string{r.Resource.Type, r.Resource.ID, r.Relation, r.Subject.Type, r.Subject.ID, r.SubjectRelation}
		if r.Condition != nil && !deleting {
			p.Conditions[i] = binding{r.Condition.Name, encodeAttributes(r.Condition.Context)}
		}
	}
	body, err := json.Marshal(p, json.Deterministic(true))
	return string(body), err
}

func encodeAttributes(attributes manifests.Attributes) (values []value) {
	for _, a := range attributes {
		v := encodeValue(a.Value)
		v.Name = a.Name
		values = append(values, v)
	}
	return values
}

func encodeValue(v manifests.Value) (encoded value) {
	switch v := v.(type) {
	case manifests.List:
		encoded.Type = "list"
		for _, item := range v {
			encoded.Items = append(encoded.Items, encodeValue(item))
		}
		return encoded
	case manifests.Map:
		encoded = value{Type: "map", Members: map[string]value{}}
		for key, member := range v {
			encoded.Members[key] = encodeValue(member)
		}
		return encoded
	case manifests.String:
		encoded.Type = manifests.TypeString
	case manifests.Int:
		encoded.Type = manifests.TypeInt
	case manifests.Uint:
		encoded.Type = manifests.TypeUint
	case manifests.Double:
		encoded.Type = manifests.TypeDouble
	case manifests.Bool:
		encoded.Type = manifests.TypeBool
	case manifests.Timestamp:
		encoded.Type = manifests.TypeTimestamp
	case manifests.Duration:
		encoded.Type = manifests.TypeDuration
	case manifests.IPAddress:
		encoded.Type = manifests.TypeIPAddress
	}
	encoded.Text = fmt.Sprint(v.JSON())
	return encoded
}

// decodeBody reads a versioned body. A member that it does not know may matter, so that is an error.
func decodeBody[T any](body []byte, into *T) error {
	if len(body) < 7 || string(body[:7]) != `{"v":1,` && string(body) != `{"v":1}` {
		return fmt.Errorf("%w, or is damaged: a row's format is not version %d", ErrNewer, format)
	}
	if err := json.Unmarshal(body, into, json.RejectUnknownMembers(true)); err != nil {
		return fmt.Errorf("the state is damaged: %w", err)
	}
	return nil
}

func decodePart(body []byte) (data manifests.Data, deleting bool, err error) {
	var p part
	if err := decodeBody(body, &p); err != nil {
		return data, false, err
	}
	var d decoder
	data = manifests.Data{Subjects: d.entities(p.Subjects), Resources: d.entities(p.Resources)}
	data.Relationships = make([]manifests.Relationship, len(p.Relationships))
	for i, r := range p.Relationships {
		data.Relationships[i] = manifests.Relationship{
			Resource: envelope.Ref{Type: r[0], ID: r[1]}, Relation: r[2],
			Subject: envelope.Ref{Type: r[3], ID: r[4]}, SubjectRelation: r[5], Wildcard: r[4] == "",
		}
	}
	for i, c := range p.Conditions {
		if i < 0 || i >= len(p.Relationships) {
			return data, false, fmt.Errorf("the state is damaged: condition %d has no relationship", i)
		}
		data.Relationships[i].Condition = &manifests.Binding{Name: c.Name, Context: d.attributes(c.Context)}
	}
	return data, p.Delete, d.err
}

// A decoder keeps the last error.
type decoder struct{ err error }

func (d *decoder) entities(encoded []entity) []manifests.Entity {
	entities := make([]manifests.Entity, len(encoded))
	for i, e := range encoded {
		entities[i] = manifests.Entity{Ref: envelope.Ref{Type: e.Type, ID: e.ID}, Attributes: d.attributes(e.Attributes)}
	}
	return entities
}

func (d *decoder) attributes(values []value) manifests.Attributes {
	if len(values) == 0 {
		return nil
	}
	attributes := make(manifests.Attributes, len(values))
	for i, v := range values {
		attributes[i] = manifests.Attribute{Name: v.Name, Value: d.value(v)}
	}
	return attributes
}

func (d *decoder) value(v value) (decoded manifests.Value) {
	var err error
	switch v.Type {
	case "list":
		list := make(manifests.List, len(v.Items))
		for i, item := range v.Items {
			list[i] = d.value(item)
		}
		return list
	case "map":
		members := make(manifests.Map, len(v.Members))
		for key, member := range v.Members {
			members[key] = d.value(member)
		}
		return members
	case manifests.TypeBool:
		var truth bool
		truth, err = strconv.ParseBool(v.Text)
		decoded = manifests.Bool(truth)
	case manifests.TypeInt, manifests.TypeUint, manifests.TypeDouble:
		decoded, err = v.Type.Convert(stdjson.Number(v.Text))
	default:
		decoded, err = v.Type.Convert(v.Text)
	}
	if err != nil {
		d.err = fmt.Errorf("the state is damaged: a value of type %.40q: %w", v.Type, err)
	}
	return decoded
}
