package manifests

import "unsafe"

// newEdge allocates an edge and its ids together, unless they are long. Following
// a relationship then costs one cache miss instead of three.
func newEdge(s *shape, r *Relationship) (e *edge) {
	var room []byte
	// Each size fills one of the allocator's size classes. The last holds two UUIDs.
	switch n := len(r.Resource.ID) + len(r.Subject.ID); {
	case n <= 16:
		piece := new(edgeWith[[16]byte])
		e, room = &piece.edge, piece.room[:0]
	case n <= 48:
		piece := new(edgeWith[[48]byte])
		e, room = &piece.edge, piece.room[:0]
	case n <= 80:
		piece := new(edgeWith[[80]byte])
		e, room = &piece.edge, piece.room[:0]
	default:
		e, room = new(edge), make([]byte, 0, n)
	}
	ids := sealed(append(append(room, r.Resource.ID...), r.Subject.ID...))
	*e = edge{shape: s, resource: ids[:len(r.Resource.ID)], subject: ids[len(r.Resource.ID):], condition: r.Condition}
	return e
}

// sealed returns the bytes themselves as a string. Nothing may write to them again.
func sealed(text []byte) string {
	return unsafe.String(unsafe.SliceData(text), len(text)) //nolint:gosec // as above
}

type edgeWith[Room any] struct {
	edge
	room Room
}

// A pool lets the entities of one write share the names and values that they
// have in common. A check is mostly waiting for memory, and what is shared stays
// in the processor's cache. The zero value is ready.
type pool struct {
	names  map[string]string
	values map[Value]Value
	// lists has the lists of one item, such as most subjects' roles, by that item.
	lists map[Value]Value
}

// compact returns a copy of an entity, in one piece where its attributes are few.
func (p *pool) compact(e Entity) *Entity {
	const inline = 2
	if p.names == nil {
		*p = pool{names: map[string]string{}, values: map[Value]Value{}, lists: map[Value]Value{}}
	}
	stored := &struct {
		Entity
		// id has room for a UUID, and fills the piece to one of the allocator's sizes.
		id   [40]byte
		room [inline]Attribute
	}{}
	stored.Type, stored.ID = share(p.names, e.Type, e.Type), sealed(append(stored.id[:0], e.ID...))
	if n := len(e.Attributes); n > inline {
		stored.Attributes = make(Attributes, n)
	} else if n > 0 {
		stored.Attributes = stored.room[:n:n]
	}
	for i, a := range e.Attributes {
		stored.Attributes[i] = Attribute{Name: share(p.names, a.Name, a.Name), Value: p.value(a.Value)}
	}
	return &stored.Entity
}

func (p *pool) value(v Value) Value {
	switch list, _ := v.(List); {
	case isString(v):
		return share(p.values, v, v)
	case len(list) == 1 && isString(list[0]):
		return share(p.lists, list[0], v)
	}
	return v
}

func isString(v Value) bool {
	_, ok := v.(String)
	return ok
}

// share returns the first value that was given for a key.
func share[K comparable, V any](known map[K]V, key K, value V) V {
	if first, ok := known[key]; ok {
		return first
	}
	known[key] = value
	return value
}
