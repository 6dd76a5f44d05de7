package core

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/riverqueue/river"

	"github.com/writ/writ/core/internal/store"
	"github.com/writ/writ/manifests/document"
)

// Scope is what a key may do. Each includes those before it.
type Scope string

// The scopes.
const (
	// ScopeCheck asks for decisions.
	ScopeCheck Scope = "check"
	// ScopeWrite reads systems, and reads and writes their data.
	ScopeWrite Scope = "write"
	// ScopeAdmin changes manifests and keys.
	ScopeAdmin Scope = "admin"
)

// Key describes a caller's key. The key's own text is never stored.
type Key struct {
	ID string `json:"id"`
	// Name is a label for people, and is what the log calls the caller.
	Name  string `json:"name"`
	Scope Scope  `json:"scope"`
	// System is the only one that the key is for, or "" for all.
	System    string    `json:"system,omitempty"`
	CreatedAt time.Time `json:"created_at"`
	RotatedAt time.Time `json:"rotated_at,omitzero"`
	RevokedAt time.Time `json:"revoked_at,omitzero"`
}

// IssuedKey is a key with its text, which cannot be had again.
type IssuedKey struct {
	Key
	Text     string `json:"key"`
	Revision uint64 `json:"revision"`
}

const (
	keyKind   = "key"
	keyPrefix = "writ_"
	// maxOverlap bounds how long a rotated key's old text goes on working.
	maxOverlap = 30 * 24 * time.Hour
)

var (
	keyName   = regexp.MustCompile(`^[A-Za-z0-9_][A-Za-z0-9_.@-]{0,63}$`)
	keySystem = regexp.MustCompile(`^([A-Za-z0-9_][A-Za-z0-9_.-]{0,254})?$`)
)

// A key's text is 130 random bits, so its SHA-256 needs no salt and no stretching.
type storedKey struct {
	Key
	SHA256         string    `json:"sha256"`
	PreviousSHA256 string    `json:"previous_sha256,omitempty"`
	PreviousUntil  time.Time `json:"previous_until,omitzero"`
}

// Keys are the callers' keys. They are safe for concurrent use.
type Keys struct {
	// Either hub or store is set.
	hub   *Hub
	store *store.Store

	byID, byDigest sync.Map // string to *storedKey
	used           atomic.Bool
	// holds has each open *hold as a key.
	holds sync.Map
}

// Keys returns the hub's keys.
func (h *Hub) Keys() *Keys { return &h.keys }

// WithKeys calls use with the keys of a state, whether or not hubs are running on
// it. A change returns once their lease on the keys has run out, so a hub that can reach
// the database goes by it from then on. With readOnly the state must exist.
func WithKeys(ctx context.Context, place string, readOnly bool, use func(*Keys) error) error {
	return withStore(ctx, place, readOnly, func(st *store.Store) error {
		k := &Keys{store: st}
		if err := st.Read(ctx, "", k.read); err != nil {
			return err
		}
		return use(k)
	})
}

func (k *Keys) read(tx *store.Tx) error {
	records, err := tx.Records(keyKind)
	for i := 0; i < len(records) && err == nil; i++ {
		err = k.take(records[i])
	}
	return err
}

func (k *Keys) take(r store.Record) error {
	key := new(storedKey)
	if err := json.Unmarshal(r.Value, key); err != nil {
		return err
	}
	k.used.Store(true)
	if k.byDigest.Store(key.SHA256, key); key.PreviousSHA256 != "" {
		k.byDigest.Store(key.PreviousSHA256, key)
	}
	if old, known := k.byID.Swap(key.ID, key); known {
		k.byDigest.CompareAndDelete(old.(*storedKey).SHA256, old)
		k.byDigest.CompareAndDelete(old.(*storedKey).PreviousSHA256, old)
		k.checkHolds()
	}
	return nil
}

func (k *Keys) now() time.Time {
	if k.hub != nil {
		return k.hub.options.Clock().UTC()
	}
	return time.Now().UTC()
}

// Configured reports whether a key was ever made. Revoking the last one does not undo that.
func (k *Keys) Configured() bool { return k.used.Load() }

// Verify returns the key that a text belongs to, if it still works. A key that
// another replica has only just made is waited for.
func (k *Keys) Verify(ctx context.Context, text string) (Key, bool) {
	digest := store.Digest(text)
	if k.hub != nil {
		if _, known := k.byDigest.Load(digest); known {
			k.hub.awaitLease(ctx)
		} else if len(text) == len(keyPrefix)+len(rand.Text()) && strings.HasPrefix(text, keyPrefix) {
			k.hub.awaitConfirmation(ctx)
		}
	}
	return k.working(digest)
}

// working returns the key whose text has a digest, if that text still works.
func (k *Keys) working(digest string) (Key, bool) {
	found, ok := k.byDigest.Load(digest)
	if !ok {
		return Key{}, false
	}
	key := found.(*storedKey)
	if !key.RevokedAt.IsZero() || digest != key.SHA256 && !k.now().Before(key.PreviousUntil) {
		return Key{}, false
	}
	return key.Key, true
}

// List returns the keys of a system, or for "" all keys, oldest first. Revoked ones are among them.
func (k *Keys) List(system string) []Key {
	keys := []Key{}
	k.byID.Range(func(_, found any) bool {
		if key := found.(*storedKey); system == "" || key.System == system {
			keys = append(keys, key.Key)
		}
		return true
	})
	slices.SortFunc(keys, func(a, b Key) int { return cmp.Or(a.CreatedAt.Compare(b.CreatedAt), cmp.Compare(a.ID, b.ID)) })
	return keys
}

// Create makes a key. With no name it is called by its id. system need not be registered yet.
func (k *Keys) Create(ctx context.Context, name string, scope Scope, system string) (IssuedKey, error) {
	id := strings.ToLower(rand.Text()[:12])
	var problems document.Problems
	if name = cmp.Or(name, id); !keyName.MatchString(name) {
		problems.Add(nil, "use up to 64 letters, digits and _ . @ -", "%.80q is not a key's name", name)
	}
	if !slices.Contains([]Scope{ScopeCheck, ScopeWrite, ScopeAdmin}, scope) {
		problems.Add(nil, "use check, write or admin", "%.80q is not a scope", scope)
	}
	if !keySystem.MatchString(system) {
		problems.Add(nil, "leave it out for a key to all systems", "%.80q is not a system's name", system)
	}
	if err := problems.Err(); err != nil {
		return IssuedKey{}, err
	}
	text := keyPrefix + rand.Text()
	return k.change(ctx, "create_key", text, func() (storedKey, error) {
		return storedKey{Key: Key{ID: id, Name: name, Scope: scope, System: system, CreatedAt: k.now()}, SHA256: store.Digest(text)}, nil
	})
}

// Rotate gives a key a new text. The old one works for overlap longer.
func (k *Keys) Rotate(ctx context.Context, id string, overlap time.Duration) (IssuedKey, error) {
	if overlap < 0 || overlap > maxOverlap {
		return IssuedKey{}, document.Problems{{Message: fmt.Sprintf("the overlap must be from 0s to %.0fh", maxOverlap.Hours())}}
	}
	text := keyPrefix + rand.Text()
	return k.change(ctx, "rotate_key", text, func() (storedKey, error) {
		key, err := k.find(id)
		if err == nil && !key.RevokedAt.IsZero() {
			err = document.Problems{{Message: "the key is revoked", Suggestion: "create another"}}
		}
		previous := key.SHA256
		key = storedKey{Key: key.Key, SHA256: store.Digest(text)}
		if key.RotatedAt = k.now(); overlap > 0 {
			key.PreviousSHA256, key.PreviousUntil = previous, key.RotatedAt.Add(overlap)
		}
		return key, err
	})
}

// Revoke ends a key for good, and returns the revision that did so.
func (k *Keys) Revoke(ctx context.Context, id string) (uint64, error) {
	revoked, err := k.change(ctx, "revoke_key", "", func() (storedKey, error) {
		key, err := k.find(id)
		if key.RevokedAt.IsZero() {
			key.RevokedAt = k.now()
		}
		return key, err
	})
	return revoked.Revision, err
}

func (k *Keys) find(id string) (storedKey, error) {
	if key, ok := k.byID.Load(id); ok {
		return *key.(*storedKey), nil
	}
	return storedKey{}, fmt.Errorf("the key is %w: give the id that the list of keys shows", ErrNotFound)
}

func (k *Keys) change(ctx context.Context, kind, text string, decide func() (storedKey, error)) (issued IssuedKey, err error) {
	fill := func(d *draft, _ *store.Tx) error {
		key, err := decide()
		if err != nil {
			return err
		}
		value, err := json.Marshal(key)
		d.Kind, d.detail, d.Records = kind, key.Key, []store.Record{{Kind: keyKind, Key: key.ID, Value: value}}
		issued = IssuedKey{Key: key.Key, Text: text}
		return err
	}
	var revision uint64
	if k.hub != nil {
		revision, err = k.hub.commit(ctx, "", fill)
	} else {
		revision, err = k.commitAlone(ctx, fill)
	}
	if issued.Revision = revision; err != nil {
		return IssuedKey{}, err
	}
	return issued, nil
}

// commitAlone is commit without a hub. The decision log is a hub's, so it leaves that part as a job.
func (k *Keys) commitAlone(ctx context.Context, decide func(*draft, *store.Tx) error) (uint64, error) {
	var d draft
	err := k.store.Write(ctx, "", func(tx *store.Tx) error {
		if err := errors.Join(k.read(tx), decide(&d, tx)); err != nil {
			return err
		}
		d.Time, d.Actor = k.now(), actorOf(ctx)
		detail, err := json.Marshal(d.detail)
		if err == nil {
			err = tx.Append(&d.Change)
		}
		if err != nil {
			return err
		}
		return tx.Enqueue(logJob{Format: 1, Change: d.Kind, Actor: d.Actor, Revision: d.Revision, Detail: detail}, nil)
	})
	if err != nil {
		return 0, err
	}
	time.Sleep(keyLease)
	return d.Revision, k.take(d.Records[0])
}

// A logJob has a hub log a change that was made without one.
type logJob struct {
	Format   int             `json:"v"`
	Change   string          `json:"change"`
	Actor    string          `json:"actor"`
	Revision uint64          `json:"revision"`
	Detail   json.RawMessage `json:"detail"`
}

func (logJob) Kind() string { return "writ_log" }

func (h *Hub) logLater(ctx context.Context, job *river.Job[logJob]) error {
	j := job.Args
	if h.recordChange(WithActor(ctx, j.Actor), changeRecord{kind: j.Change, revision: j.Revision, detail: j.Detail}) != nil {
		return river.JobSnooze(5 * time.Second)
	}
	return nil
}
