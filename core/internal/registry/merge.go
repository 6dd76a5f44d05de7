package registry

import (
	"fmt"
	"slices"

	"github.com/writ/writ/core/internal/catalog"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
	"github.com/writ/writ/manifests/document"
)

// maxNamed bounds the items that one error, or one list of warnings, names.
const maxNamed = 20

// A merge is a three-way merge: it applies the difference between two manifests' data to the live data.
type merge struct {
	// system is the manifest that is to go live.
	system *manifests.System
	// base is the live manifest's own data, and live is that with every later write.
	base, live *manifests.Dataset

	change              manifests.Change
	conflicts, warnings document.Problems
}

// apply works out the change for an edit of base.
func (m *merge) apply(edit manifests.Change) error {
	m.change.Write.Subjects, m.change.Delete.Subjects = m.entities(manifests.ScopeSubject, (*manifests.Dataset).Subject, edit.Write.Subjects, edit.Delete.Subjects)
	m.change.Write.Resources, m.change.Delete.Resources = m.entities(manifests.ScopeResource, (*manifests.Dataset).Resource, edit.Write.Resources, edit.Delete.Resources)
	m.relationships(edit)
	if len(m.conflicts) > 0 {
		return fmt.Errorf("%w: write the same value in both places first:\n%w", ErrConflict, m.conflicts)
	}
	return nil
}

func addBounded(list *document.Problems, p document.Problem) {
	if len(*list) == maxNamed {
		p.Message, p.Suggestion = "and more", ""
	}
	if len(*list) <= maxNamed {
		*list = append(*list, p)
	}
}

func (m *merge) warn(item, what, suggestion string) {
	addBounded(&m.warnings, document.Problem{Warning: true, Message: item + " " + what, Suggestion: suggestion})
}

func (m *merge) staysDeleted(item string) {
	m.warn(item, "was deleted through the API, so it stays deleted and the manifest's change to it does not apply",
		"write it through the API, or take it out of the manifest")
}

func (m *merge) entities(scope manifests.Scope, find func(*manifests.Dataset, envelope.Ref) *manifests.Entity, edited, removed []manifests.Entity) (writes, deletes []manifests.Entity) {
	for i, e := range slices.Concat(edited, removed) {
		base, live, item := find(m.base, e.Ref), find(m.live, e.Ref), "the "+string(scope)+" "+e.String()
		removing := i >= len(edited)
		switch {
		case removing && live == nil, !removing && live != nil && live.Attributes.Equal(e.Attributes):
		case live == nil && base != nil:
			denying := m.denying(scope, e.Attributes)
			if len(remainder(base.Attributes, denying)) == 0 {
				m.staysDeleted(item)
				continue
			}
			// The edit adds a restriction, which must apply. Nothing that grants comes back with it.
			if last := find(m.live.Deleted(), e.Ref); last != nil {
				denying = catalog.Unite(denying, m.denying(scope, last.Attributes))
			}
			writes = append(writes, manifests.Entity{Ref: e.Ref, Attributes: denying})
			m.warn(item, "was deleted through the API, so it gets only its tenant and what deny policies read", "write it through the API")
		case live == nil:
			writes = append(writes, e)
		case removing:
			kept := remainder(base.Attributes, live.Attributes)
			if len(kept) == 0 {
				deletes = append(deletes, *live)
				continue
			}
			// A resource's attributes also bind the gates, so it keeps them all.
			if scope == manifests.ScopeSubject {
				writes = append(writes, manifests.Entity{Ref: e.Ref, Attributes: catalog.Unite(kept, m.denying(scope, live.Attributes))})
			}
			m.warn(item, "has left the manifest, and keeps what was written to it through the API and what restricts it", "delete it through the API")
		default:
			var before manifests.Attributes
			if base != nil {
				before = base.Attributes
			}
			if merged := m.attributes(item, before, live.Attributes, e.Attributes); !merged.Equal(live.Attributes) {
				writes = append(writes, manifests.Entity{Ref: e.Ref, Attributes: merged})
			}
		}
	}
	return writes, deletes
}

// attributes applies to the live attributes what the manifest changed. Lists are merged item by item.
func (m *merge) attributes(item string, base, live, next manifests.Attributes) manifests.Attributes {
	if live.Equal(base) {
		return next
	}
	merged := live
	for _, a := range catalog.Overlay(next, base) {
		was, is, wanted := base.Get(a.Name), live.Get(a.Name), next.Get(a.Name)
		_, isList := a.Value.(manifests.List)
		switch {
		case sameValue(wanted, was), sameValue(wanted, is):
		case sameValue(is, was):
			merged = merged.With(a.Name, wanted)
		case isList:
			merged = merged.With(a.Name, mergeList(was, is, wanted))
		default:
			addBounded(&m.conflicts, document.Problem{Message: fmt.Sprintf("the manifest and the API have each changed %s of %s", a.Name, item)})
		}
	}
	return merged
}

// remainder returns what the API has added to an entity's attributes.
func remainder(base, live manifests.Attributes) (kept manifests.Attributes) {
	for _, a := range live {
		was := base.Get(a.Name)
		if _, isList := a.Value.(manifests.List); isList {
			if added := mergeList(was, a.Value, nil); len(added) > 0 {
				kept = append(kept, manifests.Attribute{Name: a.Name, Value: added})
			}
		} else if !sameValue(a.Value, was) {
			kept = append(kept, a)
		}
	}
	return kept
}

// denying returns the tenant among some attributes, and the values that a deny policy reads.
func (m *merge) denying(scope manifests.Scope, attributes manifests.Attributes) (denying manifests.Attributes) {
	denying = denying.With(manifests.Tenant, attributes.Get(manifests.Tenant))
	for a := range m.system.Actions() {
		for p := range (&manifests.Action{Deny: a.Deny}).Policies() {
			for _, field := range p.Fields() {
				value := attributes.Get(field.Name)
				if field.Scope != scope || value == nil {
					continue
				}
				if p.Model == manifests.RBAC {
					named := slices.Concat(p.Roles, p.Groups)
					items := slices.DeleteFunc(attributes.Strings(field.Name), func(item string) bool { return !slices.Contains(named, item) })
					if len(items) == 0 {
						continue
					}
					value = manifests.StringList(items)
				}
				denying = catalog.Unite(denying, manifests.Attributes{{Name: field.Name, Value: value}})
			}
		}
	}
	return denying
}

// mergeList returns the live list, less the items that the manifest dropped and with those that it gained.
func mergeList(base, live, next manifests.Value) manifests.List {
	has := func(list, item manifests.Value) bool {
		items, _ := list.(manifests.List)
		return slices.ContainsFunc(items, func(other manifests.Value) bool { return sameValue(item, other) })
	}
	items, _ := live.(manifests.List)
	merged := slices.DeleteFunc(slices.Clone(items), func(item manifests.Value) bool { return has(base, item) && !has(next, item) })
	wanted, _ := next.(manifests.List)
	for _, item := range wanted {
		if !has(base, item) && !has(live, item) {
			merged = append(merged, item)
		}
	}
	return merged
}

func sameValue(a, b manifests.Value) bool {
	if a == nil || b == nil {
		return a == nil && b == nil
	}
	return manifests.Attributes{{Value: a}}.Equal(manifests.Attributes{{Value: b}})
}

func (m *merge) relationships(edit manifests.Change) {
	for i, r := range slices.Concat(edit.Write.Relationships, edit.Delete.Relationships) {
		base, inBase := m.base.Find(r)
		live, isLive := m.live.Find(r)
		removing := i >= len(edit.Write.Relationships)
		switch {
		case removing && !isLive, !removing && isLive && live.Condition.Equal(r.Condition):
		case removing && !live.Condition.Equal(base.Condition):
			m.warn(fmt.Sprint("the relationship ", r), "has left the manifest, and stays as it was written through the API", "delete it through the API")
		case removing:
			m.change.Delete.Relationships = append(m.change.Delete.Relationships, r)
		case inBase && !isLive:
			m.staysDeleted(fmt.Sprint("the relationship ", r))
		case isLive && (!inBase || !live.Condition.Equal(base.Condition)):
			addBounded(&m.conflicts, document.Problem{Message: fmt.Sprint("the manifest and the API have each set the condition of ", r)})
		default:
			m.change.Write.Relationships = append(m.change.Write.Relationships, r)
		}
	}
}
