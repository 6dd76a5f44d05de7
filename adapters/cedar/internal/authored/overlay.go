package authored

import (
	"errors"
	"fmt"

	"github.com/cedar-policy/cedar-go/types"

	"github.com/writ/writ/manifests"
)

// A side is what a query says of its subject, its action or its resource.
type side struct {
	uid types.EntityUID
	// field is the request's name for the side's properties.
	field string
	// values override the attributes in the entities files. A nil value hides one.
	values types.RecordMap

	manifests.Declared
	// resolved has the declared attributes as the hub worked them out, and stored those that it stores.
	resolved, stored manifests.Attributes
	// tokenOnly names the declared attributes that properties cannot set when the check has a token.
	tokenOnly []string
}

func (s *store) side(field string, e manifests.Entity, declared manifests.Declared, stored *manifests.Entity) *side {
	made := &side{uid: types.NewEntityUID(s.entityType(e.Type), types.String(e.ID)), field: field, Declared: declared, resolved: e.Attributes}
	if stored != nil {
		made.stored = stored.Attributes
	}
	return made
}

// readSide converts the properties that the schema declares or some policy mentions.
func (s *store) readSide(into *side, passed map[string]any) (err error) {
	if into.values, err = (converter{store: s}).members(passed, s.schema.Entities[into.uid.Type].Shape, func(name types.String) bool { return s.read[name] }); err != nil {
		return fmt.Errorf("%s%w", into.field, err)
	}
	return nil
}

// An overlay is the entities of the files, with what a query says on top.
type overlay struct {
	filed   types.EntityMap
	changed []types.Entity
	// sides has what was laid over each of the changed entities.
	sides []*side
}

func (s *store) overlay(subject, action, resource *side) (*overlay, error) {
	if len(action.values) > 0 && (action.uid == subject.uid || action.uid == resource.uid) {
		return nil, errors.New("the action is also the subject or the resource, and so cannot have properties of its own")
	}
	o := &overlay{filed: s.entities}
	o.putEntity(action.uid, action)
	if subject.uid != resource.uid {
		o.putEntity(subject.uid, subject)
		o.putEntity(resource.uid, resource)
		return o, nil
	}
	asSubject, err := subject.selfSide(resource)
	if err != nil {
		return nil, err
	}
	asResource, err := resource.selfSide(subject)
	if err != nil {
		return nil, err
	}
	// Every resource type declares a tenant, but a subject that acts on itself is within its own.
	if tenant := subject.values[manifests.Tenant]; tenant != nil && subject.isTrusted(manifests.Tenant) && asResource.values[manifests.Tenant] == nil {
		asResource.values[manifests.Tenant] = tenant
	}
	o.putEntity(subject.uid, asSubject)
	o.putEntity(resourceAlias, asResource)
	return o, nil
}

// Get implements types.EntityGetter.
func (o *overlay) Get(uid types.EntityUID) (types.Entity, bool) {
	for i := range o.changed {
		if o.changed[i].UID == uid {
			return o.changed[i], true
		}
	}
	return o.filed.Get(uid)
}

// putEntity stores a side's entity, with the side's values, under the name by which Cedar looks it up.
func (o *overlay) putEntity(as types.EntityUID, s *side) {
	if len(s.values) == 0 && as == s.uid {
		return
	}
	e := o.filed[s.uid]
	attributes := make(types.RecordMap, e.Attributes.Len()+len(s.values))
	for name, v := range e.Attributes.All() {
		attributes[name] = v
	}
	for name, v := range s.values {
		attributes[name] = v
		if v == nil {
			delete(attributes, name)
		}
	}
	e.UID, e.Attributes = as, types.NewRecord(attributes)
	o.changed, o.sides = append(o.changed, e), append(o.sides, s)
}
