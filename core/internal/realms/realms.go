// Package realms provisions Keycloak realms from writ.yaml and the manifests, and audits them.
package realms

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/writ/writ/core/internal/identity"
	"github.com/writ/writ/manifests"
)

// Manager provisions and audits the realms of the issuers that have an admin account.
type Manager struct {
	issuers []*identity.Issuer
	systems []*manifests.System
}

// New returns a manager. It fails if no issuer has an admin account.
func New(issuers []*identity.Issuer, systems []*manifests.System) (*Manager, error) {
	issuers = slices.DeleteFunc(slices.Clone(issuers), func(i *identity.Issuer) bool { return i.Admin == nil })
	if len(issuers) == 0 {
		return nil, errors.New("no issuer in writ.yaml has an admin account: give one admin: {client_id: ..., client_secret: ...}")
	}
	return &Manager{issuers: issuers, systems: systems}, nil
}

// Provision creates a realm, or adds what it lacks. realm is a name, or an issuer's URL.
// It returns the realm's issuer and a line for each change, after a failure too.
func (m *Manager) Provision(ctx context.Context, realm string) (issuer string, changes []string, err error) {
	r, err := findRealm(m.issuers, realm)
	if err != nil {
		return "", nil, err
	}
	changes, err = provision(ctx, r.entry.Admin.Realm(r.name), template(r.entry, m.systems))
	return r.issuer, changes, err
}

// An administered realm is one that an entry of issuers covers, whether or not it exists.
type administered struct {
	entry        *identity.Issuer
	name, issuer string
}

// realmOf returns the realm of that name, if the entry covers it.
func realmOf(entry *identity.Issuer, name string) (administered, bool) {
	if entry.Realms == nil {
		_, own, _ := identity.SplitRealm(entry.URL)
		return administered{entry, name, entry.URL}, own == name
	}
	_, covered := entry.Realms.Tenant(name)
	return administered{entry, name, entry.URL + "/realms/" + name}, covered
}

func findRealm(issuers []*identity.Issuer, wanted string) (administered, error) {
	_, name, isURL := identity.SplitRealm(identity.Canonical(wanted))
	if !isURL {
		name = wanted
	}
	var found []administered
	var covered []string
	for _, entry := range issuers {
		if r, ok := realmOf(entry, name); ok && (!isURL || r.issuer == identity.Canonical(wanted)) {
			found = append(found, r)
		}
		if entry.Realms == nil {
			covered = append(covered, entry.URL)
		} else {
			covered = append(covered, entry.URL+"/realms/"+entry.Realms.Prefix+"{tenant}"+entry.Realms.Suffix)
		}
	}
	if len(found) == 0 {
		return administered{}, fmt.Errorf("no issuer with an admin account covers the realm %.200q: writ.yaml has %v", wanted, covered)
	}
	if slices.ContainsFunc(found, func(r administered) bool { return r.issuer != found[0].issuer }) {
		return administered{}, fmt.Errorf("several servers could have the realm %q: give its URL, such as %s", name, found[0].issuer)
	}
	// As for tokens, a realm's own entry comes before a pattern.
	return found[max(0, slices.IndexFunc(found, func(r administered) bool { return r.entry.Realms == nil }))], nil
}
