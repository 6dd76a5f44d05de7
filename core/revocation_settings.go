package core

import (
	"cmp"
	"context"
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
