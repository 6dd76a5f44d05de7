package directory

import (
	"cmp"
	"errors"
	"fmt"
	"iter"
	"maps"
	"reflect"
	"slices"
	"strings"
	"time"

	"github.com/writ/writ/envelope"
)

// Bounds on the former keys of a resource, and on the addresses by which a user is found.
const (
	maxFormerKeys = 64
	maxEmails     = 8
)

// Why a change cannot be made.
var (
	ErrTaken   = errors.New("is already in use")
	ErrInvalid = errors.New("invalid value")
)

// A Change is what must be stored and done for one request. It has no Entries if nothing changes.
type Change struct {
	// Resource is the one that the change is to, as it is afterwards.
	Resource *Resource
	Entries  []Entry
	// Suspensions says of some subs whether they are to be suspended.
	Suspensions map[string]bool
	// Deactivated is set when a user is deactivated or deleted.
	Deactivated bool
}

// Put returns the change that gives a resource some attributes, or with none deletes
// it. removed are members whom the request takes out by name, listed or not. The caller
// must prevent any other change until this one is applied.
func (d *Directory) Put(kind Kind, id string, attributes Object, removed []string, now time.Time) (c Change, err error) {
	d.mu.RLock()
	defer d.mu.RUnlock()
	old := cmp.Or(d.resources[id], &Resource{Kind: kind, ID: id, Created: now})
	next := *old
	next.Attributes, next.Modified = maps.Clone(attributes), now
	delete(next.Attributes, "members")
	if err := d.validate(&next); err != nil {
		return c, err
	}
	next.Former = slices.DeleteFunc(slices.Concat(old.Former, old.keys()), func(key Key) bool { return slices.Contains(next.keys(), key) })
	next.Former = next.Former[max(0, len(next.Former)-maxFormerKeys):]
	c.Resource = &next
	if kind == User {
		d.putUser(&c, old)
	} else if err := d.putGroup(&c, old, attributes["members"], removed); err != nil {
		return c, err
	}
	if len(c.Entries) == 0 && reflect.DeepEqual(old.Attributes, next.Attributes) {
		return Change{Resource: old}, nil
	}
	stored := &next
	if next.deleted() {
		for _, group := range d.groups[id] {
			d.add(&c, Entry{About: aboutMember, ID: id, Group: group})
		}
		// A deleted user stays, to keep their tokens out.
		if kind == Group {
			stored = nil
		}
	}
	d.add(&c, Entry{About: aboutResource, ID: id, Resource: stored})
	return c, nil
}

func (d *Directory) add(c *Change, e Entry) {
	e.Format, e.Issuer = Format, d.issuer
	c.Entries = append(c.Entries, e)
}

func (d *Directory) validate(r *Resource) error {
	if r.deleted() {
		return nil
	}
	if err := envelope.ValidateID(r.Name()); err != nil {
		return fmt.Errorf("%w: %s %w", ErrInvalid, r.Kind.NameAttribute(), err)
	}
	if err := envelope.ValidateID(r.ExternalID()); err != nil && r.ExternalID() != "" {
		return fmt.Errorf("%w: externalId %w", ErrInvalid, err)
	}
	name := ByName(r.Kind, r.Name())
	if slices.ContainsFunc(d.byKey[name], func(other *Resource) bool { return other.ID != r.ID && slices.Contains(other.keys(), name) }) {
		return fmt.Errorf("the %s %w", r.Kind.NameAttribute(), ErrTaken)
	}
	return nil
}

func (d *Directory) putUser(c *Change, old *Resource) {
	next := c.Resource
	if active, said := next.Attributes["active"].(bool); said || next.deleted() {
		next.Inactive = !active
	}
	c.Deactivated = next.Inactive && !old.Inactive
	if c.Deactivated {
		next.DeadUntil = next.Modified.Unix()
	}
	if sub := cmp.Or(next.ExternalID(), old.ExternalID(), old.Name(), next.Name()); next.Inactive && !slices.Contains(next.Subjects, sub) {
		next.Subjects = append(slices.Clip(next.Subjects), sub)
	}
	c.Suspensions = d.suspensions(next)
	if next.deleted() {
		groups := reachable([]string{next.ID}, func(id string) iter.Seq[string] { return slices.Values(d.groups[id]) })
		if lost := d.lostAfter(next.ID, groups, nil, next); !slices.Equal(lost, d.lost[next.ID]) {
			d.add(c, Entry{About: aboutLost, ID: next.ID, Lost: lost})
		}
	}
	if !old.deleted() {
		return
	}
	// Being provisioned again gives no group back.
	var lost []string
	for _, other := range d.predecessors(next) {
		lost = append(lost, d.lost[other.ID]...)
	}
	slices.Sort(lost)
	if len(lost) > 0 {
		d.add(c, Entry{About: aboutLost, ID: next.ID, Lost: slices.Compact(lost)})
	}
}

// InactiveNames returns, in lower case, the userNames of a user who is deactivated or deleted.
func (d *Directory) InactiveNames(id string) (names []string) {
	d.mu.RLock()
	defer d.mu.RUnlock()
	user := d.resources[id]
	if user == nil || !user.Inactive {
		return nil
	}
	for _, key := range user.allKeys() {
		if name, isName := strings.CutPrefix(string(key), string(ByName(User, ""))); isName && countsForKey(user, key, d.byKey[key]) {
			names = append(names, name)
		}
	}
	return names
}

// putGroup adds the memberships that differ, and what each user gains or loses by that.
func (d *Directory) putGroup(c *Change, old *Resource, listed any, removed []string) error {
	group, had := c.Resource, d.members[old.ID]
	position, has := 0, map[string]bool{}
	for _, m := range had {
		position = max(position, m.Place+1)
	}
	var moved []string
	var entries []Entry
	items, _ := listed.([]any)
	for _, item := range items {
		attributes, _ := item.(Object)
		id, _ := attributes["value"].(string)
		if err := envelope.ValidateID(id); err != nil {
			return fmt.Errorf("%w: a member's value %w", ErrInvalid, err)
		}
		if was := had[id]; !has[id] && (was == nil || !reflect.DeepEqual(was.Attributes, attributes)) {
			entries = append(entries, Entry{About: aboutMember, ID: id, Group: group.ID, Member: &Member{Place: position, Attributes: attributes}})
			moved, position = append(moved, id), position+1
		}
		has[id] = true
	}
	renamed := !slices.Equal(old.keys(), group.keys())
	for id := range had {
		if !has[id] {
			entries = append(entries, Entry{About: aboutMember, ID: id, Group: group.ID})
		}
		if !has[id] || renamed {
			moved = append(moved, id)
		}
	}
	removed = slices.DeleteFunc(slices.Clone(removed), func(id string) bool { return had[id] != nil || has[id] || envelope.ValidateID(id) != nil })
	moved = append(moved, removed...)
	lostBefore := map[string]bool{}
	if renamed {
		names := old.claimNames(true)
		for id, lost := range d.lost {
			// Whoever has lost the group is taken out of it once more, under all of its names.
			if !has[id] && slices.ContainsFunc(lost, func(name string) bool { return slices.Contains(names, name) }) {
				lostBefore[id], moved = true, append(moved, id)
			}
		}
	}
	before := func(id string) iter.Seq[string] { return slices.Values(d.groups[id]) }
	after := func(id string) iter.Seq[string] {
		groups := slices.DeleteFunc(slices.Clone(d.groups[id]), func(other string) bool { return other == group.ID })
		if has[id] {
			groups = append(groups, group.ID)
		}
		return slices.Values(groups)
	}
	for id := range reachable(moved, func(id string) iter.Seq[string] { return maps.Keys(d.members[id]) }) {
		if r := d.resources[id]; id == group.ID || r != nil && r.Kind == Group {
			continue
		}
		was := reachable([]string{id}, before)
		if slices.Contains(removed, id) {
			was = reachable([]string{id, group.ID}, before)
		} else if lostBefore[id] {
			was[group.ID] = true
		}
		if lost := d.lostAfter(id, was, reachable([]string{id}, after), group); !slices.Equal(lost, d.lost[id]) {
			d.add(c, Entry{About: aboutLost, ID: id, Lost: lost})
		}
	}
	for _, e := range entries {
		d.add(c, e)
	}
	return nil
}

// lostAfter returns what a member has lost, once they go from being in some groups to being in others.
func (d *Directory) lostAfter(member string, before, after map[string]bool, changed *Resource) []string {
	delete(before, member)
	delete(after, member)
	lost := map[string]bool{}
	for _, name := range d.lost[member] {
		lost[name] = true
	}
	for id := range before {
		if group := d.resources[id]; group != nil && !after[id] {
			names := group.claimNames(true)
			if id == changed.ID {
				names = append(names, changed.claimNames(false)...)
			}
			for _, name := range names {
				lost[name] = true
			}
		}
	}
	for id := range after {
		group := d.resources[id]
		if id == changed.ID {
			group = changed
		}
		// A former name is given back only by joining, and only if no other group has taken it.
		for _, name := range group.claimNames(!before[id]) {
			if key := ByName(Group, name); slices.Contains(group.keys(), key) || !slices.ContainsFunc(d.byKey[key], func(other *Resource) bool {
				return other.ID != id && slices.Contains(other.keys(), key)
			}) {
				delete(lost, name)
			}
		}
	}
	return slices.Sorted(maps.Keys(lost))
}

// claimNames returns, in lower case, what a token may call a group.
func (r *Resource) claimNames(formerToo bool) (names []string) {
	keys := r.keys()
	if formerToo {
		keys = r.allKeys()
	}
	for _, key := range keys {
		names = append(names, strings.ToLower(strings.TrimPrefix(strings.SplitN(string(key), "/", 3)[2], "/")))
	}
	return names
}

// Identify returns the change that suspends an inactive user under a sub which their issuer has given for them.
func (d *Directory) Identify(id, sub string) (c Change) {
	d.mu.RLock()
	defer d.mu.RUnlock()
	old := d.resources[id]
	if old == nil || !old.Inactive || slices.Contains(old.Subjects, sub) {
		return c
	}
	next := *old
	next.Subjects = append(slices.Clip(old.Subjects), sub)
	c = Change{Resource: &next, Suspensions: map[string]bool{sub: true}}
	d.add(&c, Entry{About: aboutResource, ID: id, Resource: &next})
	return c
}
