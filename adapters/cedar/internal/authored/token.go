package authored

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/cedar-policy/cedar-go/types"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/manifests"
)

// tokenOnly names the attributes that, in a check with a token, come only from it and the store.
func tokenOnly(system *manifests.System, subject manifests.Declared) []string {
	names := []string{manifests.Roles, manifests.Groups, manifests.Scopes, manifests.Tenant}
	for _, claim := range system.Identity.Claims {
		if subject.Attributes[claim.Attribute] != "" && !slices.Contains(names, claim.Attribute) {
			names = append(names, claim.Attribute)
		}
	}
	return names
}

// isRepeat reports whether a query asks what the one before it did, with the same token.
// That is how the hub asks for a subject whose roles or groups a gate has narrowed:
// first with all of them, and straight after with those that are left.
func isRepeat(q, before *adapters.Query) bool {
	return before != nil && q.Passed != nil && before.Passed != nil && q.Passed.Token != "" && q.Passed.Token == before.Passed.Token &&
		q.Version == before.Version && q.Facts.Action == before.Facts.Action &&
		q.Facts.Subject.Ref == before.Facts.Subject.Ref && q.Facts.Resource.Ref == before.Facts.Resource.Ref
}

// withToken returns each form of a subject with a token that Cedar must allow.
func (s *store) withToken(subject *side, system *manifests.System, wide *adapters.Query) ([]*side, error) {
	subject.tokenOnly = tokenOnly(system, subject.Declared)
	before := *subject
	if wide != nil {
		if err := s.readSide(&before, wide.Passed.Subject); err != nil {
			return nil, err
		}
	}
	return s.mergeLists(subject, before.values, system.Identity.Ceiling)
}

// mergeLists adds the lists in the entities files to those of a subject with a token.
// It leaves out what a gate has dropped: whatever wide has and the subject lacks.
//
// Some items may count against the subject and not for it. If there are any, mergeLists
// returns the subject with them and without, and Cedar must allow both.
func (s *store) mergeLists(subject *side, wide types.RecordMap, ceiling *manifests.Ceiling) ([]*side, error) {
	filed := s.entities[subject.uid].Attributes
	if filed.Len() == 0 {
		return []*side{subject}, nil
	}
	all, sure := *subject, *subject
	all.values, sure.values = types.RecordMap{}, types.RecordMap{}
	maps.Copy(all.values, subject.values)
	maps.Copy(sure.values, subject.values)
	doubtful := false
	for _, key := range subject.tokenOnly {
		name := types.String(key)
		inFile, _ := filed.Get(name)
		if inFile == nil || !s.read[name] {
			continue
		}
		given, isList := subject.values[name].(types.Set)
		listed, isListed := inFile.(types.Set)
		switch {
		case isList && !isListed:
			return nil, fmt.Errorf("subject.%.80s is a list, and cannot be added to that attribute in the entities: make it a list there too", key)
		case !isList && subject.values[name] != nil:
			continue
		case !isListed:
			if dropped := wide[name]; dropped != nil && dropped.Equal(inFile) {
				all.values[name], sure.values[name] = nil, nil
			}
			continue
		}
		before, _ := wide[name].(types.Set)
		counted, trusted := given.Slice(), given.Slice()
		for item := range listed.All() {
			if given.Contains(item) || before.Contains(item) {
				continue
			}
			counted = append(counted, item)
			// A list in the hub's store replaces that in the files, and a token must not bring the latter back.
			if subject.stored.Get(key) != nil || key == manifests.Roles && governs(ceiling, item) {
				doubtful = true
			} else {
				trusted = append(trusted, item)
			}
		}
		all.values[name], sure.values[name] = types.NewSet(counted...), types.NewSet(trusted...)
	}
	if doubtful {
		return []*side{&all, &sure}, nil
	}
	return []*side{&all}, nil
}

// governs reports whether a role counts only if the token itself carries it.
func governs(ceiling *manifests.Ceiling, role types.Value) bool {
	if name, ok := role.(types.String); ok && ceiling != nil {
		for range ceiling.Governing(string(name)) {
			return true
		}
	}
	return false
}

// withdraw returns the subject without the items of its lists that the hub has withdrawn, or nil if it has none of them.
// The hub drops them from the facts that it knows, so those that are left come from the entities files.
func (s *store) withdraw(subject *side, withdrawn map[string][]string) (left *side) {
	for key, names := range withdrawn {
		name := types.String(key)
		value, given := subject.values[name]
		if !given {
			value, _ = s.entities[subject.uid].Attributes.Get(name)
		}
		list, _ := value.(types.Set)
		kept := slices.DeleteFunc(list.Slice(), func(item types.Value) bool {
			text, _ := item.(types.String)
			path := strings.TrimPrefix(string(text), "/")
			return slices.ContainsFunc(names, func(name string) bool {
				return strings.EqualFold(name, string(text)) || strings.EqualFold(name, path) || strings.EqualFold(name, path[strings.LastIndexByte(path, '/')+1:])
			})
		})
		if len(kept) == list.Len() {
			continue
		}
		if left == nil {
			left = new(*subject)
			left.values = types.RecordMap{}
			maps.Copy(left.values, subject.values)
		}
		left.values[name] = types.NewSet(kept...)
	}
	return left
}
