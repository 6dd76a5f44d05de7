package identity

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/go-json-experiment/json/jsontext"
)

// claims is a token's payload, with numbers as json.Number.
type claims map[string]any

func decodeClaims(payload []byte) (c claims, err error) {
	if !jsontext.Value(payload).IsValid() {
		return nil, errors.New("a key is repeated, or the text is not UTF-8")
	}
	decoder := json.NewDecoder(bytes.NewReader(payload))
	decoder.UseNumber()
	err = decoder.Decode(&c)
	return c, err
}

// get returns the claim of that name, or else the one at that path of names with dots.
func (c claims) get(name string) any {
	if value, ok := c[name]; ok {
		return value
	}
	first, rest, nested := strings.Cut(name, ".")
	if inner, ok := c[first].(map[string]any); ok && nested {
		return claims(inner).get(rest)
	}
	return nil
}

func (c claims) text(name string) string {
	text, _ := c.get(name).(string)
	return text
}

// overage recognises both of Entra ID's ways to say that it left the groups out.
func (c claims) overage(groups string) bool {
	elsewhere, _ := c["_claim_names"].(map[string]any)
	has := c["hasgroups"]
	return elsewhere[groups] != nil || elsewhere["groups"] != nil || has != nil && has != false && has != "false"
}

// A reader refuses a claim of the wrong shape. Passing over one could lose the
// very role or group that a deny policy looks for.
type reader struct {
	claims claims
	err    error
}

func (r *reader) refuse(name, shape string) {
	r.err = fmt.Errorf("the token's claim %s is not %s", name, shape)
}

func (r *reader) list(name string, value any) (items []string) {
	switch value := value.(type) {
	case nil:
	case string:
		items = []string{value}
	case []any:
		for _, item := range value {
			text, ok := item.(string)
			if items = append(items, text); !ok {
				r.refuse(name, "a list of strings")
			}
		}
	default:
		r.refuse(name, "a list of strings")
	}
	return items
}

func (r *reader) object(name string, value any) map[string]any {
	object, ok := value.(map[string]any)
	if !ok && value != nil {
		r.refuse(name, "an object")
	}
	return object
}

// roles reads Keycloak's realm and client roles, and those of one more claim if it is named.
func (r *reader) roles(more string) []string {
	roles := r.list("realm_access.roles", r.object("realm_access", r.claims["realm_access"])["roles"])
	for client, access := range r.object("resource_access", r.claims["resource_access"]) {
		for _, role := range r.list("resource_access.CLIENT.roles", r.object("resource_access.CLIENT", access)["roles"]) {
			roles = append(roles, client+":"+role)
		}
	}
	if more != "" {
		roles = append(roles, r.list(more, r.claims.get(more))...)
	}
	return roles
}

// groups gives a path such as /Finance without its first slash too, so that a
// policy on a top-level group holds however Keycloak's mapper is set.
func (r *reader) groups(name string) []string {
	groups := r.list(name, r.claims.get(name))
	for _, group := range groups {
		if bare, isPath := strings.CutPrefix(group, "/"); isPath {
			groups = append(groups, bare)
		}
	}
	return groups
}

// organizations reads a name, a list of names, an object keyed by name, or a list of such objects.
func (r *reader) organizations(name string) (names []string) {
	value := r.claims.get(name)
	items, isList := value.([]any)
	if !isList {
		items = []any{value}
	}
	for _, item := range items {
		if byName, ok := item.(map[string]any); ok {
			names = slices.AppendSeq(names, maps.Keys(byName))
		} else {
			names = append(names, r.list(name, item)...)
		}
	}
	return names
}
