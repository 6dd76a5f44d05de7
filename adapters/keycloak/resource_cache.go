package keycloak

import (
	"context"
	"maps"
	"sync"
	"time"

	"github.com/writ/writ/adapters/keycloak/internal/api"
)

// resourceCache remembers, by name, what Keycloak was last seen to hold. A check that
// finds nothing fresh here reads just its own resource. Once there are many such
// checks, all resources are read now and then, so that they need not.
type resourceCache struct {
	*connection
	all cache[[]*api.Resource]

	mu     sync.RWMutex
	byName map[string]cachedResource
	// lookups counts the single reads, and pruneAt is the size at which old entries are dropped.
	lookups, pruneAt int
	// nextFullRead is when checks may start another read of all resources. However large the mirror, those take a third of the time at most.
	nextFullRead time.Time
}

// A cachedResource's value is nil when there is no resource of its name.
type cachedResource struct {
	snapshot[*api.Resource]
	// writing is set while this adapter changes the resource, and written is when it last did.
	writing bool
	written time.Time
}

func newResourceCache(c *connection) *resourceCache {
	rc := &resourceCache{connection: c, byName: map[string]cachedResource{}}
	rc.all.connection = c
	rc.all.read = func(ctx context.Context) ([]*api.Resource, int, error) {
		at := time.Now()
		all, err := c.client.Resources(ctx)
		for _, r := range all {
			rc.store(r.Name, snapshot[*api.Resource]{r, at, c.freshness.refreshAfter(len(all))})
		}
		rc.mu.Lock()
		defer rc.mu.Unlock()
		rc.nextFullRead = time.Now().Add(2 * time.Since(at))
		return all, len(all), err
	}
	return rc
}

func (rc *resourceCache) store(name string, r snapshot[*api.Resource]) {
	rc.mu.Lock()
	defer rc.mu.Unlock()
	if known := rc.byName[name]; known.at.Before(r.at) && known.written.Before(r.at) {
		known.snapshot = r
		rc.byName[name] = known
	}
	// Callers choose the names, so expired entries must not pile up.
	if len(rc.byName) > rc.pruneAt {
		maps.DeleteFunc(rc.byName, func(_ string, old cachedResource) bool {
			return !old.writing && time.Since(old.at) > rc.freshness.limit && time.Since(old.written) > max(rc.freshness.limit, time.Minute)
		})
		rc.pruneAt = 2*len(rc.byName) + 1024
	}
}

// find returns the resource of a name, or nil. The error is an unconfirmedError.
func (rc *resourceCache) find(ctx context.Context, name string) (*api.Resource, error) {
	const manyLookups = 100
	rc.mu.RLock()
	known, readAll := rc.byName[name], (rc.deployed || rc.lookups > manyLookups) && time.Now().After(rc.nextFullRead)
	rc.mu.RUnlock()
	if readAll {
		rc.all.refresh()
	}
	if known.fresh() {
		return known.value, nil
	}
	ctx, cancel := rc.freshness.limitWait(ctx, time.Since(known.at) < rc.freshness.limit)
	defer cancel()
	found, err := rc.lookUp(ctx, name)
	if err != nil && time.Since(known.at) < rc.freshness.limit {
		return known.value, nil
	} else if err != nil {
		return nil, unconfirmedError{err}
	}
	return found, nil
}

func (rc *resourceCache) lookUp(ctx context.Context, name string) (*api.Resource, error) {
	at := time.Now()
	found, err := rc.client.Named(ctx, name)
	if err == nil {
		rc.store(name, snapshot[*api.Resource]{found, at, rc.freshness.refreshAfter(1)})
	}
	rc.mu.Lock()
	defer rc.mu.Unlock()
	rc.lookups++
	return found, err
}

// change runs a write, and forgets what was seen of the names that it touches.
func (rc *resourceCache) change(write func() error, names ...string) error {
	mark := func(writing bool) {
		rc.mu.Lock()
		defer rc.mu.Unlock()
		for _, name := range names {
			rc.byName[name] = cachedResource{writing: writing, written: time.Now()}
		}
	}
	mark(true)
	defer mark(false)
	return write()
}

// forget drops an entry that an answer has shown to be wrong.
func (rc *resourceCache) forget(name string) {
	rc.mu.Lock()
	defer rc.mu.Unlock()
	if known, ok := rc.byName[name]; ok {
		known.snapshot = snapshot[*api.Resource]{}
		rc.byName[name] = known
	}
}

// changedSince reports whether this adapter has been changing the resource.
func (rc *resourceCache) changedSince(name string, t time.Time) bool {
	rc.mu.RLock()
	defer rc.mu.RUnlock()
	return rc.byName[name].writing || rc.byName[name].written.After(t)
}
