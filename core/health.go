package core

import (
	"errors"
	"maps"
	"slices"
)

// BackendHealth is the state of a backend that the routes use.
type BackendHealth struct {
	Name      string `json:"name"`
	Evaluator string `json:"evaluator"`
	// Shadow is set for a backend that decides nothing.
	Shadow bool `json:"shadow,omitzero"`
	// Problems says, by system, why the backend is not in step with it. It is empty when all is well.
	Problems map[string]string `json:"problems,omitempty"`
}

// BackendHealth reports on each backend that the routes use, sorted by name.
func (h *Hub) BackendHealth() []BackendHealth {
	health := map[string]BackendHealth{}
	for _, s := range h.catalog.Load().slots {
		snap := s.current.Load()
		for f := range s.allFeeds {
			b := f.backend
			if snap == nil || !snap.deciders[b] && !snap.shadows[b] {
				continue
			}
			one, seen := health[b.config.Name]
			if !seen {
				one = BackendHealth{Name: b.config.Name, Evaluator: b.engine.Evaluator, Shadow: true, Problems: map[string]string{}}
			}
			one.Shadow = one.Shadow && !snap.deciders[b]
			if err := f.problem(); err != nil {
				one.Problems[s.name] = err.Error()
			}
			health[b.config.Name] = one
		}
	}
	var all []BackendHealth
	for _, name := range slices.Sorted(maps.Keys(health)) {
		all = append(all, health[name])
	}
	return all
}

func (f *feed) problem() error {
	p := f.progress.load()
	if p.err == nil && p.version == nil {
		return errors.New("it is still starting")
	}
	return p.err
}
