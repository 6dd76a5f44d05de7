// Package core is the hub: it holds the registered systems, keeps each backend
// in step with them, and takes every check along one path, which check.go shows.
// It knows the adapter contract and no engine, so a program links only the
// engines that it passes in.
package core

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/core/internal/directory"
	"github.com/writ/writ/core/internal/store"
	"github.com/writ/writ/manifests"
	"github.com/writ/writ/manifests/document"
)

// Options says how to open a Hub.
type Options struct {
	// Dir is the folder of manifests and writ.yaml. With "" the hub starts empty.
	Dir string
	// Config is the text of a writ.yaml to use in place of the one in Dir.
	Config []byte
	// Engines are the adapters that backends can name, such as native.Engine().
	Engines []adapters.Engine
	// PluginCommand, with an engine's name added, is a command that serves that
	// engine as a plugin. Without it, engines run in this process.
	PluginCommand []string
	// Backend, when set, decides every check, whatever the routes say.
	Backend string
	// Deployed lets the hub change what remote engines hold for the deployment.
	// Otherwise it only reads them, or works in scratch copies that Close removes.
	Deployed bool
	// State is where the hub keeps what it is told, and its decision log: a folder
	// or a PostgreSQL URL. With "" it keeps everything in memory and logs nothing.
	State string
	// MaxStaleness, when set, overrides state.max_staleness in writ.yaml: how long
	// the hub goes on deciding while it cannot confirm its state.
	MaxStaleness time.Duration
	// Watch reloads the manifests in Dir when they change.
	Watch bool
	// Clock is time.Now unless set.
	Clock func() time.Time
	// Logger gets the causes of failures. Nothing is logged unless it is set.
	Logger *slog.Logger
}

// Hub decides checks. It is safe for concurrent use.
type Hub struct {
	options    Options
	deployment *deployment
	// backends serve the routes. Their twins in scratch serve checks that name a
	// backend which no route gives that system, and never touch a deployment.
	backends, scratch map[string]*backend

	catalog atomic.Pointer[catalog]
	// revision is that of the last change that checks can see.
	revision watched[uint64]

	changes  changes
	state    state
	folder   folder
	keys     Keys
	identity identity
	recorder recorder
	shadows  shadows
	console  console

	revocations revocations
	directories directory.Directories

	// settingsWarnings are about writ.yaml, which is read only once.
	settingsWarnings document.Problems

	// life ends when the hub closes, and with it the workers.
	life    context.Context
	end     context.CancelFunc
	workers workers
	closed  func() error
}

// Open reads the folder and readies the backends that its routes use. It fails
// on a bad file, and on an action that its backend cannot express; the error is
// then a document.Problems. A backend that cannot be reached does not stop it:
// that backend's checks deny until it is back.
func Open(ctx context.Context, o Options) (*Hub, error) {
	var before generation
	if o.Watch {
		before = look(o.Dir)
	}
	h, systems, problems := newHub(o)
	h.folder.opened, h.folder.skipped = before, skippedIn(problems)
	err := problems.Err()
	for _, open := range []func(context.Context) error{
		h.claimState,
		h.openRecorder,
		h.openIdentity,
		h.openRevocations,
		h.openDirectories,
		func(ctx context.Context) error { return h.openState(ctx, systems) },
		h.reviewRevocations,
		h.startOutbox,
	} {
		if err == nil {
			err = open(ctx)
		}
	}
	if err != nil {
		return nil, errors.Join(err, h.Close())
	}
	h.recompile(ctx)
	logged := h.Warnings()
	h.logWarnings(logged)
	if o.Watch {
		h.every(reviewInterval, func() { logged = h.reviewAgain(logged) })
	}
	return h, nil
}

// newHub reads the files, and starts nothing.
func newHub(o Options) (*Hub, []*manifests.System, document.Problems) {
	if o.Clock == nil {
		o.Clock = time.Now
	}
	if o.Logger == nil {
		o.Logger = slog.New(slog.DiscardHandler)
	}
	h := &Hub{options: o, backends: map[string]*backend{}, scratch: map[string]*backend{}}
	h.life, h.end = context.WithCancel(context.Background())
	h.closed = sync.OnceValue(h.close)
	h.catalog.Store(&catalog{})
	h.changes.order, h.changes.followers = make(turns, 1), map[string]func(store.Record) error{}

	var problems document.Problems
	h.deployment, problems = readDeployment(&o)
	for name, spec := range h.deployment.backends {
		h.backends[name] = &backend{backendSpec: spec, deployed: o.Deployed, logger: o.Logger}
		if h.scratch[name] = h.backends[name]; o.Deployed {
			h.scratch[name] = &backend{backendSpec: spec, logger: o.Logger}
		}
	}
	problems = slices.Concat(problems, h.readConsole(), h.readStateSettings(), h.readRevocationSettings())
	systems, more := h.readManifests()
	h.settingsWarnings = slices.Clone(problems)
	h.noteFolderWarnings(more)
	return h, systems, slices.Concat(problems, more)
}

func (h *Hub) readManifests() ([]*manifests.System, document.Problems) {
	if h.options.Dir == "" {
		return nil, nil
	}
	return manifests.Load(h.options.Dir, h.deployment.notManifests...)
}

// Close stops the plugins and removes scratch copies. Checks after it deny.
func (h *Hub) Close() error { return h.closed() }

func (h *Hub) close() error {
	h.end()
	h.workers.stop()
	if h.state.unclaim != nil {
		defer h.state.unclaim()
	}
	var errs []error
	for name := range h.backends {
		errs = append(errs, h.backends[name].close(), h.scratch[name].close())
	}
	return errors.Join(append(errs, h.closeIdentity(), h.closeState(), h.closeRecorder())...)
}

// workers is a group of goroutines that takes no more once it is stopped.
type workers struct {
	mu      sync.Mutex
	stopped bool
	running sync.WaitGroup
}

func (w *workers) start(work func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if !w.stopped {
		w.running.Go(work)
	}
}

func (w *workers) stop() {
	w.mu.Lock()
	w.stopped = true
	w.mu.Unlock()
	w.running.Wait()
}
