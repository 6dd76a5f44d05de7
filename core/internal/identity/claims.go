package identity

import (
	"bytes"
	"cmp"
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

// find returns the claim of that name, or else the one at that path of names with dots.
// A name on the path may have dots of its own. blocked is set when there is no such
// claim because the path leads through something that is not an object.
func (c claims) find(name string) (value any, blocked bool) {
	value = c[name]
	if value != nil {
		return value, false
	}
	for i := range len(name) {
		if name[i] != '.' {
			continue
		}
		switch outer := c[name[:i]].(type) {
		case nil:
		case map[string]any:
			value, inside := claims(outer).find(name[i+1:])
			if value != nil {
				return value, false
			}
			blocked = blocked || inside
		default:
			blocked = true
		}
	}
	return nil, blocked
}

func (c claims) get(name string) any {
	value, _ := c.find(name)
	return value
}

func (c claims) text(name string) string {
	text, _ := c.get(name).(string)
	return text
}

// id is text for a claim that may also be a number.
func (c claims) id(name string) string {
	number, _ := c.get(name).(json.Number)
	return cmp.Or(c.text(name), string(number))
}

// A reader refuses a claim of the wrong shape. Ignoring one could lose the
// very role or group that a deny policy looks for.
type reader struct {
	claims claims
	err    error
}

func (r *reader) refuse(name, shape string) {
	r.err = fmt.Errorf("the token's claim %s is not %s", name, shape)
}

func (r *reader) get(name string) any {
	value, blocked := r.claims.find(name)
	if blocked {
		r.err = fmt.Errorf("the path to the token's claim %s leads through something that is not an object", name)
	}
	return value
}

func (r *reader) list(name string, value any) (items []string) {
	switch value := value.(type) {
	case nil:
	case string:
		items = []string{value}
	case []any:
		for _, item := range value {
			text, ok := item.(string)
			items = append(items, text)
			if !ok {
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

// names is list for a claim of roles or groups. maybe has the Parts of one that is a single string.
func (r *reader) names(name string, value any) (names, maybe []string) {
	return r.list(name, value), Parts(value)
}

// roles reads Keycloak's realm and client roles, and those of one more claim if it is named.
func (r *reader) roles(more string) (roles, maybe []string) {
	add := func(prefix, name string, value any) {
		names, parts := r.names(name, value)
		for _, role := range names {
			roles = append(roles, prefix+role)
		}
		for _, role := range parts {
			maybe = append(maybe, prefix+role)
		}
	}
	add("", "realm_access.roles", r.object(realmRoles, r.claims[realmRoles])["roles"])
	for client, access := range r.object(ClientRoles, r.claims[ClientRoles]) {
		add(client+":", "resource_access.CLIENT.roles", r.object("resource_access.CLIENT", access)["roles"])
	}
	if more != "" {
		add("", more, r.get(more))
	}
	return sorted(roles), sorted(maybe)
}

// groups gives a path such as /Finance without its first slash too, so that a
// policy on a top-level group holds however Keycloak's mapper is set.
func (r *reader) groups(name string) (groups, maybe []string) {
	withBare := func(groups []string) []string {
		for _, group := range groups {
			if bare, isPath := strings.CutPrefix(group, "/"); isPath {
				groups = append(groups, bare)
			}
		}
		return sorted(groups)
	}
	groups, maybe = r.names(name, r.get(name))
	return withBare(groups), withBare(maybe)
}

// scopes reads names that are joined by spaces, as OAuth has them. Some issuers join them otherwise.
func (r *reader) scopes() (scopes, maybe []string) {
	scopes = strings.Fields(strings.Join(slices.Concat(r.list("scope", r.claims["scope"]), r.list("scp", r.claims["scp"])), " "))
	for _, scope := range scopes {
		maybe = append(maybe, Parts(scope)...)
	}
	return sorted(scopes), sorted(maybe)
}

// organizations reads a name, a list of names, an object keyed by name, or a list of such objects.
func (r *reader) organizations(name string) (names, maybe []string) {
	value := r.get(name)
	items, isList := value.([]any)
	if !isList {
		items = []any{value}
	}
	for _, item := range items {
		if byName, ok := item.(map[string]any); ok {
			names = slices.AppendSeq(names, maps.Keys(byName))
			// The object may also be one organization, with its name or id as a value.
			for _, member := range byName {
				text, _ := member.(string)
				maybe = append(maybe, text)
			}
		} else {
			names = append(names, r.list(name, item)...)
		}
	}
	for _, name := range names {
		maybe = append(maybe, strings.TrimPrefix(name, "/"))
	}
	return sorted(names), sorted(append(maybe, Parts(value)...))
}
