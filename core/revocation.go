package core

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	tokens "github.com/writ/writ/core/internal/identity"
	"github.com/writ/writ/core/internal/revocation"
	"github.com/writ/writ/core/internal/store"
	"github.com/writ/writ/manifests/document"
)

type (
	// RevocationRequest says what to revoke: Issuer, and one of Session, Subject
	// and Organization. It may add Suspend, an Entitlement with its Roles, and a Reason.
	RevocationRequest = revocation.Request
	// Revocation is a request that was accepted, with its ID, Revision and Steps.
	Revocation = revocation.Revocation
	// RevocationStep is the State of a revocation's delivery to one Target.
	RevocationStep = revocation.Step
	// RevocationReach is whom a revocation covers. Nobody is set when the hub knows no one by its name.
	RevocationReach = revocation.Reach
	// RevocationQuery selects revocations. Its zero value selects all.
	RevocationQuery = revocation.Query
)

const revocationKind = "revocation"

// revocations is what the hub knows to be revoked.
type revocations struct {
	revocationSettings
	table  revocation.Table
	outbox outbox
}

// Revoke denies a session's tokens, or those that a subject or an organization
// has had so far. When it returns the revocation is durable, and this hub's next
// check sees it. Repeating a suspension that stands returns that one. The answer's
// Reached says whom it covers: look at it, since a mistaken name is no error.
func (h *Hub) Revoke(ctx context.Context, r RevocationRequest) (Revocation, error) {
	if err := h.completeRevocation(&r); err != nil {
		return Revocation{}, err
	}
	var givenAs string
	if sub := h.subOf(r.Issuer, r.Subject); sub != r.Subject {
		givenAs, r.Subject = r.Subject, sub
	}
	done, err := h.changeRevocation(ctx, "revoke", func(now time.Time) (*revocation.Entry, bool, error) {
		e, changed := h.revoked(ctx, r, "", givenAs, now)
		return e, changed, nil
	})
	if err != nil {
		return Revocation{}, err
	}
	return h.withReach(done), nil
}

func (h *Hub) completeRevocation(r *RevocationRequest) error {
	r.Issuer = strings.TrimRight(r.Issuer, "/")
	r.Roles = slices.Compact(slices.Sorted(slices.Values(slices.Concat(r.Roles, h.revocations.entitlements[r.Entitlement]))))
	if err := cmp.Or(r.Validate(), h.revocable(r.Issuer)); err != nil {
		return document.Problems{{Message: err.Error()}}
	}
	return nil
}

// revoked returns the entry for a request, and whether it is a new one.
func (h *Hub) revoked(ctx context.Context, r RevocationRequest, source, givenAs string, now time.Time) (*revocation.Entry, bool) {
	e := newRevocation(ctx, r, source, now, now.Add(h.revocations.skew))
	if e.GivenAs = givenAs; givenAs != "" {
		e.Format = revocation.FormatWithAlias
	}
	for _, other := range h.revocations.table.Rule(r.Key()).Entries() {
		if other.Standing() && other.Source == source && other.Suspend == r.Suspend && other.Entitlement == r.Entitlement && slices.Equal(other.Roles, r.Roles) &&
			other.Key() == r.Key() && (givenAs == "" || givenAs == other.GivenAs) {
			return other, false
		}
		// A lift that has yet to enable the user hands that duty on.
		e.Disabled = e.Disabled || r.Suspend && other.Disabled && other.Awaits(revocation.ToKeycloak)
	}
	h.queueSteps(e, now, true)
	return e, true
}

// draftSuspension adds to a change of the whole hub that a source suspends a
// subject, or no longer does. It lifts no other source's suspension, and leaves
// d.Kind to the caller. It goes by what is committed, so call it once for a subject.
func (h *Hub) draftSuspension(ctx context.Context, d *draft, tx *store.Tx, source, issuer, subject string, suspended bool) error {
	r, now := RevocationRequest{Issuer: issuer, Subject: subject, Suspend: true}, h.options.Clock().UTC()
	if err := h.completeRevocation(&r); err != nil {
		return err
	}
	if suspended {
		if e, changed := h.revoked(ctx, r, source, "", now); changed {
			return h.draftRevocation(d, tx, e)
		}
		return nil
	}
	for _, e := range h.revocations.table.Rule(r.Key()).Entries() {
		if e.Standing() && e.Source == source {
			if err := h.draftRevocation(d, tx, h.lifted(ctx, e, now)); err != nil {
				return err
			}
		}
	}
	return nil
}

// revocable refuses an issuer none of whose tokens can pass: the name is then a slip, which would revoke nothing.
func (h *Hub) revocable(issuer string) error {
	if h.identity.verifier.Entry(issuer) != nil || h.leavesTokensToEngines() && tokens.CheckURL(issuer, true) == nil && !strings.Contains(issuer, "|") {
		return nil
	}
	return errors.New("the issuer is not listed in writ.yaml: write it as the tokens' iss claim does")
}

func newRevocation(ctx context.Context, r RevocationRequest, source string, now, until time.Time) *revocation.Entry {
	return &revocation.Entry{Format: revocation.Format, Revocation: Revocation{
		ID: strings.ToLower(rand.Text()[:16]), Request: r, Source: source, Actor: actorOf(ctx), RevokedAt: now, IssuedUntil: until.Truncate(time.Second),
	}}
}

// LiftRevocation ends a suspension, or gives an entitlement's roles back. Tokens
// from before the revocation stay covered. Lifting again changes nothing.
func (h *Hub) LiftRevocation(ctx context.Context, id string) (Revocation, error) {
	return h.changeRevocation(ctx, "lift_revocation", func(now time.Time) (*revocation.Entry, bool, error) {
		e := h.revocations.table.Entry(id)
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
		return h.lifted(ctx, e, now), true, nil
	})
}

func (h *Hub) lifted(ctx context.Context, standing *revocation.Entry, now time.Time) *revocation.Entry {
	e := standing.Clone()
	e.LiftedAt, e.LiftedBy = now, actorOf(ctx)
	// Of suspensions that overlap, one disabled the user and the last to be lifted enables.
	e.Disabled = slices.ContainsFunc(h.revocations.table.Rule(e.Key()).Entries(), func(other *revocation.Entry) bool {
		return other.Disabled && (other.Standing() || !other.LiftedAt.Before(e.RevokedAt))
	})
	h.queueSteps(e, now, e.Subject != "")
	return e
}

var errNoRevocation = fmt.Errorf("the revocation is %w: give the id that the list of revocations shows", ErrNotFound)

// Logout takes an OpenID Connect back-channel logout token, and revokes its
// session, or if it names none its subject's tokens up to its own time. A token
// that is sent again changes nothing.
func (h *Hub) Logout(ctx context.Context, logoutToken string) error {
	verifier, clients := h.identity.verifier, h.revocations.logoutClients
	logout, err := verifier.VerifyLogout(ctx, logoutToken)
	if err != nil && len(clients) > 0 && !errors.Is(err, tokens.ErrUnavailable) {
		logout, err = verifier.VerifyLogout(ctx, logoutToken, clients...)
	}
	if errors.Is(err, tokens.ErrUnavailable) {
		return h.unavailable(err)
	}
	r := RevocationRequest{Issuer: logout.Issuer, Session: logout.Session}
	if r.Session == "" {
		r.Subject = logout.Subject
	}
	if err := cmp.Or(err, r.Validate()); err != nil {
		return document.Problems{{Message: err.Error()}}
	}
	known := func() bool { return h.revocations.table.Rule(r.Key()).Kills(logout.IssuedAt.Unix()) }
	if known() && r.Session != "" {
		return nil
	}
	ctx = WithActor(ctx, "(issuer)")
	_, err = h.changeRevocation(ctx, "revoke", func(now time.Time) (*revocation.Entry, bool, error) {
		e := newRevocation(ctx, r, "logout", now, logout.IssuedAt)
		if r.Session != "" {
			e.Forget = now.Add(h.revocations.keepSessions)
		}
		h.queueSteps(e, now, false)
		// A suspension does not stand in for a logout, which must outlast its lifting.
		covers := func(other *revocation.Entry) bool { return r.Session != "" || !other.IssuedUntil.Before(e.IssuedUntil) }
		return e, !slices.ContainsFunc(h.revocations.table.Rule(r.Key()).Entries(), covers), nil
	})
	return err
}

// changeRevocation commits the entry that decide returns, if it is changed.
func (h *Hub) changeRevocation(ctx context.Context, kind string, decide func(now time.Time) (e *revocation.Entry, changed bool, err error)) (done Revocation, err error) {
	_, err = h.commit(ctx, "", func(d *draft, tx *store.Tx) error {
		now := h.options.Clock().UTC()
		e, changed, err := decide(now)
		if err != nil {
			return err
		}
		if changed {
			if err := h.draftRevocation(d, tx, e); err != nil {
				return err
			}
			d.Kind, d.detail = kind, e.At(now)
		}
		done = e.At(now)
		return nil
	})
	if err != nil {
		return Revocation{}, err
	}
	return done, nil
}

// draftRevocation adds an entry that is new or lifted to a change, with a job for each of its pending steps.
func (h *Hub) draftRevocation(d *draft, tx *store.Tx, e *revocation.Entry) error {
	e.Revision = h.revision.load() + 1
	if err := errors.Join(h.draftEntry(d, e), enqueueSteps(tx, e)); err != nil {
		return h.unavailable(err)
	}
	return nil
}

func (h *Hub) draftEntry(d *draft, e *revocation.Entry) error {
	e.Version = h.revocations.table.NextVersion(h.options.Clock())
	value, err := json.Marshal(e)
	d.Records = append(d.Records, store.Record{Kind: revocationKind, Key: e.ID, Value: value})
	return err
}

// Revocation returns one revocation, with the state of its delivery and whom it reaches.
func (h *Hub) Revocation(id string) (Revocation, error) {
	if e := h.revocations.table.Entry(id); e != nil {
		return h.withReach(e.At(h.options.Clock())), nil
	}
	return Revocation{}, errNoRevocation
}

// Revocations returns revocations with the state of their delivery, the latest revision first.
func (h *Hub) Revocations(q RevocationQuery) []Revocation {
	q.Issuer = strings.TrimRight(q.Issuer, "/")
	return h.revocations.table.List(q, h.options.Clock())
}

// ReadRevocations is Hub.Revocations for a state, whether or not hubs are running on it. It only reads.
func ReadRevocations(ctx context.Context, place string, q RevocationQuery) ([]Revocation, error) {
	var table revocation.Table
	err := withStore(ctx, place, true, func(st *store.Store) error {
		return st.Read(ctx, "", func(tx *store.Tx) error {
			records, err := tx.Records(revocationKind)
			for i := 0; i < len(records) && err == nil; i++ {
				err = table.Take(records[i].Key, records[i].Value)
			}
			return err
		})
	})
	q.Issuer = strings.TrimRight(q.Issuer, "/")
	return table.List(q, time.Now()), err
}
