// Package directory holds the users and groups that an upstream directory has
// provisioned for each issuer, and works out what they take away from a token.
// Nothing in it grants anything.
package directory

import (
	"cmp"
	"encoding/json"
	"fmt"
	"iter"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

// Format is the version of an Entry.
const Format = 1

// Kind is User or Group.
type Kind string

// The kinds of resource.
const (
	User  Kind = "User"
	Group Kind = "Group"
)

// NameAttribute returns the attribute that no two resources of the kind may share.
func (k Kind) NameAttribute() string {
	if k == User {
		return "userName"
	}
	return "displayName"
}

// Object is a JSON object.
type Object = map[string]any

// Resource is a user or a group. It is never changed once a Directory has it.
type Resource struct {
	Kind Kind   `json:"kind"`
	ID   string `json:"id"`
	// Attributes lacks a group's members, and is nil once a user is deleted.
	Attributes Object    `json:"attributes,omitempty"`
	Created    time.Time `json:"created"`
	Modified   time.Time `json:"modified"`
	// Former lists its earlier keys, which tokens may still carry.
	Former []Key `json:"former,omitempty"`

	// Inactive is the last known state of a user, even if the active attribute has since been removed.
	Inactive bool `json:"inactive,omitzero"`
	// DeadUntil is the second in which the user was last deactivated.
	DeadUntil int64 `json:"dead_until,omitzero"`
	// Subjects are the sub claims that the user is or was suspended under.
	Subjects []string `json:"subjects,omitempty"`
}

// A Key is a way to find a resource.
type Key string

// ByExternalID returns the key of an externalId, which is case-sensitive.
func ByExternalID(kind Kind, id string) Key { return Key(string(kind) + "/id/" + id) }

// ByName returns the key of a userName or a displayName, which ignores case.
func ByName(kind Kind, name string) Key { return Key(string(kind) + "/name/" + strings.ToLower(name)) }

func byEmail(address string) Key { return Key(string(User) + "/email/" + strings.ToLower(address)) }

// Name returns the userName or the displayName.
func (r *Resource) Name() string {
	name, _ := r.Attributes[r.Kind.NameAttribute()].(string)
	return name
}

// ExternalID returns the externalId, or "".
func (r *Resource) ExternalID() string {
	id, _ := r.Attributes["externalId"].(string)
	return id
}

func (r *Resource) deleted() bool { return r.Attributes == nil }

// keys returns the resource's current keys.
func (r *Resource) keys() (keys []Key) {
	if r.deleted() {
		return nil
	}
	// These come first, so that they are the first to go when there are too many former keys.
	emails, _ := r.Attributes["emails"].([]any)
	for _, item := range emails {
		email, _ := item.(Object)
		if address, _ := email["value"].(string); address != "" && len(keys) < maxEmails && !slices.Contains(keys, byEmail(address)) {
			keys = append(keys, byEmail(address))
		}
	}
	if id := r.ExternalID(); id != "" {
		keys = append(keys, ByExternalID(r.Kind, id))
	}
	return append(keys, ByName(r.Kind, r.Name()))
}

func (r *Resource) allKeys() []Key { return append(r.keys(), r.Former...) }

// An Entry is one stored fact of a directory: a resource, a membership, or what a member has lost.
type Entry struct {
	Format int    `json:"v"`
	Issuer string `json:"issuer"`
	// ID is the resource's or the member's, and Group is set for a membership.
	ID    string `json:"id"`
	Group string `json:"group,omitempty"`

	// With none of these, what the entry is about is gone.
	Resource *Resource `json:"resource,omitempty"`
	Member   *Member   `json:"member,omitempty"`
	// Lost has the names of the groups that the member was taken out of.
	Lost []string `json:"lost,omitempty"`
	// About is "resource", "member" or "lost".
	About string `json:"about"`
}

// What an entry is about.
const (
	aboutResource = "resource"
	aboutMember   = "member"
	aboutLost     = "lost"
)

// Member is one entry of a group's members.
type Member struct {
	Place      int    `json:"place"`
	Attributes Object `json:"attributes"`
}

// Record returns the entry's key, and its value, which is nil for one that is gone.
func (e Entry) Record() (key string, value []byte, err error) {
	name, err := json.Marshal([4]string{e.Issuer, e.About, e.ID, e.Group})
	if err == nil && (e.Resource != nil || e.Member != nil || len(e.Lost) > 0) {
		value, err = json.Marshal(e)
	}
	return string(name), value, err
}

// Directories has a Directory for each issuer. Its zero value is empty.
type Directories struct {
	// Namespace, when set, returns what the ids of an issuer's subjects start with in the store, if the issuer is listed.
	Namespace func(issuer string) (_ string, listed bool)

	byIssuer, byNamespace sync.Map
	used                  atomic.Bool
}

// OfSubject returns the directory that may know a subject of the store, or nil, and what its issuer calls the subject.
func (ds *Directories) OfSubject(id string) (_ *Directory, localID string) {
	if !ds.used.Load() {
		return nil, ""
	}
	for _, namespace := range []string{id[:strings.IndexByte(id, '|')+1], ""} {
		if found, ok := ds.byNamespace.Load(namespace); ok {
			return found.(*Directory), id[len(namespace):]
		}
	}
	return nil, ""
}

// Of returns an issuer's directory, or nil if nothing was ever provisioned.
func (ds *Directories) Of(issuer string) *Directory {
	found, _ := ds.byIssuer.Load(issuer)
	d, _ := found.(*Directory)
	return d
}

// Open is Of, but makes an empty one if need be.
func (ds *Directories) Open(issuer string) *Directory {
	if d := ds.Of(issuer); d != nil {
		return d
	}
	d, _ := ds.byIssuer.LoadOrStore(issuer, &Directory{
		issuer: issuer, resources: map[string]*Resource{}, byKey: map[Key][]*Resource{},
		members: map[string]map[string]*Member{}, groups: map[string][]string{}, lost: map[string][]string{},
	})
	if ds.Namespace != nil {
		if namespace, listed := ds.Namespace(issuer); listed {
			ds.byNamespace.Store(namespace, d)
			ds.used.Store(true)
		}
	}
	return d.(*Directory)
}

// Take applies what Entry.Record returned.
func (ds *Directories) Take(key string, value []byte) error {
	var name [4]string
	if err := json.Unmarshal([]byte(key), &name); err != nil {
		return err
	}
	e := Entry{Format: Format, Issuer: name[0], About: name[1], ID: name[2], Group: name[3]}
	if value != nil {
		if err := json.Unmarshal(value, &e); err != nil {
			return err
		}
	}
	if e.Format != Format || !slices.Contains([]string{aboutResource, aboutMember, aboutLost}, e.About) {
		return fmt.Errorf("a directory's entry is not of version %d: upgrade this hub", Format)
	}
	ds.Open(e.Issuer).take(e)
	return nil
}

// Directory is one issuer's users and groups. It is safe for concurrent use.
type Directory struct {
	issuer string

	mu        sync.RWMutex
	resources map[string]*Resource
	// byKey includes deleted users, and former keys.
	byKey map[Key][]*Resource
	// members is by group and then by member. groups and lost are by member.
	members      map[string]map[string]*Member
	groups, lost map[string][]string
}

func (d *Directory) take(e Entry) {
	d.mu.Lock()
	defer d.mu.Unlock()
	switch e.About {
	case aboutLost:
		put(d.lost, e.ID, e.Lost)
	case aboutMember:
		groups := slices.DeleteFunc(d.groups[e.ID], func(group string) bool { return group == e.Group })
		delete(d.members[e.Group], e.ID)
		if e.Member != nil {
			groups = append(groups, e.Group)
			if d.members[e.Group] == nil {
				d.members[e.Group] = map[string]*Member{}
			}
			d.members[e.Group][e.ID] = e.Member
		} else if len(d.members[e.Group]) == 0 {
			delete(d.members, e.Group)
		}
		put(d.groups, e.ID, groups)
	case aboutResource:
		if old := d.resources[e.ID]; old != nil {
			for _, key := range old.allKeys() {
				put(d.byKey, key, slices.DeleteFunc(d.byKey[key], func(r *Resource) bool { return r == old }))
			}
		}
		delete(d.resources, e.ID)
		if e.Resource != nil {
			d.resources[e.ID] = e.Resource
			for _, key := range e.Resource.allKeys() {
				d.byKey[key] = append(d.byKey[key], e.Resource)
			}
		}
	}
}

func put[K comparable, V any](lists map[K][]V, key K, list []V) {
	lists[key] = list
	if len(list) == 0 {
		delete(lists, key)
	}
}

// Get returns a resource that is not deleted, or nil.
func (d *Directory) Get(kind Kind, id string) *Resource {
	d.mu.RLock()
	defer d.mu.RUnlock()
	if r := d.resources[id]; r != nil && r.Kind == kind && !r.deleted() {
		return r
	}
	return nil
}

// List returns the resources of a kind, oldest first: all of them, or those that currently have the given key.
func (d *Directory) List(kind Kind, key Key) (found []*Resource) {
	d.mu.RLock()
	defer d.mu.RUnlock()
	candidates := maps.Values(d.resources)
	if key != "" {
		candidates = slices.Values(d.byKey[key])
	}
	for r := range candidates {
		if r.Kind == kind && !r.deleted() && (key == "" || slices.Contains(r.keys(), key)) {
			found = append(found, r)
		}
	}
	slices.SortFunc(found, func(a, b *Resource) int { return cmp.Or(a.Created.Compare(b.Created), cmp.Compare(a.ID, b.ID)) })
	return found
}

// Attributes returns a copy of a resource's attributes, with a group's members. The values are shared.
func (d *Directory) Attributes(r *Resource) Object {
	d.mu.RLock()
	defer d.mu.RUnlock()
	attributes := maps.Clone(r.Attributes)
	var members []any
	for _, m := range slices.SortedFunc(maps.Values(d.members[r.ID]), func(a, b *Member) int { return cmp.Compare(a.Place, b.Place) }) {
		members = append(members, m.Attributes)
	}
	if members != nil {
		attributes["members"] = members
	}
	return attributes
}

// reachable returns the given ids, and every id that next leads to from them.
func reachable(from []string, next func(id string) iter.Seq[string]) map[string]bool {
	seen := map[string]bool{}
	for pending := slices.Clone(from); len(pending) > 0; pending = pending[1:] {
		if id := pending[0]; !seen[id] {
			seen[id], pending = true, slices.AppendSeq(pending, next(id))
		}
	}
	return seen
}
