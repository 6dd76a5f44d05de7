// Package loaded keeps an adapter's state for each version of each system, so
// that checks can read it without waiting for an Apply.
package loaded

import (
	"fmt"
	"slices"
	"sync"

	"github.com/writ/writ/adapters"
)

// Versions maps a system's version to a T. The zero value is empty.
type Versions[T any] struct {
	byVersion sync.Map // string to *T

	mu       sync.Mutex
	bySystem map[string][]string
}

// Get returns a version's state. The error wraps adapters.PolicyStale.
func (v *Versions[T]) Get(version string) (*T, error) {
	if state, ok := v.byVersion.Load(version); ok {
		return state.(*T), nil
	}
	return nil, fmt.Errorf("%w: version %.19s is not loaded", adapters.PolicyStale, version)
}

// Put stores the state of an update's version, unless the system is gone. It
// drops the versions that the update does not keep, and returns their states.
func (v *Versions[T]) Put(update adapters.Update, state *T) (dropped []*T) {
	v.mu.Lock()
	defer v.mu.Unlock()
	var kept []string
	if update.System != nil {
		v.byVersion.Store(update.System.Version, state)
		kept = append(kept, update.System.Version)
	}
	for _, version := range v.bySystem[update.Name] {
		switch {
		case slices.Contains(kept, version):
		case slices.Contains(update.Keep, version):
			kept = append(kept, version)
		default:
			old, _ := v.byVersion.LoadAndDelete(version)
			dropped = append(dropped, old.(*T))
		}
	}
	if v.bySystem == nil {
		v.bySystem = map[string][]string{}
	}
	v.bySystem[update.Name] = kept
	if len(kept) == 0 {
		delete(v.bySystem, update.Name)
	}
	return dropped
}

// All yields every version's state.
func (v *Versions[T]) All(yield func(*T) bool) {
	v.byVersion.Range(func(_, state any) bool { return yield(state.(*T)) })
}
