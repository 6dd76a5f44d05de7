// Package keys creates, rotates, revokes and verifies the callers' API keys.
package keys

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

	"github.com/writ/writ/core/internal/audit"
	"github.com/writ/writ/core/internal/changelog"
	"github.com/writ/writ/core/internal/store"
	"github.com/writ/writ/manifests/document"
)

// Key describes a caller's key. Its fields mean what they do in core.Key.
type Key struct {
	ID        string    `json:"id"`
	Name      string    `json:"name"`
	Scope     string    `json:"scope"`
	System    string    `json:"system,omitempty"`
	CreatedAt time.Time `json:"created_at"`
	RotatedAt time.Time `json:"rotated_at,omitzero"`
	RevokedAt time.Time `json:"revoked_at,omitzero"`
}

// Admin is the widest scope.
const Admin = "admin"

// IssuedKey is a key with its text.
type IssuedKey struct {
	Key
	Text     string
	Revision uint64
}

const (
	// RecordKind is the kind of the records that hold keys.
	RecordKind = "key"
	keyPrefix  = "writ_"
	// maxOverlap bounds how long a rotated key's old text goes on working.
	maxOverlap = 30 * 24 * time.Hour
)

var (
	keyName   = regexp.MustCompile(`^[A-Za-z0-9_][A-Za-z0-9_.@-]{0,63}$`)
	keySystem = regexp.MustCompile(`^([A-Za-z0-9_][A-Za-z0-9_.-]{0,254})?$`)
)

// Stored is a key as the state holds it.
// A key's text is 130 random bits, so its SHA-256 needs no salt and no stretching.
type Stored struct {
	Key
	SHA256         string    `json:"sha256"`
	PreviousSHA256 string    `json:"previous_sha256,omitempty"`
	PreviousUntil  time.Time `json:"previous_until,omitzero"`
}

// Keys are the callers' keys. They are safe for concurrent use.
type Keys struct {
	// Either Log or Store is set.
	Log   *changelog.Log
	Store *store.Store
	Clock func() time.Time

	byID, byDigest sync.Map // string to *Stored
	used           atomic.Bool
	// holds has each open *hold as a key.
	holds sync.Map
}

func (k *Keys) read(tx *store.Tx) error {
	records, err := tx.Records(RecordKind)
	for i := 0; i < len(records) && err == nil; i++ {
		err = k.Take(records[i])
	}
	return err
}

// Take applies a record of RecordKind. It belongs in changelog.Followers.
func (k *Keys) Take(r store.Record) error {
	key := new(Stored)
	if err := json.Unmarshal(r.Value, key); err != nil {
		return err
	}
	k.used.Store(true)
	k.byDigest.Store(key.SHA256, key)
	if key.PreviousSHA256 != "" {
		k.byDigest.Store(key.PreviousSHA256, key)
	}
	if old, known := k.byID.Swap(key.ID, key); known {
		k.byDigest.CompareAndDelete(old.(*Stored).SHA256, old)
		k.byDigest.CompareAndDelete(old.(*Stored).PreviousSHA256, old)
		k.checkHolds()
	}
	return nil
}

// Configured reports whether a key was ever made. Revoking the last one does not undo that.
func (k *Keys) Configured() bool { return k.used.Load() }

// Verify returns the key that a text belongs to, if it still works. A key that
// another replica has only just made is waited for.
func (k *Keys) Verify(ctx context.Context, text string) (Key, bool) {
	digest := store.Digest(text)
	if k.Log != nil {
		if _, known := k.byDigest.Load(digest); known {
			k.Log.AwaitLease(ctx)
		} else if len(text) == len(keyPrefix)+len(rand.Text()) && strings.HasPrefix(text, keyPrefix) {
			k.Log.AwaitConfirmation(ctx)
		}
	}
	return k.findValid(digest)
}

// findValid returns the key whose text has a digest, if that text still works.
func (k *Keys) findValid(digest string) (Key, bool) {
	found, ok := k.byDigest.Load(digest)
	if !ok {
		return Key{}, false
	}
	key := found.(*Stored)
	if !key.RevokedAt.IsZero() || digest != key.SHA256 && !k.Clock().UTC().Before(key.PreviousUntil) {
		return Key{}, false
	}
	return key.Key, true
}

// List returns the keys of a system, or for "" all keys, oldest first. Revoked ones are among them.
func (k *Keys) List(system string) []Key {
	keys := []Key{}
	k.byID.Range(func(_, found any) bool {
		if key := found.(*Stored); system == "" || key.System == system {
			keys = append(keys, key.Key)
		}
		return true
	})
	slices.SortFunc(keys, func(a, b Key) int { return cmp.Or(a.CreatedAt.Compare(b.CreatedAt), cmp.Compare(a.ID, b.ID)) })
	return keys
}

// Create makes a key. With no name it is called by its id. system need not be registered yet.
func (k *Keys) Create(ctx context.Context, name string, scope string, system string) (IssuedKey, error) {
	id := strings.ToLower(rand.Text()[:12])
	var problems document.Problems
	name = cmp.Or(name, id)
	if !keyName.MatchString(name) {
		problems.Add(nil, "use up to 64 letters, digits and _ . @ -", "%.80q is not a key's name", name)
	}
	if !slices.Contains([]string{"check", "write", Admin}, scope) {
		problems.Add(nil, "use check, write or admin", "%.80q is not a scope", scope)
	}
	if !keySystem.MatchString(system) {
		problems.Add(nil, "leave it out for a key to all systems", "%.80q is not a system's name", system)
	}
	if err := problems.Err(); err != nil {
		return IssuedKey{}, err
	}
	text := keyPrefix + rand.Text()
	return k.change(ctx, "create_key", text, func() (Stored, error) {
		return Stored{Key: Key{ID: id, Name: name, Scope: scope, System: system, CreatedAt: k.Clock().UTC()}, SHA256: store.Digest(text)}, nil
	})
}

// Rotate gives a key a new text. The old one works for overlap longer.
func (k *Keys) Rotate(ctx context.Context, id string, overlap time.Duration) (IssuedKey, error) {
	if overlap < 0 || overlap > maxOverlap {
		return IssuedKey{}, document.Problems{{Message: fmt.Sprintf("the overlap must be from 0s to %.0fh", maxOverlap.Hours())}}
	}
	text := keyPrefix + rand.Text()
	return k.change(ctx, "rotate_key", text, func() (Stored, error) {
		key, err := k.Stored(id)
		if err == nil && !key.RevokedAt.IsZero() {
			err = document.Problems{{Message: "the key is revoked", Suggestion: "create another"}}
		}
		previous := key.SHA256
		key = Stored{Key: key.Key, SHA256: store.Digest(text)}
		key.RotatedAt = k.Clock().UTC()
		if overlap > 0 {
			key.PreviousSHA256, key.PreviousUntil = previous, key.RotatedAt.Add(overlap)
		}
		return key, err
	})
}

// Revoke disables a key permanently, and returns the revision that did so.
func (k *Keys) Revoke(ctx context.Context, id string) (uint64, error) {
	revoked, err := k.change(ctx, "revoke_key", "", func() (Stored, error) {
		key, err := k.Stored(id)
		if key.RevokedAt.IsZero() {
			key.RevokedAt = k.Clock().UTC()
		}
		return key, err
	})
	return revoked.Revision, err
}

// Stored returns the key that has an id.
func (k *Keys) Stored(id string) (Stored, error) {
	if key, ok := k.byID.Load(id); ok {
		return *key.(*Stored), nil
	}
	return Stored{}, fmt.Errorf("the key is %w: give the id that the list of keys shows", store.ErrNotFound)
}

func (k *Keys) change(ctx context.Context, kind, text string, decide func() (Stored, error)) (issued IssuedKey, err error) {
	fill := func(d *changelog.Draft, _ *store.Tx) error {
		key, err := decide()
		if err != nil {
			return err
		}
		value, err := json.Marshal(key)
		d.Kind, d.Detail, d.Records = kind, key.Key, []store.Record{{Kind: RecordKind, Key: key.ID, Value: value}}
		issued = IssuedKey{Key: key.Key, Text: text}
		return err
	}
	var revision uint64
	if k.Log != nil {
		revision, err = k.Log.Commit(ctx, "", fill)
	} else {
		revision, err = k.commitWithoutHub(ctx, fill)
	}
	issued.Revision = revision
	if err != nil {
		return IssuedKey{}, err
	}
	return issued, nil
}

// commitWithoutHub is Log.Commit without a hub. Only a hub writes the decision log, so it enqueues a job for the record.
func (k *Keys) commitWithoutHub(ctx context.Context, decide func(*changelog.Draft, *store.Tx) error) (uint64, error) {
	var d changelog.Draft
	err := k.Store.Write(ctx, "", func(tx *store.Tx) error {
		if err := errors.Join(k.read(tx), decide(&d, tx)); err != nil {
			return err
		}
		d.Time, d.Actor = k.Clock().UTC(), audit.ActorOf(ctx)
		detail, err := json.Marshal(d.Detail)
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
	time.Sleep(changelog.Lease)
	return d.Revision, k.Take(d.Records[0])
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

func (k *Keys) runLogJob(ctx context.Context, job *river.Job[logJob]) error {
	j := job.Args
	if k.Log.Recorder.RecordChange(audit.WithActor(ctx, j.Actor), audit.Change{Kind: j.Change, Revision: j.Revision, Detail: j.Detail}) != nil {
		return river.JobSnooze(5 * time.Second)
	}
	return nil
}

// Read returns the keys of a state that was opened without a hub. Hubs may be running on it.
func Read(ctx context.Context, st *store.Store) (*Keys, error) {
	k := &Keys{Store: st, Clock: time.Now}
	return k, st.Read(ctx, "", k.read)
}

// AddWorkers adds the worker that logs the changes which were made without a hub.
func (k *Keys) AddWorkers(workers *river.Workers) {
	river.AddWorker(workers, river.WorkFunc(k.runLogJob))
}
