package openfga

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/openfga/internal/api"
	"github.com/writ/writ/manifests"
)

// A syncer is one call to Apply.
type syncer struct {
	*manifestAdapter
	*mirror
	update   adapters.Update
	report   adapters.Report
	listed   *[]api.Store
	metadata map[string]storeMetadata
	// foreign has the stores that turned out to need a change which the writer may not make.
	foreign []string
}

// A delta is what turns one set of tuples into another.
type delta struct {
	deletes []api.Key
	writes  []api.Tuple
}

func (d delta) empty() bool { return len(d.deletes)+len(d.writes) == 0 }

func (s *syncer) note(format string, args ...any) {
	s.report.Changes = append(s.report.Changes, fmt.Sprintf(format, args...))
}

var (
	errMoving  = fmt.Errorf("%w: the store does not show what was written to it, so somebody else may be changing it", adapters.PolicyStale)
	errForeign = fmt.Errorf("%w: the store is another state's", adapters.PolicyStale)
)

func (s *syncer) run(ctx context.Context) error {
	u := s.update
	if u.Change != nil && s.base != nil && s.base.revision == u.Since {
		want, d := s.step(*u.Change)
		if done, err := s.applyDelta(ctx, want, d); done {
			return err
		}
	}
	for {
		if err := s.find(ctx); err != nil {
			return err
		}
		if u.Mode == adapters.Follow {
			return s.follow(ctx, s.totalChecksum(), true)
		}
		if err := s.repair(ctx); !errors.Is(err, errForeign) {
			return err
		}
		s.foreign = append(s.foreign, s.store)
	}
}

// step computes the delta for a change, from the data before and after it.
func (s *syncer) step(change manifests.Change) (want *contents, d delta) {
	want = &contents{data: s.update.Data, revision: s.update.Revision, checksum: s.base.checksum}
	tuples := func(data *manifests.Dataset, r manifests.Relationship) []api.Tuple {
		if stored, ok := data.Find(r); ok {
			return s.Tuples(stored, s.models)
		}
		return nil
	}
	lacks := func(list []api.Tuple, t api.Tuple) bool {
		return !slices.ContainsFunc(list, func(other api.Tuple) bool { return other.Key == t.Key && other.Condition.Text() == t.Condition.Text() })
	}
	for _, r := range slices.Concat(change.Delete.Relationships, change.Write.Relationships) {
		before, after := tuples(s.base.data, r), tuples(want.data, r)
		for _, t := range before {
			if lacks(after, t) {
				d.deletes, want.checksum = append(d.deletes, t.Key), want.checksum.minus(checksumOf(t))
			}
		}
		for _, t := range after {
			if lacks(before, t) {
				d.writes, want.checksum = append(d.writes, t), want.checksum.plus(checksumOf(t))
			}
		}
	}
	return want, d
}

// totalChecksum returns the update's data with its checksum.
func (s *syncer) totalChecksum() *contents {
	want := &contents{data: s.update.Data, revision: s.update.Revision}
	for _, known := range []*contents{s.base, s.checksummed} {
		if known != nil && known.data == want.data {
			want.checksum = known.checksum
			return want
		}
	}
	models := make([]string, len(s.Models)) // a checksum does not depend on their ids
	for r := range want.data.Relationships() {
		for _, t := range s.Tuples(r, models) {
			want.checksum = want.checksum.plus(checksumOf(t))
		}
	}
	s.checksummed = want
	return want
}

// applyDelta applies one change. It reports false if the whole store must be compared instead.
func (s *syncer) applyDelta(ctx context.Context, want *contents, d delta) (done bool, err error) {
	last := s.view.Load()
	if s.update.Mode == adapters.Follow {
		// Even if no tuple changed, changes in between may have replaced the mark.
		if err = s.follow(ctx, want, false); errors.Is(err, errUnmarked) {
			if there, asked := s.HasStore(ctx, s.store); !there && asked == nil {
				return false, nil
			}
		}
		if errors.Is(err, adapters.PolicyStale) {
			// The pusher moves to a store of its own when it cannot change this one.
			if l, asked := s.metadataOf(ctx, s.store); asked == nil && !l.madeBy(s.update.Writer) {
				return false, nil
			}
		}
		return true, err
	}
	if last.contents == nil {
		return false, nil
	}
	now := storeMetadata{mark: last.mark}
	if s.shared {
		// Another replica may have pushed this very change.
		if now, err = s.readMetadata(ctx, s.store); err != nil {
			return !errors.Is(err, adapters.PolicyStale), err
		}
	}
	switch mark := now.mark; {
	case mark == last.mark && d.empty() && s.logTracker.cursor == last.cursor:
		s.publish(want, mark)
		return true, nil
	case markMatches(mark, want.checksum):
		err = s.follow(ctx, want, false)
	case markMatches(mark, s.base.checksum) && s.mayChange(now, d):
		if err = s.push(ctx, want, now, []api.Key{markKey(mark)}, d); err == nil {
			s.note("delete %d tuples and write %d", len(d.deletes), len(d.writes))
		}
	default:
		return false, nil
	}
	return !errors.Is(err, adapters.PolicyStale), err
}

// publish makes the store's current state available to checks.
func (s *syncer) publish(want *contents, mark string) {
	s.base, s.checksummed = want, nil
	s.setView(&view{contents: want, store: s.store, models: s.models, mark: mark, cursor: s.logTracker.cursor, following: s.update.Mode == adapters.Follow})
}

// push deletes the marks, makes the change, and writes a new mark. A small change is one atomic request. A large one
// that is interrupted leaves no mark. now is the store's metadata from when the delta was computed.
func (s *syncer) push(ctx context.Context, want *contents, now storeMetadata, old []api.Key, d delta) error {
	if err := s.lock.Acquire(ctx, exclusive); err != nil {
		return fmt.Errorf("%w: %w", adapters.Unavailable, err)
	}
	defer s.lock.Release(exclusive)
	s.base = nil
	s.setView(&view{})

	if err := s.setOwner(ctx, now); err != nil {
		return err
	}
	mark := newMark(want)
	slices.SortStableFunc(d.writes, func(a, b api.Tuple) int { return cmp.Compare(a.Model, b.Model) })
	last := api.Tuple{Key: markKey(mark), Model: s.models[len(s.models)-1]}
	if n := len(d.writes); n > 0 {
		last.Model = d.writes[n-1].Model
	}
	if err := s.Write(ctx, s.store, slices.Concat(old, d.deletes), append(d.writes, last)); err != nil {
		return err
	}
	if s.changelog {
		if _, err := s.logTracker.catchUp(ctx, s.server, s.store); err != nil {
			return err
		}
		if s.logTracker.checksum != want.checksum || s.logTracker.mark != mark {
			return errMoving
		}
	} else if s.local == nil {
		if held, err := s.readMark(ctx, s.store); err != nil || held != mark {
			return cmp.Or(err, errMoving)
		}
	}
	s.publish(want, mark)
	return nil
}

// count reads every tuple, and resets the tracked checksum. That corrects it if the changelog was incomplete, as after pruning.
func (s *syncer) count(ctx context.Context, each func(api.Tuple)) error {
	if s.changelog {
		if _, err := s.logTracker.catchUp(ctx, s.server, s.store); err != nil {
			return err
		}
	}
	counted := logTracker{cursor: s.logTracker.cursor, counted: true}
	if err := s.Read(ctx, s.store, nil, func(t api.Tuple) { counted.add(t); each(t) }); err != nil {
		return err
	}
	if s.changelog {
		if moved, err := s.logTracker.catchUp(ctx, s.server, s.store); err != nil || moved {
			return cmp.Or(err, errMoving)
		}
	}
	counted.passed = s.logTracker.passed
	s.logTracker = counted
	return nil
}

// repair compares the whole store with the data, and fixes it unless this is a dry run.
func (s *syncer) repair(ctx context.Context) error {
	held, found, now := map[api.Key]string{}, []api.Key(nil), storeMetadata{}
	if s.store != "" {
		err := s.count(ctx, func(t api.Tuple) {
			switch {
			case !isMark(t.Key):
				held[t.Key] = t.Condition.Text()
			case !now.add(t.Key):
				found = append(found, t.Key)
			}
		})
		if err != nil {
			return err
		}
	}
	want, d := &contents{data: s.update.Data, revision: s.update.Revision}, delta{}
	for r := range want.data.Relationships() {
		for _, t := range s.Tuples(r, s.models) {
			want.checksum = want.checksum.plus(checksumOf(t))
			if condition, ok := held[t.Key]; ok && condition == t.Condition.Text() {
				delete(held, t.Key)
			} else {
				d.writes = append(d.writes, t)
			}
		}
	}
	for key := range held {
		d.deletes = append(d.deletes, key)
	}
	if d.empty() && markMatches(now.mark, want.checksum) && (!s.shared || !now.owner().ClaimedBy(s.update.Writer)) {
		s.publish(want, now.mark)
		return nil
	}
	if !s.mayChange(now, d) {
		return errForeign
	}
	if s.update.Mode == adapters.Push {
		if err := s.push(ctx, want, now, found, d); err != nil {
			return err
		}
	}
	s.describe(d)
	return nil
}

func (s *syncer) describe(d delta) {
	const listed = 50
	list := func(verb string, keys []api.Key) {
		slices.SortFunc(keys, func(a, b api.Key) int {
			return cmp.Or(cmp.Compare(a.Object, b.Object), cmp.Compare(a.Relation, b.Relation), cmp.Compare(a.User, b.User))
		})
		for _, key := range keys[:min(len(keys), listed)] {
			s.note("%s the tuple %s", verb, key)
		}
		if len(keys) > listed {
			s.note("%s %d more tuples", verb, len(keys)-listed)
		}
	}
	if !s.shared {
		return
	}
	written := make([]api.Key, len(d.writes))
	for i, t := range d.writes {
		written[i] = t.Key
	}
	list("delete", d.deletes)
	list("write", written)
	if len(s.report.Changes) == 0 {
		s.note("mark the store %s as complete", s.name)
	}
}
