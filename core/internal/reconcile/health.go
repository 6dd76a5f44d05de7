package reconcile

import (
	"errors"
	"maps"
	"slices"
)

// Health is the state of a backend that the routes use. Its fields are those of core.BackendHealth.
type Health struct {
	Name, Evaluator string
	Shadow          bool
	Problems        map[string]string
}

// Health reports on each backend that the routes use, sorted by name.
func (set *Set) Health() []Health {
	health := map[string]Health{}
	for _, entry := range set.Catalog.Entries() {
		snap := entry.Snapshot()
		for _, r := range set.of(entry) {
			b := r.Backend
			if snap == nil || !snap.Deciders[b] && !snap.Shadows[b] {
				continue
			}
			one, seen := health[b.Config.Name]
			if !seen {
				one = Health{Name: b.Config.Name, Evaluator: b.Engine.Evaluator, Shadow: true, Problems: map[string]string{}}
			}
			one.Shadow = one.Shadow && !snap.Deciders[b]
			if err := r.problem(); err != nil {
				one.Problems[entry.Name] = err.Error()
			}
			health[b.Config.Name] = one
		}
	}
	var all []Health
	for _, name := range slices.Sorted(maps.Keys(health)) {
		all = append(all, health[name])
	}
	return all
}

func (r *Reconciler) problem() error {
	p := r.progress.Load()
	if p.err == nil && p.version == nil {
		return errors.New("it is still starting")
	}
	return p.err
}
