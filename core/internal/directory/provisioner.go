package directory

import (
	"context"
	"errors"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/riverqueue/river"

	"github.com/writ/writ/core/internal/audit"
	"github.com/writ/writ/core/internal/changelog"
	"github.com/writ/writ/core/internal/identity"
	"github.com/writ/writ/core/internal/revocation"
	"github.com/writ/writ/core/internal/store"
	"github.com/writ/writ/internal/keycloak"
)

// RecordKind is the kind of a directory's records and changes, and the source of its suspensions.
const RecordKind = "scim"

// A Provisioner commits the changes to one hub's directories.
type Provisioner struct {
	Directories *Directories
	Log         *changelog.Log
	Revocations *revocation.Service
	Verifier    *identity.Verifier
	Logger      *slog.Logger
}

// AddWorkers adds the worker that looks deactivated users up in Keycloak.
func (p *Provisioner) AddWorkers(workers *river.Workers) {
	river.AddWorker(workers, river.WorkFunc(p.findAccount))
}

// Provision commits a change to a directory, with the suspensions that follow from it.
func (p *Provisioner) Provision(ctx context.Context, issuer string, decide func() (Change, error)) error {
	_, err := p.Log.Commit(ctx, "", func(d *changelog.Draft, tx *store.Tx) error {
		change, err := decide()
		if err != nil || len(change.Entries) == 0 {
			return err
		}
		for _, entry := range change.Entries {
			key, value, err := entry.Record()
			if err != nil {
				return err
			}
			d.Records = append(d.Records, store.Record{Kind: RecordKind, Key: key, Value: value})
		}
		for _, sub := range slices.Sorted(maps.Keys(change.Suspensions)) {
			if err := p.Revocations.DraftSuspension(ctx, d, tx, RecordKind, issuer, sub, change.Suspensions[sub]); err != nil {
				return p.Log.Unavailable(err)
			}
		}
		r := change.Resource
		d.Kind, d.Detail = RecordKind, map[string]any{"issuer": issuer, "type": r.Kind, "id": r.ID, "deleted": r.Attributes == nil, "suspensions": change.Suspensions}
		if admin, _ := p.Verifier.Admin(issuer); change.Deactivated && admin != nil && tx != nil {
			if err := tx.Enqueue(accountJob{Format: 1, Issuer: issuer, User: r.ID, Actor: audit.ActorOf(ctx)}, nil); err != nil {
				return p.Log.Unavailable(err)
			}
		}
		return nil
	})
	return err
}

// An accountJob finds a deactivated user in Keycloak by name. The hub denies
// without it, but ending the user's sessions takes their sub, which a directory seldom knows.
type accountJob struct {
	Format int    `json:"v"`
	Issuer string `json:"issuer"`
	User   string `json:"user"`
	Actor  string `json:"actor"`
}

func (accountJob) Kind() string { return "writ_scim_account" }

func (p *Provisioner) findAccount(ctx context.Context, job *river.Job[accountJob]) error {
	j := job.Args
	if err := p.Log.Refresh(ctx); err != nil {
		return err
	}
	users := p.Directories.Open(j.Issuer)
	admin, realm := p.Verifier.Admin(j.Issuer)
	for _, name := range users.InactiveNames(j.User) {
		if admin == nil {
			break
		}
		found, err := admin.Realm(realm).UsersNamed(ctx, name)
		if err != nil && !errors.Is(err, keycloak.ErrNotFound) {
			p.Logger.Warn("a deactivated user cannot be looked up yet", "issuer", j.Issuer, "cause", err)
			return river.JobSnooze(5 * time.Second)
		}
		if len(found) == 1 && strings.EqualFold(found[0].Username, name) {
			if err := p.Provision(audit.WithActor(ctx, j.Actor), j.Issuer, func() (Change, error) { return users.Identify(j.User, found[0].ID), nil }); err != nil {
				return err
			}
		}
	}
	return nil
}
