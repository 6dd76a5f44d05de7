package scimapi

import (
	"fmt"
	"maps"
	"reflect"
	"regexp"
	"slices"
	"strings"

	"github.com/elimity-com/scim"
	scimerrors "github.com/elimity-com/scim/errors"
	"github.com/elimity-com/scim/schema"
	ast "github.com/scim2/filter-parser/v2"

	"github.com/writ/writ/core/internal/directory"
)

const patchSchema = "urn:ietf:params:scim:api:messages:2.0:PatchOp"

// member returns an object's member, whose name is in any case.
func member(o object, name string) any {
	if value, exact := o[name]; exact {
		return value
	}
	for key, value := range o {
		if strings.EqualFold(key, name) {
			return value
		}
	}
	return nil
}

func listOf(value any) []any {
	list, _ := value.([]any)
	return list
}

// attribute finds the top-level attribute of a path, and the id of the extension that has it, or "".
func (k *kind) attribute(path ast.AttributePath) (attribute schema.CoreAttribute, extension string, known bool) {
	if uri := path.URI(); uri == "" || uri == k.schema.ID {
		if strings.EqualFold(path.AttributeName, schema.CommonAttributeExternalID) {
			return schema.SimpleCoreAttribute(schema.SimpleStringParams(schema.StringParams{Name: schema.CommonAttributeExternalID})), "", true
		}
		attribute, known = k.schema.Attributes.ContainsAttribute(path.AttributeName)
	}
	for _, e := range k.extensions {
		if path.URI() == e.ID {
			attribute, known = e.Attributes.ContainsAttribute(path.AttributeName)
			extension = e.ID
		}
	}
	return attribute, extension, known
}

// normalize rewrites a value as the standard has it. Entra ID writes a boolean as
// "False", and a reference as its bare id. It may change the value that it is given.
func normalize(attribute schema.CoreAttribute, value any, inList bool) any {
	if value == nil {
		return nil
	}
	if attribute.MultiValued() && !inList {
		list, isList := value.([]any)
		if !isList {
			list = []any{value}
		}
		for i := range list {
			list[i] = normalize(attribute, list[i], true)
		}
		return list
	}
	switch value := value.(type) {
	case string:
		if _, hasValue := attribute.SubAttributes().ContainsAttribute("value"); hasValue {
			return object{"value": value}
		}
		if truth := strings.EqualFold(value, "true"); attribute.AttributeType() == "boolean" && (truth || strings.EqualFold(value, "false")) {
			return truth
		}
	case object:
		normalizeMembers(attribute.SubAttributes(), value)
	case []any:
		// Entra ID has also sent a single value as a list of one.
		if len(value) == 1 && !inList {
			return normalize(attribute, value[0], true)
		}
	}
	return value
}

func normalizeMembers(attributes schema.Attributes, o object) {
	for name, value := range o {
		if attribute, known := attributes.ContainsAttribute(name); known {
			o[name] = normalize(attribute, value, false)
		}
	}
}

// coreSchema matches the core schema's URN at the start of a path, as SCIM 2.0 or 1.1 writes it, with or without the kind.
var coreSchema = regexp.MustCompile(`(?i)^urn:(ietf:params:)?scim:schemas:core:[12]\.0(:(User|Group))?([:.]|$)`)

// normalizePath drops the core schema's URN from a path, and writes that of an extension in its own case.
func (k *kind) normalizePath(path string) string {
	path = coreSchema.ReplaceAllString(path, "")
	for _, e := range k.extensions {
		if len(path) >= len(e.ID) && strings.EqualFold(path[:len(e.ID)], e.ID) {
			path = e.ID + path[len(e.ID):]
			// No extension has this attribute, so the user's own is meant.
			if strings.EqualFold(path, e.ID+":active") {
				return "active"
			}
		}
	}
	return path
}

// hoist moves the attributes that are written under the name of a schema to where the standard has them.
func (k *kind) hoist(resource object) error {
	moved := object{}
	for name, value := range maps.Clone(resource) {
		path := k.normalizePath(name)
		inner, isObject := value.(object)
		if active := member(inner, "active"); active != nil && slices.ContainsFunc(k.extensions, func(e schema.Schema) bool { return e.ID == path }) {
			moved["active"] = active
		}
		if path == name {
			continue
		}
		delete(resource, name)
		if path == "" && isObject {
			maps.Copy(moved, inner)
		} else if path != "" {
			moved[path] = value
		}
	}
	for name, value := range moved {
		if other := member(resource, name); other == nil {
			resource[name] = value
		} else if !reflect.DeepEqual(value, other) {
			return refuse(scimerrors.ScimErrorInvalidValue, fmt.Sprintf("%.80q is given twice, once under the name of a schema: keep one", name))
		}
	}
	return nil
}

func (k *kind) normalizeResource(resource object) error {
	if err := k.hoist(resource); err != nil {
		return err
	}
	normalizeMembers(k.schema.Attributes, resource)
	for _, extension := range k.extensions {
		inner, _ := resource[extension.ID].(object)
		normalizeMembers(extension.Attributes, inner)
	}
	if resource["schemas"] == nil {
		resource["schemas"] = []string{k.schema.ID}
	}
	return nil
}

// normalizePatch rewrites a patch so that each operation has the path of one attribute.
func (k *kind) normalizePatch(request object) (object, error) {
	given := listOf(member(request, "Operations"))
	if len(given) == 0 || len(given) > maxOperations {
		return nil, refuse(scimerrors.ScimErrorInvalidValue, fmt.Sprintf("Operations must list from 1 to %d operations", maxOperations))
	}
	var operations []object
	leavesGroup := false
	for _, item := range given {
		operation, _ := item.(object)
		op, _ := member(operation, "op").(string)
		path, isText := member(operation, "path").(string)
		op = strings.ToLower(op)
		if !slices.Contains([]string{scim.PatchOperationAdd, scim.PatchOperationReplace, scim.PatchOperationRemove}, op) {
			return nil, refuse(scimerrors.ScimErrorInvalidSyntax, "op must be add, replace or remove")
		}
		if !isText && member(operation, "path") != nil {
			return nil, refuse(scimerrors.ScimErrorInvalidPath, "path must be text")
		}
		value, _ := member(operation, "value").(object)
		ofGroups := ownGroups.MatchString(k.normalizePath(path)) || path == "" && len(value) == 1 && member(value, "groups") != nil
		leavesGroup = leavesGroup || ofGroups && op != scim.PatchOperationAdd && k.name == directory.User
		more, err := k.operations(op, path, member(operation, "value"), true)
		if err != nil {
			return nil, err
		}
		operations = append(operations, more...)
	}
	// Ignoring the operation would falsely report that a group was taken away. It must not block a deactivation, though.
	if leavesGroup && !slices.ContainsFunc(operations, deactivates) {
		return nil, refuse(scimerrors.ScimErrorMutability, "a user's groups cannot be changed here: remove the member from the group")
	}
	if len(operations) == 0 {
		// The library takes no empty patch.
		operations = append(operations, object{"op": scim.PatchOperationAdd, "value": object{}})
	}
	return object{"schemas": []string{patchSchema}, "Operations": operations}, nil
}

var ownGroups = regexp.MustCompile(`(?i)^groups\b`)

func deactivates(operation object) bool {
	path, _ := operation["path"].(string)
	return strings.EqualFold(path, "active") && operation["value"] == false
}

// operations returns the standard form of one operation. What cannot be stored
// is left out, as it is from a whole resource, so that it never holds up a
// deactivation beside it. Only a path that was named, in a known schema, must exist.
func (k *kind) operations(op, path string, value any, named bool) (all []object, err error) {
	path = k.normalizePath(path)
	extension := slices.IndexFunc(k.extensions, func(e schema.Schema) bool { return e.ID == path })
	if path == "" || extension >= 0 {
		members, isObject := value.(object)
		switch {
		case extension >= 0 && (op == scim.PatchOperationRemove || value == nil):
			members = object{}
			for _, attribute := range k.extensions[extension].Attributes {
				members[attribute.Name()] = nil
			}
		case op == scim.PatchOperationRemove:
			return nil, refuse(scimerrors.ScimErrorNoTarget, "remove needs a path")
		case !isObject:
			return nil, refuse(scimerrors.ScimErrorInvalidValue, "without the path of an attribute, value must be an object")
		}
		for _, name := range slices.Sorted(maps.Keys(members)) {
			more, err := k.operations(op, strings.TrimPrefix(path+":", ":")+name, members[name], false)
			if err != nil {
				return nil, err
			}
			all = append(all, more...)
		}
		return all, nil
	}
	if tooComplex(path) {
		return nil, refuse(scimerrors.ScimErrorInvalidPath, "the path is too long, or nests too deep")
	}
	parsed, err := ast.ParsePath([]byte(path))
	attribute, _, known := k.attribute(parsed.AttributePath)
	switch uri := parsed.AttributePath.URI(); {
	case named && (err != nil || !known && (uri == "" || uri == k.schema.ID)):
		return nil, refuse(scimerrors.ScimErrorInvalidPath, fmt.Sprintf("%.200q is not the path of an attribute of a %s", path, k.name))
	case err != nil || !known || strings.Contains(attribute.Mutability(), "readOnly"):
		return nil, nil //nolint:nilerr // it is left out
	case value == nil && op == scim.PatchOperationAdd:
		return nil, nil
	case value == nil:
		return []object{{"op": scim.PatchOperationRemove, "path": path}}, nil
	}
	if sub, has := attribute.SubAttributes().ContainsAttribute(subAttribute(parsed)); has {
		attribute = sub
	}
	value = normalize(attribute, value, parsed.ValueExpression != nil)
	// Ignoring a member who is not named in the standard way would answer that they were removed.
	if attribute.Name() == "members" && slices.ContainsFunc(listOf(value), func(item any) bool {
		fields, _ := item.(object)
		return member(fields, "operation") != nil || op == scim.PatchOperationRemove && member(fields, "value") == nil
	}) {
		return nil, refuse(scimerrors.ScimErrorInvalidValue, `to remove a member, use the op remove and name them as {"value": ID}`)
	}
	return []object{{"op": op, "path": path, "value": value}}, nil
}

func subAttribute(path ast.Path) string {
	return path.SubAttributeName() + path.AttributePath.SubAttributeName()
}
