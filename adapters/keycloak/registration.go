package keycloak

import (
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
	"unicode/utf16"

	"github.com/writ/writ/adapters/internal/owner"
	"github.com/writ/writ/adapters/keycloak/internal/api"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
)

// maxText is the length of Keycloak's columns for names, URIs and attribute values.
const maxText = 255

// length counts as Java does.
func length(text string) (n int) {
	for _, r := range text {
		n += utf16.RuneLen(r)
	}
	return n
}

// storable reports whether each of Keycloak's databases holds the text.
func storable(text string) bool { return length(text) <= maxText && !strings.Contains(text, "\x00") }

// A namePattern says what a resource is called in Keycloak.
type namePattern string

func (p namePattern) check() error {
	before, after := p.around("", "")
	if strings.Count(string(p), "{id}") != 1 || strings.ContainsAny(before+after, "{}") {
		return errors.New("resource_name must hold {id} once, and may hold {system} and {type}, as in {type}:{id}")
	}
	return nil
}

// around returns what stands before and after the id.
func (p namePattern) around(system, typ string) (before, after string) {
	before, after, _ = strings.Cut(strings.ReplaceAll(strings.ReplaceAll(string(p), "{system}", system), "{type}", typ), "{id}")
	return before, after
}

// name returns a resource's name. One that Keycloak could not hold is cut, and
// filled to maxText with a digest. No other name is as long, so none is mistaken for it.
func (p namePattern) name(system string, ref envelope.Ref) string {
	before, after := p.around(system, ref.Type)
	name := before + ref.ID + after
	if storable(name) && length(name) < maxText {
		return name
	}
	start := []rune(strings.ReplaceAll(name, "\x00", "?"))
	short, sum := string(start[:min(len(start), 100)]), digest(name)[:40]
	return short + strings.Repeat("~", maxText-length(short)-len(sum)) + sum
}

// A registration is how a manifest's resource should stand in Keycloak.
type registration struct {
	api.Resource
	// unsupported says why Keycloak cannot hold it, if it cannot.
	unsupported string
	// pathOmitted is set when its path is left out, for not being a URI that Keycloak takes.
	pathOmitted bool
	// otherVersions has the system's other versions, whose scopes the resource may keep. A
	// nil one is not known here, and may have any.
	otherVersions []*realmVersion
	// retires reports whether a scope that no version has must stay on the resource.
	// Only mirroring sets it: a check goes by the resource's retiredScopes.
	retires func(have *api.Resource, scope string) bool
}

// retiredScopes is the attribute that lists the scopes which a resource keeps only because a permission names them.
const retiredScopes = "retired_scopes"

// writtenBy is the attribute that holds a resource's mark, or one for each state that uses a compiled copy.
const writtenBy = "written_by"

// markOf returns the mark of a mirrored resource.
func markOf(have *api.Resource) owner.Mark {
	return owner.Mark(strings.Join(have.Attributes[writtenBy], " "))
}

// withMarks returns a copy of a resource with those marks in place of its own.
func withMarks(r *api.Resource, marks ...owner.Mark) *api.Resource {
	next := *r
	next.Attributes = map[string][]string{}
	maps.Copy(next.Attributes, r.Attributes)
	delete(next.Attributes, writtenBy)
	for _, mark := range marks {
		if mark != "" {
			next.Attributes[writtenBy] = append(next.Attributes[writtenBy], string(mark))
		}
	}
	return &next
}

func isRetired(have *api.Resource, scope string) bool {
	return slices.Contains(have.Attributes[retiredScopes], scope)
}

// inOtherVersion reports whether a scope that the registration lacks is another version's.
// Keycloak takes a scope that a resource loses out of the resource's permissions,
// so one that restricts it would be gone when the scope came back.
func (want *registration) inOtherVersion(scope api.Scope) bool {
	return slices.ContainsFunc(want.otherVersions, func(v *realmVersion) bool {
		return v == nil || v.system.Types[want.Type] != nil && v.system.Types[want.Type].Actions[scope.Name] != nil
	})
}

// appliedTo returns what an update makes of a resource.
func (want *registration) appliedTo(have *api.Resource) *api.Resource {
	next := want.Resource
	next.Scopes = slices.Clone(want.Scopes)
	var retired []string
	for _, scope := range have.Scopes {
		if want.Has(scope.Name) {
			continue
		}
		spared, stays := want.inOtherVersion(scope), isRetired(have, scope.Name)
		if !spared && want.retires != nil {
			stays = want.retires(have, scope.Name)
		}
		if stays {
			retired = append(retired, scope.Name)
		}
		if spared || stays {
			next.Scopes = append(next.Scopes, scope)
		}
	}
	if retired != nil {
		next.Attributes = map[string][]string{retiredScopes: retired}
		maps.Copy(next.Attributes, want.Attributes)
	}
	return &next
}

// wellFormedURI is a path in which each { starts a named template.
var wellFormedURI = regexp.MustCompile(`^([^{}*]|\{[^{}/*]+\})*(/\*(\.[^{}/*]+)?)?$`)

func (r *realm) register(system *manifests.System, e *manifests.Entity, otherVersions []*realmVersion) *registration {
	want := &registration{otherVersions: otherVersions, Resource: api.Resource{
		ID: r.id(system.Name, e.Type, e.ID), Name: r.names.name(system.Name, e.Ref), Type: e.Type, URIs: []string{}, Scopes: []api.Scope{},
		Attributes: map[string][]string{"system": {system.Name}, "type": {e.Type}},
	}}
	if t := system.Types[e.Type]; t != nil {
		for _, action := range slices.Sorted(maps.Keys(t.Actions)) {
			if isScope(action) {
				want.Scopes = append(want.Scopes, api.Scope{Name: action})
			}
		}
	}
	if path := e.Attributes.Text(manifests.Path); !storable(path) || !wellFormedURI.MatchString(path) {
		want.pathOmitted = true
	} else if path != "" {
		want.URIs = []string{path}
	}
	for _, name := range []string{manifests.Labels, manifests.TrustZone, manifests.Owner, manifests.Parent} {
		values := slices.DeleteFunc(append(e.Attributes.Strings(name), e.Attributes.Text(name)), func(value string) bool { return value == "" })
		if slices.ContainsFunc(values, func(value string) bool { return !storable(value) }) {
			want.unsupported = fmt.Sprintf("Keycloak cannot hold its %s: a value takes at most %d characters, and no NUL", name, maxText)
		} else if len(values) > 0 {
			want.Attributes[name] = asSet(values)
		}
	}
	return want
}

// isScope reports whether an action can be asked for. Keycloak splits a permission at # and at commas.
func isScope(action string) bool {
	return !strings.ContainsAny(action, "#,") && strings.TrimSpace(action) == action
}

func asSet(values []string) []string { return slices.Compact(slices.Sorted(slices.Values(values))) }

// differences names the fields in which a resource that Writ made has drifted.
func (want *registration) differences(have *api.Resource) (fields []string) {
	next := want.appliedTo(have)
	sameSet := func(a, b []string) bool { return slices.Equal(asSet(a), asSet(b)) }
	for _, field := range []struct {
		name string
		same bool
	}{
		{"name", have.Name == want.Name},
		{"type", have.Type == want.Type},
		{"scopes", len(have.Scopes) == len(next.Scopes) && want.servedBy(have)},
		{"URI", sameSet(have.URIs, want.URIs)},
		{"attributes", maps.EqualFunc(withMarks(have).Attributes, next.Attributes, sameSet)},
		{"user-managed access", !have.UserManaged},
	} {
		if !field.same {
			fields = append(fields, field.name)
		}
	}
	return fields
}

func (want *registration) servedBy(have *api.Resource) bool {
	return !slices.ContainsFunc(want.Scopes, func(scope api.Scope) bool { return !have.Has(scope.Name) })
}

func madeByWrit(r *api.Resource) bool { return strings.HasPrefix(r.ID, idPrefix) }

// isOwn reports whether a resource of the registration's name is Writ's copy of it.
// Its id may differ from the registration's, if the realm was renamed.
func (want *registration) isOwn(system string, have *api.Resource) bool {
	return have.ID == want.ID || strings.HasPrefix(have.ID, familyOf(system)) && have.Type == want.Type
}

// conflict says why a resource that has the registration's name, and is not its own,
// cannot stand in for it. It returns "" for one that can.
func (want *registration) conflict(have *api.Resource) string {
	switch {
	case madeByWrit(have):
		return "another system or type has that name: put {system} and {type} in resource_name"
	case have.Type != want.Type || !want.servedBy(have):
		return fmt.Sprintf("Writ did not make the resource of that name, and it lacks the type %s or one of its scopes: mend or delete it, or set mirror: false", want.Type)
	}
	return ""
}
