package authored

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/cedar-policy/cedar-go/types"
	"github.com/cedar-policy/cedar-go/x/exp/schema"
	"github.com/cedar-policy/cedar-go/x/exp/schema/resolved"
	"github.com/cedar-policy/cedar-go/x/exp/schema/validate"

	"github.com/writ/writ/manifests/document"
)

// A store is one reading of the files. Checks share it, and change only its caches.
type store struct {
	digest string
	// text is the policies as they were written.
	text      string
	namespace string
	renamed   map[string]string
	// schema is empty when there is none, and validator nil.
	schema    *resolved.Schema
	validator *validate.Validator

	policies []*policy
	entities types.EntityMap
	// read has the attribute names that some policy mentions. readsContext is set
	// when one uses the context as a whole.
	read         map[types.String]bool
	readsContext bool

	// byAction maps an action's name to its *actionPolicies.
	byAction sync.Map
	// ids has the ids that the files mention, by type.
	ids func() map[types.EntityType][]string
}

func newStore(settings *Settings, all files) (*store, error) {
	s := &store{
		digest: all.digest, namespace: settings.Namespace, renamed: settings.Types,
		schema: &resolved.Schema{}, entities: types.EntityMap{}, read: map[types.String]bool{},
	}
	s.ids = sync.OnceValue(s.mentioned)
	for _, f := range all.schema {
		if err := s.readSchema(f, settings.Validation); err != nil {
			return nil, f.problems(err)
		}
	}
	problems := slices.Concat(s.readPolicies(all.policies), s.readEntities(all.entities))
	if err := problems.Err(); err != nil {
		return nil, err
	}
	return s, nil
}

func (s *store) readSchema(f file, validation string) error {
	var written schema.Schema
	written.SetFilename("<input>")
	err := f.checkNesting("([{<", ")]}>")
	if err == nil && f.isJSON() {
		if _, err = document.ParseOne(f.name, f.text); err == nil {
			err = written.UnmarshalJSON(f.text)
		}
	} else if err == nil {
		err = written.UnmarshalCedar(f.text)
	}
	if err == nil {
		err = checkExpansion(written.AST())
	}
	if err == nil {
		s.schema, err = written.Resolve()
	}
	if err != nil {
		return err
	}
	switch validation {
	case noValidation:
	case permissive:
		s.validator = validate.New(s.schema, validate.WithPermissive())
	default:
		s.validator = validate.New(s.schema, validate.WithStrict())
	}
	return s.chooseNamespace()
}

// chooseNamespace requires the correct namespace. Under any other, no forbid that names an action or a type would apply.
func (s *store) chooseNamespace() error {
	namespaces := map[string]bool{}
	for uid := range s.schema.Actions {
		namespaces[namespaceOf(uid.Type)] = true
	}
	names := slices.Sorted(maps.Keys(namespaces))
	switch {
	case len(names) == 0 || namespaces[s.namespace]:
	case s.namespace == "" && len(names) == 1:
		s.namespace = names[0]
	default:
		return fmt.Errorf("it has no action in the namespace %q: set namespace to one of %q", s.namespace, names)
	}
	return nil
}

// entityType returns the Cedar type of a subject or resource type.
func (s *store) entityType(name string) types.EntityType {
	typ := types.EntityType(cmp.Or(s.renamed[name], name))
	if s.namespace == "" || strings.Contains(string(typ), "::") {
		return typ
	}
	// Cedar lets no namespace reuse a name that is declared outside all of them.
	if s.isDeclared(typ) {
		return typ
	}
	return types.EntityType(s.namespace) + "::" + typ
}

func (s *store) isDeclared(typ types.EntityType) bool {
	_, isEntity := s.schema.Entities[typ]
	_, isEnum := s.schema.Enums[typ]
	return isEntity || isEnum
}

func (s *store) action(name string) types.EntityUID {
	if s.namespace == "" {
		return types.NewEntityUID("Action", types.String(name))
	}
	return types.NewEntityUID(types.EntityType(s.namespace+"::Action"), types.String(name))
}

// mentioned finds every entity that is named anywhere, since Cedar can allow one that it does not store.
func (s *store) mentioned() map[types.EntityType][]string {
	ids := map[types.EntityType][]string{}
	note := func(v types.Value) {
		references(v, func(uid types.EntityUID) { ids[uid.Type] = append(ids[uid.Type], string(uid.ID)) })
	}
	for uid, e := range s.entities {
		note(uid)
		note(e.Attributes)
		note(e.Tags)
		for parent := range e.Parents.All() {
			note(parent)
		}
	}
	for _, enum := range s.schema.Enums {
		for _, uid := range enum.Values {
			note(uid)
		}
	}
	for _, p := range s.policies {
		p.constants(note)
	}
	for typ := range ids {
		slices.Sort(ids[typ])
		ids[typ] = slices.Compact(ids[typ])
	}
	return ids
}

// references yields the entities that a value names, at any depth.
func references(v types.Value, yield func(types.EntityUID)) {
	switch v := v.(type) {
	case types.EntityUID:
		yield(v)
	case types.Set:
		for item := range v.All() {
			references(item, yield)
		}
	case types.Record:
		for member := range v.Values() {
			references(member, yield)
		}
	}
}
