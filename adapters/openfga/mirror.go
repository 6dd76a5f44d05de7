package openfga

import (
	"sync/atomic"

	"golang.org/x/sync/semaphore"

	"github.com/writ/writ/adapters/openfga/internal/translate"
	"github.com/writ/writ/manifests"
)

// everyone is the whole weight of a mirror's gate.
const everyone = 1 << 40

// A mirror is the store for one version of one system.
type mirror struct {
	*translate.Translation
	name string
	// gate lets in many checks, or this adapter's own change to the store. A change
	// by anybody else is noticed afterwards: see confirm.go.
	gate *semaphore.Weighted
	view atomic.Pointer[view]
	// attached is store, for Close to read.
	attached atomic.Pointer[string]

	// The rest belongs to Apply. store is "" until it has been found or made.
	store  string
	models []string
	ledger ledger
	// base is the last update that succeeded, or nil if the store is in doubt.
	base *contents
	// summed saves adding up the same data again while waiting for a push.
	summed *contents
}

// contents is a system's data, with the sum of its tuples.
type contents struct {
	data     *manifests.Dataset
	revision uint64
	sum      sum
}

// A view is a state of the store that checks may be decided by. It never changes.
type view struct {
	// contents is nil while there is no such state.
	*contents
	store  string
	models []string
	// mark and cursor are where the store and its changelog stood.
	mark, cursor string
	// following is set when another replica moves the store on.
	following bool
	// replaced is closed when there is a newer view.
	replaced chan struct{}
	rounds   rounds
}

func newMirror(t *translate.Translation, name string) *mirror {
	m := &mirror{Translation: t, name: name, gate: semaphore.NewWeighted(everyone)}
	m.view.Store(&view{replaced: make(chan struct{})})
	return m
}

func (m *mirror) show(v *view) {
	v.replaced = make(chan struct{})
	close(m.view.Swap(v).replaced)
}

// attach moves the mirror to a store, of which nothing is known yet.
func (m *mirror) attach(store string) {
	if store == m.store {
		return
	}
	m.store, m.models, m.ledger, m.base = store, nil, ledger{}, nil
	if m.show(&view{}); store != "" {
		m.attached.Store(&store)
	}
}
