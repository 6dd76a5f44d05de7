package core

import (
	"context"
	"time"

	"github.com/writ/writ/core/internal/keys"
	"github.com/writ/writ/core/internal/store"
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

// IssuedKey is a key with its text, which cannot be retrieved again.
type IssuedKey struct {
	Key
	Text     string `json:"key"`
	Revision uint64 `json:"revision"`
}

// ErrKeyEnded is returned for a change whose caller's key stopped working before the change was made.
var ErrKeyEnded = keys.ErrKeyEnded

// Keys are the callers' keys. They are safe for concurrent use.
type Keys struct{ keys *keys.Keys }

// Keys returns the hub's keys.
func (h *Hub) Keys() *Keys { return &h.keys }

// WithKeys calls use with the keys of a state, whether or not hubs are running on it. A change
// returns once the hubs' lease on their cached keys has expired, so every hub that can reach the
// database enforces it from then on. With readOnly the state must exist.
func WithKeys(ctx context.Context, location string, readOnly bool, use func(*Keys) error) error {
	return store.With(ctx, location, readOnly, func(st *store.Store) error {
		stored, err := keys.Read(ctx, st)
		if err != nil {
			return err
		}
		return use(&Keys{stored})
	})
}

func publicKey(k keys.Key) Key {
	return Key{ID: k.ID, Name: k.Name, Scope: Scope(k.Scope), System: k.System, CreatedAt: k.CreatedAt, RotatedAt: k.RotatedAt, RevokedAt: k.RevokedAt}
}

func issued(k keys.IssuedKey, err error) (IssuedKey, error) {
	return IssuedKey{Key: publicKey(k.Key), Text: k.Text, Revision: k.Revision}, err
}

// Configured reports whether a key was ever made. Revoking the last one does not undo that.
func (k *Keys) Configured() bool {
	return k.keys.Configured()
}

// Verify returns the key that a text belongs to, if it still works. A key that
// another replica has only just made is waited for.
func (k *Keys) Verify(ctx context.Context, text string) (Key, bool) {
	key, works := k.keys.Verify(ctx, text)
	return publicKey(key), works
}

// Hold returns a context for work that a key authorizes. It is cancelled, with ErrKeyEnded as its
// cause, once the hub learns that the key is revoked or rotated away. A change that is made with
// it checks the key again as it commits. Call release after the work.
func (k *Keys) Hold(ctx context.Context, text string) (_ context.Context, release func()) {
	return k.keys.Hold(ctx, text)
}

// List returns the keys of a system, or for "" all keys, oldest first. Revoked ones are among them.
func (k *Keys) List(system string) []Key {
	return convert(k.keys.List(system), publicKey)
}

// Create makes a key. With no name it is called by its id. system need not be registered yet.
func (k *Keys) Create(ctx context.Context, name string, scope Scope, system string) (IssuedKey, error) {
	return issued(k.keys.Create(ctx, name, string(scope), system))
}

// Rotate gives a key a new text. The old one works for overlap longer.
func (k *Keys) Rotate(ctx context.Context, id string, overlap time.Duration) (IssuedKey, error) {
	return issued(k.keys.Rotate(ctx, id, overlap))
}

// Revoke disables a key permanently, and returns the revision that did so.
func (k *Keys) Revoke(ctx context.Context, id string) (uint64, error) {
	return k.keys.Revoke(ctx, id)
}
