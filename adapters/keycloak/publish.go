package keycloak

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/internal/owner"
	"github.com/writ/writ/adapters/keycloak/internal/api"
	"github.com/writ/writ/adapters/keycloak/internal/rules"
)

// Apply asks Keycloak nothing for a change of data, since facts come with each check.
func (a *compiled) Apply(ctx context.Context, u adapters.Update) (report adapters.Report, err error) {
	next := &compiledVersion{revision: u.Revision}
	serving := false
	if u.System != nil {
		next.version = u.System.Version
		if known, err := a.versions.Get(next.version); err == nil {
			next.policyCopy, serving = known.policyCopy, true
		} else if set, err := rules.Compile(u.System); err == nil {
			next.policyCopy = a.newCopy(a.space, u.Name, set)
		} else {
			return report, err
		}
	}
	if !a.isIncremental(u) {
		report.Changes, err = a.publish(ctx, u, next.policyCopy, serving)
	}
	if api.Forbidden(err) {
		// This will not pass, so it wraps no failure.
		return report, fmt.Errorf("source: manifest writes policies, which client %q may not: grant %s, or set source: backend", a.clientID, api.AdminRoles)
	}
	if err == nil && u.Mode != adapters.DryRun {
		a.versions.Put(u, next)
		a.recordPosition(u)
	}
	return report, err
}

// publish writes the wanted copy, which is nil for a system that is gone, and deletes unwanted ones.
// While the adapter is serving the version, checks may be waiting for it to return.
func (a *compiled) publish(ctx context.Context, u adapters.Update, want *policyCopy, serving bool) (changes []string, err error) {
	a.writing.Lock()
	defer a.writing.Unlock()
	if a.lifetime.Err() != nil {
		return nil, fmt.Errorf("%w: the adapter is closed", adapters.Unavailable)
	}
	drift, dryRun := "", u.Mode == adapters.DryRun
	following := a.deployed && !a.writes(u) && !dryRun
	if want != nil && !dryRun {
		a.stopDeletion(want.prefix)
		// A plugin that was started again is given one version after another, and checks wait for the last.
		if last := a.inventory.last.Load(); following && !serving && last.fresh() && want.drift(last.value) == "" {
			return nil, nil
		}
	}
	held, err := a.inventory.reload(ctx)
	if err != nil {
		return nil, err
	}
	for prefix := range held.counts { // a process before this one may have left them
		a.hasScratch = a.hasScratch || !a.deployed && strings.HasPrefix(prefix, a.space)
	}
	if want != nil {
		drift = want.drift(held)
	}
	if following {
		if drift != "" {
			return nil, stale("the compiled policies have not been pushed: %s", drift)
		}
		return nil, nil
	}
	// Changes to a scratch copy are not reported.
	note := func(format string, args ...any) {
		if a.deployed {
			changes = append(changes, fmt.Sprintf(format, args...))
		}
	}

	var marks []owner.Mark
	if want != nil && a.deployed {
		marks = addMark(held.marks[want.prefix], u.Writer)
	}
	switch {
	case drift != "":
		line := fmt.Sprintf("create %d policies under %q", len(want.policies), want.prefix)
		if held.counts[want.prefix] > 0 {
			line = fmt.Sprintf("restore the policies under %q: %s", want.prefix, drift)
		}
		if !dryRun {
			if held, err = a.write(ctx, want, held, marks); err != nil {
				return changes, err
			}
		}
		note("%s", line)
	case want != nil && len(want.resources) > 0 && !slices.Equal(marks, held.marks[want.prefix]):
		if !dryRun {
			if err := a.mark(ctx, want.prefix, held, marks); err != nil {
				return changes, err
			}
		}
		note("mark the policies under %q", want.prefix)
	}
	// What is not removed now harms nothing, and goes at the next comparison.
	var left []string
	for _, prefix := range a.unwanted(u, want, held) {
		others, isOwn := removeMark(held, prefix, u.Writer)
		switch {
		case isOwn || strings.HasPrefix(prefix, scratchSpace):
			if dryRun || a.discard(ctx, prefix, a.deployed && serving) {
				note("delete the policies under %q", prefix)
			}
		case len(others) == len(held.marks[prefix]):
			left = append(left, prefix)
		case dryRun || a.mark(ctx, prefix, held, others) == nil:
			note("leave the policies under %q to another state", prefix)
		}
	}
	warnings := slices.DeleteFunc([]string{modeProblem(held.mode)}, func(problem string) bool { return problem == "" })
	if len(left) > 0 {
		warnings = append(warnings, owner.Left(u.Name, "policies", left))
	}
	for _, line := range a.warn(u, warnings) {
		note("%s", line)
	}
	return changes, nil
}

// write imports a copy, in one transaction, and reads it back. What remains of an
// edited one is removed first, since an import takes nothing away.
func (a *compiled) write(ctx context.Context, want *policyCopy, held *inventory, marks []owner.Mark) (_ *inventory, err error) {
	a.hasScratch = !a.deployed
	if held.counts[want.prefix] > 0 {
		if err := a.client.Remove(ctx, want.prefix, slices.Collect(maps.Values(want.ids))...); err != nil {
			return nil, err
		}
	}
	resources := make([]api.Resource, len(want.resources))
	for i := range resources {
		resources[i] = *withMarks(&want.resources[i], marks...)
	}
	if err := a.client.Import(ctx, resources, want.policies); err != nil {
		return nil, err
	}
	if held, err = a.inventory.reload(ctx); err != nil {
		return nil, err
	}
	if drift := want.drift(held); drift != "" {
		return nil, stale("Keycloak did not keep what it was given: %s", drift)
	}
	return held, nil
}

// unwanted returns the prefixes of the system's copies that no version uses, and of abandoned scratch copies.
func (a *compiled) unwanted(u adapters.Update, want *policyCopy, held *inventory) []string {
	used, usesUnknown := map[string]bool{}, false
	if want != nil {
		used[want.prefix] = true
	}
	for _, version := range u.Keep {
		if kept, err := a.versions.Get(version); err == nil {
			used[kept.prefix] = true
		} else {
			usesUnknown = true
		}
	}
	return slices.DeleteFunc(slices.Sorted(maps.Keys(held.counts)), func(prefix string) bool {
		replaced := strings.HasPrefix(prefix, systemPrefix(a.space, u.Name)) && !used[prefix] && !usesUnknown
		return !replaced && (!a.deployed || !abandoned(prefix))
	})
}
