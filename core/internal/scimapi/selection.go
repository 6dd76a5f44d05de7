package scimapi

import (
	"encoding/json"
	"net/http"
	"slices"
	"strings"
)

// selected returns the answer with only the attributes that the request asks for.
func (x *exchange) selected() []byte {
	only, without := attributePaths(x.query["attributes"]), attributePaths(x.query["excludedAttributes"])
	var answer object
	if x.status >= http.StatusMultipleChoices || json.Unmarshal(x.body.Bytes(), &answer) != nil {
		return x.body.Bytes()
	}
	found := []any{answer}
	if _, isList := answer["totalResults"]; isList {
		found = listOf(answer["Resources"])
		// The library gives the size that was asked for.
		answer["itemsPerPage"] = len(found)
	}
	for _, item := range found {
		resource, _ := item.(object)
		always := object{"id": resource["id"], "schemas": resource["schemas"]}
		if len(only) > 0 {
			prune(resource, only, true)
		}
		prune(resource, without, false)
		for name, value := range always {
			set(resource, name, value)
		}
	}
	text, err := json.Marshal(answer)
	if err != nil {
		return x.body.Bytes()
	}
	return text
}

// attributePaths reads lists of names such as name.givenName, which may start with a schema's id.
func attributePaths(lists []string) (paths [][]string) {
	for name := range strings.SplitSeq(strings.ToLower(strings.Join(lists, ",")), ",") {
		var path []string
		name = strings.TrimSpace(name)
		for _, k := range kinds() {
			name = strings.TrimPrefix(name, strings.ToLower(k.schema.ID)+":")
			for _, extension := range k.extensions {
				if rest, within := strings.CutPrefix(name, strings.ToLower(extension.ID)); within {
					path, name = []string{strings.ToLower(extension.ID)}, strings.TrimPrefix(rest, ":")
				}
			}
		}
		if name != "" {
			path = append(path, strings.Split(name, ".")...)
		}
		if path != nil {
			paths = append(paths, path)
		}
	}
	return paths
}

// prune keeps only what the paths name, or else only what they do not.
func prune(value any, paths [][]string, keep bool) {
	for _, item := range listOf(value) {
		prune(item, paths, keep)
	}
	members, _ := value.(object)
	for name, inner := range members {
		var below [][]string
		for _, path := range paths {
			if strings.EqualFold(path[0], name) {
				below = append(below, path[1:])
			}
		}
		if whole := slices.ContainsFunc(below, func(path []string) bool { return len(path) == 0 }); !whole && below != nil {
			prune(inner, below, keep)
		} else if whole != keep {
			delete(members, name)
		}
	}
}
