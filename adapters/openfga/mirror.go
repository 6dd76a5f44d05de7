package openfga

import (
	"sync/atomic"

	"golang.org/x/sync/semaphore"

	"github.com/writ/writ/adapters/openfga/internal/translate"
	"github.com/writ/writ/manifests"
)

// exclusive is the weight that takes a mirror's lock for writing.
const exclusive = 1 << 40

// A mirror is the store for one version of one system.
type mirror struct {
	*translate.Translation
	name string
	// lock is shared by checks, and held exclusively while this adapter changes the store.
	// A change by anybody else is detected afterwards: see confirm.go.
	lock *semaphore.Weighted
	view atomic.Pointer[view]
	// attached is a copy of store that Close can read safely.
	attached atomic.Pointer[string]

	// The rest belongs to Apply. store is "" until it has been found or made.
	store      string
	models     []string
	logTracker logTracker
	// base is the last update that succeeded, or nil if the store's contents are unknown.
	base *contents
	// checksummed caches the checksum of the data while waiting for a push.
	checksummed *contents
}

// contents is a system's data, with the checksum of its tuples.
type contents struct {
	data     *manifests.Dataset
	revision uint64
	checksum checksum
}

// A view is a state of the store that checks may be decided by. It never changes.
type view struct {
	// contents is nil while there is no such state.
	*contents
	store  string
	models []string
	// mark and cursor are where the store and its changelog stood.
	mark, cursor string
	// following is set when another replica writes to the store.
	following bool
	// replaced is closed when there is a newer view.
	replaced    chan struct{}
	sharedCalls sharedCalls
}

func newMirror(t *translate.Translation, name string) *mirror {
	m := &mirror{Translation: t, name: name, lock: semaphore.NewWeighted(exclusive)}
	m.view.Store(&view{replaced: make(chan struct{})})
	return m
}

func (m *mirror) setView(v *view) {
	v.replaced = make(chan struct{})
	close(m.view.Swap(v).replaced)
}

// attach moves the mirror to a store, of which nothing is known yet.
func (m *mirror) attach(store string) {
	if store == m.store {
		return
	}
	m.store, m.models, m.logTracker, m.base = store, nil, logTracker{}, nil
	m.setView(&view{})
	if store != "" {
		m.attached.Store(&store)
	}
}
