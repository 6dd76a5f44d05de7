package keycloak

import (
	"cmp"
	"context"
	"fmt"
	"iter"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/keycloak/internal/api"
	"github.com/writ/writ/manifests"
)

// maxWriting is how many resources are written at a time.
const maxWriting = 4

// Apply asks Keycloak nothing unless it is for a deployment, since each check
// confirms its own resource. A system that is gone keeps its mirror: deleting a
// resource deletes the permissions that people have written for it.
func (r *realm) Apply(ctx context.Context, u adapters.Update) (report adapters.Report, err error) {
	if onlyChange := r.continues(u); u.System != nil && (r.deployed || u.Mode == adapters.DryRun) {
		report.Changes, err = r.mirror(ctx, u, onlyChange)
	}
	if err == nil && u.Mode != adapters.DryRun {
		r.versions.Put(u, &realmVersion{u.System, u.Data, u.Revision})
		r.reached(u)
	}
	return report, err
}

// An edit creates want, deletes have, or with both updates the one to the other.
type edit struct {
	have *api.Resource
	want *registration
}

func (e edit) String() string {
	switch {
	case e.have == nil:
		return fmt.Sprintf("create resource %s", e.want.Name)
	case e.want == nil:
		return fmt.Sprintf("delete resource %s", e.have.Name)
	}
	return fmt.Sprintf("update resource %s: %s", e.want.Name, strings.Join(e.want.differences(e.have), ", "))
}

// A mirrorPlan is what it takes to bring the mirror in line.
type mirrorPlan struct {
	deletes, writes []edit
	warnings        []string
}

func (r *realm) mirror(ctx context.Context, u adapters.Update, onlyChange bool) (changes []string, err error) {
	r.writing.Lock()
	defer r.writing.Unlock()
	// Past some size, reading everything takes fewer requests than reading each.
	_, resources, _ := u.Data.Len()
	onlyChange = onlyChange && len(u.Change.Write.Resources)+len(u.Change.Delete.Resources) <= 20+resources/20
	var plan mirrorPlan
	if onlyChange {
		plan, err = r.planChange(ctx, u)
	} else {
		plan, err = r.planAll(ctx, u)
	}
	switch {
	case err != nil:
		return nil, err
	case u.Mode == adapters.DryRun:
		for _, e := range slices.Concat(plan.deletes, plan.writes) {
			changes = append(changes, e.String())
		}
	case r.writes(u):
		if changes, err = r.carryOut(ctx, &plan); err != nil {
			return changes, err
		}
	case len(plan.writes) > 0: // what is left to delete harms no check
		return nil, stale("the mirror has not been pushed: it has yet to %s", plan.writes[0])
	}
	if onlyChange {
		for _, warning := range plan.warnings {
			changes = append(changes, "warning: "+warning)
		}
		return changes, nil
	}
	problem, err := r.enforcement.now(ctx)
	if problem != "" && (problem != noCanary || r.writes(u)) {
		plan.warnings = append(plan.warnings, problem)
	}
	return append(changes, r.warn(u, plan.warnings)...), err
}

// registrations returns those of the resources, by name. With the mirror off there are none.
func (r *realm) registrations(system *manifests.System, resources iter.Seq[*manifests.Entity], beside []*realmVersion) (wanted []*registration) {
	if r.mirrors {
		for e := range resources {
			wanted = append(wanted, r.register(system, e, beside))
		}
	}
	slices.SortFunc(wanted, func(a, b *registration) int { return cmp.Or(cmp.Compare(a.Name, b.Name), cmp.Compare(a.Type, b.Type)) })
	return wanted
}

// kept returns the versions that an update keeps, with nil for one that was never applied here.
func (r *realm) kept(u adapters.Update) []*realmVersion {
	kept := make([]*realmVersion, len(u.Keep))
	for i, version := range u.Keep {
		kept[i], _ = r.versions.Get(version)
	}
	return kept
}

// retiring returns a registration's retires, which reads the permissions once, if
// it has to. A client that may not read them cannot tell, and retires no further scope.
func (r *realm) retiring(ctx context.Context) func(*api.Resource, string) bool {
	read := sync.OnceValues(func() (map[api.ScopeUse]bool, error) { return r.client.ScopesInUse(ctx) })
	return func(have *api.Resource, scope string) bool {
		used, err := read()
		if barred(err) {
			return isRetired(have, scope)
		}
		// After a failure the scope stays until a later comparison, since losing it cannot be undone.
		return err != nil || used[api.ScopeUse{Resource: have.ID, Scope: scope}]
	}
}

// planAll compares all that Keycloak holds with the data.
func (r *realm) planAll(ctx context.Context, u adapters.Update) (plan mirrorPlan, err error) {
	all, err := r.seen.sweep.now(ctx)
	if err != nil {
		return plan, err
	}
	byID, byName := map[string]*api.Resource{}, map[string]*api.Resource{}
	for _, have := range all {
		byID[have.ID], byName[have.Name] = have, have
	}
	canary := r.canary()
	if _, err := r.client.Settings(ctx); err != nil || byID[canary.ID] != nil {
		plan.add(":canary", canary, byID[canary.ID], byName[canary.Name])
	}
	if !r.mirrors {
		return plan, nil
	}

	kept := r.kept(u)
	wanted, needed := r.registrations(u.System, u.Data.Resources(""), kept), map[string]bool{}
	need := func(registrations []*registration) {
		for _, want := range registrations {
			if needed[want.ID] = true; byID[want.ID] == nil && byName[want.Name] != nil && want.isOwn(u.Name, byName[want.Name]) {
				needed[byName[want.Name].ID] = true
			}
		}
	}
	need(wanted)
	// A version that is being staged may never go live, and a deletion cannot be undone.
	for _, v := range kept {
		if v != nil {
			need(r.registrations(v.system, v.data.Resources(""), nil))
		}
	}
	for _, have := range all {
		if strings.HasPrefix(have.ID, familyOf(u.Name)) && !needed[have.ID] && !slices.Contains(kept, nil) {
			plan.deletes = append(plan.deletes, edit{have: have})
			delete(byName, have.Name)
		}
	}
	retires := r.retiring(ctx)
	for _, want := range wanted {
		want.retires = retires
		plan.add(u.Name, want, byID[want.ID], byName[want.Name])
	}
	return plan, nil
}

// planChange reads only the resources that the update's Change names.
func (r *realm) planChange(ctx context.Context, u adapters.Update) (plan mirrorPlan, err error) {
	retires := r.retiring(ctx)
	for i, e := range slices.Concat(u.Change.Write.Resources, u.Change.Delete.Resources) {
		if !r.mirrors {
			break
		}
		want := r.register(u.System, &e, r.kept(u))
		want.retires = retires
		have, err := r.seen.lookUp(ctx, want.Name)
		switch {
		case err != nil:
			return plan, err
		case i < len(u.Change.Write.Resources):
			plan.add(u.Name, want, nil, have)
		case have != nil && want.isOwn(u.Name, have):
			plan.deletes = append(plan.deletes, edit{have: have})
		}
	}
	return plan, nil
}

// add plans one registration, given the resources that have its id and its name.
func (p *mirrorPlan) add(owner string, want *registration, own, named *api.Resource) {
	if own == nil && named != nil && want.isOwn(owner, named) {
		own = named
	}
	if want.pathless {
		p.warnings = append(p.warnings, fmt.Sprintf("resource %s has no URI: Keycloak does not take its path", want.Name))
	}
	switch {
	case want.flaw != "":
		p.skip(want, want.flaw)
	case named != nil && named != own:
		p.skip(want, want.clash(named))
	case own == nil || len(want.differences(own)) > 0:
		p.writes = append(p.writes, edit{own, want})
	}
}

// skip warns of a resource that is not written, unless nothing is wrong with that.
func (p *mirrorPlan) skip(want *registration, why string) {
	if why != "" {
		p.warnings = append(p.warnings, fmt.Sprintf("resource %s is not mirrored, and its checks fail: %s", want.Name, why))
	}
}

// carryOut makes a plan's edits, and returns those that it made. It stops at a failure.
func (r *realm) carryOut(ctx context.Context, plan *mirrorPlan) (changes []string, err error) {
	// A resource makes the scopes that it names, and two that made the same one would collide.
	var leading, following []edit
	led := map[string]bool{}
	for _, e := range plan.writes {
		if led[e.want.Type] {
			following = append(following, e)
		} else {
			led[e.want.Type], leading = true, append(leading, e)
		}
	}
	for _, step := range []struct {
		edits  []edit
		atOnce int
	}{{plan.deletes, 1}, {leading, 1}, {following, maxWriting}} {
		outcomes := make([]error, len(step.edits))
		var failure atomic.Pointer[error]
		each(len(step.edits), step.atOnce, func(i int) {
			if earlier := failure.Load(); earlier != nil {
				outcomes[i] = *earlier
			} else if outcomes[i] = r.write(ctx, step.edits[i]); outcomes[i] != nil && !rejected(outcomes[i]) {
				failure.Store(&outcomes[i])
			}
		})
		for i, e := range step.edits {
			if outcomes[i] == nil {
				changes = append(changes, e.String())
			} else if rejected(outcomes[i]) {
				plan.warnings = append(plan.warnings, strings.TrimPrefix(outcomes[i].Error(), adapters.Unavailable.Error()+": "))
			}
		}
		if err := failure.Load(); err != nil {
			return changes, *err
		}
	}
	return changes, nil
}

// rejected reports whether Keycloak will not take one resource, which must not hold up the others.
func rejected(err error) bool {
	return api.Status(err) == http.StatusConflict || api.Status(err) == http.StatusBadRequest
}

func (r *realm) write(ctx context.Context, e edit) error {
	switch {
	case e.have == nil:
		return r.seen.change(func() error { return r.client.Create(ctx, &e.want.Resource) }, e.want.Name)
	case e.want == nil:
		return r.seen.change(func() error { return r.client.Delete(ctx, e.have) }, e.have.Name)
	}
	return r.seen.change(func() error { return r.client.Update(ctx, e.have, e.want.over(e.have)) }, e.have.Name, e.want.Name)
}
