package store

import "context"

type heldKey struct{ system string }

func systemLock(system string) string { return "system " + system }

func holds(ctx context.Context, system string) bool { return ctx.Value(heldKey{system}) != nil }

// LockSystem keeps other replicas from changing a system or pushing it to an
// engine, until release is called or the process ends. held ends if the lock may
// have been lost.
func (s *Store) LockSystem(ctx context.Context, system string) (held context.Context, release func(), err error) {
	return s.lock(context.WithValue(ctx, heldKey{system}, true), systemLock(system))
}

// A Push is a state that a hub means to give to an engine that replicas share.
type Push struct {
	System, Backend string
	// PolicyVersion is "" for a system that is gone.
	PolicyVersion string
	Revision      uint64
}

// A Turn says how a Push relates to the last one, and so what a hub may do about it.
type Turn int

// The values of Turn.
const (
	// Behind means that the push would undo a later one, or one that is being staged.
	Behind Turn = iota
	// Repeat means that the last push was of the same state. It may not have finished.
	Repeat
	// Advance means that the last push was of the same version, at an earlier revision.
	Advance
	// Replace means that the last push was of another version, or that there was none.
	Replace
)

// Pushing calls push while no other process pushes that system to that backend.
// With the context of LockSystem, the push stages a version and is never Behind.
// holding says that this process has that lock.
func (s *Store) Pushing(ctx context.Context, p Push, holding bool, push func(context.Context, Turn) error) error {
	held, release, err := s.lock(ctx, "push "+p.System+" "+p.Backend)
	if err != nil {
		return err
	}
	defer release()
	staging := holds(ctx, p.System)
	// This is asked before the log is read: a holder that has released the lock has by then committed.
	if !holding && !staging {
		if locked, err := s.locked(held, systemLock(p.System)); err != nil {
			return err
		} else if locked {
			return push(held, Behind)
		}
	}
	turn := Behind
	err = s.Read(held, p.System, func(tx *Tx) (err error) {
		turn, err = tx.turn(p, staging)
		return err
	})
	if err == nil && turn > Repeat {
		// The push is noted before it starts, since one that fails may still have changed the engine.
		err = s.transact(held, s.writer, nil, p.System, func(tx *Tx) error {
			return tx.Exec(`INSERT INTO writ_pushes VALUES ($1, $2, $3, $4) ON CONFLICT (system, backend)
				DO UPDATE SET policy_version = excluded.policy_version, revision = excluded.revision`, p.System, p.Backend, p.PolicyVersion, p.Revision)
		})
	}
	if err != nil {
		return err
	}
	return push(held, turn)
}

func (tx *Tx) turn(p Push, staging bool) (Turn, error) {
	live, err := tx.manifestChange(p.System, tx.Head.Revision)
	if err != nil {
		return Behind, err
	}
	last := Push{PolicyVersion: "none"}
	err = tx.scan([]any{&last.PolicyVersion, &last.Revision},
		`SELECT policy_version, revision FROM writ_pushes WHERE system = $1 AND backend = $2`, p.System, p.Backend)
	gone := p.PolicyVersion == ""
	switch {
	case err != nil:
		return Behind, err
	case staging:
		return Replace, nil
	case p.PolicyVersion != live.PolicyVersion, !gone && p.Revision < max(live.Revision, last.Revision):
		return Behind, nil
	case p.PolicyVersion != last.PolicyVersion:
		return Replace, nil
	case p.Revision == last.Revision:
		return Repeat, nil
	}
	return Advance, nil
}
