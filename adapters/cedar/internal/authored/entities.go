package authored

import (
	"fmt"
	"slices"

	"github.com/cedar-policy/cedar-go/types"
	"github.com/cedar-policy/cedar-go/x/exp/schema/resolved"

	"github.com/writ/writ/manifests/document"
)

func (s *store) readEntities(all []file) (problems document.Problems) {
	const mostProblems = 100
	first := map[types.EntityUID]*document.Node{}
	for _, f := range all {
		root, err := document.ParseOne(f.name, f.text)
		problems = append(problems, f.problems(err)...)
		if err != nil {
			continue
		}
		if root.Kind() != document.List {
			problems.Add(root, `write [{"uid": ..., "attrs": ..., "parents": ...}]`, "the entities must be a list")
		}
		for _, n := range root.Items() {
			switch e, mistakes := s.entity(n); {
			case len(problems) >= mostProblems:
				return problems
			case len(mistakes) > 0:
				problems = append(problems, mistakes...)
			case first[e.UID] != nil && !e.Equal(s.entities[e.UID]):
				problems.Add(n, "remove one", "the entity %.200s differs from the one at %s", e.UID, first[e.UID].Position())
			default:
				first[e.UID], s.entities[e.UID] = n, e
			}
		}
	}
	for uid, action := range s.schema.Actions {
		e := s.entities[uid]
		e.UID, e.Parents = uid, types.NewEntityUIDSet(slices.AppendSeq(e.Parents.Slice(), action.Entity.Parents.All())...)
		s.entities[uid] = e
	}
	return problems
}

func (s *store) entity(n *document.Node) (e types.Entity, problems document.Problems) {
	report := func(at *document.Node, what string, err error) {
		if err != nil {
			problems.Add(at, "", "%s%v", what, err)
		}
	}
	keys := []string{"uid", "attrs", "parents", "tags"}
	for key := range n.Members() {
		if !slices.Contains(keys, key.Text()) {
			problems.Add(key, document.Suggest(key.Text(), slices.Values(keys)), "unknown key %.80q", key.Text())
		}
	}
	var err error
	e.UID, err = storedReference(n.Get("uid").JSON())
	report(n, "uid", err)

	if kind := n.Get("parents").Kind(); kind != document.List && kind != document.Null {
		problems.Add(n.Get("parents"), "", "parents must be a list")
	}
	var parents []types.EntityUID
	for _, item := range n.Get("parents").Items() {
		parent, err := storedReference(item.JSON())
		report(item, "a parent", err)
		parents = append(parents, parent)
	}
	e.Parents = types.NewEntityUIDSet(parents...)

	declared := s.schema.Entities[e.UID.Type]
	record := func(key string, typeOf func(types.String) resolved.IsType) types.Record {
		if kind := n.Get(key).Kind(); kind != document.Map && kind != document.Null {
			problems.Add(n.Get(key), "", "%s must be an object", key)
		}
		members := types.RecordMap{}
		for name, member := range n.Get(key).Members() {
			v, err := converter{store: s, trusted: true}.convert(member.JSON(), typeOf(types.String(name.Text())))
			report(member, fmt.Sprintf("%s.%.80s", key, name.Text()), err)
			if v != nil && err == nil {
				members[types.String(name.Text())] = v
			}
		}
		return types.NewRecord(members)
	}
	e.Attributes = record("attrs", func(name types.String) resolved.IsType { return declared.Shape[name].Type })
	e.Tags = record("tags", func(types.String) resolved.IsType { return declared.Tags })
	if s.validator != nil && len(problems) == 0 {
		report(n, fmt.Sprintf("the entity %.200s does not fit the schema: ", e.UID), s.validator.Entity(e))
	}
	return e, problems
}

func storedReference(v any) (types.EntityUID, error) {
	uid, err := reference(v)
	if _, invalid := types.NewEntityType(string(uid.Type)); err == nil && invalid != nil {
		err = fmt.Errorf(" has the type %.80q, which is not a Cedar name", uid.Type)
	}
	return uid, err
}
