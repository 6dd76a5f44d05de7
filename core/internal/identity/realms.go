package identity

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"
)

// With no admin account, this is how fast realms that the hub has not met are looked for.
const (
	probesPerSecond = 20
	probeBurst      = 100
)

// A directory is the realms of one Keycloak. With an admin account it goes by
// Keycloak's list. Without, it looks for a realm when a token names it. Either
// way a realm costs nothing until one of its tokens arrives.
type directory struct {
	verifier *Verifier
	entry    *Issuer

	lister  fetcher
	listed  atomic.Pointer[map[string]bool]
	polling sync.Once
	probes  *rate.Limiter

	mu      sync.Mutex
	sources map[string]*source
}

func (v *Verifier) newDirectory(entry *Issuer) *directory {
	d := &directory{verifier: v, entry: entry, sources: map[string]*source{}, probes: rate.NewLimiter(probesPerSecond, probeBurst)}
	d.lister = fetcher{load: d.list, life: v.life, timeout: entry.Timeout, limit: listFetchTime}
	return d
}

// source returns the issuer for a realm that the entry's pattern covers.
func (d *directory) source(ctx context.Context, realm, tenant string) (*source, error) {
	if d.entry.Admin != nil && !d.lists(realm) {
		d.polling.Do(func() { go d.poll() })
		old := d.listed.Load()
		if err := d.lister.fetch(ctx, need{miss: old != nil, still: func() bool { return !d.lists(realm) }}); err != nil {
			return nil, fmt.Errorf("%w: the realms of %s cannot be listed: %w", ErrUnavailable, d.entry.URL, err)
		}
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	switch s := d.sources[realm]; {
	case d.entry.Admin != nil && !d.lists(realm):
		return nil, errNoRealm
	case s != nil:
		return s, nil
	case d.entry.Admin == nil && !d.probes.Allow():
		return nil, fmt.Errorf("%w: tokens name too many unknown realms of %s; give its entry an admin account", ErrUnavailable, d.entry.URL)
	}
	s := d.verifier.newSource(d.entry, d.entry.URL+"/realms/"+realm, realm, tenant)
	d.sources[realm] = s
	if d.entry.Admin == nil {
		d.forgetLater(realm, s)
	}
	return s, nil
}

// forgetLater drops a realm that was never found, so that made-up names take no memory.
func (d *directory) forgetLater(realm string, s *source) {
	time.AfterFunc(max(d.entry.Timeout, keysFetchTime), func() {
		d.mu.Lock()
		defer d.mu.Unlock()
		if s.keys.Load() == nil {
			delete(d.sources, realm)
		}
	})
}

func (d *directory) lists(realm string) bool {
	listed := d.listed.Load()
	return listed != nil && (*listed)[realm]
}

// list asks Keycloak for its realms. When that fails the last list stands: a
// realm that has gone since is still refused once its keys run out.
func (d *directory) list(ctx context.Context) error {
	names, err := d.entry.Admin.Realms(ctx)
	if err != nil {
		if d.verifier.life.Err() == nil {
			d.verifier.logger.Warn("cannot list realms", "keycloak", d.entry.URL, "error", err)
		}
		return err
	}
	listed := make(map[string]bool, len(names))
	for _, name := range names {
		listed[name] = true
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.listed.Store(&listed)
	for name, s := range d.sources {
		if !listed[name] {
			s.retired.Store(true)
			delete(d.sources, name)
		}
	}
	return nil
}

func (d *directory) poll() {
	ticker := time.NewTicker(d.entry.Refresh)
	defer ticker.Stop()
	for {
		select {
		case <-d.verifier.life.Done():
			return
		case <-ticker.C:
			_, _ = d.lister.start(need{still: func() bool { return true }})
		}
	}
}
