package keycloak

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/internal/loaded"
	"github.com/writ/writ/adapters/keycloak/internal/api"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
)

// realm is the adapter for source: backend, where the realm's own policies decide.
type realm struct {
	*connection
	names   namePattern
	mirrors bool

	versions  loaded.Versions[realmVersion]
	resources *resourceCache
	// enforcement holds what is wrong with the enforcement mode, or "".
	enforcement cache[string]
	// byCanary is set while the admin API has been found closed, and the canary there.
	byCanary atomic.Bool
	// scratchCanary serves a hub that is not deployed, in a realm that may never have been synced.
	scratchCanary scratchCanary
	// writing is held to mirror, since systems share the canary and the scopes.
	writing sync.Mutex
}

type realmVersion struct {
	system   *manifests.System
	data     *manifests.Dataset
	revision uint64
}

func newRealm(c *connection, names namePattern, mirrors bool) *realm {
	r := &realm{connection: c, names: names, mirrors: mirrors, resources: newResourceCache(c)}
	r.enforcement.connection, r.enforcement.read = c, r.readEnforcement
	return r
}

// Compile shows the mirror.
func (r *realm) Compile(_ context.Context, system *manifests.System) (plan adapters.Plan, err error) {
	for a := range system.Actions() {
		if !isScope(a.Name) {
			plan.Refused = append(plan.Refused, adapters.Refusal{
				Type: a.Type, Action: a.Name, Capability: "scope-names", Reason: "a scope that holds # or a comma, or starts or ends with a space, cannot be asked for",
			})
		}
	}
	resources := []api.Resource{}
	for _, want := range r.registrations(system, system.Data.Resources(""), nil) {
		if want.unsupported == "" {
			resources = append(resources, want.Resource)
		}
	}
	text, err := json.MarshalIndent(map[string][]api.Resource{"resources": resources}, "", "  ")
	plan.Text = string(text) + "\n"
	return plan, err
}

func (r *realm) Check(ctx context.Context, queries []adapters.Query) []adapters.Answer {
	return checkAll(ctx, queries, r.check)
}

func (r *realm) check(ctx context.Context, q *adapters.Query) (answer adapters.Answer, err error) {
	began := time.Now()
	v, err := r.versions.Get(q.Version)
	if err != nil {
		return answer, err
	}
	if err := r.validate(q); err != nil {
		return answer, err
	}
	answer = adapters.Answer{Version: v.system.Version, Revision: v.revision}
	claims, dropped := pushedClaims(v.system.Name, q)
	if len(dropped) > 0 {
		answer.Diagnostics = map[string]string{"dropped_claims": strings.Join(dropped, ", ")}
	}

	ref, scope := q.Facts.Resource.Ref, q.Facts.Action
	name := r.names.name(v.system.Name, ref)
	have, err := r.confirm(ctx, v, ref, name)
	if err != nil {
		return answer, classify(err, func() error {
			_, err := r.client.AskForUser(ctx, q.Passed.Token, r.id(v.system.Name, ref.Type, ref.ID), scope, nil)
			return err
		})
	}
	if have == nil || !have.Has(scope) {
		answer.Message = fmt.Sprintf("Keycloak has no resource %.300q with the scope %q", name, scope)
		return answer, nil
	}
	if strings.Contains(have.ID, "#") || !strings.Contains(have.ID, "-") {
		return answer, incomplete("Keycloak cannot be asked about its resource %.300q, whose _id holds # or no hyphen", name)
	}

	rpt, err := r.client.AskForUser(ctx, q.Passed.Token, have.ID, scope, claims)
	switch {
	case errors.Is(err, adapters.PolicyStale):
		r.resources.forget(name)
		return answer, err
	case err != nil:
		return answer, err
	case r.resources.changedSince(name, began):
		return answer, stale("the resource %.300q changed during the check", name)
	case rpt == nil:
		return answer, nil
	case !rpt.Grants(have.ID, scope):
		return answer, fmt.Errorf("%w: the RPT does not hold the permission that was asked for", adapters.PartialResult)
	case r.client.IsOwn(*rpt), rpt.Claim("sub") != q.Passed.TokenSubject:
		return answer, fmt.Errorf("%w: the RPT is about somebody other than the subject", adapters.PartialResult)
	}
	return granted(answer, rpt), nil
}

// validate refuses a query whose answer could not count. Keycloak verifies the token.
func (r *realm) validate(q *adapters.Query) error {
	if q.Passed == nil || q.Passed.Token == "" {
		return incomplete("Keycloak's own policies judge a signed-in user, so the request needs subject.token")
	}
	token, ok := api.ReadToken(q.Passed.Token)
	switch {
	case !ok:
		return incomplete("subject.token is not a JWT")
	case r.client.IsOwn(token):
		return incomplete("subject.token is that of the hub's own service account, which is never judged")
	case q.Passed.TokenSubject == "", token.Claim("sub") != q.Passed.TokenSubject:
		return incomplete("the subject's id is not the sub of subject.token")
	case !isScope(q.Facts.Action):
		return incomplete("the action's name cannot be asked for as a scope")
	}
	return nil
}

// confirm returns the resource to ask about, or nil if there should be none,
// once Keycloak is known to enforce its policies and to hold what the manifest says.
func (r *realm) confirm(ctx context.Context, v *realmVersion, ref envelope.Ref, name string) (*api.Resource, error) {
	r.enforcement.refresh()
	have, err := r.resources.find(ctx, name)
	if err != nil {
		return nil, err
	}
	if problem, err := r.enforcement.get(ctx); err != nil {
		return nil, err
	} else if problem != "" {
		return nil, stale("%s", problem)
	}
	if !r.mirrors {
		return have, nil
	}

	listed := v.data.Resource(ref)
	if listed == nil {
		switch {
		case have == nil || have.Type != ref.Type:
			return nil, nil
		case !madeByWrit(have):
			return have, nil
		case !r.deployed && strings.HasPrefix(have.ID, familyOf(v.system.Name)):
			return nil, stale("the mirror has %.300q, and the manifest does not: ask the hub that it was written to, or run writ sync", name)
		}
		return nil, nil
	}
	var otherVersions []*realmVersion
	for other := range r.versions.All {
		if other.system.Name == v.system.Name {
			otherVersions = append(otherVersions, other)
		}
	}
	switch want := r.register(v.system, listed, otherVersions); {
	case want.unsupported != "":
		return nil, incomplete("the resource %.300q is not mirrored: %s", name, want.unsupported)
	case have == nil:
		return nil, stale("the mirror lacks %.300q: run writ sync", name)
	case !want.isOwn(v.system.Name, have):
		if conflict := want.conflict(have); conflict != "" {
			return nil, stale("the resource %.300q is not mirrored: %s", name, conflict)
		}
	default:
		if fields := want.differences(have); len(fields) > 0 {
			return nil, stale("the mirror of %.300q differs in its %s: run writ sync", name, strings.Join(fields, ", "))
		}
	}
	return have, nil
}

// List returns the realm's own resources of a type.
func (r *realm) List(ctx context.Context, listing adapters.Listing) (ids []string, err error) {
	v, err := r.versions.Get(listing.Version)
	if err != nil {
		return nil, err
	}
	if listing.Scope != manifests.ScopeResource {
		return nil, incomplete("Keycloak's own policies judge only a user whose token is given, so subjects cannot be searched")
	}
	all, err := r.resources.all.reload(ctx)
	if err != nil {
		return nil, err
	}
	before, after := r.names.around(v.system.Name, listing.Type)
	for _, have := range all {
		rest, starts := strings.CutPrefix(have.Name, before)
		id, ends := strings.CutSuffix(rest, after)
		usable := len(have.Scopes) > 0 && (!r.mirrors || !madeByWrit(have) && have.Type == listing.Type)
		if starts && ends && usable && envelope.ValidateID(id) == nil {
			ids = append(ids, id)
		}
	}
	slices.Sort(ids)
	return ids, nil
}

func (r *realm) Close() error {
	r.end()
	defer r.client.Close()
	return r.removeScratchCanary()
}
