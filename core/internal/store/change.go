package store

import (
	"context"
	"database/sql"
	"fmt"
	"iter"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/writ/writ/manifests"
)

// An Effect is what a change does to its system.
type Effect string

// The effects.
const (
	// None leaves the manifest and the data alone.
	None Effect = ""
	// Write applies Change.Data.
	Write Effect = "write"
	// Register makes Change.Manifest live, and applies Change.Data.
	Register Effect = "register"
	// Reset is Register, but the data starts again from the manifest's own.
	Reset Effect = "reset"
	// Remove unregisters the system.
	Remove Effect = "remove"
)

// The kinds of part.
const (
	definitionPart = "definition"
	ownDataPart    = "own-data"
	dataPart       = "data"
	checkpointPart = "checkpoint"
)

// partSize is how many items a part holds.
const partSize = 2000

// Summary describes a change in the history, without its data.
type Summary struct {
	Revision uint64
	Time     time.Time
	// System is "" for a change to the whole hub.
	System string
	// Kind is for people, such as "rollback".
	Kind   string
	Effect Effect
	Actor  string
	// PolicyVersion is the one that is live after the change. Only an effect on the system needs it.
	PolicyVersion    string
	Written, Deleted int
}

// Position returns the change's position in the log.
func (s Summary) Position() Position { return Position{s.Revision, s.Time.UnixNano()} }

// Change is one entry of the log.
type Change struct {
	Summary
	Manifest *manifests.System
	Data     manifests.Change
	Records  []Record
}

// Append gives a change the next revision and writes it. The transaction must be one of Store.Write.
func (tx *Tx) Append(c *Change) error {
	c.Revision = tx.Head.Revision + 1
	at := c.Position()
	actor := strings.ToValidUTF8(strings.ReplaceAll(c.Actor, "\x00", "\ufffd"), "\ufffd")
	err := tx.Exec(`INSERT INTO writ_changes (`+summaryColumns+`) VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9)`,
		at.Revision, at.Stamp, c.System, c.Kind, string(c.Effect), actor, c.PolicyVersion, c.Written, c.Deleted)
	if err != nil {
		return err
	}
	if c.Manifest != nil {
		definition := parts{tx: tx, system: c.System, kind: definitionPart, revision: c.Revision}
		if err := definition.insert(string(c.Manifest.Definition())); err != nil {
			return err
		}
		own := parts{tx: tx, system: c.System, kind: ownDataPart, revision: c.Revision}
		if err := own.add(c.Manifest.Data.Chunks(partSize), false); err != nil {
			return err
		}
	}
	data := parts{tx: tx, system: c.System, kind: dataPart, revision: c.Revision}
	if err := data.add(split(c.Data.Delete), true); err != nil {
		return err
	}
	if err := data.add(split(c.Data.Write), false); err != nil {
		return err
	}
	if err := tx.insertRecords(c); err != nil {
		return err
	}
	tx.Head = at
	return tx.Exec(`UPDATE writ_head SET revision = $1, stamp = $2`, at.Revision, at.Stamp)
}

// parts writes the parts of one kind at one revision, in order.
type parts struct {
	tx           *Tx
	system, kind string
	revision     uint64
	count        int
}

func (p *parts) insert(body string) error {
	p.count++
	return p.tx.Exec(`INSERT INTO writ_parts VALUES ($1, $2, $3, $4, $5)`, p.system, p.kind, p.revision, p.count, body)
}

func (p *parts) add(chunks iter.Seq[manifests.Data], deleting bool) error {
	for chunk := range chunks {
		body, err := encodePart(chunk, deleting)
		if err == nil {
			err = p.insert(body)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func split(data manifests.Data) iter.Seq[manifests.Data] {
	chunks := []manifests.Data{data}
	if data.Len() == 0 || data.Len() > partSize {
		chunks = nil
		for some := range slices.Chunk(data.Subjects, partSize) {
			chunks = append(chunks, manifests.Data{Subjects: some})
		}
		for some := range slices.Chunk(data.Resources, partSize) {
			chunks = append(chunks, manifests.Data{Resources: some})
		}
		for some := range slices.Chunk(data.Relationships, partSize) {
			chunks = append(chunks, manifests.Data{Relationships: some})
		}
	}
	return slices.Values(chunks)
}

const summaryColumns = `revision, stamp, system, kind, effect, actor, policy_version, written, deleted`

func (tx *Tx) summaries(where string, args ...any) (all []Summary, err error) {
	err = tx.Query(func(rows *sql.Rows) error {
		var s Summary
		var stamp int64
		err := rows.Scan(&s.Revision, &stamp, &s.System, &s.Kind, &s.Effect, &s.Actor, &s.PolicyVersion, &s.Written, &s.Deleted)
		s.Time = time.Unix(0, stamp).UTC()
		all = append(all, s)
		return err
	}, `SELECT `+summaryColumns+` FROM writ_changes WHERE `+where, args...)
	return all, err
}

// changesManifest is spelt as in the index that it uses.
const changesManifest = `effect IN ('register', 'reset', 'remove')`

// manifestChange returns the last change to a system's manifest up to a revision, or the zero Summary.
func (tx *Tx) manifestChange(system string, revision uint64) (Summary, error) {
	found, err := tx.summaries(`system = $1 AND revision <= $2 AND `+changesManifest+` ORDER BY revision DESC LIMIT 1`, system, revision)
	if err != nil || len(found) == 0 {
		return Summary{}, err
	}
	return found[0], nil
}

// A Span selects from a system's history. Its zero fields select everything.
type Span struct {
	Before uint64
	// Manifests leaves out what did not change the manifest, and PolicyVersion what made another one live.
	Manifests     bool
	PolicyVersion string
}

// History returns at most limit of a system's changes, newest first.
func (s *Store) History(ctx context.Context, system string, span Span, limit int) (all []Summary, err error) {
	where := `system = $1 AND revision < $2 AND $3 IN ('', policy_version)`
	if span.Manifests {
		where += ` AND ` + changesManifest
	}
	if span.Before == 0 || span.Before > math.MaxInt64 {
		span.Before = math.MaxInt64
	}
	err = s.Read(ctx, system, func(tx *Tx) error {
		all, err = tx.summaries(where+` ORDER BY revision DESC LIMIT $4`, system, span.Before, span.PolicyVersion, limit)
		return err
	})
	return all, err
}

// Since returns some of the changes after a position, in order and with none left
// out. It returns none only if there are none.
func (s *Store) Since(ctx context.Context, after Position) (changes []Change, err error) {
	const maxChanges, enoughItems = 500, 50_000
	err = s.Read(ctx, "", func(tx *Tx) error {
		summaries, err := tx.summaries(`revision >= $1 ORDER BY revision LIMIT $2`, after.Revision, maxChanges)
		if err != nil {
			return err
		}
		if after.Revision > 0 {
			if len(summaries) == 0 || summaries[0].Position() != after {
				return ErrDiverged
			}
			summaries = summaries[1:]
		}
		items := 0
		for i, summary := range summaries {
			if want := after.Revision + uint64(i) + 1; summary.Revision != want {
				return fmt.Errorf("the state is damaged: revision %d is missing", want)
			}
			c := Change{Summary: summary}
			if err := tx.fill(&c); err != nil {
				return fmt.Errorf("read revision %d: %w", c.Revision, err)
			}
			changes = append(changes, c)
			items += c.Written + c.Deleted
			if items > enoughItems || c.Manifest != nil {
				break
			}
		}
		records, err := tx.records(`revision > $1 AND revision <= $2`, after.Revision, after.Revision+uint64(len(changes)))
		for _, r := range records {
			c := &changes[r.Revision-after.Revision-1]
			c.Records = append(c.Records, r)
		}
		if err == nil && len(changes) == 0 && tx.Head != after {
			return fmt.Errorf("the state is damaged: revision %d is missing", after.Revision+1)
		}
		return err
	})
	return changes, err
}

func (tx *Tx) fill(c *Change) (err error) {
	switch c.Effect {
	case None, Remove:
		return nil
	case Register, Reset:
		if c.Manifest, err = tx.manifest(c.Summary, nil); err != nil {
			return err
		}
	case Write:
	default:
		return fmt.Errorf("%w: the effect %.40q is unknown", ErrNewer, c.Effect)
	}
	return tx.readParts(c.System, dataPart, c.Revision, c.Revision, func(data manifests.Data, deleting bool) {
		gather(&c.Data, data, deleting)
	})
}

func gather(c *manifests.Change, data manifests.Data, deleting bool) {
	into := &c.Write
	if deleting {
		into = &c.Delete
	}
	into.Subjects = append(into.Subjects, data.Subjects...)
	into.Resources = append(into.Resources, data.Resources...)
	into.Relationships = append(into.Relationships, data.Relationships...)
}

func (tx *Tx) readParts(system, kind string, first, last uint64, use func(data manifests.Data, deleting bool)) error {
	return tx.Query(func(rows *sql.Rows) error {
		var body sql.RawBytes
		if err := rows.Scan(&body); err != nil {
			return err
		}
		data, deleting, err := decodePart(body)
		if err == nil {
			use(data, deleting)
		}
		return err
	}, `SELECT body FROM writ_parts WHERE system = $1 AND kind = $2 AND revision BETWEEN $3 AND $4 ORDER BY revision, place`, system, kind, first, last)
}
