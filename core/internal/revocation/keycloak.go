package revocation

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"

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
	// mostFailures bounds how long a list of calls waits on a Keycloak that has hung.
	mostFailures = 2 * atOnce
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

// Run does what has yet to be done. A part that fails does not hold up the others.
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
		err := d.setEnabled(ctx)
		if errors.Is(err, ErrAbsent) {
			return err
		}
		return errors.Join(err, d.endSessions(ctx, people{e.Subject: true}))
	case e.Entitlement != "" && !e.Standing():
		return nil
	}
	organization, err := d.organization(ctx)
	if err != nil {
		return err
	}
	members, err := d.members(ctx, organization)
	if e.Entitlement == "" {
		return errors.Join(err, d.endSessions(ctx, members))
	}
	err = errors.Join(err, d.removeEntitlement(ctx, organization))
	for _, role := range e.Roles {
		err = errors.Join(err, d.removeRole(ctx, role, members))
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

// each does every item, whether or not others fail, and returns the first error.
// After many failures it leaves the rest to the next attempt, which has another order.
func each[T any](ctx context.Context, items []T, do func(context.Context, T) error) error {
	var group errgroup.Group
	var failures atomic.Int64
	group.SetLimit(atOnce)
	for _, i := range rand.Perm(len(items)) { //nolint:gosec // the order is no secret
		if failures.Load() >= mostFailures {
			break
		}
		group.Go(func() error {
			err := do(ctx, items[i])
			if err != nil {
				failures.Add(1)
			}
			return err
		})
	}
	return group.Wait()
}

// errNoID is for an answer that is JSON, but not the thing that was asked for.
var errNoID = errors.New("the answer has no id, so something else than Keycloak gave it: check admin.url in writ.yaml")

func (d *Delivery) setEnabled(ctx context.Context) error {
	at, absent := d.at("users", d.Entry.Subject), fmt.Errorf("%w user id in the realm %s", ErrAbsent, d.Name)
	if d.Entry.Subject == "count" || d.Entry.Subject == "profile" {
		return absent // these name other parts of the API
	}
	user, err := kcadmin.Get[struct {
		ID      string
		Enabled bool
	}](ctx, d.Admin, at)
	switch {
	case errors.Is(err, kcadmin.ErrNotFound):
		return absent
	case err != nil:
		return err
	case user.ID == "":
		return fmt.Errorf("read the user: %w", errNoID)
	case d.Entry.Suspend && d.Suspended && user.Enabled:
		if err := d.Note(ctx, func(e *Entry) { e.Disabled = true }); err != nil {
			return err
		}
	case d.Suspended || user.Enabled || !d.Entry.Disabled:
		return nil
	}
	// Keycloak refuses this while the user's profile is invalid. Only a made-up value would get past that, and policies might trust it.
	if err := d.Admin.Do(ctx, http.MethodPut, at, map[string]bool{"enabled": !d.Suspended}, nil); err != nil {
		return fmt.Errorf("set the user's enabled to %t: %w", !d.Suspended, err)
	}
	return nil
}

// organization returns the id of the entry's, or "" for the whole realm.
func (d *Delivery) organization(ctx context.Context) (id string, err error) {
	if d.Entry.Organization == d.Tenant {
		if _, err = kcadmin.Get[named](ctx, d.Admin, d.at()); errors.Is(err, kcadmin.ErrNotFound) {
			err = fmt.Errorf("%w realm as %s", ErrAbsent, d.Name)
		}
		return "", err
	}
	type organization struct{ ID, Alias string }
	// Tokens name an organization by its alias, which Keycloak's search passes over.
	all, err := kcadmin.List[organization](ctx, d.Admin, d.at("organizations"))
	if i := slices.IndexFunc(all, func(o organization) bool { return o.Alias == d.Entry.Organization }); i >= 0 {
		if all[i].ID == "" {
			return "", fmt.Errorf("read the organization: %w", errNoID)
		}
		return all[i].ID, nil
	}
	return "", cmp.Or(gone(err), fmt.Errorf("%w organization alias in the realm %s", ErrAbsent, d.Name))
}

// members returns an organization's. With an error, it returns those that it could list.
func (d *Delivery) members(ctx context.Context, organization string) (people, error) {
	if organization == "" {
		return nil, nil
	}
	users, err := kcadmin.List[named](ctx, d.Admin, d.at("organizations", organization, "members"))
	members := people{}
	for _, user := range users {
		members[user.ID] = true
	}
	return members, err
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
	if whole["id"] == nil && whole["realm"] == nil {
		return fmt.Errorf("read the entitlements: %w", errNoID)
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
	for i := 1; i < len(name)-1; i++ {
		if name[i] != ':' {
			continue
		}
		clients, failure := kcadmin.Get[[]named](ctx, d.Admin, d.at("clients").With("clientId", name[:i]))
		if failure == nil && len(clients) == 1 {
			failure = d.unassign(ctx, d.at("clients", clients[0].ID, "roles", name[i+1:]), []string{"clients", clients[0].ID}, members)
		}
		err = errors.Join(err, failure)
	}
	return err
}

func (d *Delivery) unassign(ctx context.Context, at kcadmin.Path, mappings []string, members people) error {
	role, err := kcadmin.Get[named](ctx, d.Admin, at)
	if err != nil {
		return gone(err)
	}
	holders, err := kcadmin.List[named](ctx, d.Admin, at.At("users").With("briefRepresentation", "true"))
	holders = slices.DeleteFunc(holders, func(user named) bool { return !members.has(user.ID) })
	return errors.Join(err, each(ctx, holders, func(ctx context.Context, user named) error {
		return gone(d.Admin.Do(ctx, http.MethodDelete, d.at("users", user.ID, "role-mappings").At(mappings...), []named{role}, nil))
	}))
}
