package manifests

import (
	"cmp"
	"iter"
	"sync"

	"github.com/cespare/xxhash/v2"

	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests/internal/index"
)

// Dataset is a system's subjects, resources and relationships at one moment. It
// never changes: Apply returns another that shares all but the changed parts,
// so a write costs much the same however large the data is. Iteration order is fixed
// but means nothing. A nil *Dataset is empty.
type Dataset struct {
	// The high half of a key groups the items that are listed together. Keys are
	// hashes and may collide, so readers compare the items too.
	subjects, resources index.Tree[Entity]
	// forward is ordered by resource and relation, backward by subject.
	forward, backward index.Tree[edge]
	// deleted is what Deleted returns.
	deleted *Dataset
	// shared is common to all datasets that descend from one another.
	shared *lineage
}

type lineage struct {
	mu     sync.Mutex
	shapes map[shape]*shape
}

// edge is a Relationship in less than half the memory.
type edge struct {
	*shape
	resource, subject string
	condition         *Binding
}

type shape struct {
	resourceType, relation, subjectType, subjectRelation string
	wildcard                                             bool
}

func shapeOf(r *Relationship) shape {
	return shape{r.Resource.Type, r.Relation, r.Subject.Type, r.SubjectRelation, r.Wildcard}
}

func (e *edge) relationship() Relationship {
	return Relationship{
		Resource: envelope.Ref{Type: e.resourceType, ID: e.resource}, Relation: e.relation,
		Subject: envelope.Ref{Type: e.subjectType, ID: e.subject}, SubjectRelation: e.subjectRelation,
		Wildcard: e.wildcard, Condition: e.condition,
	}
}

func hash32(a, b, c string) uint64 {
	const odd = 0x9e3779b97f4a7c15
	return ((xxhash.Sum64String(a)*odd+xxhash.Sum64String(b))*odd + xxhash.Sum64String(c)) * odd >> 32
}

const (
	// plainBit puts usersets before the other subjects of their group, so that
	// they can be listed without passing a million members.
	plainBit = 1 << 31
	lowHalf  = 1<<32 - 1
	lastKey  = 1<<64 - 1
)

func entityKey(ref envelope.Ref) uint64 {
	return xxhash.Sum64String(ref.Type)<<32 | xxhash.Sum64String(ref.ID)&lowHalf
}

func edgeKeys(r *Relationship) (forward, backward uint64) {
	resource, subject := hash32(r.Resource.Type, r.Resource.ID, r.Relation), hash32(r.Subject.Type, r.Subject.ID, "")
	forward, backward = resource<<32|subject>>1, subject<<32|resource>>1
	if r.SubjectRelation == "" {
		return forward | plainBit, backward | plainBit
	}
	return forward, backward
}

func compareEntities(a, b *Entity) int {
	return cmp.Or(cmp.Compare(a.Type, b.Type), cmp.Compare(a.ID, b.ID))
}

// compareEdges need not compare wildcard, since only a wildcard has no subject id.
func compareEdges(a, b *edge) int {
	return cmp.Or(cmp.Compare(a.resource, b.resource), cmp.Compare(a.subject, b.subject),
		cmp.Compare(a.resourceType, b.resourceType), cmp.Compare(a.relation, b.relation),
		cmp.Compare(a.subjectType, b.subjectType), cmp.Compare(a.subjectRelation, b.subjectRelation))
}

// Subject returns a stored subject, or nil. Two datasets of one lineage return
// the same pointer only if the subject was not written in between.
func (d *Dataset) Subject(ref envelope.Ref) *Entity {
	if d == nil {
		return nil
	}
	return findEntity(&d.subjects, ref)
}

// Resource is Subject for resources.
func (d *Dataset) Resource(ref envelope.Ref) *Entity {
	if d == nil {
		return nil
	}
	return findEntity(&d.resources, ref)
}

// Deleted returns the subjects and resources that were deleted and have not been
// written since, as they last were. It leaves out those that had no attributes.
func (d *Dataset) Deleted() *Dataset {
	if d == nil {
		return nil
	}
	return d.deleted
}

func findEntity(tree *index.Tree[Entity], ref envelope.Ref) *Entity {
	key := entityKey(ref)
	for _, e := range tree.Range(key, key) {
		if e.Ref == ref {
			return e
		}
	}
	return nil
}

// Subjects yields the stored subjects of a type, or all of them for "".
func (d *Dataset) Subjects(typ string) iter.Seq[*Entity] {
	return func(yield func(*Entity) bool) {
		if d != nil {
			listEntities(&d.subjects, typ, yield)
		}
	}
}

// Resources yields the stored resources of a type, or all of them for "".
func (d *Dataset) Resources(typ string) iter.Seq[*Entity] {
	return func(yield func(*Entity) bool) {
		if d != nil {
			listEntities(&d.resources, typ, yield)
		}
	}
}

func listEntities(tree *index.Tree[Entity], typ string, yield func(*Entity) bool) {
	first, last := uint64(0), uint64(lastKey)
	if typ != "" {
		first = xxhash.Sum64String(typ) << 32
		last = first | lowHalf
	}
	for _, e := range tree.Range(first, last) {
		if (typ == "" || e.Type == typ) && !yield(e) {
			return
		}
	}
}

// Find returns the stored relationship that is r but for its condition.
func (d *Dataset) Find(r Relationship) (stored Relationship, ok bool) {
	if d == nil {
		return stored, false
	}
	// A check looks for one subject in many places, and this tree has them side by side.
	_, key := edgeKeys(&r)
	for _, e := range d.backward.Range(key, key) {
		if e.resource == r.Resource.ID && e.subject == r.Subject.ID && *e.shape == shapeOf(&r) {
			return e.relationship(), true
		}
	}
	return stored, false
}

// Relationships yields every relationship.
func (d *Dataset) Relationships() iter.Seq[Relationship] {
	return func(yield func(Relationship) bool) {
		if d == nil {
			return
		}
		for _, e := range d.forward.Range(0, lastKey) {
			if !yield(e.relationship()) {
				return
			}
		}
	}
}

// Of yields the relationships that a resource has under one relation.
func (d *Dataset) Of(resource envelope.Ref, relation string) iter.Seq[Relationship] {
	return func(yield func(Relationship) bool) { d.of(resource, relation, lowHalf, yield) }
}

// Usersets yields those of Of whose subject is a userset, without passing the others.
func (d *Dataset) Usersets(resource envelope.Ref, relation string) iter.Seq[Relationship] {
	return func(yield func(Relationship) bool) { d.of(resource, relation, plainBit-1, yield) }
}

func (d *Dataset) of(resource envelope.Ref, relation string, span uint64, yield func(Relationship) bool) {
	if d == nil {
		return
	}
	first := hash32(resource.Type, resource.ID, relation) << 32
	for _, e := range d.forward.Range(first, first|span) {
		if e.resource == resource.ID && e.relation == relation && e.resourceType == resource.Type && !yield(e.relationship()) {
			return
		}
	}
}

// Naming yields the relationships whose subject is ref, or a userset of it. A
// ref with no id yields the wildcard relationships of its type.
func (d *Dataset) Naming(ref envelope.Ref) iter.Seq[Relationship] {
	return func(yield func(Relationship) bool) { d.naming(ref, lowHalf, yield) }
}

// NamingUsersets yields those of Naming whose subject is a userset, without passing the others.
func (d *Dataset) NamingUsersets(ref envelope.Ref) iter.Seq[Relationship] {
	return func(yield func(Relationship) bool) { d.naming(ref, plainBit-1, yield) }
}

func (d *Dataset) naming(ref envelope.Ref, span uint64, yield func(Relationship) bool) {
	if d == nil {
		return
	}
	first := hash32(ref.Type, ref.ID, "") << 32
	for _, e := range d.backward.Range(first, first|span) {
		if e.subject == ref.ID && e.subjectType == ref.Type && !yield(e.relationship()) {
			return
		}
	}
}

// Len returns how many subjects, resources and relationships there are.
func (d *Dataset) Len() (subjects, resources, relationships int) {
	if d == nil {
		return 0, 0, 0
	}
	return d.subjects.Len(), d.resources.Len(), d.forward.Len()
}
