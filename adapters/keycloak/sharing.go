package keycloak

import (
	"context"
	"maps"
	"slices"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/internal/owner"
)

// States that compile a system to the same policies share one copy. It carries a
// mark for each, and goes when the last of them has no more use for it.

// addMark returns a copy's marks once the writer uses it too.
func addMark(marks []owner.Mark, w adapters.Writer) []owner.Mark {
	marks = slices.DeleteFunc(slices.Clone(marks), func(m owner.Mark) bool { return m.ClaimedBy(w) })
	if !slices.ContainsFunc(marks, func(m owner.Mark) bool { return m.OwnedBy(w) }) {
		// A mark with no state keeps nobody from deleting the copy, so it is needed only where there is no other.
		if own := owner.Of(w, ""); len(marks) == 0 || !own.OwnedBy(adapters.Writer{}) {
			marks = append(marks, own)
		}
	}
	slices.Sort(marks)
	return marks
}

// removeMark returns a copy's marks less the writer's own, and whether the writer may delete the copy.
func removeMark(held *inventory, prefix string, w adapters.Writer) (others []owner.Mark, isOwn bool) {
	marks, usable := held.marks[prefix]
	others = slices.DeleteFunc(slices.Clone(marks), func(m owner.Mark) bool { return m.OwnedBy(w) })
	if usable && len(marks) == 0 {
		return nil, owner.Mark("").OwnedBy(w)
	}
	return others, len(others) == 0
}

// mark gives a copy other marks. An import leaves a resource's attributes alone, so
// it rewrites one resource, and any other that has a mark which is to go.
func (a *compiled) mark(ctx context.Context, prefix string, held *inventory, marks []owner.Mark) error {
	first := true
	for _, name := range slices.Sorted(maps.Keys(held.resources)) {
		outdated := slices.ContainsFunc(held.resources[name].Attributes[writtenBy], func(m string) bool { return !slices.Contains(marks, owner.Mark(m)) })
		if prefixOf(name) != prefix || !first && !outdated {
			continue
		}
		have, err := a.client.Named(ctx, name)
		if err == nil && have == nil {
			err = stale("the resource %q is missing", name)
		}
		if err == nil {
			err = a.client.Update(ctx, have, withMarks(have, marks...))
		}
		first = false
		if err != nil {
			return err
		}
	}
	return nil
}
