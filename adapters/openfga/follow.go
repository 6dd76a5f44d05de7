package openfga

import (
	"context"
	"fmt"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/openfga/internal/api"
)

var (
	errUnmarked = fmt.Errorf("%w: the store is in the middle of a change", adapters.PolicyStale)
	errBehind   = fmt.Errorf("%w: the store does not hold this revision of the data", adapters.PolicyStale)
	errEdited   = fmt.Errorf("%w: the store was edited outside Writ", adapters.PolicyStale)
)

// follow starts using the store if it holds the wanted data, and writes nothing. Its cost grows with
// the changes since the last call. whole is set when the hub has asked for a resync.
func (s *syncer) follow(ctx context.Context, want *contents, whole bool) error {
	mark, err := s.readMark(ctx, s.store)
	if err == nil && s.changelog {
		_, err = s.logTracker.catchUp(ctx, s.server, s.store)
	}
	switch {
	case err != nil:
		return err
	case markMatches(mark, want.checksum):
	case whole && revisionOf(mark) > want.revision && (!s.changelog || s.logTracker.hasPassed(want.checksum)):
		// The pushing replica is already past this revision. After an error the hub would repeat the
		// resync, and would never send the changes that lead to the current revision.
		s.base = want
		s.setView(&view{following: true})
		return nil
	case mark == "":
		return errUnmarked
	default:
		return errBehind
	}

	if s.changelog && s.logTracker.checksum != want.checksum || !s.changelog && whole {
		if err := s.verifyChecksum(ctx, mark); err != nil {
			return err
		}
		if s.logTracker.checksum != want.checksum {
			s.base = nil
			s.setView(&view{})
			return errEdited
		}
	}
	s.publish(want, mark)
	return nil
}

// verifyChecksum makes the tracked checksum exact. It fails if the store's mark changes meanwhile.
func (s *syncer) verifyChecksum(ctx context.Context, mark string) error {
	checkMark := func() error {
		now, err := s.readMark(ctx, s.store)
		if err == nil && now != mark {
			return errBehind
		}
		return err
	}
	if err := checkMark(); err != nil || s.changelog && s.logTracker.counted {
		return err
	}
	if err := s.count(ctx, func(api.Tuple) {}); err != nil {
		return err
	}
	return checkMark()
}
