package store

import (
	"crypto/sha256"
	"database/sql"
	"encoding/hex"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
)

// Record is a value that replicas hold in memory, such as a key. Writing one
// replaces that of the same Kind, System and Key.
type Record struct {
	Kind string
	// System is "" for a record of the whole hub. A change to a system can write only that system's.
	System string
	// Key is any valid UTF-8.
	Key string
	// Value is JSON. With none, the record is deleted.
	Value jsontext.Value
	// Revision is that of the change that wrote it, and is set by Append.
	Revision uint64
}

type recordBody struct {
	Format int            `json:"v"`
	Key    string         `json:"key"`
	Value  jsontext.Value `json:"value,omitzero"`
}

// Digest returns a short name for any text, which both databases can store and index.
func Digest(text string) string {
	sum := sha256.Sum256([]byte(text))
	return hex.EncodeToString(sum[:])
}

func (tx *Tx) insertRecords(c *Change) error {
	for i := range c.Records {
		r := &c.Records[i]
		r.Revision = c.Revision
		body, err := json.Marshal(recordBody{format, r.Key, r.Value})
		if err != nil {
			return err
		}
		digest, replaced := Digest(r.Key), uint64(0)
		if r.Value == nil {
			replaced = r.Revision
		}
		err = tx.Exec(`UPDATE writ_records SET replaced = $1 WHERE kind = $2 AND system = $3 AND digest = $4 AND replaced = 0`, r.Revision, r.Kind, r.System, digest)
		if err == nil {
			err = tx.Exec(`INSERT INTO writ_records VALUES ($1, $2, $3, $4, $5, $6, $7)`, r.Revision, i, r.System, r.Kind, digest, string(body), replaced)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// Records returns the present records of a kind, oldest first.
func (tx *Tx) Records(kind string) ([]Record, error) {
	return tx.records(`kind = $1 AND replaced = 0`, kind)
}

func (tx *Tx) records(where string, args ...any) (all []Record, err error) {
	err = tx.Query(func(rows *sql.Rows) error {
		var r Record
		var text []byte
		var body recordBody
		if err := rows.Scan(&r.Revision, &r.System, &r.Kind, &text); err != nil {
			return err
		}
		err := decodeBody(text, &body)
		r.Key, r.Value = body.Key, body.Value
		all = append(all, r)
		return err
	}, `SELECT revision, system, kind, body FROM writ_records WHERE `+where+` ORDER BY revision, place`, args...)
	return all, err
}
