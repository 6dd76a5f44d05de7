package core

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/riverqueue/river"

	"github.com/writ/writ/core/internal/directory"
	tokens "github.com/writ/writ/core/internal/identity"
	"github.com/writ/writ/core/internal/kcadmin"
	"github.com/writ/writ/core/internal/scimapi"
	"github.com/writ/writ/core/internal/store"
)

// scimKind is the kind of a directory's records and changes, and the source of its suspensions.
const scimKind = "scim"

func (h *Hub) openDirectories(context.Context) error {
	verifier := h.identity.verifier
	h.directories.Namespace = func(issuer string) (string, bool) {
		return verifier.SubjectID(issuer, ""), verifier.Entry(issuer) != nil
	}
	h.follow(scimKind, func(r store.Record) error { return h.directories.Take(r.Key, r.Value) })
	river.AddWorker(h.jobWorkers(), river.WorkFunc(h.findAccount))
	return nil
}

// SCIM returns the SCIM 2.0 endpoint of an issuer's directory. It checks no key,
// and takes paths such as /Users, which its answers put under baseURL. issuer is
// a URL, a name from writ.yaml or a realm's, or "" if writ.yaml lists just one.
func (h *Hub) SCIM(issuer, baseURL string) (http.Handler, error) {
	url := h.issuerNamed(issuer)
	if url == "" && issuer == "" {
		return nil, fmt.Errorf("the one issuer is %w: list one in writ.yaml, or name one as /scim/issuers/NAME", ErrNotFound)
	} else if url == "" {
		return nil, fmt.Errorf("the issuer %.200q is %w: give its name in writ.yaml, its realm or its URL", issuer, ErrNotFound)
	}
	endpoint := scimapi.Endpoint{
		Directory: h.directories.Open(url), Now: h.options.Clock, BaseURL: baseURL, Authorized: stillHeld,
		Commit: func(ctx context.Context, decide func() (directory.Change, error)) error {
			return h.provision(ctx, url, decide)
		},
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { endpoint.Serve(w, r, r.URL.Path) }), nil
}

// issuerNamed returns the URL of an issuer, or "". A name is what its subjects' ids start with.
func (h *Hub) issuerNamed(name string) string {
	issuers := h.identity.issuers
	for _, issuer := range issuers {
		if issuer.Realms == nil && (name == "" && len(issuers) == 1 || name != "" && name == issuer.Name) {
			return issuer.URL
		}
	}
	candidates := []string{tokens.Canonical(name)}
	for _, issuer := range issuers {
		if realm, named := strings.CutPrefix(name, strings.TrimPrefix(issuer.Name+":", ":")); named && issuer.Realms != nil {
			candidates = append(candidates, issuer.URL+"/realms/"+realm)
		}
	}
	if i := slices.IndexFunc(candidates, func(url string) bool { return h.identity.verifier.Entry(url) != nil }); i >= 0 {
		return candidates[i]
	}
	return ""
}

// provision commits a change to a directory, with the suspensions that follow from it.
func (h *Hub) provision(ctx context.Context, issuer string, decide func() (directory.Change, error)) error {
	_, err := h.commit(ctx, "", func(d *draft, tx *store.Tx) error {
		change, err := decide()
		if err != nil || len(change.Entries) == 0 {
			return err
		}
		for _, entry := range change.Entries {
			key, value, err := entry.Record()
			if err != nil {
				return err
			}
			d.Records = append(d.Records, store.Record{Kind: scimKind, Key: key, Value: value})
		}
		for _, sub := range slices.Sorted(maps.Keys(change.Suspensions)) {
			if err := h.draftSuspension(ctx, d, tx, scimKind, issuer, sub, change.Suspensions[sub]); err != nil {
				return h.unavailable(err)
			}
		}
		r := change.Resource
		d.Kind, d.detail = scimKind, map[string]any{"issuer": issuer, "type": r.Kind, "id": r.ID, "deleted": r.Attributes == nil, "suspensions": change.Suspensions}
		if admin, _ := h.identity.verifier.Admin(issuer); change.Deactivated && admin != nil && tx != nil {
			if err := tx.Enqueue(accountJob{Format: 1, Issuer: issuer, User: r.ID, Actor: actorOf(ctx)}, nil); err != nil {
				return h.unavailable(err)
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

func (h *Hub) findAccount(ctx context.Context, job *river.Job[accountJob]) error {
	j := job.Args
	if err := h.Refresh(ctx); err != nil {
		return err
	}
	users := h.directories.Open(j.Issuer)
	admin, realm := h.identity.verifier.Admin(j.Issuer)
	for _, name := range users.InactiveNames(j.User) {
		if admin == nil {
			break
		}
		found, err := kcadmin.Get[[]struct{ ID, Username string }](ctx, admin, kcadmin.At(realm, "users").With("username", name).With("exact", "true"))
		if err != nil && !errors.Is(err, kcadmin.ErrNotFound) {
			h.options.Logger.Warn("a deactivated user cannot be looked up yet", "issuer", j.Issuer, "cause", err)
			return river.JobSnooze(5 * time.Second)
		}
		if len(found) == 1 && strings.EqualFold(found[0].Username, name) {
			if err := h.provision(WithActor(ctx, j.Actor), j.Issuer, func() (directory.Change, error) { return users.Identify(j.User, found[0].ID), nil }); err != nil {
				return err
			}
		}
	}
	return nil
}
