// Package core is the hub: it holds the registered systems, keeps each backend
// in step with them, and takes every check along one path. It knows the adapter
// contract and no engine, so a program links only the engines that it passes in.
//
// This package is the API and the wiring. The work is done in the packages under
// internal, where check/check.go shows the path of a check.
package core

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/riverqueue/river"
	"golang.org/x/sync/semaphore"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/core/internal/async"
	"github.com/writ/writ/core/internal/audit"
	"github.com/writ/writ/core/internal/backend"
	"github.com/writ/writ/core/internal/catalog"
	"github.com/writ/writ/core/internal/changelog"
	"github.com/writ/writ/core/internal/check"
	"github.com/writ/writ/core/internal/config"
	"github.com/writ/writ/core/internal/directory"
	"github.com/writ/writ/core/internal/folder"
	"github.com/writ/writ/core/internal/identity"
	"github.com/writ/writ/core/internal/keys"
	"github.com/writ/writ/core/internal/reconcile"
	"github.com/writ/writ/core/internal/registry"
	"github.com/writ/writ/core/internal/revocation"
	"github.com/writ/writ/core/internal/sessions"
	"github.com/writ/writ/core/internal/store"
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
	*deployment
	tasks  *async.Tasks
	closed func() error
	// closers release what Open acquired. They run in reverse order.
	closers []func() error

	catalog     *catalog.Catalog
	changes     *changelog.Log
	recorder    *audit.Recorder
	verifier    *identity.Verifier
	reconcilers *reconcile.Set
	registry    *registry.Registry
	folder      *folder.Folder
	revocations *revocation.Service
	provisioner *directory.Provisioner
	keys        Keys
	sessions    *sessions.Sessions
	pipeline    *check.Pipeline
}

// A deployment is a folder as it was read, with its backends not yet opened.
type deployment struct {
	options  Options
	config   *config.Config
	backends *backend.Set
	planner  *catalog.Planner
	contents folder.Contents
	// settings has the problems with writ.yaml itself, its backends and its routes.
	settings document.Problems
}

func (o Options) withDefaults() Options {
	if o.Clock == nil {
		o.Clock = time.Now
	}
	if o.Logger == nil {
		o.Logger = slog.New(slog.DiscardHandler)
	}
	return o
}

func (o Options) config() config.Options {
	return config.Options{
		Dir: o.Dir, Config: o.Config, Engines: o.Engines, PluginCommand: o.PluginCommand, Backend: o.Backend,
		MaxStaleness: o.MaxStaleness, Logger: o.withDefaults().Logger,
	}
}

// readDeployment reads the files, and starts nothing.
func readDeployment(o Options) *deployment {
	d := &deployment{options: o.withDefaults()}
	d.config, d.settings, d.contents = folder.Read(o.config(), o.Watch)
	d.backends = backend.NewSet(d.config, o.Deployed)
	d.planner = &catalog.Planner{Config: d.config, Backends: d.backends}
	return d
}

// compileProblems returns the problems that matter for compiling and syncing.
func (d *deployment) compileProblems() document.Problems {
	return slices.Concat(d.settings, d.contents.Problems)
}

// problems returns every problem, including those that matter only for serving.
func (d *deployment) problems() document.Problems {
	return slices.Concat(d.compileProblems(), d.config.Serving)
}

// Open reads the folder and starts the backends that its routes use. It fails on a bad file, and on an
// action that its backend cannot express; the error is then a document.Problems. A backend that cannot
// be reached does not stop it: that backend's checks deny until it is back.
func Open(ctx context.Context, o Options) (*Hub, error) {
	h := &Hub{deployment: readDeployment(o), tasks: async.NewTasks()}
	h.closed = sync.OnceValue(h.close)
	if err := h.problems().Err(); err != nil {
		return nil, errors.Join(err, h.Close())
	}
	if err := h.open(ctx); err != nil {
		return nil, errors.Join(err, h.Close())
	}
	return h, nil
}

func (h *Hub) open(ctx context.Context) (err error) {
	o := h.options
	// Lock the state's folder before anything else touches it.
	if o.State != "" {
		unclaim, err := store.Claim(ctx, o.State)
		if err != nil {
			return err
		}
		h.closers = append(h.closers, func() error { unclaim(); return nil })
	}
	if h.recorder, err = audit.Open(ctx, h.config, o.State, o.Clock); err != nil {
		return err
	}
	h.verifier = identity.New(h.config.Issuers, o.Clock, o.Logger)
	h.closers = append(h.closers, h.recorder.Close, func() error { h.verifier.Close(); return nil })

	followers, workers := h.wire(), river.NewWorkers()
	h.reconcilers.AddWorkers(workers)
	h.keys.keys.AddWorkers(workers)
	h.provisioner.AddWorkers(workers)
	if err := h.revocations.Prepare(h.config.Issuers, workers); err != nil {
		return err
	}
	if o.State != "" {
		if h.changes.Store, err = store.Open(ctx, o.State, store.Options{Workers: workers, Logger: o.Logger}); err != nil {
			return err
		}
		h.closers = append(h.closers, h.changes.Store.Close)
		folder.NoteState(h.config, h.backends, o.State)
	}
	if err := h.changes.Start(ctx, followers, h.contents.Systems); err != nil {
		return err
	}
	return h.start(ctx)
}

// wire makes the hub's parts, each from those before it. It returns the followers that keep them up to date.
func (h *Hub) wire() changelog.Followers {
	clock, logger, files := h.options.Clock, h.options.Logger, new(folder.Files)
	h.catalog = new(catalog.Catalog)
	h.changes = &changelog.Log{MaxStaleness: h.config.MaxStaleness, Recorder: h.recorder, Tasks: h.tasks, Clock: clock, Logger: logger}
	h.reconcilers = &reconcile.Set{Catalog: h.catalog, Backends: h.backends, Log: h.changes, Origin: files.Origin(h.config), Tasks: h.tasks, Logger: logger}
	h.registry = &registry.Registry{
		Catalog: h.catalog, Planner: h.planner, Log: h.changes, Reconcilers: h.reconcilers, Tasks: h.tasks, Logger: logger,
		Locks: semaphore.NewWeighted(registry.MaxLocks),
	}
	h.folder = &folder.Folder{
		Config: h.config, Files: files, Registry: h.registry, Catalog: h.catalog, Planner: h.planner, Reconcilers: h.reconcilers,
		Log: h.changes, Tasks: h.tasks, Logger: logger, SharedState: store.Shared(h.options.State),
	}
	directories := &directory.Directories{Namespace: h.verifier.Namespace}
	h.revocations = &revocation.Service{
		Revocation: h.config.Revocation, Log: h.changes, Verifier: h.verifier, Backends: h.backends, Catalog: h.catalog,
		Provisioned: directories.Provisioned, Tasks: h.tasks, Clock: clock, Logger: logger,
	}
	h.provisioner = &directory.Provisioner{Directories: directories, Log: h.changes, Revocations: h.revocations, Verifier: h.verifier, Logger: logger}
	h.keys.keys = &keys.Keys{Log: h.changes, Clock: clock}
	h.sessions = &sessions.Sessions{
		Config: h.config, Log: h.changes, Keys: h.keys.keys, Verifier: h.verifier, Revocations: h.revocations, Directories: directories,
		Clock: clock, Table: new(sessions.Table),
	}
	h.pipeline = &check.Pipeline{
		Catalog: h.catalog, Log: h.changes, Verifier: h.verifier, Revocations: h.revocations, Directories: directories,
		Backends: h.backends, Reconcilers: h.reconcilers, Recorder: h.recorder, Tasks: h.tasks, Clock: clock,
	}
	return changelog.Followers{Load: h.registry.Load, Apply: h.registry.Apply, Records: map[string]func(store.Record) error{
		folder.RecordKind:     files.Take,
		keys.RecordKind:       h.keys.keys.Take,
		sessions.RecordKind:   h.sessions.Table.Take,
		revocation.RecordKind: h.revocations.Take,
		directory.RecordKind:  func(r store.Record) error { return directories.Take(r.Key, r.Value) },
	}}
}

// start loads the folder over the state, waits for the backends, and starts the background work.
func (h *Hub) start(ctx context.Context) error {
	contents := h.contents
	h.contents = folder.Contents{} // a manifest that is replaced can then be freed
	if err := h.folder.Open(ctx, contents); err != nil {
		return err
	}
	if st := h.changes.Store; st != nil {
		h.tasks.Go(func() { st.Work(h.tasks.Context()) })
	}
	for _, entry := range h.catalog.Entries() {
		h.reconcilers.AwaitBackends(ctx, entry)
	}
	if err := h.folder.Unaccepted(ctx, contents.Systems); err != nil {
		return err
	}
	if err := h.revocations.Start(ctx); err != nil {
		return err
	}
	h.watchWarnings(ctx)
	return nil
}

// Close stops the plugins and removes scratch copies. Checks after it deny.
func (h *Hub) Close() error { return h.closed() }

func (h *Hub) close() error {
	h.tasks.Stop()
	errs := []error{h.backends.Close()}
	for _, closer := range slices.Backward(h.closers) {
		errs = append(errs, closer())
	}
	return errors.Join(errs...)
}

// Ready reports why the hub would deny every check, or nil: it is closed, or has
// been unable to confirm its state for longer than it may.
func (h *Hub) Ready() error {
	return h.changes.Ready()
}

// Refresh applies every change that any replica has acknowledged. The hub does
// so by itself within a second, and checks never wait for it.
func (h *Hub) Refresh(ctx context.Context) error {
	return h.changes.Refresh(ctx)
}

// ReloadProblem says why the manifests in the folder are not all live, or is nil.
// The last good ones go on deciding.
func (h *Hub) ReloadProblem() error {
	return h.folder.Problem()
}

// DefaultState returns where the state of a folder of manifests lives unless its operator
// names a location: .writ inside it, or if the folder is read-only, under the user's state
// directory. A state that exists is always preferred. It creates none.
func DefaultState(dir string) (string, error) {
	return config.DefaultState(dir)
}

// Schema returns the JSON Schema of writ.yaml, for a hub that has these engines.
func Schema(engines []adapters.Engine) (string, error) {
	return config.Schema(engines)
}
