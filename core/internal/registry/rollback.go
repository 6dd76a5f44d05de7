package registry

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/writ/writ/core/internal/catalog"
	"github.com/writ/writ/core/internal/store"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
	"github.com/writ/writ/manifests/document"
)

// RollbackKind is what the history calls a rollback.
const RollbackKind = "rollback"

// ErrNoHistory is returned for a question about the past of a hub with no state.
var ErrNoHistory = fmt.Errorf("history is %w: this hub has no state", store.ErrNotFound)

// Past names an earlier state of a system. Its fields are those of core.Past.
type Past struct {
	Revision      uint64
	PolicyVersion string
	Data          bool
}

// Rollback makes an earlier manifest live again, as a new change. Unless it is asked for the data too,
// it undoes no write. It also brings back a system that was removed, with the data that it last had.
func (reg *Registry) Rollback(ctx context.Context, r Registration, system string, to Past) (Receipt, error) {
	if reg.Log.Store == nil {
		return Receipt{}, ErrNoHistory
	}
	revision, err := reg.revisionOf(ctx, system, to)
	var then store.System
	if err == nil {
		then, err = reg.Log.Store.SystemAt(ctx, system, revision, !to.Data)
	}
	if errors.Is(err, store.ErrNotFound) {
		return Receipt{}, err
	} else if err != nil {
		return Receipt{}, reg.Log.Unavailable(err)
	}
	r.Kind, r.System, r.data, r.past = RollbackKind, then.Manifest, then.Data, revision
	return reg.Register(ctx, r)
}

func (reg *Registry) revisionOf(ctx context.Context, system string, to Past) (uint64, error) {
	if to.Revision > 0 {
		return to.Revision, nil
	}
	found, err := reg.Log.Store.History(ctx, system, store.Span{Manifests: true, PolicyVersion: to.PolicyVersion}, 2)
	switch {
	case err != nil:
		return 0, err
	case to.PolicyVersion != "" && len(found) > 0:
		return found[0].Revision, nil
	case len(found) > 1 && found[1].Effect != store.Remove:
		return found[0].Revision - 1, nil
	}
	return 0, fmt.Errorf("that earlier manifest of %.80q is %w: see its history", system, store.ErrNotFound)
}

// MaxHistoryScan bounds how many of a system's past manifests are read.
const MaxHistoryScan = 1000

// restorePastData sets the data of a registration that returns to an earlier manifest: a rollback, or the
// manifest after one. The difference between two manifests is not enough there, since the API may have
// deleted what the other manifest gives, or written what it lacks. So each item that differs gets the value
// that it had while that manifest was live, unless it has been written since.
func (reg *Registry) restorePastData(ctx context.Context, last *catalog.System, r *Registration) (warnings document.Problems, err error) {
	st, name := reg.Log.Store, r.System.Name
	if st == nil || r.data != nil || last == nil && r.past == 0 || last != nil && (last.Data == last.Manifest.Data || last.Manifest.Version == r.System.Version) {
		return nil, nil
	}
	changes, err := st.History(ctx, name, store.Span{Manifests: true}, MaxHistoryScan)
	if err != nil || len(changes) == 0 {
		return nil, reg.Log.Unavailable(err)
	}
	if last == nil {
		removed, err := st.SystemAt(ctx, name, changes[0].Revision-1, false)
		if err != nil {
			return nil, reg.Log.Unavailable(err)
		}
		last = &catalog.System{Manifest: removed.Manifest, Data: removed.Data}
	}
	wentLive, revision := r.past, r.past
	if revision == 0 {
		wentLive, revision = beforeRollbacks(changes)
	}
	if revision == 0 {
		return nil, nil
	}
	then, err := st.SystemAt(ctx, name, revision, false)
	if err != nil {
		return nil, reg.Log.Unavailable(err)
	}
	edited, newer := items(last.Manifest.Data.Diff(r.System.Data)), then.Manifest.Data.Diff(r.System.Data)
	var differing, written, everWritten *manifests.Dataset
	differing = differing.Apply(manifests.Change{Write: edited})
	concerned := differing.Apply(manifests.Change{Write: items(newer)})
	err = st.WrittenSince(ctx, name, wentLive, func(at uint64, data manifests.Data) {
		data = filterByPresence(data, concerned, true)
		if data.Len() == 0 {
			return
		}
		everWritten = everWritten.Apply(manifests.Change{Write: data})
		if at > revision {
			written = written.Apply(manifests.Change{Write: data})
		}
	})
	if err != nil {
		return nil, reg.Log.Unavailable(err)
	}
	m := merge{system: r.System, base: then.Manifest.Data, live: last.Data.Apply(then.Data.Net(manifests.Change{Write: filterByPresence(edited, written, false)}))}
	// A rollback has left the written items as they were under the manifest before it, so they too take the difference from that one.
	differing = differing.Apply(manifests.Change{Write: filterByPresence(items(newer), everWritten, true)})
	if err := m.apply(manifests.Change{Write: filterByPresence(newer.Write, differing, true), Delete: filterByPresence(newer.Delete, differing, true)}); err != nil {
		return nil, err
	}
	notRestored := filterByPresence(edited, written, true)
	for _, item := range slices.Concat(stringsOf(notRestored.Subjects), stringsOf(notRestored.Resources), stringsOf(notRestored.Relationships)) {
		m.warn(item, "has been written or deleted through the API since, so it is not put back as it was", "")
	}
	r.data = m.live.Apply(m.change)
	return m.warnings, checkOrphans(r.System, r.data)
}

// beforeRollbacks returns the first and the last revision of the manifest before the rollbacks that a history ends with, or zeros.
func beforeRollbacks(newestFirst []store.Summary) (first, last uint64) {
	i := slices.IndexFunc(newestFirst, func(c store.Summary) bool { return c.Kind != RollbackKind })
	if i < 1 || newestFirst[i].Effect == store.Remove {
		return 0, 0
	}
	return newestFirst[i].Revision, newestFirst[i-1].Revision - 1
}

// items returns all that a change writes or deletes.
func items(c manifests.Change) manifests.Data {
	return manifests.Data{
		Subjects: slices.Concat(c.Write.Subjects, c.Delete.Subjects), Resources: slices.Concat(c.Write.Resources, c.Delete.Resources),
		Relationships: slices.Concat(c.Write.Relationships, c.Delete.Relationships),
	}
}

// filterByPresence returns the items that a dataset has if has is set, and otherwise those that it lacks.
func filterByPresence(data manifests.Data, in *manifests.Dataset, has bool) manifests.Data {
	entities := func(all []manifests.Entity, find func(envelope.Ref) *manifests.Entity) []manifests.Entity {
		return slices.DeleteFunc(slices.Clone(all), func(e manifests.Entity) bool { return (find(e.Ref) != nil) != has })
	}
	return manifests.Data{
		Subjects: entities(data.Subjects, in.Subject), Resources: entities(data.Resources, in.Resource),
		Relationships: slices.DeleteFunc(slices.Clone(data.Relationships), func(r manifests.Relationship) bool {
			_, found := in.Find(r)
			return found != has
		}),
	}
}

func stringsOf[T fmt.Stringer](all []T) (texts []string) {
	for _, item := range all {
		texts = append(texts, item.String())
	}
	return texts
}
