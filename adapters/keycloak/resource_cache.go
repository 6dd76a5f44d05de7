package keycloak

import (
	"context"
	"maps"
	"sync"
	"time"

	"github.com/writ/writ/adapters/keycloak/internal/api"
)

// sightings remembers, by name, what Keycloak was last seen to hold. A check that
// finds nothing fresh here reads just its own resource. Once there are many such
// checks, all resources are read now and then, so that they need not.
type sightings struct {
	*connection
	sweep watch[[]*api.Resource]

	mu     sync.RWMutex
	byName map[string]sighting
	// lookups counts the single reads, and tidyAt is the size at which old entries are dropped.
	lookups, tidyAt int
	// rested is when checks may start another sweep. However large the mirror, sweeps take a third of the time at most.
	rested time.Time
}

// A sighting's value is nil when there is no resource of its name.
type sighting struct {
	reading[*api.Resource]
	// writing is set while this adapter changes the resource, and written is when it last did.
	writing bool
	written time.Time
}

func newSightings(c *connection) *sightings {
	s := &sightings{connection: c, byName: map[string]sighting{}}
	s.sweep.connection = c
	s.sweep.read = func(ctx context.Context) ([]*api.Resource, int, error) {
		at := time.Now()
		all, err := c.client.Resources(ctx)
		for _, r := range all {
			s.saw(r.Name, reading[*api.Resource]{r, at, c.trust.pace(len(all))})
		}
		s.mu.Lock()
		defer s.mu.Unlock()
		s.rested = time.Now().Add(2 * time.Since(at))
		return all, len(all), err
	}
	return s
}

func (s *sightings) saw(name string, r reading[*api.Resource]) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if known := s.byName[name]; known.at.Before(r.at) && known.written.Before(r.at) {
		known.reading = r
		s.byName[name] = known
	}
	// Callers choose the names, so what is of no more use must not pile up.
	if len(s.byName) > s.tidyAt {
		maps.DeleteFunc(s.byName, func(_ string, old sighting) bool {
			return !old.writing && time.Since(old.at) > s.trust.limit && time.Since(old.written) > max(s.trust.limit, time.Minute)
		})
		s.tidyAt = 2*len(s.byName) + 1024
	}
}

// find returns the resource of a name, or nil. The error is an unconfirmed.
func (s *sightings) find(ctx context.Context, name string) (*api.Resource, error) {
	const manyLookups = 100
	s.mu.RLock()
	known, sweep := s.byName[name], (s.deployed || s.lookups > manyLookups) && time.Now().After(s.rested)
	s.mu.RUnlock()
	if sweep {
		s.sweep.refresh()
	}
	if known.fresh() {
		return known.value, nil
	}
	ctx, cancel := s.trust.patience(ctx, time.Since(known.at) < s.trust.limit)
	defer cancel()
	found, err := s.lookUp(ctx, name)
	if err != nil && time.Since(known.at) < s.trust.limit {
		return known.value, nil
	} else if err != nil {
		return nil, unconfirmed{err}
	}
	return found, nil
}

func (s *sightings) lookUp(ctx context.Context, name string) (*api.Resource, error) {
	at := time.Now()
	found, err := s.client.Named(ctx, name)
	if err == nil {
		s.saw(name, reading[*api.Resource]{found, at, s.trust.pace(1)})
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.lookups++
	return found, err
}

// change runs a write, and forgets what was seen of the names that it touches.
func (s *sightings) change(write func() error, names ...string) error {
	mark := func(writing bool) {
		s.mu.Lock()
		defer s.mu.Unlock()
		for _, name := range names {
			s.byName[name] = sighting{writing: writing, written: time.Now()}
		}
	}
	mark(true)
	defer mark(false)
	return write()
}

// forget drops a sighting that an answer has shown to be wrong.
func (s *sightings) forget(name string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if known, ok := s.byName[name]; ok {
		known.reading = reading[*api.Resource]{}
		s.byName[name] = known
	}
}

// changedSince reports whether this adapter has been changing the resource.
func (s *sightings) changedSince(name string, t time.Time) bool {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.byName[name].writing || s.byName[name].written.After(t)
}
