package core

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"time"

	"github.com/riverqueue/river"

	"github.com/writ/writ/core/internal/kcadmin"
	"github.com/writ/writ/core/internal/revocation"
	"github.com/writ/writ/core/internal/store"
	"github.com/writ/writ/manifests/document"
)

const (
	defaultKeepSessions = 30 * 24 * time.Hour
	// adminCallTimeout is short, so that a Keycloak which hung is tried again soon after it is back.
	adminCallTimeout = 20 * time.Second
)

// revocationSettings is the revocation section of writ.yaml.
type revocationSettings struct {
	// redis is nil unless one is configured.
	redis              *revocation.Redis
	entitlements       map[string][]string
	logoutClients      []string
	skew, keepSessions time.Duration
}

// readRevocationSettings contacts nobody.
func (h *Hub) readRevocationSettings() (problems document.Problems) {
	n, s := h.deployment.root.Get("revocation"), &h.revocations.revocationSettings
	*s = revocationSettings{
		entitlements: map[string][]string{}, logoutClients: n.Get("logout_clients").Strings(),
		skew: duration(n.Get("clock_skew"), 0, &problems), keepSessions: duration(n.Get("keep_sessions"), defaultKeepSessions, &problems),
	}
	for name, roles := range n.Get("entitlements").Members() {
		if s.entitlements[name.Text()] = roles.Strings(); name.Text() == "" {
			problems.Add(name, "give it one", "the entitlement has no name")
		}
		for _, role := range roles.Items() {
			if strings.ContainsAny(role.Text(), "*,") {
				problems.Warn(role, "list each role by its name", "%.80q is taken as the name of one role, and not as a pattern or a list", role.Text())
			}
		}
	}
	if url := n.Get("redis").Get("url"); url != nil {
		redis, err := revocation.NewRedis(url.Text(), cmp.Or(n.Get("redis").Get("prefix").Text(), "writ:"))
		if s.redis = redis; err != nil {
			problems.Add(url, "", "%v", err)
		} else {
			context.AfterFunc(h.life, func() { _ = redis.Close() })
		}
	}
	return problems
}

// openRevocations comes after openIdentity, and before openState.
func (h *Hub) openRevocations(context.Context) error {
	r := &h.revocations
	r.table.SubjectID = h.identity.verifier.SubjectID
	r.outbox.admins, r.outbox.turns = map[*kcadmin.Client]*kcadmin.Client{}, make(turns, mostDeliveries)
	for _, issuer := range h.identity.issuers {
		if issuer.Admin != nil {
			r.outbox.admins[issuer.Admin] = issuer.Admin.Within(adminCallTimeout)
		}
	}
	h.follow(revocationKind, func(record store.Record) error { return r.table.Take(record.Key, record.Value) })
	river.AddWorker(h.jobWorkers(), &stepWorker{hub: h})
	return nil
}

// reviewRevocations holds the revocations that stand against a writ.yaml that may have changed since.
// A role that was added to a revoked entitlement is revoked with it, in Keycloak and Redis too.
func (h *Hub) reviewRevocations(ctx context.Context) error {
	table, unlisted := &h.revocations.table, map[string]bool{}
	for _, standing := range table.List(RevocationQuery{Standing: true}, h.options.Clock()) {
		if h.revocable(standing.Issuer) != nil && !unlisted[standing.Issuer] {
			unlisted[standing.Issuer] = true
			h.settingsWarnings.Warn(nil, "if the issuer has a new URL, revoke again under that, and then lift these",
				"revocations stand for the issuer %s, which writ.yaml does not list", standing.Issuer)
		}
		roles := h.revocations.entitlements[standing.Entitlement]
		if len(joined(standing.Roles, roles)) == len(standing.Roles) {
			continue
		}
		_, err := h.changeRevocation(WithActor(ctx, folderActor), "revoke", func(now time.Time) (*revocation.Entry, bool, error) {
			old := table.Entry(standing.ID)
			e := old.Clone()
			e.Roles = slices.Sorted(slices.Values(joined(e.Roles, roles)))
			h.queueSteps(e, now, true)
			return e, e.Standing() && len(e.Roles) > len(old.Roles), nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}
