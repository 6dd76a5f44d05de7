package revocation

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"time"

	"github.com/riverqueue/river"
	"golang.org/x/sync/semaphore"

	"github.com/writ/writ/core/internal/async"
	"github.com/writ/writ/core/internal/audit"
	"github.com/writ/writ/core/internal/backend"
	"github.com/writ/writ/core/internal/catalog"
	"github.com/writ/writ/core/internal/changelog"
	"github.com/writ/writ/core/internal/config"
	"github.com/writ/writ/core/internal/identity"
	"github.com/writ/writ/core/internal/store"
	"github.com/writ/writ/core/internal/strlist"
	"github.com/writ/writ/internal/keycloak"
	"github.com/writ/writ/manifests/document"
)

// RecordKind is the kind of the records that hold entries.
const RecordKind = "revocation"

// A Service commits one hub's revocations, and delivers them to Keycloak and Redis.
type Service struct {
	config.Revocation
	Log      *changelog.Log
	Verifier *identity.Verifier
	Backends *backend.Set
	Catalog  *catalog.Catalog
	// Provisioned counts the users of an issuer's SCIM directory who have a sub.
	Provisioned func(issuer, sub string) int
	Tasks       *async.Tasks
	Clock       func() time.Time
	Logger      *slog.Logger

	Table Table
	// Warnings are about the revocations that were active when the hub started.
	Warnings document.Problems
	// redis is nil unless one is configured.
	redis  *Redis
	outbox outbox
}

// Prepare readies the service to follow the state, and adds the worker of its jobs.
func (s *Service) Prepare(issuers []*identity.Issuer, workers *river.Workers) (err error) {
	s.Table.SubjectID = s.Verifier.SubjectID
	s.outbox.admins, s.outbox.attempts = map[*keycloak.Client]*keycloak.Client{}, semaphore.NewWeighted(maxDeliveries)
	for _, issuer := range issuers {
		if issuer.Admin != nil {
			s.outbox.admins[issuer.Admin] = issuer.Admin.Within(adminCallTimeout)
		}
	}
	river.AddWorker(workers, &stepWorker{service: s})
	if s.RedisURL != "" {
		if s.redis, err = NewRedis(s.RedisURL, s.RedisPrefix); err == nil {
			context.AfterFunc(s.Tasks.Context(), func() { _ = s.redis.Close() })
		}
	}
	return err
}

// Take applies a record of RecordKind. It belongs in changelog.Followers.
func (s *Service) Take(r store.Record) error { return s.Table.Take(r.Key, r.Value) }

// Start begins to deliver, once the state is loaded.
func (s *Service) Start(ctx context.Context) error {
	if err := s.review(ctx); err != nil {
		return err
	}
	s.startOutbox()
	return nil
}

// review checks the active revocations against a writ.yaml that may have changed since. A role that
// was added to a revoked entitlement is revoked with it, in Keycloak and Redis too.
func (s *Service) review(ctx context.Context) error {
	table, unlisted := &s.Table, map[string]bool{}
	for _, standing := range table.List(Query{Standing: true}, s.Clock()) {
		if s.checkIssuer(standing.Issuer) != nil && !unlisted[standing.Issuer] {
			unlisted[standing.Issuer] = true
			s.Warnings.Warn(nil, "if the issuer has a new URL, revoke again under that, and then lift these",
				"revocations stand for the issuer %s, which writ.yaml does not list", standing.Issuer)
		}
		roles := s.Entitlements[standing.Entitlement]
		if len(strlist.Union(standing.Roles, roles)) == len(standing.Roles) {
			continue
		}
		_, err := s.change(audit.WithActor(ctx, audit.FolderActor), "revoke", func(now time.Time) (*Entry, bool, error) {
			old := table.Entry(standing.ID)
			e := old.Clone()
			e.Roles = slices.Sorted(slices.Values(strlist.Union(e.Roles, roles)))
			s.queueSteps(e, now, true)
			return e, e.Standing() && len(e.Roles) > len(old.Roles), nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// Revoke denies a session's tokens, or those that a subject or an organization has had so far. When it returns the
// revocation is durable, and this hub's next check sees it. Repeating an active suspension returns the existing one.
// The answer's Reached says whom it covers: check it, since a mistaken name is not an error.
func (s *Service) Revoke(ctx context.Context, r Request) (Revocation, error) {
	if err := s.normalize(&r); err != nil {
		return Revocation{}, err
	}
	var givenAs string
	if sub := s.subOf(r.Issuer, r.Subject); sub != r.Subject {
		givenAs, r.Subject = r.Subject, sub
	}
	done, err := s.change(ctx, "revoke", func(now time.Time) (*Entry, bool, error) {
		e, changed := s.entryFor(ctx, r, "", givenAs, now)
		return e, changed, nil
	})
	if err != nil {
		return Revocation{}, err
	}
	return s.withReach(done), nil
}

func (s *Service) normalize(r *Request) error {
	r.Issuer = strings.TrimRight(r.Issuer, "/")
	r.Roles = slices.Compact(slices.Sorted(slices.Values(slices.Concat(r.Roles, s.Entitlements[r.Entitlement]))))
	if err := cmp.Or(r.Validate(), s.checkIssuer(r.Issuer)); err != nil {
		return document.Problems{{Message: err.Error()}}
	}
	return nil
}

// entryFor returns the entry for a request, and whether it is a new one.
func (s *Service) entryFor(ctx context.Context, r Request, source, givenAs string, now time.Time) (*Entry, bool) {
	e := newRevocation(ctx, r, source, now, now.Add(s.ClockSkew))
	e.GivenAs = givenAs
	if givenAs != "" {
		e.Format = FormatWithAlias
	}
	for _, other := range s.Table.Rule(r.Key()).Entries() {
		if other.Standing() && other.Source == source && other.Suspend == r.Suspend && other.Entitlement == r.Entitlement && slices.Equal(other.Roles, r.Roles) &&
			other.Key() == r.Key() && (givenAs == "" || givenAs == other.GivenAs) {
			return other, false
		}
		// A lift that has yet to enable the user passes that duty to the new entry.
		e.Disabled = e.Disabled || r.Suspend && other.Disabled && other.Awaits(ToKeycloak)
	}
	s.queueSteps(e, now, true)
	return e, true
}

// DraftSuspension adds to a change of the whole hub that a source suspends a subject, or no
// longer does. It lifts no other source's suspension, and leaves d.Kind to the caller. It sees
// only committed entries, so call it once for each subject in a change.
func (s *Service) DraftSuspension(ctx context.Context, d *changelog.Draft, tx *store.Tx, source, issuer, subject string, suspended bool) error {
	r, now := Request{Issuer: issuer, Subject: subject, Suspend: true}, s.Clock().UTC()
	if err := s.normalize(&r); err != nil {
		return err
	}
	if suspended {
		if e, changed := s.entryFor(ctx, r, source, "", now); changed {
			return s.draftChange(d, tx, e)
		}
		return nil
	}
	for _, e := range s.Table.Rule(r.Key()).Entries() {
		if e.Standing() && e.Source == source {
			if err := s.draftChange(d, tx, s.lifted(ctx, e, now)); err != nil {
				return err
			}
		}
	}
	return nil
}

// checkIssuer refuses an issuer whose tokens are never accepted: the name is then a typo, which would revoke nothing.
func (s *Service) checkIssuer(issuer string) error {
	if s.Verifier.Entry(issuer) != nil || s.Backends.VerifyTokens() && identity.CheckURL(issuer, true) == nil && !strings.Contains(issuer, "|") {
		return nil
	}
	return errors.New("the issuer is not listed in writ.yaml: write it as the tokens' iss claim does")
}

func newRevocation(ctx context.Context, r Request, source string, now, until time.Time) *Entry {
	return &Entry{Format: Format, Revocation: Revocation{
		ID: strings.ToLower(rand.Text()[:16]), Request: r, Source: source, Actor: audit.ActorOf(ctx), RevokedAt: now, IssuedUntil: until.Truncate(time.Second),
	}}
}

// Lift ends a suspension, or gives an entitlement's roles back. Tokens
// from before the revocation stay covered. Lifting again changes nothing.
func (s *Service) Lift(ctx context.Context, id string) (Revocation, error) {
	return s.change(ctx, "lift_revocation", func(now time.Time) (*Entry, bool, error) {
		e := s.Table.Entry(id)
		switch {
		case e == nil:
			return nil, false, errNoRevocation
		case !e.LiftedAt.IsZero():
			return e, false, nil
		case !e.Standing():
			return nil, false, document.Problems{{
				Message: "only a suspension, or the revocation of an entitlement, can be lifted", Suggestion: "have the user sign in again",
			}}
		}
		return s.lifted(ctx, e, now), true, nil
	})
}

func (s *Service) lifted(ctx context.Context, standing *Entry, now time.Time) *Entry {
	e := standing.Clone()
	e.LiftedAt, e.LiftedBy = now, audit.ActorOf(ctx)
	// Of suspensions that overlap, one disabled the user and the last to be lifted enables.
	e.Disabled = slices.ContainsFunc(s.Table.Rule(e.Key()).Entries(), func(other *Entry) bool {
		return other.Disabled && (other.Standing() || !other.LiftedAt.Before(e.RevokedAt))
	})
	s.queueSteps(e, now, e.Subject != "")
	return e
}

var errNoRevocation = fmt.Errorf("the revocation is %w: give the id that the list of revocations shows", store.ErrNotFound)

// Logout takes an OpenID Connect back-channel logout token, and revokes its
// session, or if it names none its subject's tokens up to its own time. A token
// that is sent again changes nothing.
func (s *Service) Logout(ctx context.Context, logoutToken string) error {
	verifier, clients := s.Verifier, s.LogoutClients
	logout, err := verifier.VerifyLogout(ctx, logoutToken)
	if err != nil && len(clients) > 0 && !errors.Is(err, identity.ErrUnavailable) {
		logout, err = verifier.VerifyLogout(ctx, logoutToken, clients...)
	}
	if errors.Is(err, identity.ErrUnavailable) {
		return s.Log.Unavailable(err)
	}
	r := Request{Issuer: logout.Issuer, Session: logout.Session}
	if r.Session == "" {
		r.Subject = logout.Subject
	}
	if err := cmp.Or(err, r.Validate()); err != nil {
		return document.Problems{{Message: err.Error()}}
	}
	known := func() bool { return s.Table.Rule(r.Key()).Kills(logout.IssuedAt.Unix()) }
	if known() && r.Session != "" {
		return nil
	}
	ctx = audit.WithActor(ctx, "(issuer)")
	_, err = s.change(ctx, "revoke", func(now time.Time) (*Entry, bool, error) {
		e := newRevocation(ctx, r, "logout", now, logout.IssuedAt)
		if r.Session != "" {
			e.Forget = now.Add(s.KeepSessions)
		}
		s.queueSteps(e, now, false)
		// A suspension does not stand in for a logout, which must outlast its lifting.
		covers := func(other *Entry) bool { return r.Session != "" || !other.IssuedUntil.Before(e.IssuedUntil) }
		return e, !slices.ContainsFunc(s.Table.Rule(r.Key()).Entries(), covers), nil
	})
	return err
}

// change commits the entry that decide returns, if it is changed.
func (s *Service) change(ctx context.Context, kind string, decide func(now time.Time) (e *Entry, changed bool, err error)) (done Revocation, err error) {
	_, err = s.Log.Commit(ctx, "", func(d *changelog.Draft, tx *store.Tx) error {
		now := s.Clock().UTC()
		e, changed, err := decide(now)
		if err != nil {
			return err
		}
		if changed {
			if err := s.draftChange(d, tx, e); err != nil {
				return err
			}
			d.Kind, d.Detail = kind, e.At(now)
		}
		done = e.At(now)
		return nil
	})
	if err != nil {
		return Revocation{}, err
	}
	return done, nil
}

// draftChange adds an entry that is new or lifted to a change, with a job for each of its pending steps.
func (s *Service) draftChange(d *changelog.Draft, tx *store.Tx, e *Entry) error {
	e.Revision = s.Log.Revision() + 1
	if err := errors.Join(s.draftEntry(d, e), enqueueSteps(tx, e)); err != nil {
		return s.Log.Unavailable(err)
	}
	return nil
}

func (s *Service) draftEntry(d *changelog.Draft, e *Entry) error {
	e.Version = s.Table.NextVersion(s.Clock())
	value, err := json.Marshal(e)
	d.Records = append(d.Records, store.Record{Kind: RecordKind, Key: e.ID, Value: value})
	return err
}

// Get returns one revocation, with the state of its delivery and whom it reaches.
func (s *Service) Get(id string) (Revocation, error) {
	if e := s.Table.Entry(id); e != nil {
		return s.withReach(e.At(s.Clock())), nil
	}
	return Revocation{}, errNoRevocation
}

// List returns revocations with the state of their delivery, the latest revision first.
func (s *Service) List(q Query) []Revocation {
	q.Issuer = strings.TrimRight(q.Issuer, "/")
	return s.Table.List(q, s.Clock())
}

// Read is Service.List for a state, whether or not hubs are running on it. It only reads.
func Read(ctx context.Context, location string, q Query) ([]Revocation, error) {
	var table Table
	err := store.With(ctx, location, true, func(st *store.Store) error {
		return st.Read(ctx, "", func(tx *store.Tx) error {
			records, err := tx.Records(RecordKind)
			for i := 0; i < len(records) && err == nil; i++ {
				err = table.Take(records[i].Key, records[i].Value)
			}
			return err
		})
	})
	q.Issuer = strings.TrimRight(q.Issuer, "/")
	return table.List(q, time.Now()), err
}
