package openfga

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/internal/loaded"
	"github.com/writ/writ/adapters/openfga/internal/embedded"
	"github.com/writ/writ/adapters/openfga/internal/translate"
	"github.com/writ/writ/manifests"
)

// A stock server's limits on a check.
const (
	stockCost  = 100
	stockDepth = 25
)

// manifestAdapter is the adapter for source: manifest. Each version of each system has
// a store of its own, so a new one goes live in one step.
type manifestAdapter struct {
	server
	limits translate.Limits
	// prefix starts the name of every store that the adapter may change.
	prefix string
	// shared is set when the stores are a deployment's, and outlive the adapter.
	shared    bool
	changelog bool
	mirrors   loaded.Versions[mirror]

	mu sync.Mutex
	// latest saves translating a system again between Compile and Apply.
	latest map[string]compiled
	// retired has, by system, the stores of dropped versions that are still to be deleted.
	retired map[string][]string
	// left has, by system, the stores of other states that the last resync found.
	left map[string][]string
	// made is set once a scratch store may exist.
	made   bool
	closed bool
	// reached is set once an Apply has succeeded.
	reached atomic.Bool
}

type compiled struct {
	version     string
	translation *translate.Translation
}

func newManifestAdapter(config adapters.Config, s *settings, srv server) *manifestAdapter {
	a := &manifestAdapter{
		server: srv, limits: translate.Limits{Cost: max(s.MaxConditionCost, stockCost), Depth: stockDepth},
		prefix: "writ-scratch/" + shortDigest(cmp.Or(config.Instance, rand.Text()), 12),
		latest: map[string]compiled{}, retired: map[string][]string{}, left: map[string][]string{},
	}
	if srv.local != nil {
		a.limits = translate.Limits{Cost: embedded.MaxCost, Depth: embedded.MaxDepth}
		return a
	}
	a.changelog = s.Changelog == nil || *s.Changelog
	a.shared = config.Deployed
	if a.shared {
		// Two backends on one server must not push to each other's stores.
		a.prefix = cmp.Or(s.StorePrefix, "writ") + "/" + shortDigest(config.Name, 4)
	}
	return a
}

func shortDigest(text string, length int) string {
	return fmt.Sprintf("%x", sha256.Sum256([]byte(text)))[:length]
}

// systemPrefix and versionPrefix start a store's name, which has 64 bytes at most.
func (a *manifestAdapter) systemPrefix(system string) string {
	return fmt.Sprintf("%s/%.9s-%s/", a.prefix, system, shortDigest(system, 8))
}

func (a *manifestAdapter) versionPrefix(system, version string) string {
	return a.systemPrefix(system) + shortDigest(version, 12) + "."
}

func (a *manifestAdapter) translate(ctx context.Context, system *manifests.System) (*translate.Translation, error) {
	a.mu.Lock()
	c := a.latest[system.Name]
	a.mu.Unlock()
	if c.translation != nil && c.version == system.Version {
		return c.translation, nil
	}
	t, err := translate.Compile(ctx, system, a.limits)
	if err == nil {
		a.mu.Lock()
		a.latest[system.Name] = compiled{system.Version, t}
		a.mu.Unlock()
	}
	return t, err
}

func (a *manifestAdapter) Compile(ctx context.Context, system *manifests.System) (adapters.Plan, error) {
	t, err := a.translate(ctx, system)
	if err != nil {
		return adapters.Plan{}, err
	}
	return t.Plan, nil
}

func (a *manifestAdapter) Apply(ctx context.Context, u adapters.Update) (adapters.Report, error) {
	if !a.shared && u.Mode == adapters.DryRun {
		return adapters.Report{}, nil
	}
	if !a.shared {
		u.Mode = adapters.Push
	}
	m, err := a.mirrorFor(ctx, u)
	if err != nil {
		return adapters.Report{}, err
	}
	s := &syncer{manifestAdapter: a, mirror: m, update: u, metadata: map[string]storeMetadata{}}
	if m != nil {
		err = s.run(ctx)
		// A server that ignores case may be the reason why a push failed.
		if m.store != "" && (u.Change == nil || a.caseProbe.untested()) {
			err = cmp.Or(a.probe(ctx, m.store), err)
		}
	}
	if err == nil && m != nil {
		a.reached.Store(true)
	}
	if err == nil && u.Mode != adapters.Follow {
		// A leftover store affects no check, and the next resync tries again.
		if swept := s.sweep(ctx); m == nil {
			err = swept
		} else if swept != nil {
			s.note("warning: old stores are left for now: %v", swept)
		}
	}
	if !a.shared {
		s.report.Changes = nil
	}
	return s.report, err
}

// mirrorFor returns nil for a system that is gone. A dry run gets one that nothing else sees.
func (a *manifestAdapter) mirrorFor(ctx context.Context, u adapters.Update) (m *mirror, err error) {
	if u.System != nil {
		m, _ = a.mirrors.Get(u.System.Version)
		if m == nil || u.Mode == adapters.DryRun {
			t, err := a.translate(ctx, u.System)
			if err != nil {
				return nil, err
			}
			// The last part changes when another release of Writ would give OpenFGA something else.
			m = newMirror(t, a.versionPrefix(u.Name, u.System.Version)+shortDigest(markFormat+t.Plan.Text, 6))
		}
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.closed {
		return nil, fmt.Errorf("%w: the adapter is closed", adapters.Unavailable)
	}
	if u.Mode == adapters.DryRun {
		return m, nil
	}
	a.made = true
	if u.System == nil {
		delete(a.latest, u.Name)
	}
	for _, old := range a.mirrors.Put(u, m) {
		if old.store != "" && u.Mode == adapters.Push {
			a.retired[u.Name] = append(a.retired[u.Name], old.store)
		}
	}
	return m, nil
}

// List returns nothing, because the stores hold only the hub's own data.
func (*manifestAdapter) List(context.Context, adapters.Listing) ([]string, error) { return nil, nil }

// Close finds the scratch stores by name, because the response with a store's id
// may have been lost or gone to an earlier process.
func (a *manifestAdapter) Close() (err error) {
	a.mu.Lock()
	wasClosed, made := a.closed, a.made
	a.closed = true
	a.mu.Unlock()
	if wasClosed {
		return nil
	}
	defer a.close()
	if a.shared || a.local != nil || !made {
		return nil
	}
	var known []string
	for m := range a.mirrors.All {
		if id := m.attached.Load(); id != nil {
			known = append(known, *id)
		}
	}
	// A server that was never reached must not hold up the end for long.
	patience := time.Second
	if len(known) > 0 || a.reached.Load() {
		patience = 10 * time.Second
	}
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	stores, err := a.Stores(ctx)
	for _, s := range stores {
		if strings.HasPrefix(s.Name, a.prefix+"/") && !slices.Contains(known, s.ID) {
			known = append(known, s.ID)
		}
	}
	if len(known) == 0 {
		return nil
	}
	for _, id := range known {
		err = errors.Join(err, a.DeleteStore(ctx, id))
	}
	if err != nil {
		return fmt.Errorf("remove the stores named %s/...: %w", a.prefix, err)
	}
	return nil
}
