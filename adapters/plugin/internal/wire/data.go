package wire

import (
	"iter"
	"slices"

	"github.com/writ/writ/adapters/plugin/internal/pb"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
)

// pieceSize is how many items travel in one message.
const pieceSize = 2048

// Whole yields the pieces that turn no data into all of a dataset.
func Whole(data *manifests.Dataset) iter.Seq[*pb.Change] {
	return func(yield func(*pb.Change) bool) {
		for chunk := range data.Chunks(pieceSize) {
			if !yield(&pb.Change{Write: encodeData(chunk)}) {
				return
			}
		}
	}
}

// Pieces yields a change in pieces, deletes first, as Dataset.Apply takes them.
func Pieces(c manifests.Change) iter.Seq[*pb.Change] {
	return func(yield func(*pb.Change) bool) {
		for _, part := range split(c.Delete) {
			if !yield(&pb.Change{Delete: encodeData(part)}) {
				return
			}
		}
		for _, part := range split(c.Write) {
			if !yield(&pb.Change{Write: encodeData(part)}) {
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

func encodeData(data manifests.Data) *pb.Data {
	return &pb.Data{
		Subjects: each(data.Subjects, encodeEntity), Resources: each(data.Resources, encodeEntity),
		Relationships: each(data.Relationships, encodeRelationship),
	}
}

func encodeRelationship(r manifests.Relationship) *pb.Relationship {
	out := &pb.Relationship{
		ResourceType: r.Resource.Type, ResourceId: r.Resource.ID, Relation: r.Relation,
		SubjectType: r.Subject.Type, SubjectId: r.Subject.ID, SubjectRelation: r.SubjectRelation, Wildcard: r.Wildcard,
	}
	if r.Condition != nil {
		out.Condition = &pb.Binding{Name: r.Condition.Name, Values: encodeAttributes(r.Condition.Context)}
	}
	return out
}

// DecodeChange reads a piece. A nil one is empty.
func DecodeChange(c *pb.Change) (manifests.Change, error) {
	var d decoder
	change := manifests.Change{Write: d.data(c.GetWrite()), Delete: d.data(c.GetDelete())}
	return change, d.err
}

func (d *decoder) data(data *pb.Data) manifests.Data {
	return manifests.Data{
		Subjects: each(data.GetSubjects(), d.entity), Resources: each(data.GetResources(), d.entity),
		Relationships: each(data.GetRelationships(), d.relationship),
	}
}

func (d *decoder) relationship(r *pb.Relationship) manifests.Relationship {
	out := manifests.Relationship{
		Resource: envelope.Ref{Type: r.GetResourceType(), ID: r.GetResourceId()}, Relation: r.GetRelation(),
		Subject: envelope.Ref{Type: r.GetSubjectType(), ID: r.GetSubjectId()}, SubjectRelation: r.GetSubjectRelation(), Wildcard: r.GetWildcard(),
	}
	if c := r.GetCondition(); c != nil {
		out.Condition = &manifests.Binding{Name: c.GetName(), Context: d.attributes(c.GetValues())}
	}
	return out
}
