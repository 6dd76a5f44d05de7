package keycloak

import (
	"cmp"
	"context"
	"fmt"
	"iter"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/internal/owner"
	"github.com/writ/writ/adapters/keycloak/internal/api"
	"github.com/writ/writ/manifests"
)

const (
	// maxConcurrentWrites is how many resources are written at a time.
	maxConcurrentWrites = 4
	// maxMarkOnly is how many resources one comparison rewrites only to mark them, since checks may be waiting for it.
	maxMarkOnly = 250
)

// Apply asks Keycloak nothing unless it is for a deployment, since each check
// confirms its own resource. A system that is gone keeps its mirror: deleting a
// resource deletes the permissions that people have written for it.
func (r *realm) Apply(ctx context.Context, u adapters.Update) (report adapters.Report, err error) {
	if onlyChange := r.isIncremental(u); u.System != nil && (r.deployed || u.Mode == adapters.DryRun) {
		report.Changes, err = r.mirror(ctx, u, onlyChange)
	}
	if err == nil && u.Mode != adapters.DryRun {
		r.versions.Put(u, &realmVersion{u.System, u.Data, u.Revision})
		r.recordPosition(u)
	}
	return report, err
}

// An edit creates want, deletes have, or with both updates the one to the other.
type edit struct {
	have *api.Resource
	want *registration
	// mark is "" for the canary, which all states share and none deletes.
	mark owner.Mark
}

func (e edit) String() string {
	switch {
	case e.have == nil:
		return fmt.Sprintf("create resource %s", e.want.Name)
	case e.want == nil:
		return fmt.Sprintf("delete resource %s", e.have.Name)
	}
	if fields := e.want.differences(e.have); len(fields) > 0 {
		return fmt.Sprintf("update resource %s: %s", e.want.Name, strings.Join(fields, ", "))
	}
	return fmt.Sprintf("mark resource %s", e.want.Name)
}

// A mirrorPlan is what it takes to make the mirror match the data.
type mirrorPlan struct {
	system string
	writer adapters.Writer

	deletes, writes []edit
	// markOnly are the edits that change nothing but a mark, so no check needs them.
	markOnly []edit
	// left names the resources that the data lacks, and that are not the writer's to delete.
	left     []string
	warnings []string
}

func (r *realm) mirror(ctx context.Context, u adapters.Update, onlyChange bool) (changes []string, err error) {
	r.writing.Lock()
	defer r.writing.Unlock()
	// Past some size, reading everything takes fewer requests than reading each.
	_, resources, _ := u.Data.Len()
	onlyChange = onlyChange && len(u.Change.Write.Resources)+len(u.Change.Delete.Resources) <= 20+resources/20
	plan := &mirrorPlan{system: u.Name, writer: u.Writer}
	if onlyChange {
		err = r.planChange(ctx, u, plan)
	} else {
		err = r.planAll(ctx, u, plan)
	}
	plan.finish()
	switch {
	case err != nil:
		return nil, err
	case u.Mode == adapters.DryRun:
		for _, e := range slices.Concat(plan.deletes, plan.writes, plan.markOnly) {
			changes = append(changes, e.String())
		}
	case r.writes(u):
		if changes, err = r.execute(ctx, plan); err != nil {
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
	problem, err := r.enforcement.reload(ctx)
	if problem != "" && (problem != noCanary || r.writes(u)) {
		plan.warnings = append(plan.warnings, problem)
	}
	return append(changes, r.warn(u, plan.warnings)...), err
}

// registrations returns those of the resources, by name. With the mirror off there are none.
func (r *realm) registrations(system *manifests.System, resources iter.Seq[*manifests.Entity], otherVersions []*realmVersion) (wanted []*registration) {
	if r.mirrors {
		for e := range resources {
			wanted = append(wanted, r.register(system, e, otherVersions))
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

// retiring returns the function for registration.retires, which reads the permissions
// at most once. A client that Keycloak forbids to read them cannot tell, and retires
// no further scope of a resource that is the writer's own.
func (r *realm) retiring(ctx context.Context, w adapters.Writer) func(*api.Resource, string) bool {
	read := sync.OnceValues(func() (map[api.ScopeUse]bool, error) { return r.client.ScopesInUse(ctx) })
	return func(have *api.Resource, scope string) bool {
		used, err := read()
		if api.Forbidden(err) {
			return isRetired(have, scope) || !markOf(have).OwnedBy(w)
		}
		// After a failure the scope stays until a later comparison, since losing it cannot be undone.
		return err != nil || used[api.ScopeUse{Resource: have.ID, Scope: scope}]
	}
}

// planAll compares all that Keycloak holds with the data.
func (r *realm) planAll(ctx context.Context, u adapters.Update, plan *mirrorPlan) error {
	all, err := r.resources.all.reload(ctx)
	if err != nil {
		return err
	}
	byID, byName := map[string]*api.Resource{}, map[string]*api.Resource{}
	for _, have := range all {
		byID[have.ID], byName[have.Name] = have, have
	}
	canary := r.canary()
	if _, err := r.client.Settings(ctx); err != nil || byID[canary.ID] != nil {
		plan.add(canaryFamily, canary, byID[canary.ID], byName[canary.Name])
	}
	if !r.mirrors {
		return nil
	}

	kept := r.kept(u)
	wanted, needed := r.registrations(u.System, u.Data.Resources(""), kept), map[string]bool{}
	need := func(registrations []*registration) {
		for _, want := range registrations {
			needed[want.ID] = true
			if byID[want.ID] == nil && byName[want.Name] != nil && want.isOwn(u.Name, byName[want.Name]) {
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
		if strings.HasPrefix(have.ID, familyOf(u.Name)) && !needed[have.ID] && !slices.Contains(kept, nil) && plan.remove(have) {
			delete(byName, have.Name)
		}
	}
	retires := r.retiring(ctx, u.Writer)
	for _, want := range wanted {
		want.retires = retires
		plan.add(u.Name, want, byID[want.ID], byName[want.Name])
	}
	return nil
}

// planChange reads only the resources that the update's Change names.
func (r *realm) planChange(ctx context.Context, u adapters.Update, plan *mirrorPlan) error {
	retires := r.retiring(ctx, u.Writer)
	for i, e := range slices.Concat(u.Change.Write.Resources, u.Change.Delete.Resources) {
		if !r.mirrors {
			break
		}
		want := r.register(u.System, &e, r.kept(u))
		want.retires = retires
		named, err := r.resources.lookUp(ctx, want.Name)
		written := i < len(u.Change.Write.Resources)
		var renamed *api.Resource
		if err == nil && named == nil && written && r.writes(u) {
			// Keycloak lets a new resource overwrite one that has its id and another name.
			renamed, err = r.client.WithID(ctx, want.ID)
		}
		switch {
		case err != nil:
			return err
		case written:
			plan.add(u.Name, want, renamed, named)
		case named != nil && want.isOwn(u.Name, named):
			plan.remove(named)
		}
	}
	return nil
}

// add plans one registration of a family, given the resources that have its id and its name.
func (p *mirrorPlan) add(family string, want *registration, own, named *api.Resource) {
	if own == nil && named != nil && want.isOwn(family, named) {
		own = named
	}
	if want.pathOmitted {
		p.warnings = append(p.warnings, fmt.Sprintf("resource %s has no URI: Keycloak does not take its path", want.Name))
	}
	e, old, marked := edit{have: own, want: want}, owner.Mark(""), family != canaryFamily
	if marked && own != nil {
		old = markOf(own)
	}
	if marked {
		e.mark = owner.Of(p.writer, old)
	}
	switch differs := own == nil || len(want.differences(own)) > 0; {
	case want.unsupported != "":
		p.skip(want, want.unsupported)
	case named != nil && named != own:
		p.skip(want, want.conflict(named))
	case differs && old != "" && !old.OwnedBy(p.writer):
		p.skip(want, "another state put it there in a different form: "+owner.Advice(p.system))
	case differs:
		p.writes = append(p.writes, e)
	case marked && old.ClaimedBy(p.writer):
		p.markOnly = append(p.markOnly, e)
	}
}

// remove plans to delete a resource if it is the writer's own, and reports whether it is.
func (p *mirrorPlan) remove(have *api.Resource) bool {
	own := markOf(have).OwnedBy(p.writer)
	if own {
		p.deletes = append(p.deletes, edit{have: have})
	} else {
		p.left = append(p.left, have.Name)
	}
	return own
}

// finish warns of what the plan leaves undone.
func (p *mirrorPlan) finish() {
	if len(p.left) > 0 {
		p.warnings = append(p.warnings, owner.Left(p.system, "resources", p.left))
	}
	// A take-over marks every resource at once.
	if more := len(p.markOnly) - maxMarkOnly; more > 0 && !p.writer.TakeOver {
		p.markOnly, p.warnings = p.markOnly[:maxMarkOnly], append(p.warnings, fmt.Sprintf("%d more resources are yet to be marked, by a later comparison or sync", more))
	}
}

// skip warns of a resource that is not written, unless nothing is wrong with that.
func (p *mirrorPlan) skip(want *registration, why string) {
	if why != "" {
		p.warnings = append(p.warnings, fmt.Sprintf("resource %s is not mirrored, and its checks fail: %s", want.Name, why))
	}
}

// execute makes a plan's edits, and returns those that it made. It stops at a failure.
func (r *realm) execute(ctx context.Context, plan *mirrorPlan) (changes []string, err error) {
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
		edits       []edit
		concurrency int
	}{{plan.deletes, 1}, {leading, 1}, {slices.Concat(following, plan.markOnly), maxConcurrentWrites}} {
		outcomes := make([]error, len(step.edits))
		var failure atomic.Pointer[error]
		each(len(step.edits), step.concurrency, func(i int) {
			if earlier := failure.Load(); earlier != nil {
				outcomes[i] = *earlier
			} else {
				outcomes[i] = r.write(ctx, step.edits[i])
				if outcomes[i] != nil && !api.Rejected(outcomes[i]) {
					failure.Store(&outcomes[i])
				}
			}
		})
		for i, e := range step.edits {
			if outcomes[i] == nil {
				changes = append(changes, e.String())
			} else if api.Rejected(outcomes[i]) { // one resource must not hold up the others
				plan.warnings = append(plan.warnings, strings.TrimPrefix(outcomes[i].Error(), adapters.Unavailable.Error()+": "))
			}
		}
		if err := failure.Load(); err != nil {
			return changes, *err
		}
	}
	return changes, nil
}

func (r *realm) write(ctx context.Context, e edit) error {
	switch {
	case e.have == nil:
		return r.resources.change(func() error { return r.client.Create(ctx, withMarks(&e.want.Resource, e.mark)) }, e.want.Name)
	case e.want == nil:
		return r.resources.change(func() error { return r.client.Delete(ctx, e.have) }, e.have.Name)
	}
	return r.resources.change(func() error { return r.client.Update(ctx, e.have, withMarks(e.want.appliedTo(e.have), e.mark)) }, e.have.Name, e.want.Name)
}
