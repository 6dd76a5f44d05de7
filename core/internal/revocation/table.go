package revocation

import (
	"cmp"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

// Kind is what a Key names.
type Kind string

// The kinds.
const (
	Session      Kind = "session"
	Subject      Kind = "subject"
	Organization Kind = "organization"
)

// Key names a session, a subject or an organization of an issuer. With no Issuer, it names what a
// check without a token does: a subject by its id in the store, or a tenant.
type Key struct {
	Kind         Kind
	Issuer, Name string
}

// Forever is later than any token's time: the last second of the year 9999.
const Forever int64 = 253402300799

// Rule is all that is revoked under one key, as seconds since 1970. It is immutable.
type Rule struct {
	// Tokens is the last second whose tokens are revoked, or 0 for none.
	Tokens int64
	// Roles has, for each role, the last second whose tokens do not give it.
	Roles map[string]int64

	entries []*Entry
	version int64
	// forget is zero for a rule that is kept for good.
	forget time.Time
}

func newRule(key Key, entries []*Entry) *Rule {
	r, kept := &Rule{entries: entries}, key.Kind != Session
	for _, e := range entries {
		until := e.IssuedUntil.Unix()
		if key.Kind == Session || e.Standing() {
			until = Forever
		}
		if e.Entitlement == "" {
			r.Tokens = max(r.Tokens, until)
		} else if r.Roles == nil {
			r.Roles = map[string]int64{}
		}
		for _, role := range e.Roles {
			r.Roles[role] = max(r.Roles[role], until)
		}
		r.version, kept = max(r.version, e.Version), kept || e.Forget.IsZero()
		if e.Forget.After(r.forget) {
			r.forget = e.Forget
		}
	}
	if kept {
		r.forget = time.Time{}
	}
	return r
}

// Kills reports whether a token that is dated at that second is revoked. A nil rule revokes none.
func (r *Rule) Kills(second int64) bool { return r != nil && r.Tokens != 0 && second <= r.Tokens }

// Drops reports whether a role does not count with a token of that second.
func (r *Rule) Drops(role string, second int64) bool {
	if r == nil {
		return false
	}
	until, gated := r.Roles[role]
	return gated && second <= until
}

// Entries returns the entries that make the rule.
func (r *Rule) Entries() []*Entry {
	if r == nil {
		return nil
	}
	return r.entries
}

// Table holds every entry. It is safe for concurrent use, and its zero value is empty.
type Table struct {
	// SubjectID, when set, gives the id in the store of an issuer's subject, or "".
	SubjectID func(issuer, subject string) string

	used atomic.Bool
	// mu is held to write, and to read more than one rule. Checks take only
	// rulesMu, which a writer holds briefly, so no listing holds them up.
	mu               sync.Mutex
	entries, pending map[string]*Entry
	version, drafted int64
	rulesMu          sync.RWMutex
	rules            map[Key]*Rule
	// organizations has, by issuer and name, the last second whose tokens the organization's rule touches.
	organizations map[string]map[string]int64
}

// Used reports whether anything was ever revoked.
func (t *Table) Used() bool { return t.used.Load() }

// Rule returns what is revoked under a key, or nil.
func (t *Table) Rule(key Key) *Rule {
	t.rulesMu.RLock()
	defer t.rulesMu.RUnlock()
	return t.rules[key]
}

// CoversAnOrganization reports whether any revocation of an issuer's
// organizations affects tokens that are dated at that second.
func (t *Table) CoversAnOrganization(issuer string, second int64) bool {
	t.rulesMu.RLock()
	defer t.rulesMu.RUnlock()
	for _, until := range t.organizations[issuer] {
		if until != 0 && second <= until {
			return true
		}
	}
	return false
}

// Take puts a stored entry in place of the one with its id. With no text it removes that one.
func (t *Table) Take(id string, text []byte) error {
	var next *Entry
	if text != nil {
		next = new(Entry)
		if err := json.Unmarshal(text, next); err != nil {
			return err
		}
		if next.Format != Format && next.Format != FormatWithAlias {
			return fmt.Errorf("its format is version %d: upgrade this hub", next.Format)
		}
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.entries == nil {
		t.entries, t.pending = map[string]*Entry{}, map[string]*Entry{}
	}
	old, changed := t.entries[id], map[Key]*Rule{}
	without := func(key Key) []*Entry {
		return slices.DeleteFunc(slices.Clone(t.rules[key].Entries()), func(e *Entry) bool { return e == old })
	}
	for _, key := range t.keys(old) {
		changed[key] = newRule(key, without(key))
	}
	for _, key := range t.keys(next) {
		changed[key] = newRule(key, append(without(key), next))
	}
	delete(t.entries, id)
	delete(t.pending, id)
	if next != nil {
		t.entries[id], t.version = next, max(t.version, next.Version)
		if slices.ContainsFunc(next.Steps, Step.Pending) {
			t.pending[id] = next
		}
	}
	t.publish(changed)
	return nil
}

func (t *Table) publish(changed map[Key]*Rule) {
	t.rulesMu.Lock()
	defer t.rulesMu.Unlock()
	if t.rules == nil {
		t.rules = map[Key]*Rule{}
	}
	for key, rule := range changed {
		t.rules[key] = rule
		if len(rule.entries) == 0 {
			delete(t.rules, key)
		}
		if key.Kind == Organization {
			t.noteOrganization(key, rule)
		}
	}
	t.used.Store(true)
}

func (t *Table) noteOrganization(key Key, rule *Rule) {
	if t.organizations == nil {
		t.organizations = map[string]map[string]int64{}
	}
	if t.organizations[key.Issuer] == nil {
		t.organizations[key.Issuer] = map[string]int64{}
	}
	t.organizations[key.Issuer][key.Name] = slices.Max(slices.AppendSeq([]int64{rule.Tokens}, maps.Values(rule.Roles)))
}

func (t *Table) keys(e *Entry) (keys []Key) {
	if e == nil {
		return nil
	}
	keys = append(keys, e.Key())
	for _, session := range e.Ended {
		keys = append(keys, Key{Session, e.Issuer, session})
	}
	if e.GivenAs != "" {
		keys = append(keys, Key{Subject, e.Issuer, e.GivenAs})
	}
	switch {
	case !e.Standing():
	case e.Organization != "":
		keys = append(keys, Key{Kind: Organization, Name: e.Organization})
	case t.SubjectID != nil:
		for _, name := range []string{e.Subject, e.GivenAs} {
			if id := t.SubjectID(e.Issuer, name); id != "" && name != "" {
				keys = append(keys, Key{Kind: Subject, Name: id})
			}
			// It may have been given as that id already, since envelopes show no other.
			if namespace := t.SubjectID(e.Issuer, ""); namespace != "" && strings.HasPrefix(name, namespace) {
				keys = append(keys, Key{Kind: Subject, Name: name})
			}
		}
	}
	return keys
}

// Entry returns the entry with an id, or nil.
func (t *Table) Entry(id string) *Entry {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.entries[id]
}

// NextVersion returns the Version for the next entry to be written.
func (t *Table) NextVersion(now time.Time) int64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.drafted = max(t.version+1, t.drafted+1, now.UnixMicro())
	return t.drafted
}

// List returns revocations as they stand at a moment, the latest revision first.
func (t *Table) List(q Query, now time.Time) []Revocation {
	t.mu.Lock()
	among := t.entries
	if q.Pending {
		among = t.pending
	}
	found := slices.Collect(maps.Values(among))
	t.mu.Unlock()
	found = slices.DeleteFunc(found, func(e *Entry) bool { return !q.selects(e) })
	slices.SortFunc(found, func(a, b *Entry) int { return cmp.Or(cmp.Compare(b.Revision, a.Revision), cmp.Compare(a.ID, b.ID)) })
	for i := q.Limit; i > 0 && i < len(found); i++ {
		if found[i].Revision != found[i-1].Revision {
			found = found[:i]
		}
	}
	list := make([]Revocation, len(found))
	for i, e := range found {
		list[i] = e.At(now)
	}
	return list
}

// Expired returns some of the delivered entries whose sessions can be forgotten.
func (t *Table) Expired(now time.Time, limit int) (expired []*Entry) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for id, e := range t.entries {
		if !e.Forget.IsZero() && now.After(e.Forget) && t.pending[id] == nil {
			expired = append(expired, e)
			if len(expired) == limit {
				break
			}
		}
	}
	return expired
}

// since returns the issuers' rules that changed after a version, and the version that they reach.
func (t *Table) since(version int64) (map[Key]*Rule, int64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if version >= t.version {
		return nil, t.version
	}
	changed := map[Key]*Rule{}
	for key, rule := range t.rules {
		if key.Issuer != "" && rule.version > version {
			changed[key] = rule
		}
	}
	return changed, t.version
}
