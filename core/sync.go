package core

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/writ/writ/adapters"
)

// Synced is what Sync changed in one backend, for one system.
type Synced struct {
	System  string   `json:"system"`
	Backend string   `json:"backend"`
	Changes []string `json:"changes"`
}

// Sync brings the remote engines that the routes use in line with the manifests,
// or with dryRun only lists what that would change. It goes on after a backend
// that fails, and returns what it did along with the error.
func Sync(ctx context.Context, o Options, dryRun bool) (synced []Synced, err error) {
	o.Deployed = true
	h, systems, problems := newHub(o)
	defer func() { err = errors.Join(err, h.Close()) }()
	if err := problems.Err(); err != nil {
		return nil, err
	}
	mode := adapters.Push
	if dryRun {
		mode = adapters.DryRun
	}
	versions := make([]*version, len(systems))
	for i, system := range systems {
		if versions[i], problems = h.prepare(ctx, system); problems.Err() != nil {
			return nil, problems.Err()
		}
	}
	var errs []error
	for i, v := range versions {
		for _, name := range slices.Sorted(maps.Keys(h.backends)) {
			// With no routes at all, the backends that writ.yaml lists are the ones meant.
			b, unrouted := h.backends[name], len(h.deployment.routes) == 1
			if b.at == nil || !v.deciders[b] && !v.shadows[b] && !unrouted {
				continue
			}
			report, err := b.apply(ctx, adapters.Update{Name: v.system.Name, System: v.system, Data: v.system.Data, Revision: uint64(i) + 1, Mode: mode})
			if err != nil {
				errs = append(errs, fmt.Errorf("backend %s, system %s: %w", name, v.system.Name, err))
			}
			if err == nil || len(report.Changes) > 0 {
				synced = append(synced, Synced{System: v.system.Name, Backend: name, Changes: either(report.Changes, []string{})})
			}
		}
	}
	return synced, errors.Join(errs...)
}
