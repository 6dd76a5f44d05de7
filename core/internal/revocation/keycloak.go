package revocation

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"github.com/writ/writ/internal/keycloak"
)

// ErrAbsent means that Keycloak has no such user or organization, so that trying again is no use.
var ErrAbsent = errors.New("keycloak has no such")

const (
	// entitlementsAttribute lists an organization's entitlements, or with commas a realm's.
	entitlementsAttribute = "entitlements"
	// maxConcurrent bounds the calls that one step has under way.
	maxConcurrent = 8
	// maxFailures bounds how long a list of calls waits on a Keycloak that has hung.
	maxFailures = 2 * maxConcurrent
)

// Realm is where a revocation is carried out.
type Realm struct {
	Admin *keycloak.Client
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

// A userSet holds user ids. Nil is everybody in the realm.
type userSet map[string]bool

func (s userSet) has(id string) bool { return s == nil || s[id] }

// Run does what has yet to be done. A part that fails does not hold up the others.
func (d *Delivery) Run(ctx context.Context) error {
	e := d.Entry
	switch name := e.Key().Name; {
	case e.Organization == "" && strings.Trim(name, ".") == "":
		// Before 26.4.3 Keycloak resolves dots in a path, escaped or not, so sessions/.. is the realm itself.
		return fmt.Errorf("%w %s id in the realm %s", ErrAbsent, e.Key().Kind, d.Name)
	case e.Session != "":
		return each(ctx, []keycloak.Session{{ID: e.Session}, {ID: e.Session, Offline: true}}, d.endSession)
	case e.Subject != "":
		// Disabling comes first, so that no session can begin or be refreshed meanwhile.
		err := d.setEnabled(ctx)
		if errors.Is(err, ErrAbsent) {
			return err
		}
		return errors.Join(err, d.endSessions(ctx, userSet{e.Subject: true}))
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

func (r *Realm) api() keycloak.Realm { return r.Admin.Realm(r.Name) }

// ignoreNotFound takes what no longer exists as done.
func ignoreNotFound(err error) error {
	if errors.Is(err, keycloak.ErrNotFound) {
		return nil
	}
	return err
}

// each does every item, whether or not others fail, and returns the first error.
// After many failures it leaves the rest to the next attempt, which has another order.
func each[T any](ctx context.Context, items []T, do func(context.Context, T) error) error {
	var group errgroup.Group
	var failures atomic.Int64
	group.SetLimit(maxConcurrent)
	for _, i := range rand.Perm(len(items)) { //nolint:gosec // the order is no secret
		if failures.Load() >= maxFailures {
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

func (d *Delivery) setEnabled(ctx context.Context) error {
	absent := fmt.Errorf("%w user id in the realm %s", ErrAbsent, d.Name)
	if d.Entry.Subject == "count" || d.Entry.Subject == "profile" {
		return absent // these name other parts of the API
	}
	user, err := d.api().User(ctx, d.Entry.Subject)
	switch {
	case errors.Is(err, keycloak.ErrNotFound):
		return absent
	case err != nil:
		return err
	case d.Entry.Suspend && d.Suspended && user.Enabled:
		if err := d.Note(ctx, func(e *Entry) { e.Disabled = true }); err != nil {
			return err
		}
	case d.Suspended || user.Enabled || !d.Entry.Disabled:
		return nil
	}
	// Keycloak refuses this while the user's profile is invalid. Only a made-up value would get past that, and policies might trust it.
	if err := d.api().SetEnabled(ctx, d.Entry.Subject, !d.Suspended); err != nil {
		return fmt.Errorf("set the user's enabled to %t: %w", !d.Suspended, err)
	}
	return nil
}

// organization returns the id of the entry's, or "" for the whole realm.
func (d *Delivery) organization(ctx context.Context) (id string, err error) {
	if d.Entry.Organization == d.Tenant {
		if _, err = d.api().Attributes(ctx); errors.Is(err, keycloak.ErrNotFound) {
			err = fmt.Errorf("%w realm as %s", ErrAbsent, d.Name)
		}
		return "", err
	}
	// Tokens name an organization by its alias, which Keycloak's search passes over.
	all, err := d.api().Organizations(ctx)
	if i := slices.IndexFunc(all, func(o keycloak.Organization) bool { return o.Alias == d.Entry.Organization }); i >= 0 {
		return all[i].ID, nil
	}
	return "", cmp.Or(ignoreNotFound(err), fmt.Errorf("%w organization alias in the realm %s", ErrAbsent, d.Name))
}

// members returns an organization's. With an error, it returns those that it could list.
func (d *Delivery) members(ctx context.Context, organization string) (userSet, error) {
	if organization == "" {
		return nil, nil
	}
	users, err := d.api().Members(ctx, organization)
	members := userSet{}
	for _, user := range users {
		members[user.ID] = true
	}
	return members, err
}

// removeEntitlement sends back every attribute, since Keycloak drops those that are left out.
func (d *Delivery) removeEntitlement(ctx context.Context, organization string) error {
	isRevoked := func(name string) bool { return strings.TrimSpace(name) == d.Entry.Entitlement }
	if organization == "" {
		attributes, err := d.api().Attributes(ctx)
		held := strings.Split(attributes[entitlementsAttribute], ",")
		if err != nil || !slices.ContainsFunc(held, isRevoked) {
			return err
		}
		attributes[entitlementsAttribute] = strings.Join(slices.DeleteFunc(held, isRevoked), ",")
		return d.api().SetAttributes(ctx, attributes)
	}
	fields, err := d.api().Organization(ctx, organization)
	attributes, _ := fields["attributes"].(map[string]any)
	values, _ := attributes[entitlementsAttribute].([]any)
	var held []string
	for _, value := range values {
		held = append(held, fmt.Sprint(value))
	}
	if err != nil || !slices.ContainsFunc(held, isRevoked) {
		return err
	}
	attributes[entitlementsAttribute] = slices.DeleteFunc(held, isRevoked)
	return d.api().UpdateOrganization(ctx, organization, fields)
}

// removeRole takes a role from the members who were assigned it directly. Any
// colon in its name may end a client's id.
func (d *Delivery) removeRole(ctx context.Context, name string, members userSet) error {
	err := unassign(ctx, d.api().Roles(), name, members)
	for i := 1; i < len(name)-1; i++ {
		if name[i] != ':' {
			continue
		}
		clients, failure := d.api().ClientsWithID(ctx, name[:i])
		if failure == nil && len(clients) == 1 {
			failure = unassign(ctx, d.api().ClientRoles(clients[0].UUID), name[i+1:], members)
		}
		err = errors.Join(err, failure)
	}
	return err
}

func unassign(ctx context.Context, roles keycloak.Roles, name string, members userSet) error {
	role, err := roles.Get(ctx, name)
	if err != nil {
		return ignoreNotFound(err)
	}
	holders, err := roles.Users(ctx, name)
	holders = slices.DeleteFunc(holders, func(user keycloak.User) bool { return !members.has(user.ID) })
	return errors.Join(err, each(ctx, holders, func(ctx context.Context, user keycloak.User) error {
		return ignoreNotFound(roles.Unassign(ctx, user.ID, role))
	}))
}
