package wire

import (
	"iter"
	"slices"

	"google.golang.org/protobuf/encoding/protowire"

	"github.com/writ/writ/manifests"
)

// pieceSize is how many items travel in one message.
const pieceSize = 2048

// The fields of Change and Data.
const (
	changeWrite, changeDelete                      = 1, 2
	dataSubjects, dataResources, dataRelationships = 1, 2, 3
)

// The fields of Relationship.
const (
	resourceType protowire.Number = iota + 1
	resourceID
	relation
	subjectType
	subjectID
	subjectRelation
	wildcard
	condition
)

// Whole yields the pieces that turn no data into all of a dataset.
func Whole(data *manifests.Dataset) iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		for chunk := range data.Chunks(pieceSize) {
			if !yield(piece(changeWrite, chunk)) {
				return
			}
		}
	}
}

// Pieces yields a change in pieces, deletes first, as Dataset.Apply takes them.
func Pieces(c manifests.Change) iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		for _, part := range split(c.Delete) {
			if !yield(piece(changeDelete, part)) {
				return
			}
		}
		for _, part := range split(c.Write) {
			if !yield(piece(changeWrite, part)) {
				return
			}
		}
	}
}

func split(data manifests.Data) (parts []manifests.Data) {
	for some := range slices.Chunk(data.Subjects, pieceSize) {
		parts = append(parts, manifests.Data{Subjects: some})
	}
	for some := range slices.Chunk(data.Resources, pieceSize) {
		parts = append(parts, manifests.Data{Resources: some})
	}
	for some := range slices.Chunk(data.Relationships, pieceSize) {
		parts = append(parts, manifests.Data{Relationships: some})
	}
	return parts
}

// Join adds a piece to a change.
func Join(c *manifests.Change, piece manifests.Change) {
	join := func(to *manifests.Data, more manifests.Data) {
		to.Subjects = append(to.Subjects, more.Subjects...)
		to.Resources = append(to.Resources, more.Resources...)
		to.Relationships = append(to.Relationships, more.Relationships...)
	}
	join(&c.Write, piece.Write)
	join(&c.Delete, piece.Delete)
}

// Size is the number of items that Update.size gives for a dataset.
func Size(data *manifests.Dataset) uint64 {
	subjects, resources, relationships := data.Len()
	return uint64(subjects + resources + relationships) //nolint:gosec // counts are not negative
}

// piece encodes a Change. The hub has validated the data, and the reader refuses text that is not UTF-8.
func piece(side protowire.Number, data manifests.Data) []byte {
	var e encoder
	start := e.open(side)
	for i := range data.Subjects {
		e.entity(dataSubjects, &data.Subjects[i])
	}
	for i := range data.Resources {
		e.entity(dataResources, &data.Resources[i])
	}
	for i := range data.Relationships {
		e.relationship(&data.Relationships[i])
	}
	e.close(start)
	return e.buf
}

// DecodeChange reads a piece.
func DecodeChange(piece []byte) (c manifests.Change, _ error) {
	d, message := decoder{copyStrings: true}, string(piece)
	var f field
	for d.next(&message, &f) {
		switch f.number {
		case changeWrite:
			d.data(f.body, &c.Write)
		case changeDelete:
			d.data(f.body, &c.Delete)
		}
	}
	return c, d.err
}

func (d *decoder) data(message string, data *manifests.Data) {
	var f field
	for d.next(&message, &f) {
		switch f.number {
		case dataSubjects:
			data.Subjects = append(data.Subjects, d.entity(f.body))
		case dataResources:
			data.Resources = append(data.Resources, d.entity(f.body))
		case dataRelationships:
			data.Relationships = append(data.Relationships, d.relationship(f.body))
		}
	}
}

func (e *encoder) relationship(r *manifests.Relationship) {
	start := e.open(dataRelationships)
	e.text(resourceType, r.Resource.Type)
	e.text(resourceID, r.Resource.ID)
	e.text(relation, r.Relation)
	e.text(subjectType, r.Subject.Type)
	e.text(subjectID, r.Subject.ID)
	e.text(subjectRelation, r.SubjectRelation)
	if r.Wildcard {
		e.varint(wildcard, 1)
	}
	if r.Condition != nil {
		e.binding(condition, r.Condition.Name, r.Condition.Context)
	}
	e.close(start)
}

func (d *decoder) relationship(message string) (r manifests.Relationship) {
	var f field
	for d.next(&message, &f) {
		switch f.number {
		case resourceType:
			r.Resource.Type = d.text(&f)
		case resourceID:
			r.Resource.ID = d.text(&f)
		case relation:
			r.Relation = d.text(&f)
		case subjectType:
			r.Subject.Type = d.text(&f)
		case subjectID:
			r.Subject.ID = d.text(&f)
		case subjectRelation:
			r.SubjectRelation = d.text(&f)
		case wildcard:
			r.Wildcard = f.value != 0
		case condition:
			r.Condition = new(d.binding(f.body))
		}
	}
	return r
}
