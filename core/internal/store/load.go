package store

import (
	"context"
	"fmt"
	"iter"
	"slices"

	"github.com/writ/writ/manifests"
)

// System is a system at one revision.
type System struct {
	Manifest *manifests.System
	Data     *manifests.Dataset
	// Revision is that of the last change with an effect on it.
	Revision uint64
	// Replayed is the Cost of the changes since its last checkpoint.
	Replayed int
}

// State is all that a hub holds in memory.
type State struct {
	Head    Position
	Systems []System
	Records []Record
}

// Load reads the present state. A known manifest is used in place of a stored one
// of its version, so that its data is in memory only once.
func (s *Store) Load(ctx context.Context, known []*manifests.System) (state State, err error) {
	err = s.Read(ctx, "", func(tx *Tx) error {
		state.Head = tx.Head
		names, err := texts(tx.ctx, tx.sql, `SELECT DISTINCT system FROM writ_changes WHERE `+changesManifest)
		if err != nil {
			return err
		}
		slices.Sort(names)
		for _, name := range names {
			system, err := tx.system(name, tx.Head.Revision, known)
			if err != nil {
				return fmt.Errorf("load system %s: %w", name, err)
			}
			if system.Manifest != nil {
				state.Systems = append(state.Systems, system)
			}
		}
		state.Records, err = tx.records(`replaced = 0`)
		return err
	})
	return state, err
}

// SystemAt rebuilds a system as it was at a revision. With manifestOnly it leaves Data out.
func (s *Store) SystemAt(ctx context.Context, name string, revision uint64, manifestOnly bool) (system System, err error) {
	err = s.Read(ctx, name, func(tx *Tx) error {
		if revision > tx.Head.Revision {
			return fmt.Errorf("revision %d is %w: the last is %d", revision, ErrNotFound, tx.Head.Revision)
		}
		if manifestOnly {
			system.Manifest, err = tx.manifestAt(name, revision, nil)
		} else {
			system, err = tx.system(name, revision, nil)
		}
		if err == nil && system.Manifest == nil {
			return fmt.Errorf("system %.80q is %w at revision %d", name, ErrNotFound, revision)
		}
		return err
	})
	return system, err
}

// system replays a system's changes from its last reset or checkpoint. Its
// Manifest is nil if it was not registered.
func (tx *Tx) system(name string, revision uint64, known []*manifests.System) (s System, err error) {
	if s.Manifest, err = tx.manifestAt(name, revision, known); err != nil || s.Manifest == nil {
		return s, err
	}
	var reset, checkpoint uint64
	err = tx.scan([]any{&s.Revision, &reset, &checkpoint}, `SELECT
		(SELECT revision FROM writ_changes WHERE system = $1 AND revision <= $2 AND effect <> '' ORDER BY revision DESC LIMIT 1),
		(SELECT MAX(revision) FROM writ_changes WHERE system = $1 AND revision <= $2 AND `+changesManifest+` AND effect = 'reset'),
		(SELECT COALESCE(MAX(revision), 0) FROM writ_parts WHERE system = $1 AND revision <= $2 AND kind = 'checkpoint')`, name, revision)
	if err != nil {
		return s, err
	}
	base, err := tx.manifestAt(name, max(reset, checkpoint), append([]*manifests.System{s.Manifest}, known...))
	if err != nil {
		return s, err
	}
	data, first := base.Data, reset
	if checkpoint >= reset {
		if data, _, err = tx.replay(data, name, checkpointPart, checkpoint, checkpoint); err != nil {
			return s, err
		}
		first = checkpoint + 1
	}
	if s.Data, s.Replayed, err = tx.replay(data, name, dataPart, first, revision); err != nil {
		return s, err
	}
	if base != s.Manifest {
		s.Replayed += ownCost * Items(base.Data)
	}
	return s, nil
}

func (tx *Tx) manifestAt(name string, revision uint64, known []*manifests.System) (*manifests.System, error) {
	change, err := tx.manifestChange(name, revision)
	if err != nil || change.Effect == None || change.Effect == Remove {
		return nil, err
	}
	return tx.manifest(change, known)
}

// manifest reads the manifest that a change made live.
func (tx *Tx) manifest(change Summary, known []*manifests.System) (*manifests.System, error) {
	for _, system := range known {
		if system.Version == change.PolicyVersion {
			return system, nil
		}
	}
	var definition []byte
	err := tx.scan([]any{&definition}, `SELECT body FROM writ_parts WHERE system = $1 AND kind = $2 AND revision = $3`, change.System, definitionPart, change.Revision)
	if err != nil {
		return nil, err
	}
	system, err := manifests.ParseDefinition(fmt.Sprintf("%s (revision %d)", change.System, change.Revision), definition)
	if err != nil {
		return nil, fmt.Errorf("this release cannot read a stored manifest: %w", err)
	}
	system.Version = change.PolicyVersion
	system.Data, _, err = tx.replay(system.Data, change.System, ownDataPart, change.Revision, change.Revision)
	return system, err
}

// replay applies some revisions' parts to a dataset as they arrive, and returns their cost.
func (tx *Tx) replay(data *manifests.Dataset, system, kind string, first, last uint64) (_ *manifests.Dataset, cost int, err error) {
	data = data.ApplyAll(func(apply func(manifests.Change) bool) {
		err = tx.readParts(system, kind, first, last, func(part manifests.Data, deleting bool) {
			cost += part.Len() + rowCost
			if deleting {
				apply(manifests.Change{Delete: part})
			} else {
				apply(manifests.Change{Write: part})
			}
		})
	})
	return data, cost, err
}

const (
	// rowCost is what reading a row costs, in items.
	rowCost = 4
	// ownCost weighs the data of a replaced manifest, which a load would hold beside that of the live one.
	ownCost = 3
)

// Cost is roughly the work that a change adds to loading its system, in items.
func (c *Change) Cost() int {
	cost := c.Data.Write.Len() + c.Data.Delete.Len() + rowCost
	if c.Effect == Register {
		cost += ownCost * Items(c.Manifest.Data)
	}
	return cost
}

// Items counts a dataset's subjects, resources and relationships together.
func Items(data *manifests.Dataset) int {
	subjects, resources, relationships := data.Len()
	return subjects + resources + relationships
}

// Overdue reports whether a checkpoint would halve the work of loading the system.
// Checkpoints made only then cost each write a constant.
func (s System) Overdue() bool {
	return s.Replayed > 2*Items(s.Data)+2*Items(s.Data.Deleted())+10_000
}

// Checkpoint stores how a system's data differs from its manifest's own, so that
// Load need not replay what led to it. It replaces the system's earlier checkpoint.
func (s *Store) Checkpoint(ctx context.Context, system System) error {
	name := system.Manifest.Name
	ctx, release, err := s.lock(ctx, "checkpoint "+name)
	if err != nil {
		return err
	}
	defer release()
	return s.transact(ctx, s.writer, nil, name, func(tx *Tx) error {
		var last uint64
		err := tx.scan([]any{&last}, `SELECT COALESCE(MAX(revision), 0) FROM writ_parts WHERE system = $1 AND kind = $2`, name, checkpointPart)
		if err != nil || last >= system.Revision {
			return err
		}
		if err := tx.Exec(`DELETE FROM writ_parts WHERE system = $1 AND kind = $2`, name, checkpointPart); err != nil {
			return err
		}
		p := parts{tx: tx, system: name, kind: checkpointPart, revision: system.Revision}
		for chunk, deleting := range steps(system.Manifest.Data, system.Data) {
			if err := p.add(slices.Values([]manifests.Data{chunk}), deleting); err != nil {
				return err
			}
		}
		if p.count > 0 {
			return nil
		}
		return p.add(slices.Values([]manifests.Data{{}}), false) // a checkpoint is found by its parts
	})
}

// steps yields the writes and the deletes (true) that turn a manifest's data into
// another dataset, down to what that one remembers as deleted.
func steps(from, to *manifests.Dataset) iter.Seq2[manifests.Data, bool] {
	return func(yield func(manifests.Data, bool) bool) {
		// An entity that is written with no attributes and then deleted is not remembered.
		for chunk := range difference(from, to) {
			chunk = WithoutAttributes(chunk)
			entities := manifests.Data{Subjects: chunk.Subjects, Resources: chunk.Resources}
			if entities.Len() > 0 && !yield(entities, false) || !yield(chunk, true) {
				return
			}
		}
		for chunk := range to.Deleted().Chunks(partSize) {
			if !yield(chunk, true) {
				return
			}
		}
		for chunk := range difference(to, from) {
			if !yield(chunk, false) {
				return
			}
		}
	}
}

// WithoutAttributes returns a copy of some data whose subjects and resources have only their ids.
func WithoutAttributes(data manifests.Data) manifests.Data {
	bare := func(entities []manifests.Entity) (bare []manifests.Entity) {
		for _, e := range entities {
			bare = append(bare, manifests.Entity{Ref: e.Ref})
		}
		return bare
	}
	return manifests.Data{Subjects: bare(data.Subjects), Resources: bare(data.Resources), Relationships: data.Relationships}
}

// difference yields what one dataset has and the other lacks or has otherwise. Unlike
// Dataset.Diff it never holds all of that at once.
func difference(one, other *manifests.Dataset) iter.Seq[manifests.Data] {
	same := func(e manifests.Entity, theirs *manifests.Entity) bool {
		return theirs != nil && e.Attributes.Equal(theirs.Attributes)
	}
	return func(yield func(manifests.Data) bool) {
		for chunk := range one.Chunks(partSize) {
			chunk.Subjects = slices.DeleteFunc(chunk.Subjects, func(e manifests.Entity) bool { return same(e, other.Subject(e.Ref)) })
			chunk.Resources = slices.DeleteFunc(chunk.Resources, func(e manifests.Entity) bool { return same(e, other.Resource(e.Ref)) })
			chunk.Relationships = slices.DeleteFunc(chunk.Relationships, func(r manifests.Relationship) bool {
				theirs, ok := other.Find(r)
				return ok && r.Condition.Equal(theirs.Condition)
			})
			if chunk.Len() > 0 && !yield(chunk) {
				return
			}
		}
	}
}
