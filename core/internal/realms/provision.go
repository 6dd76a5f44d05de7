package realms

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/writ/writ/core/internal/kcadmin"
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

// named is any of Keycloak's things, as far as finding it goes.
type named struct {
	ID   string `json:"id,omitempty"`
	Name string `json:"name"`
}

type client struct {
	ID            string `json:"id"`
	ClientID      string `json:"clientId"`
	Authorization bool   `json:"authorizationServicesEnabled"`
}

// A provisioning brings one realm up to a template.
type provisioning struct {
	*kcadmin.Client
	realm    kcadmin.Path
	template Template
	// clients has the ids that paths take, by client id.
	clients map[string]string
	changes []string
}

// provision makes a realm, or adds to it what it lacks, and returns a line for
// each change. It removes nothing, and after a failure it can be run again.
func provision(ctx context.Context, c *kcadmin.Client, realm string, template Template) ([]string, error) {
	p := &provisioning{Client: c, realm: kcadmin.At(realm), template: template, clients: map[string]string{}}
	err := p.ensureRealm(ctx, realm)
	for _, step := range []func(context.Context) error{p.ensureClients, p.ensureRoles, p.ensureGroups, p.ensureProfile, p.ensureScope} {
		if err == nil {
			err = step(ctx)
		}
	}
	return p.changes, err
}

// change makes one change. That somebody else has just made it is no error.
func (p *provisioning) change(ctx context.Context, method string, at kcadmin.Path, body any, format string, args ...any) error {
	switch err := p.Do(ctx, method, at, body, nil); {
	case errors.Is(err, kcadmin.ErrExists):
	case err != nil:
		return err
	default:
		p.changes = append(p.changes, fmt.Sprintf(format, args...))
	}
	return nil
}

// ensure returns what find finds, after making it if need be.
func ensure[T any](find func() (T, error), create func() error) (T, error) {
	found, err := find()
	if !errors.Is(err, kcadmin.ErrNotFound) {
		return found, err
	}
	if err := create(); err != nil {
		return found, err
	}
	return find()
}

// pick returns the item of a list that is wanted, or kcadmin.ErrNotFound.
func pick[T any](ctx context.Context, c *kcadmin.Client, list kcadmin.Path, wanted func(T) bool) (item T, err error) {
	items, err := kcadmin.Get[[]T](ctx, c, list)
	if err != nil {
		return item, err
	}
	if i := slices.IndexFunc(items, wanted); i >= 0 {
		return items[i], nil
	}
	return item, kcadmin.ErrNotFound
}

func (p *provisioning) ensureRealm(ctx context.Context, name string) error {
	type settings struct {
		Attributes map[string]string `json:"attributes"`
	}
	have, err := ensure(
		func() (settings, error) { return kcadmin.Get[settings](ctx, p.Client, p.realm) },
		func() error {
			return p.change(ctx, http.MethodPost, kcadmin.At(), map[string]any{"realm": name, "enabled": true}, "create realm %s", name)
		})
	if err != nil {
		return err
	}
	// An update removes the attributes that it leaves out.
	want := settings{Attributes: map[string]string{}}
	maps.Copy(want.Attributes, have.Attributes)
	if maps.Copy(want.Attributes, p.template.Attributes); maps.Equal(want.Attributes, have.Attributes) {
		return nil
	}
	return p.change(ctx, http.MethodPut, p.realm, want, "set realm attributes %s", strings.Join(slices.Sorted(maps.Keys(p.template.Attributes)), ", "))
}

// ensureClients makes clients that hold roles and are audiences, and that nobody can sign in to.
func (p *provisioning) ensureClients(ctx context.Context) error {
	for _, id := range p.template.Clients {
		found, err := ensure(
			func() (client, error) {
				return pick(ctx, p.Client, p.realm.At("clients").With("clientId", id), func(c client) bool { return c.ClientID == id })
			},
			func() error {
				body := map[string]any{"clientId": id, "publicClient": false, "standardFlowEnabled": false, "directAccessGrantsEnabled": false}
				return p.change(ctx, http.MethodPost, p.realm.At("clients"), body, "create client %s", id)
			})
		if p.clients[id] = found.ID; err != nil {
			return err
		}
	}
	return nil
}

// role returns a role, and the id of its client or "".
func (p *provisioning) role(ctx context.Context, full string) (role named, clientID string, err error) {
	list, name := p.realm.At("roles"), full
	for _, id := range p.template.Clients {
		if own, ok := strings.CutPrefix(full, id+":"); ok {
			clientID, name, list = p.clients[id], own, p.realm.At("clients", p.clients[id], "roles")
		}
	}
	role, err = ensure(
		func() (named, error) { return kcadmin.Get[named](ctx, p.Client, list.At(name)) },
		func() error { return p.change(ctx, http.MethodPost, list, named{Name: name}, "create role %s", full) })
	return role, clientID, err
}

func (p *provisioning) ensureRoles(ctx context.Context) error {
	for _, name := range p.template.Roles {
		if _, _, err := p.role(ctx, name); err != nil {
			return err
		}
	}
	return nil
}

func (p *provisioning) ensureGroups(ctx context.Context) error {
	for _, path := range p.template.Groups {
		group, err := p.group(ctx, strings.Split(strings.Trim(path, "/"), "/"))
		for _, role := range p.template.Grants[path] {
			if err == nil {
				err = p.grant(ctx, group, role)
			}
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (p *provisioning) group(ctx context.Context, path []string) (named, error) {
	return ensure(
		func() (named, error) {
			return kcadmin.Get[named](ctx, p.Client, p.realm.At("group-by-path").At(path...))
		},
		func() error {
			list, last := p.realm.At("groups"), len(path)-1
			if last > 0 {
				parent, err := p.group(ctx, path[:last])
				if list = list.At(parent.ID, "children"); err != nil {
					return err
				}
			}
			return p.change(ctx, http.MethodPost, list, named{Name: path[last]}, "create group %s", strings.Join(path, "/"))
		})
}

func (p *provisioning) grant(ctx context.Context, group named, name string) error {
	role, clientID, err := p.role(ctx, name)
	if err != nil {
		return err
	}
	granted := p.realm.At("groups", group.ID, "role-mappings", "realm")
	if clientID != "" {
		granted = p.realm.At("groups", group.ID, "role-mappings", "clients", clientID)
	}
	if _, err = pick(ctx, p.Client, granted, func(r named) bool { return r.ID == role.ID }); !errors.Is(err, kcadmin.ErrNotFound) {
		return err
	}
	return p.change(ctx, http.MethodPost, granted, []named{role}, "give group %s the role %s", group.Name, name)
}
