package openfga

import (
	"context"
	"slices"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/internal/owner"
	"github.com/writ/writ/adapters/openfga/internal/api"
)

// A writer changes only its own stores. It may use another state's store for checks as long as that holds exactly the
// writer's data, which each check confirms. Otherwise it creates a second store with the same name.

// madeBy reports whether the writer's own state is the store's only owner.
func (l storeMetadata) madeBy(w adapters.Writer) bool {
	return len(l.owners) == 1 && l.owners[0].MadeBy(w)
}

// ownedBy reports whether the writer may change or delete the store.
func (l storeMetadata) ownedBy(w adapters.Writer) bool {
	if len(l.owners) == 0 {
		// A store with no owner and no mark was never finished, and no check uses it.
		return !l.marked || owner.Mark("").OwnedBy(w)
	}
	return !slices.ContainsFunc(l.owners, func(m owner.Mark) bool { return !m.Since(revisionOf(l.mark)).OwnedBy(w) })
}

// owner returns "" unless the store has exactly one.
func (l storeMetadata) owner() owner.Mark {
	if len(l.owners) != 1 {
		return ""
	}
	return l.owners[0]
}

// metadataOf reads a store's metadata, once for each Apply.
func (s *syncer) metadataOf(ctx context.Context, store string) (storeMetadata, error) {
	if l, known := s.metadata[store]; known {
		return l, nil
	}
	l, err := s.readMetadata(ctx, store)
	if err == nil {
		s.metadata[store] = l
	}
	return l, err
}

// choose returns the best of some stores for the update, or "". Among equals it
// takes the first, so that replicas agree when two have each made one.
func (s *syncer) choose(ctx context.Context, stores []api.Store) (string, error) {
	w := s.update.Writer
	for _, suits := range []func(storeMetadata) bool{
		func(l storeMetadata) bool { return l.madeBy(w) },
		func(l storeMetadata) bool { return l.ownedBy(w) },
		func(l storeMetadata) bool { return markMatches(l.mark, s.totalChecksum().checksum) },
	} {
		for _, store := range stores {
			if l, err := s.metadataOf(ctx, store.ID); err != nil || suits(l) {
				return store.ID, err
			}
		}
	}
	return "", nil
}

// mayChange reports whether the writer may push a delta to a store. It may also take
// an unowned store from the first release, if it changes no tuple.
func (s *syncer) mayChange(l storeMetadata, d delta) bool {
	return !s.shared || l.ownedBy(s.update.Writer) || len(l.owners) == 0 && d.empty()
}

// setOwner makes the writer the store's owner, in one request that fails if the owner has changed since it was read.
func (s *syncer) setOwner(ctx context.Context, l storeMetadata) error {
	next := owner.Of(s.update.Writer, l.owner())
	if !s.shared || next == l.owner() {
		return nil
	}
	var old []api.Key
	for _, m := range l.owners {
		if m != next {
			old = append(old, ownerKey(m))
		}
	}
	var added []api.Tuple
	if !slices.Contains(l.owners, next) {
		added = []api.Tuple{{Key: ownerKey(next), Model: s.models[len(s.models)-1]}}
	}
	return s.Write(ctx, s.store, old, added)
}
