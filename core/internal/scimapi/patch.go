package scimapi

import (
	"maps"
	"reflect"
	"slices"
	"strings"

	"github.com/elimity-com/scim"
	scimerrors "github.com/elimity-com/scim/errors"
	"github.com/elimity-com/scim/filter"
	"github.com/elimity-com/scim/schema"
	ast "github.com/scim2/filter-parser/v2"
)

// apply makes one operation of a standard patch. It changes only the resource's top level, since the rest is shared.
func (k *kind) apply(resource object, op scim.PatchOperation) (err error) {
	if op.Path == nil {
		return nil
	}
	attribute, extension, _ := k.attribute(op.Path.AttributePath)
	into := resource
	if extension != "" {
		into = merged(resource[extension], nil)
		defer func() { set(resource, extension, into) }()
	}
	sub := ""
	if found, has := attribute.SubAttributes().ContainsAttribute(subAttribute(*op.Path)); has {
		sub = found.Name()
	}
	value := into[attribute.Name()]
	if attribute.MultiValued() {
		value, err = patchList(attribute, listOf(value), op, sub)
	} else {
		value = patchValue(value, op, sub)
	}
	set(into, attribute.Name(), value)
	return err
}

// set leaves out what is empty, which SCIM takes for unassigned.
func set(o object, name string, value any) {
	inner, isObject := value.(object)
	list, isList := value.([]any)
	o[name] = value
	if value == nil || isObject && len(inner) == 0 || isList && len(list) == 0 {
		delete(o, name)
	}
}

// merged returns a new object with the members of two, either of which may be nil.
func merged(under, over any) object {
	all := object{}
	for _, layer := range []any{under, over} {
		members, _ := layer.(object)
		maps.Copy(all, members)
	}
	return all
}

// patchValue returns a single value, or an item of a list, after an operation on it or on its sub-attribute.
func patchValue(old any, op scim.PatchOperation, sub string) any {
	value := op.Value
	if op.Op == scim.PatchOperationRemove {
		value = nil
	}
	if sub != "" {
		next := merged(old, nil)
		set(next, sub, value)
		return next
	}
	if _, isObject := value.(object); isObject {
		return merged(old, value)
	}
	return value
}

func patchList(attribute schema.CoreAttribute, old []any, op scim.PatchOperation, sub string) (next []any, err error) {
	if op.Path.ValueExpression == nil && sub == "" {
		return patchWholeList(old, op), nil
	}
	test, matched := filter.NewFilterValidator(op.Path.ValueExpression, schema.Schema{Attributes: attribute.SubAttributes()}), false
	for _, item := range old {
		if members, _ := item.(object); op.Path.ValueExpression == nil || passes(test, members) {
			item, matched = patchValue(item, op, sub), true
		}
		if item != nil {
			next = append(next, item)
		}
	}
	// Only a removal by id can be noted for a member who is not listed.
	if !matched && op.Op == scim.PatchOperationRemove && attribute.Name() == "members" && sub == "" && len(valuesIn(op.Path.ValueExpression)) == 0 {
		return old, scimerrors.ScimErrorNoTarget
	}
	if matched || op.Op == scim.PatchOperationRemove {
		return next, nil
	}
	// Entra ID sets emails[type eq "work"].value whether or not there is such an item.
	name, value, _ := equality(op.Path.ValueExpression)
	key, known := attribute.SubAttributes().ContainsAttribute(name)
	if !known {
		return old, scimerrors.ScimErrorNoTarget
	}
	return append(next, patchValue(object{key.Name(): value}, op, sub)), nil
}

func patchWholeList(old []any, op scim.PatchOperation) []any {
	given := listOf(op.Value)
	switch {
	case op.Op == scim.PatchOperationReplace, op.Value == nil:
		return given
	case op.Op == scim.PatchOperationRemove:
		// Entra ID lists the members to remove, where the standard would remove them all.
		listed := byValue(given)
		return slices.DeleteFunc(slices.Clone(old), func(item any) bool {
			return valueOf(item) != "" && listed[valueOf(item)] != nil || slices.ContainsFunc(listed[""], func(other any) bool { return reflect.DeepEqual(item, other) })
		})
	}
	next, present := slices.Clone(old), byValue(old)
	for _, item := range given {
		if !slices.ContainsFunc(present[valueOf(item)], func(other any) bool { return reflect.DeepEqual(item, other) }) {
			next = append(next, item)
		}
	}
	return next
}

func valueOf(item any) string {
	members, _ := item.(object)
	value, _ := members["value"].(string)
	return value
}

func byValue(items []any) map[string][]any {
	index := map[string][]any{}
	for _, item := range items {
		index[valueOf(item)] = append(index[valueOf(item)], item)
	}
	return index
}

// removedMembers returns those whom a patch takes out of a group by name, be it in a filter or in a list.
func removedMembers(operations []scim.PatchOperation) (ids []string) {
	for _, op := range operations {
		if op.Op != scim.PatchOperationRemove || op.Path == nil || !strings.EqualFold(op.Path.AttributePath.AttributeName, "members") || subAttribute(*op.Path) != "" {
			continue
		}
		for _, item := range listOf(op.Value) {
			ids = append(ids, valueOf(item))
		}
		ids = append(ids, valuesIn(op.Path.ValueExpression)...)
	}
	return ids
}

// valuesIn returns the ids in a filter such as value eq "a" or value eq "b".
func valuesIn(filter ast.Expression) []string {
	if either, isLogical := filter.(*ast.LogicalExpression); isLogical {
		return append(valuesIn(either.Left), valuesIn(either.Right)...)
	}
	if name, id, _ := equality(filter); strings.EqualFold(name, "value") {
		return []string{id}
	}
	return nil
}
