package catalog

import (
	"iter"
	"slices"

	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
)

// Naming yields the relationships that name an entity, on either side.
func Naming(system *manifests.System, data *manifests.Dataset, ref envelope.Ref) iter.Seq[manifests.Relationship] {
	return func(yield func(manifests.Relationship) bool) {
		sides := []iter.Seq[manifests.Relationship]{data.Naming(ref)}
		if t := system.Types[ref.Type]; t != nil {
			for relation := range t.Relations {
				sides = append(sides, data.Of(ref, relation))
			}
		}
		for _, side := range sides {
			for r := range side {
				if !yield(r) {
					return
				}
			}
		}
	}
}

// IsNamed reports whether some relationship names an entity.
func IsNamed(system *manifests.System, data *manifests.Dataset, ref envelope.Ref) bool {
	for range Naming(system, data, ref) {
		return true
	}
	return false
}

// IsGlobal reports whether a manifest lists a role under global_roles.
func IsGlobal(system *manifests.System, role string) bool {
	roles := system.Types[envelope.RolesType]
	return roles != nil && roles.Actions[envelope.RoleAction(role)] != nil
}

// Lists reports whether an attribute is a list that contains a name.
func Lists(attributes manifests.Attributes, attribute, name string) bool {
	items, _ := attributes.Get(attribute).(manifests.List)
	return slices.Contains(items, manifests.Value(manifests.String(name)))
}

// SameData reports whether two datasets hold the same items.
func SameData(a, b *manifests.Dataset) bool {
	as, ar, al := a.Len()
	bs, br, bl := b.Len()
	return as == bs && ar == br && al == bl && a.Diff(b).Write.Len() == 0
}

// Overlay returns the upper attributes, with those of the lower ones that they lack.
func Overlay(upper, lower manifests.Attributes) manifests.Attributes {
	all := slices.Clip(upper)
	for _, a := range lower {
		if upper.Get(a.Name) == nil {
			all = append(all, a)
		}
	}
	return all
}

// Unite is Overlay, except that it joins the lists which both have.
func Unite(upper, lower manifests.Attributes) manifests.Attributes {
	if len(lower) == 0 {
		return upper
	}
	all := append(make(manifests.Attributes, 0, len(upper)+len(lower)), upper...)
	for _, other := range lower {
		i := slices.IndexFunc(upper, func(a manifests.Attribute) bool { return a.Name == other.Name })
		if i < 0 {
			all = append(all, other)
		} else if given, isList := upper[i].Value.(manifests.List); isList {
			stored, _ := other.Value.(manifests.List)
			joined := slices.Clip(given)
			for _, item := range stored {
				if !slices.Contains(given, item) {
					joined = append(joined, item)
				}
			}
			all[i].Value = joined
		}
	}
	return all
}
