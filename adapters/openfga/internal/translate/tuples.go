package translate

import (
	"fmt"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/structpb"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/openfga/internal/api"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
)

// maxStoredContext is the limit on a tuple's context, as protobuf.
const maxStoredContext = 32 << 10

func unencodable(what string) error {
	return fmt.Errorf("%w: OpenFGA cannot be given %s exactly", adapters.RequestIncomplete, what)
}

func (t *Translation) object(ref envelope.Ref) string {
	return t.types[ref.Type] + ":" + encodeID(ref.ID)
}

// bind returns the condition that a tuple carries for a relationship, or nil if OpenFGA cannot hold it.
func (c *condition) bind(b *manifests.Binding) *api.Condition {
	bound := &api.Condition{Name: c.name, Context: map[string]any{}}
	for _, p := range c.parameters {
		if v := b.Context.Get(p.field.Name); v != nil && p.field.Scope == parameterScope && !p.put(bound.Context, v, c.stringEncoding) {
			return nil
		}
	}
	if stored, err := structpb.NewStruct(bound.Context); err != nil || proto.Size(stored) > maxStoredContext {
		return nil
	}
	return bound
}

// Tuples returns the tuples that stand for a relationship, with their models
// taken from ids. No two relationships share one. A relationship that no action
// reads has none, and one whose condition OpenFGA cannot hold is always unknown.
func (t *Translation) Tuples(r manifests.Relationship, ids []string) (tuples []api.Tuple) {
	for _, d := range t.slots[t.system.Relation(r.Resource.Type, r.Relation)] {
		e, stored := d.slot.entries[r.Restriction()]
		if !stored {
			continue
		}
		add := func(user, relation, object string, condition *api.Condition) {
			tuples = append(tuples, api.Tuple{Key: api.Key{User: user, Relation: relation, Object: object}, Condition: condition, Model: ids[d.slot.model]})
		}
		object, user := t.object(r.Resource), t.object(r.Subject)
		if r.Wildcard {
			user += "*"
		} else if e.userset != nil {
			user += "#" + e.userset.name
		}
		var bound *api.Condition
		if e.condition != nil {
			bound = e.condition.bind(r.Condition)
		}
		switch {
		case e.link != nil:
			via := linkType + ":" + digest(user+" "+d.name+" "+object)
			add(via+"#"+e.link.via.name, d.name, object, nil)
			add(user, e.link.to.name, via, nil)
			for i := 0; i < len(t.subjects) && bound != nil; i++ {
				add(t.subjects[i]+":*", e.link.fails.name, via, bound)
			}
		case user == object+"#"+d.name:
			// OpenFGA refuses a userset that is its own member, which adds nobody.
		case e.condition == nil || bound != nil:
			add(user, d.name, object, bound)
		}
	}
	return tuples
}
