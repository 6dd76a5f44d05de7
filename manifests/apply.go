package manifests

import (
	"iter"
	"slices"

	"github.com/writ/writ/manifests/internal/index"
)

// Apply returns the dataset after a change: first the deletes, then the writes.
// A write replaces the whole entity, or the relationship's condition. Deleting
// an entity leaves its relationships, and deleting what is absent does nothing.
// Deleted remembers an entity with the attributes that its delete has, or else with its last ones.
// Apply does not validate: see System.Validate.
func (d *Dataset) Apply(c Change) *Dataset {
	next := d.datasetBuilder()
	next.add(c)
	return next.flush()
}

// ApplyAll is Apply for one change after another. It builds none of the datasets
// in between, and takes linear time: use it to load a great deal.
func (d *Dataset) ApplyAll(changes iter.Seq[Change]) *Dataset {
	var next *datasetBuilder
	for c := range changes {
		if next == nil {
			next = d.datasetBuilder()
		}
		// A flush may copy all existing data, so it waits until there are as many edits as items.
		const fewest = 1 << 16
		subjects, resources, relationships := next.Len()
		next.add(c)
		if next.waiting() > max(fewest, subjects+resources+relationships) {
			next.flush()
		}
	}
	if next == nil {
		return d
	}
	return next.flush()
}

// A datasetBuilder is an unpublished dataset, with the edits that are still to be applied to it.
type datasetBuilder struct {
	*Dataset
	subjectEdits, resourceEdits []index.Edit[Entity]
	forwardEdits, backwardEdits []index.Edit[edge]
}

func (d *Dataset) datasetBuilder() *datasetBuilder {
	if d == nil {
		return &datasetBuilder{Dataset: &Dataset{shared: &lineage{shapes: map[shape]*shape{}}}}
	}
	return &datasetBuilder{Dataset: new(*d)}
}

func (d *datasetBuilder) waiting() int {
	return len(d.subjectEdits) + len(d.resourceEdits) + len(d.forwardEdits)
}

func (d *datasetBuilder) flush() *Dataset {
	flush(&d.subjects, &d.subjectEdits, compareEntities)
	flush(&d.resources, &d.resourceEdits, compareEntities)
	flush(&d.forward, &d.forwardEdits, compareEdges)
	flush(&d.backward, &d.backwardEdits, compareEdges)
	return d.Dataset
}

func flush[T any](tree *index.Tree[T], edits *[]index.Edit[T], compare func(a, b *T) int) {
	*tree, *edits = tree.With(*edits, compare), nil
}

func (d *datasetBuilder) add(c Change) {
	if d.deleted != nil || len(c.Delete.Subjects)+len(c.Delete.Resources) > 0 {
		d.noteDeleted(c)
	}
	d.subjectEdits = appendEntities(d.subjectEdits, c.Delete.Subjects, c.Write.Subjects)
	d.resourceEdits = appendEntities(d.resourceEdits, c.Delete.Resources, c.Write.Resources)
	d.addRelationships(c.Delete.Relationships, true)
	d.addRelationships(c.Write.Relationships, false)
}

// noteDeleted keeps Deleted in step with a change, before the change is added.
func (d *datasetBuilder) noteDeleted(c Change) {
	note := func(deleted, live *index.Tree[Entity], waiting *[]index.Edit[Entity], deletes, writes []Entity) {
		var edits []index.Edit[Entity]
		if len(deletes) > 0 {
			flush(live, waiting, compareEntities)
		}
		for _, e := range deletes {
			last := findEntity(live, e.Ref)
			if len(e.Attributes) > 0 && (last == nil || !last.Attributes.Equal(e.Attributes)) {
				last = &e
			}
			if last != nil && len(last.Attributes) > 0 {
				edits = append(edits, edit(entityKey(e.Ref), last, false))
			}
		}
		for _, e := range writes {
			if len(deletes) > 0 || findEntity(deleted, e.Ref) != nil {
				edits = append(edits, edit(entityKey(e.Ref), &Entity{Ref: e.Ref}, true))
			}
		}
		flush(deleted, &edits, compareEntities)
	}
	next := Dataset{shared: d.shared}
	if d.deleted != nil {
		next = *d.deleted
	}
	note(&next.subjects, &d.subjects, &d.subjectEdits, c.Delete.Subjects, c.Write.Subjects)
	note(&next.resources, &d.resources, &d.resourceEdits, c.Delete.Resources, c.Write.Resources)
	d.deleted = &next
	if next.subjects.Len()+next.resources.Len() == 0 {
		d.deleted = nil
	}
}

func edit[T any](key uint64, item *T, deleting bool) index.Edit[T] {
	return index.Edit[T]{Entry: index.Entry[T]{Key: key, Item: item}, Delete: deleting}
}

func appendEntities(edits []index.Edit[Entity], deletes, writes []Entity) []index.Edit[Entity] {
	edits = slices.Grow(edits, len(deletes)+len(writes))
	for _, e := range deletes {
		edits = append(edits, edit(entityKey(e.Ref), &Entity{Ref: e.Ref}, true))
	}
	var shared pool
	for _, e := range writes {
		edits = append(edits, edit(entityKey(e.Ref), shared.compact(e), false))
	}
	return edits
}

func (d *datasetBuilder) addRelationships(all []Relationship, deleting bool) {
	d.forwardEdits, d.backwardEdits = slices.Grow(d.forwardEdits, len(all)), slices.Grow(d.backwardEdits, len(all))
	d.shared.mu.Lock()
	defer d.shared.mu.Unlock()
	for i := range all {
		r := &all[i]
		s := d.shared.shapes[shapeOf(r)]
		if s == nil {
			s = new(shapeOf(r))
			d.shared.shapes[*s] = s
		}
		e := newEdge(s, r)
		forward, backward := edgeKeys(r)
		d.forwardEdits, d.backwardEdits = append(d.forwardEdits, edit(forward, e, deleting)), append(d.backwardEdits, edit(backward, e, deleting))
	}
}
