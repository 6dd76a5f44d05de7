package store

import (
	"context"
	"database/sql"

	"github.com/writ/writ/manifests"
)

// WrittenSince passes to use what each write of a system's data has written or deleted after a revision.
// It leaves out what came with a manifest.
func (s *Store) WrittenSince(ctx context.Context, system string, revision uint64, use func(revision uint64, data manifests.Data)) error {
	return s.Read(ctx, system, func(tx *Tx) error {
		return tx.Query(func(rows *sql.Rows) error {
			var body sql.RawBytes
			var at uint64
			if err := rows.Scan(&at, &body); err != nil {
				return err
			}
			data, _, err := decodePart(body)
			if err == nil {
				use(at, data)
			}
			return err
		}, `SELECT p.revision, p.body FROM writ_parts p JOIN writ_changes c ON c.revision = p.revision
			WHERE p.system = $1 AND p.kind = $2 AND p.revision > $3 AND c.effect = $4`, system, dataPart, revision, string(Write))
	})
}
