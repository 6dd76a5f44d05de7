package manifests

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"slices"
	"strconv"
)

// Definition returns the manifest as one JSON document, without data and tests.
// It parses to the same model, under another Version.
func (s *System) Definition() []byte { return slices.Clone(s.definition) }

// MarshalJSON returns the manifest as one JSON document, without tests. It
// parses to the same model and the same Version.
func (s *System) MarshalJSON() ([]byte, error) {
	data, err := json.Marshal((*Dataset)(nil).Diff(s.Data).Write)
	if err != nil {
		return nil, err
	}
	return slices.Concat(s.definition[:len(s.definition)-1], []byte(`,"data":`), data, []byte("}")), nil
}

// computeVersion records the definition, and digests it with the data.
func (s *System) computeVersion(definition map[string]any) (err error) {
	if s.definition, err = json.Marshal(definition); err != nil {
		return err
	}
	digest := sha256.New()
	digest.Write(s.definition)
	enc := json.NewEncoder(digest)
	var line []byte
	const chunkSize = 1024
	for chunk := range s.Data.Chunks(chunkSize) {
		// Relationships are most of a large manifest, and JSON would be most of its load time.
		plain := slices.DeleteFunc(slices.Clone(chunk.Relationships), func(r Relationship) bool { return r.Condition != nil })
		chunk.Relationships = slices.DeleteFunc(chunk.Relationships, func(r Relationship) bool { return r.Condition == nil })
		if err := enc.Encode(chunk); err != nil {
			return err
		}
		for _, r := range plain {
			line = line[:0]
			for _, part := range [...]string{r.Resource.Type, r.Resource.ID, r.Relation, r.Subject.Type, r.Subject.ID, r.SubjectRelation} {
				line = append(append(strconv.AppendInt(line, int64(len(part)), 10), ':'), part...)
			}
			digest.Write(line)
		}
	}
	s.Version = fmt.Sprintf("sha256:%x", digest.Sum(nil))
	return nil
}
