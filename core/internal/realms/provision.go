package realms

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/writ/writ/internal/keycloak"
)

// Template is what a realm is provisioned with.
type Template struct {
	// Roles are realm roles, or as CLIENT:role those of one of Clients.
	Roles []string
	// Groups are names or paths. Grants has the roles that some of them give.
	Groups []string
	Grants map[string][]string
	// Attributes are the realm's own.
	Attributes map[string]string
	// Clients are the audiences of the realm's tokens.
	Clients []string
	// GroupsClaim is the claim that lists a user's groups.
	GroupsClaim    string
	UserAttributes []UserAttribute
}

// A provisioner brings one realm up to a template.
type provisioner struct {
	realm    keycloak.Realm
	template Template
	// clientUUIDs are by client id.
	clientUUIDs map[string]string
	changes     []string
}

// provision creates a realm, or adds to it what it lacks, and returns a line for
// each change. It removes nothing, and after a failure it can be run again.
func provision(ctx context.Context, realm keycloak.Realm, template Template) ([]string, error) {
	p := &provisioner{realm: realm, template: template, clientUUIDs: map[string]string{}}
	for _, step := range []func(context.Context) error{p.ensureRealm, p.ensureClients, p.ensureRoles, p.ensureGroups, p.ensureProfile, p.ensureScope} {
		if err := step(ctx); err != nil {
			return p.changes, err
		}
	}
	return p.changes, nil
}

// record notes a change, given its outcome. That somebody else has just made it is no error.
func (p *provisioner) record(err error, format string, args ...any) error {
	if errors.Is(err, keycloak.ErrExists) {
		return nil
	}
	if err == nil {
		p.changes = append(p.changes, fmt.Sprintf(format, args...))
	}
	return err
}

// ensure returns what find finds, after creating it if need be.
func ensure[T any](find func() (T, error), create func() error) (T, error) {
	found, err := find()
	if !errors.Is(err, keycloak.ErrNotFound) {
		return found, err
	}
	if err := create(); err != nil {
		return found, err
	}
	return find()
}

// pick returns the wanted item of a list that was read with the error err, or keycloak.ErrNotFound.
func pick[T any](items []T, err error, wanted func(T) bool) (none T, _ error) {
	if err != nil {
		return none, err
	}
	if i := slices.IndexFunc(items, wanted); i >= 0 {
		return items[i], nil
	}
	return none, keycloak.ErrNotFound
}

func (p *provisioner) ensureRealm(ctx context.Context) error {
	have, err := ensure(
		func() (map[string]string, error) { return p.realm.Attributes(ctx) },
		func() error { return p.record(p.realm.Create(ctx), "create realm %s", p.realm.Name) })
	if err != nil {
		return err
	}
	want := map[string]string{}
	maps.Copy(want, have)
	maps.Copy(want, p.template.Attributes)
	if maps.Equal(want, have) {
		return nil
	}
	return p.record(p.realm.SetAttributes(ctx, want), "set realm attributes %s", strings.Join(slices.Sorted(maps.Keys(p.template.Attributes)), ", "))
}

func (p *provisioner) ensureClients(ctx context.Context) error {
	for _, id := range p.template.Clients {
		found, err := ensure(
			func() (keycloak.RealmClient, error) {
				clients, err := p.realm.ClientsWithID(ctx, id)
				return pick(clients, err, func(c keycloak.RealmClient) bool { return c.ClientID == id })
			},
			func() error { return p.record(p.realm.CreateAudience(ctx, id), "create client %s", id) })
		if err != nil {
			return err
		}
		p.clientUUIDs[id] = found.UUID
	}
	return nil
}

// ensureRole returns a role, and the realm's or the client's roles that it is among.
func (p *provisioner) ensureRole(ctx context.Context, fullName string) (keycloak.Role, keycloak.Roles, error) {
	roles, name := p.realm.Roles(), fullName
	for _, id := range p.template.Clients {
		if own, ok := strings.CutPrefix(fullName, id+":"); ok {
			roles, name = p.realm.ClientRoles(p.clientUUIDs[id]), own
		}
	}
	role, err := ensure(
		func() (keycloak.Role, error) { return roles.Get(ctx, name) },
		func() error { return p.record(roles.Create(ctx, name), "create role %s", fullName) })
	return role, roles, err
}

func (p *provisioner) ensureRoles(ctx context.Context) error {
	for _, name := range p.template.Roles {
		if _, _, err := p.ensureRole(ctx, name); err != nil {
			return err
		}
	}
	return nil
}

func (p *provisioner) ensureGroups(ctx context.Context) error {
	for _, path := range p.template.Groups {
		group, err := p.ensureGroup(ctx, strings.Split(strings.Trim(path, "/"), "/"))
		if err != nil {
			return err
		}
		for _, role := range p.template.Grants[path] {
			if err := p.ensureGrant(ctx, group, role); err != nil {
				return err
			}
		}
	}
	return nil
}

func (p *provisioner) ensureGroup(ctx context.Context, path []string) (keycloak.Named, error) {
	return ensure(
		func() (keycloak.Named, error) { return p.realm.Group(ctx, path) },
		func() (err error) {
			var parent keycloak.Named
			last := len(path) - 1
			if last > 0 {
				if parent, err = p.ensureGroup(ctx, path[:last]); err != nil {
					return err
				}
			}
			return p.record(p.realm.CreateGroup(ctx, parent.ID, path[last]), "create group %s", strings.Join(path, "/"))
		})
}

func (p *provisioner) ensureGrant(ctx context.Context, group keycloak.Named, name string) error {
	role, roles, err := p.ensureRole(ctx, name)
	if err != nil {
		return err
	}
	granted, err := roles.OfGroup(ctx, group.ID)
	if err != nil || slices.ContainsFunc(granted, func(r keycloak.Role) bool { return r.ID == role.ID }) {
		return err
	}
	return p.record(roles.AddToGroup(ctx, group.ID, role), "give group %s the role %s", group.Name, name)
}
