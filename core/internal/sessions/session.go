package sessions

import (
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/writ/writ/core/internal/audit"
	"github.com/writ/writ/core/internal/changelog"
	"github.com/writ/writ/core/internal/store"
)

const (
	// RecordKind is the kind of the records that hold sessions.
	RecordKind    = "console_session"
	sessionPrefix = "v1."
	maxSessionAge = 8 * time.Hour
	// maxSessions bounds the sessions of one key or user. A further sign-in ends the session that expires first.
	maxSessions = 50
)

// Session is a signed-in session of the console. Its fields are those of core.Session.
type Session struct {
	Cookie, Actor, Name string
	Expires             time.Time
}

// A Table has the sessions in memory. Its zero value is empty.
type Table struct {
	// sessions maps an id to its *storedSession.
	sessions sync.Map
}

// A storedSession is a session as the state holds it. Its cookie is signed with a key that is made for it and
// then thrown away. So any replica can verify it, and nothing in the state can forge it.
type storedSession struct {
	ID        string            `json:"id"`
	PublicKey ed25519.PublicKey `json:"public_key"`
	Actor     string            `json:"actor"`
	Name      string            `json:"name"`
	Expires   time.Time         `json:"expires"`
	// With neither KeyID nor Token, the session is the first admin key's.
	KeyID        string        `json:"key_id,omitempty"`
	KeyRotatedAt time.Time     `json:"key_rotated_at,omitzero"`
	Token        *sessionToken `json:"token,omitempty"`
}

// Take applies a record of RecordKind. It belongs in changelog.Followers.
func (t *Table) Take(r store.Record) error {
	if r.Value == nil {
		t.sessions.Delete(r.Key)
		return nil
	}
	session := new(storedSession)
	if err := json.Unmarshal(r.Value, session); err != nil {
		return err
	}
	t.sessions.Store(r.Key, session)
	return nil
}

// signed returns the bytes that a cookie's signature covers. The first admin key is in
// it, and not in the state, so that changing that key ends its sessions.
func (s *Sessions) signed(session *storedSession) []byte {
	text := fmt.Appendf(nil, "%s%s.%d.", sessionPrefix, session.ID, session.Expires.Unix())
	if session.KeyID == "" && session.Token == nil {
		text = append(text, s.adminKey...)
	}
	return text
}

func (s *Sessions) start(ctx context.Context, session storedSession) (Session, error) {
	now := s.Clock().UTC()
	if latest := now.Add(maxSessionAge); session.Expires.IsZero() || session.Expires.After(latest) {
		session.Expires = latest
	}
	public, private, err := ed25519.GenerateKey(nil)
	if err != nil {
		return Session{}, err
	}
	session.ID, session.PublicKey = rand.Text(), public
	_, err = s.Log.Commit(audit.WithActor(ctx, session.Actor), "", func(d *changelog.Draft, _ *store.Tx) error {
		if !s.stillValid(&session) {
			return fmt.Errorf("%w: your access has been revoked", ErrSignIn)
		}
		value, err := json.Marshal(session)
		d.Kind, d.Detail = "sign_in", map[string]time.Time{"expires": session.Expires}
		d.Records = append(s.Table.evictions(session.Actor, now), store.Record{Kind: RecordKind, Key: session.ID, Value: value})
		return err
	})
	if err != nil {
		return Session{}, err
	}
	signature := base64.RawURLEncoding.EncodeToString(ed25519.Sign(private, s.signed(&session)))
	return session.public(sessionPrefix + session.ID + "." + signature), nil
}

func (s *storedSession) public(cookie string) Session {
	return Session{Cookie: cookie, Actor: s.Actor, Name: s.Name, Expires: s.Expires}
}

// evictions returns the deletes of the sessions that have expired, and of those that leave an actor no room for another.
func (t *Table) evictions(actor string, now time.Time) (deletes []store.Record) {
	var own []*storedSession
	for _, found := range t.sessions.Range {
		if session := found.(*storedSession); !now.Before(session.Expires) {
			deletes = append(deletes, store.Record{Kind: RecordKind, Key: session.ID})
		} else if session.Actor == actor {
			own = append(own, session)
		}
	}
	slices.SortFunc(own, func(a, b *storedSession) int { return a.Expires.Compare(b.Expires) })
	for _, session := range own[:max(len(own)+1-maxSessions, 0)] {
		deletes = append(deletes, store.Record{Kind: RecordKind, Key: session.ID})
	}
	return deletes
}

var errNoSession = fmt.Errorf("%w: the session has ended", ErrSignIn)

func (s *Sessions) find(ctx context.Context, cookie string) (*storedSession, error) {
	rest, known := strings.CutPrefix(cookie, sessionPrefix)
	id, text, _ := strings.Cut(rest, ".")
	signature, err := base64.RawURLEncoding.Strict().DecodeString(text)
	if !known || err != nil || len(signature) != ed25519.SignatureSize {
		return nil, errNoSession
	}
	// A hub that cannot confirm its state may have missed a revocation.
	if err := s.Log.Ready(); err != nil {
		return nil, err
	}
	found, ok := s.Table.sessions.Load(id)
	if !ok {
		s.Log.AwaitConfirmation(ctx) // another replica may have only just begun it
		if found, ok = s.Table.sessions.Load(id); !ok {
			return nil, errNoSession
		}
	}
	session := found.(*storedSession)
	if len(session.PublicKey) != ed25519.PublicKeySize || !ed25519.Verify(session.PublicKey, s.signed(session), signature) ||
		!s.Clock().Before(session.Expires) || !s.stillValid(session) {
		return nil, errNoSession
	}
	return session, nil
}

// Resume returns the session of a cookie. The error wraps ErrSignIn if there is
// none, and is Hub.Ready's if the hub cannot tell.
func (s *Sessions) Resume(ctx context.Context, cookie string) (Session, error) {
	session, err := s.find(ctx, cookie)
	if err != nil {
		return Session{}, err
	}
	return session.public(cookie), nil
}

// End ends a cookie's session on every replica.
func (s *Sessions) End(ctx context.Context, cookie string) error {
	session, err := s.find(ctx, cookie)
	if err != nil {
		return err
	}
	_, err = s.Log.Commit(audit.WithActor(ctx, session.Actor), "", func(d *changelog.Draft, _ *store.Tx) error {
		d.Kind, d.Records = "sign_out", []store.Record{{Kind: RecordKind, Key: session.ID}}
		return nil
	})
	return err
}
