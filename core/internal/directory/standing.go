package directory

import (
	"slices"
	"strings"
)

// Standing is what a directory takes away from the holder of a token.
type Standing struct {
	Inactive bool
	// DeadUntil is the second up to which the holder's tokens are revoked, or 0.
	DeadUntil int64
	lost      []string
}

// Lost reports whether the holder was taken out of a group, as a token names it. A path also matches by its last part.
func (s Standing) Lost(group string) bool {
	if len(s.lost) == 0 {
		return false
	}
	group = strings.ToLower(strings.TrimPrefix(group, "/"))
	return slices.Contains(s.lost, group) || slices.Contains(s.lost, group[strings.LastIndexByte(group, '/')+1:])
}

// LostNames returns, in lower case, the names of the groups that the holder was taken out of.
func (s Standing) LostNames() []string { return s.lost }

// Standing combines the standing of every user whose externalId or userName is one
// of the names. If there is none, it matches by email address.
func (d *Directory) Standing(names []string) (s Standing) {
	d.mu.RLock()
	defer d.mu.RUnlock()
	found := false
	add := func(key Key) {
		users := d.byKey[key]
		for _, user := range users {
			s.DeadUntil = max(s.DeadUntil, user.DeadUntil)
			if countsForKey(user, key, users) {
				found, s.Inactive, s.lost = true, s.Inactive || user.Inactive, append(s.lost, d.lost[user.ID]...)
			}
		}
	}
	for _, name := range names {
		add(ByExternalID(User, name))
		add(ByName(User, name))
		// A group may name a member who was never provisioned.
		s.lost = append(s.lost, d.lost[name]...)
	}
	if !found {
		for _, name := range names {
			add(byEmail(name))
		}
	}
	return s
}

// countsForKey reports whether a user counts for a key. A current holder of the key
// takes precedence over a former one, so that a name can be used again.
func countsForKey(user *Resource, key Key, holders []*Resource) bool {
	has := func(r *Resource) bool { return slices.Contains(r.keys(), key) }
	return len(holders) == 1 || has(user) || !slices.ContainsFunc(holders, has)
}

// suspensions says, for each sub that a change to a user affects, whether it is then to be
// suspended. A deleted user's subs stay suspended until another user replaces them.
func (d *Directory) suspensions(next *Resource) map[string]bool {
	suspended := map[string]bool{}
	for _, other := range d.predecessors(next) {
		for _, sub := range other.Subjects {
			suspended[sub] = next.Inactive
		}
	}
	for _, sub := range next.Subjects {
		suspended[sub] = next.Inactive
	}
	for sub := range suspended {
		// Two users may have one externalId, and either keeps it suspended.
		suspended[sub] = suspended[sub] || slices.ContainsFunc(d.byKey[ByExternalID(User, sub)], func(other *Resource) bool {
			return other.ID != next.ID && other.Inactive && other.ExternalID() == sub
		})
	}
	return suspended
}

// predecessors returns the deleted users whom a user replaces. One may be there twice.
func (d *Directory) predecessors(next *Resource) (users []*Resource) {
	for _, key := range next.keys() {
		for _, other := range d.byKey[key] {
			if other.ID != next.ID && other.replacedBy(next) {
				users = append(users, other)
			}
		}
	}
	return users
}

// replacedBy reports whether a user is a deleted one provisioned again: by an
// externalId that they had, or if they had none by their userName.
func (r *Resource) replacedBy(next *Resource) bool {
	hadID := slices.ContainsFunc(r.Former, func(key Key) bool { return strings.HasPrefix(string(key), string(ByExternalID(User, ""))) })
	return r.deleted() && (slices.Contains(r.Former, ByExternalID(User, next.ExternalID())) || !hadID && slices.Contains(r.Former, ByName(User, next.Name())))
}
