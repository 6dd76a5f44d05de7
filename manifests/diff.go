package manifests

import (
	"iter"

	"github.com/writ/writ/envelope"
)

// Diff returns the change that turns d into next. Its deletes hold the old
// values. It reads the whole of both, unless they are the same dataset.
func (d *Dataset) Diff(next *Dataset) Change {
	if d == next {
		return Change{}
	}
	return Change{Write: next.without(d, true), Delete: d.without(next, false)}
}

// without returns what d has and other lacks, and if changed is set also what
// other has with another value.
func (d *Dataset) without(other *Dataset, changed bool) (data Data) {
	differs := func(mine, theirs *Entity) bool {
		return theirs == nil || changed && !mine.Attributes.Equal(theirs.Attributes)
	}
	for e := range d.Subjects("") {
		if differs(e, other.Subject(e.Ref)) {
			data.Subjects = append(data.Subjects, *e)
		}
	}
	for e := range d.Resources("") {
		if differs(e, other.Resource(e.Ref)) {
			data.Resources = append(data.Resources, *e)
		}
	}
	for r := range d.Relationships() {
		if theirs, ok := other.Find(r); !ok || changed && !r.Condition.Equal(theirs.Condition) {
			data.Relationships = append(data.Relationships, r)
		}
	}
	return data
}

// Chunks yields everything in the dataset, at most size items at a time.
func (d *Dataset) Chunks(size int) iter.Seq[Data] {
	return func(yield func(Data) bool) {
		var chunk Data
		flush := func(atLeast int) bool {
			if chunk.Len() < atLeast {
				return true
			}
			full := chunk
			chunk = Data{}
			return yield(full)
		}
		for e := range d.Subjects("") {
			chunk.Subjects = append(chunk.Subjects, *e)
			if !flush(size) {
				return
			}
		}
		for e := range d.Resources("") {
			chunk.Resources = append(chunk.Resources, *e)
			if !flush(size) {
				return
			}
		}
		for r := range d.Relationships() {
			chunk.Relationships = append(chunk.Relationships, r)
			if !flush(size) {
				return
			}
		}
		flush(1)
	}
}

// Net returns one change that has the effect of several, which led to d. It
// names each item once, as a write or as a delete.
func (d *Dataset) Net(changes ...Change) (net Change) {
	subjects, resources, relationships := map[envelope.Ref]bool{}, map[envelope.Ref]bool{}, map[Relationship]bool{}
	settle := func(touched []Entity, seen map[envelope.Ref]bool, find func(envelope.Ref) *Entity, writes, deletes *[]Entity) {
		for _, e := range touched {
			if now := find(e.Ref); !seen[e.Ref] && now != nil {
				*writes = append(*writes, *now)
			} else if !seen[e.Ref] {
				*deletes = append(*deletes, Entity{Ref: e.Ref})
			}
			seen[e.Ref] = true
		}
	}
	for _, c := range changes {
		for _, data := range []Data{c.Delete, c.Write} {
			settle(data.Subjects, subjects, d.Subject, &net.Write.Subjects, &net.Delete.Subjects)
			settle(data.Resources, resources, d.Resource, &net.Write.Resources, &net.Delete.Resources)
			for _, r := range data.Relationships {
				r.Condition = nil
				if relationships[r] {
					continue
				}
				relationships[r] = true
				if now, ok := d.Find(r); ok {
					net.Write.Relationships = append(net.Write.Relationships, now)
				} else {
					net.Delete.Relationships = append(net.Delete.Relationships, r)
				}
			}
		}
	}
	return net
}
