package manifests

import (
	"cmp"
	"iter"
	"sync"

	"github.com/cespare/xxhash/v2"
	"github.com/tidwall/btree"

	"github.com/writ/writ/envelope"
)

// Dataset is a system's subjects, resources and relationships at one moment. It
// never changes: Apply returns another that shares all but the changed parts,
// so a write costs the same however large the data is. Iteration order is fixed
// but means nothing. A nil *Dataset is empty.
type Dataset struct {
	subjects, resources *btree.BTreeG[keyed[Entity]]
	// forward is ordered by resource and relation, backward by subject.
	forward, backward *btree.BTreeG[keyed[edge]]
	// shared is common to all datasets that descend from one another.
	shared *lineage
}

type lineage struct {
	// mu orders copies, which mark the tree that they copy, and guards shapes.
	mu     sync.Mutex
	shapes map[shape]*shape
}

// keyed puts a hash beside each item, so that a search compares integers and
// follows a pointer only at its end. The high half of key groups the items that
// are listed together. Hashes may collide, so readers compare the items too.
type keyed[T any] struct {
	key  uint64
	item *T
}

// edge is a Relationship in a third of the memory.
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

// newTree orders by key and then by compare. An entry with no item comes before
// the others of its key, and serves to start a scan.
func newTree[T any](compare func(a, b *T) int) *btree.BTreeG[keyed[T]] {
	return btree.NewBTreeGOptions(func(a, b keyed[T]) bool {
		switch {
		case a.key != b.key:
			return a.key < b.key
		case a.item == nil || b.item == nil:
			return b.item != nil
		}
		return compare(a.item, b.item) < 0
	}, btree.Options{NoLocks: true})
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

// scan yields the items whose keys are from first to last.
func scan[T any](tree *btree.BTreeG[keyed[T]], first, last uint64, yield func(*T) bool) {
	tree.Ascend(keyed[T]{key: first}, func(k keyed[T]) bool { return k.key <= last && yield(k.item) })
}

// Apply returns the dataset after a change: first the deletes, then the writes.
// A write replaces the whole entity, or the relationship's condition. Deleting
// an entity leaves its relationships, and deleting what is absent does nothing.
// Apply does not validate: see System.Validate.
func (d *Dataset) Apply(c Change) *Dataset {
	next := d.fork()
	next.change(c)
	return next
}

// ApplyAll is Apply for one change after another. It keeps none of the datasets
// in between, and so copies no part of the data twice: use it to load a great deal.
func (d *Dataset) ApplyAll(changes iter.Seq[Change]) *Dataset {
	next := d
	for c := range changes {
		if next == d {
			next = d.fork()
		}
		next.change(c)
	}
	return next
}

// fork returns a copy that nobody else can see yet.
func (d *Dataset) fork() *Dataset {
	if d == nil {
		return &Dataset{
			subjects: newTree(compareEntities), resources: newTree(compareEntities),
			forward: newTree(compareEdges), backward: newTree(compareEdges), shared: &lineage{shapes: map[shape]*shape{}},
		}
	}
	d.shared.mu.Lock()
	defer d.shared.mu.Unlock()
	return &Dataset{subjects: d.subjects.Copy(), resources: d.resources.Copy(), forward: d.forward.Copy(), backward: d.backward.Copy(), shared: d.shared}
}

// change is for a fork, before anybody reads it.
func (d *Dataset) change(c Change) {
	d.shared.mu.Lock()
	defer d.shared.mu.Unlock()
	applyEntities(d.subjects, c.Delete.Subjects, c.Write.Subjects)
	applyEntities(d.resources, c.Delete.Resources, c.Write.Resources)
	for i := range c.Delete.Relationships {
		forward, backward := d.entries(&c.Delete.Relationships[i])
		d.forward.Delete(forward)
		d.backward.Delete(backward)
	}
	for i := range c.Write.Relationships {
		forward, backward := d.entries(&c.Write.Relationships[i])
		d.forward.Set(forward)
		d.backward.Set(backward)
	}
}

func applyEntities(tree *btree.BTreeG[keyed[Entity]], deletes, writes []Entity) {
	for _, e := range deletes {
		tree.Delete(keyed[Entity]{entityKey(e.Ref), &e})
	}
	var shared pool
	for _, e := range writes {
		tree.Set(keyed[Entity]{entityKey(e.Ref), shared.compact(e)})
	}
}

func (d *Dataset) entries(r *Relationship) (forward, backward keyed[edge]) {
	s := d.shared.shapes[shapeOf(r)]
	if s == nil {
		s = new(shapeOf(r))
		d.shared.shapes[*s] = s
	}
	e := &edge{shape: s, resource: r.Resource.ID, subject: r.Subject.ID, condition: r.Condition}
	f, b := edgeKeys(r)
	return keyed[edge]{f, e}, keyed[edge]{b, e}
}

// Subject returns a stored subject, or nil. Two datasets of one lineage return
// the same pointer only if the subject was not written in between.
func (d *Dataset) Subject(ref envelope.Ref) *Entity {
	if d == nil {
		return nil
	}
	return findEntity(d.subjects, ref)
}

// Resource is Subject for resources.
func (d *Dataset) Resource(ref envelope.Ref) *Entity {
	if d == nil {
		return nil
	}
	return findEntity(d.resources, ref)
}

func findEntity(tree *btree.BTreeG[keyed[Entity]], ref envelope.Ref) (found *Entity) {
	key := entityKey(ref)
	scan(tree, key, key, func(e *Entity) bool {
		if e.Ref == ref {
			found = e
		}
		return found == nil
	})
	return found
}

// Subjects yields the stored subjects of a type, or all of them for "".
func (d *Dataset) Subjects(typ string) iter.Seq[*Entity] {
	return func(yield func(*Entity) bool) {
		if d != nil {
			listEntities(d.subjects, typ, yield)
		}
	}
}

// Resources yields the stored resources of a type, or all of them for "".
func (d *Dataset) Resources(typ string) iter.Seq[*Entity] {
	return func(yield func(*Entity) bool) {
		if d != nil {
			listEntities(d.resources, typ, yield)
		}
	}
}

func listEntities(tree *btree.BTreeG[keyed[Entity]], typ string, yield func(*Entity) bool) {
	if typ == "" {
		scan(tree, 0, 1<<64-1, yield)
		return
	}
	first := xxhash.Sum64String(typ) << 32
	scan(tree, first, first|lowHalf, func(e *Entity) bool { return e.Type != typ || yield(e) })
}

// Find returns the stored relationship that is r but for its condition.
func (d *Dataset) Find(r Relationship) (stored Relationship, ok bool) {
	if d == nil {
		return stored, false
	}
	key, _ := edgeKeys(&r)
	scan(d.forward, key, key, func(e *edge) bool {
		if ok = e.resource == r.Resource.ID && e.subject == r.Subject.ID && *e.shape == shapeOf(&r); ok {
			stored = e.relationship()
		}
		return !ok
	})
	return stored, ok
}

// Relationships yields every relationship.
func (d *Dataset) Relationships() iter.Seq[Relationship] {
	return func(yield func(Relationship) bool) {
		if d != nil {
			d.forward.Scan(func(k keyed[edge]) bool { return yield(k.item.relationship()) })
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
	scan(d.forward, first, first|span, func(e *edge) bool {
		return e.resource != resource.ID || e.relation != relation || e.resourceType != resource.Type || yield(e.relationship())
	})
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
	scan(d.backward, first, first|span, func(e *edge) bool {
		return e.subject != ref.ID || e.subjectType != ref.Type || yield(e.relationship())
	})
}

// Len returns how many subjects, resources and relationships there are.
func (d *Dataset) Len() (subjects, resources, relationships int) {
	if d == nil {
		return 0, 0, 0
	}
	return d.subjects.Len(), d.resources.Len(), d.forward.Len()
}
