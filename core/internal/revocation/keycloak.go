package revocation

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/writ/writ/core/internal/kcadmin"
)

// ErrAbsent means that Keycloak has no such user or organization, so that trying again is no use.
var ErrAbsent = errors.New("keycloak has no such")

const (
	// entitlementsAttribute lists an organization's entitlements, or with commas a realm's.
	entitlementsAttribute = "entitlements"
	// atOnce bounds the calls that one step has under way.
	atOnce = 8
)

// Realm is where a revocation is carried out.
type Realm struct {
	Admin *kcadmin.Client
	Name  string
	// Tenant is set when the realm as a whole is one organization.
	Tenant string
}

// A Delivery brings Keycloak in line with one entry. Run may be repeated, and may run twice at once.
type Delivery struct {
	Realm
	Entry *Entry
	// Suspended is set while any suspension of the entry's subject stands.
	Suspended bool
	// Note stores a change to the entry. What is about to be done is noted first,
	// since it could not be learnt from Keycloak afterwards.
	Note func(context.Context, func(*Entry)) error
}

type named struct {
	ID   string `json:"id"`
	Name string `json:"name"`
}

// people is a set of user ids. Nil is everybody in the realm.
type people map[string]bool

func (p people) has(id string) bool { return p == nil || p[id] }

// Run does what has yet to be done.
func (d *Delivery) Run(ctx context.Context) error {
	e := d.Entry
	switch name := e.Key().Name; {
	case e.Organization == "" && strings.Trim(name, ".") == "":
		// Before 26.4.3 Keycloak resolves dots in a path, escaped or not, so sessions/.. is the realm itself.
		return fmt.Errorf("%w %s id in the realm %s", ErrAbsent, e.Key().Kind, d.Name)
	case e.Session != "":
		return each(ctx, []session{{ID: e.Session}, {ID: e.Session, offline: true}}, d.end)
	case e.Subject != "":
		// Disabling comes first, so that no session can begin or be refreshed meanwhile.
		if err := d.setEnabled(ctx); err != nil {
			return err
		}
		return d.endSessions(ctx, people{e.Subject: true})
	case e.Entitlement != "" && !e.Standing():
		return nil
	}
	organization, members, err := d.organization(ctx)
	if err != nil {
		return err
	}
	if e.Entitlement == "" {
		return d.endSessions(ctx, members)
	}
	err = d.removeEntitlement(ctx, organization)
	for i := 0; i < len(e.Roles) && err == nil; i++ {
		err = d.removeRole(ctx, e.Roles[i], members)
	}
	return err
}

func (r *Realm) at(parts ...string) kcadmin.Path { return kcadmin.At(r.Name).At(parts...) }

// gone takes what no longer exists as done.
func gone(err error) error {
	if errors.Is(err, kcadmin.ErrNotFound) {
		return nil
	}
	return err
}

func each[T any](ctx context.Context, items []T, do func(context.Context, T) error) error {
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(atOnce)
	for _, item := range items {
		group.Go(func() error { return do(ctx, item) })
	}
	return group.Wait()
}

func (d *Delivery) setEnabled(ctx context.Context) error {
	at := d.at("users", d.Entry.Subject)
	user, err := kcadmin.Get[struct {
		ID      string
		Enabled bool
	}](ctx, d.Admin, at)
	// A subject such as "count" or "profile" names another part of the API, which has no id.
	if _, other := errors.AsType[*json.UnmarshalTypeError](err); other || errors.Is(err, kcadmin.ErrNotFound) || err == nil && user.ID == "" {
		return fmt.Errorf("%w user id in the realm %s", ErrAbsent, d.Name)
	}
	switch {
	case err != nil:
		return err
	case d.Entry.Suspend && d.Suspended && user.Enabled:
		if err := d.Note(ctx, func(e *Entry) { e.Disabled = true }); err != nil {
			return err
		}
	case d.Suspended || user.Enabled || !d.Entry.Disabled:
		return nil
	}
	return d.Admin.Do(ctx, http.MethodPut, at, map[string]bool{"enabled": !d.Suspended}, nil)
}

// organization returns the id and the members of the entry's. The id is "" for the whole realm.
func (d *Delivery) organization(ctx context.Context) (id string, members people, err error) {
	if d.Entry.Organization == d.Tenant {
		if _, err = kcadmin.Get[named](ctx, d.Admin, d.at()); errors.Is(err, kcadmin.ErrNotFound) {
			err = fmt.Errorf("%w realm as %s", ErrAbsent, d.Name)
		}
		return "", nil, err
	}
	type organization struct{ ID, Alias string }
	// Tokens name an organization by its alias, which Keycloak's search passes over.
	all, err := kcadmin.List[organization](ctx, d.Admin, d.at("organizations"))
	if gone(err) != nil {
		return "", nil, err
	}
	i := slices.IndexFunc(all, func(o organization) bool { return o.Alias == d.Entry.Organization })
	if i < 0 {
		return "", nil, fmt.Errorf("%w organization alias in the realm %s", ErrAbsent, d.Name)
	}
	users, err := kcadmin.List[named](ctx, d.Admin, d.at("organizations", all[i].ID, "members"))
	members = people{}
	for _, user := range users {
		members[user.ID] = true
	}
	return all[i].ID, members, err
}

// removeEntitlement sends back every attribute, since Keycloak drops those that are left out.
func (d *Delivery) removeEntitlement(ctx context.Context, organization string) error {
	at := d.at()
	if organization != "" {
		at = d.at("organizations", organization)
	}
	whole, err := kcadmin.Get[map[string]any](ctx, d.Admin, at)
	if err != nil {
		return err
	}
	attributes, _ := whole["attributes"].(map[string]any)
	var held []string
	switch value := attributes[entitlementsAttribute].(type) {
	case string:
		held = strings.Split(value, ",")
	case []any:
		for _, item := range value {
			held = append(held, fmt.Sprint(item))
		}
	}
	kept := slices.DeleteFunc(slices.Clone(held), func(name string) bool { return strings.TrimSpace(name) == d.Entry.Entitlement })
	if len(kept) == len(held) {
		return nil
	}
	if attributes[entitlementsAttribute] = kept; organization == "" {
		attributes[entitlementsAttribute], whole = strings.Join(kept, ","), map[string]any{"attributes": attributes}
	}
	return d.Admin.Do(ctx, http.MethodPut, at, whole, nil)
}

// removeRole takes a role from the members who were assigned it directly. Any
// colon in its name may end a client's id.
func (d *Delivery) removeRole(ctx context.Context, name string, members people) error {
	err := d.unassign(ctx, d.at("roles", name), []string{"realm"}, members)
	for i := 1; i < len(name)-1 && err == nil; i++ {
		if name[i] != ':' {
			continue
		}
		var clients []named
		if clients, err = kcadmin.Get[[]named](ctx, d.Admin, d.at("clients").With("clientId", name[:i])); err == nil && len(clients) == 1 {
			err = d.unassign(ctx, d.at("clients", clients[0].ID, "roles", name[i+1:]), []string{"clients", clients[0].ID}, members)
		}
	}
	return err
}

func (d *Delivery) unassign(ctx context.Context, at kcadmin.Path, mappings []string, members people) error {
	role, err := kcadmin.Get[named](ctx, d.Admin, at)
	if err != nil {
		return gone(err)
	}
	holders, err := kcadmin.List[named](ctx, d.Admin, at.At("users").With("briefRepresentation", "true"))
	if err != nil {
		return err
	}
	holders = slices.DeleteFunc(holders, func(user named) bool { return !members.has(user.ID) })
	return each(ctx, holders, func(ctx context.Context, user named) error {
		return gone(d.Admin.Do(ctx, http.MethodDelete, d.at("users", user.ID, "role-mappings").At(mappings...), []named{role}, nil))
	})
}
