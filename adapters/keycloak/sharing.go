package keycloak

import (
	"context"
	"slices"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/internal/owner"
	"github.com/writ/writ/adapters/keycloak/internal/api"
)

// States that compile a system to the same policies share one copy. It carries a
// mark for each, and goes when the last of them has no more use for it.

// joined returns a copy's marks once the writer uses it too.
func joined(marks []owner.Mark, w adapters.Writer) []owner.Mark {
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

// withdrawn returns a copy's marks less the writer's own, and whether the writer may delete the copy.
func withdrawn(held *inventory, prefix string, w adapters.Writer) (others []owner.Mark, isOwn bool) {
	marks, usable := held.marks[prefix]
	others = slices.DeleteFunc(slices.Clone(marks), func(m owner.Mark) bool { return m.OwnedBy(w) })
	if usable && len(marks) == 0 {
		return nil, owner.Mark("").OwnedBy(w)
	}
	return others, len(others) == 0
}

// mark gives a copy other marks, in one transaction, and reads them back.
func (a *compiled) mark(ctx context.Context, prefix string, held *inventory, marks []owner.Mark) error {
	var resources []api.Resource
	for name, r := range held.resources {
		if prefixOf(name) == prefix {
			resources = append(resources, *withMarks(r, marks...))
		}
	}
	if err := a.client.Import(ctx, resources, nil); err != nil {
		return err
	}
	held, err := a.inventory.now(ctx)
	if err == nil && !slices.Equal(held.marks[prefix], marks) {
		return stale("Keycloak did not keep the marks of the policies under %q", prefix)
	}
	return err
}
