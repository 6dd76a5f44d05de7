// Package folder loads a hub's folder of manifests, reloads it when it changes, and syncs it to remote engines without a hub.
package folder

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/writ/writ/core/internal/async"
	"github.com/writ/writ/core/internal/audit"
	"github.com/writ/writ/core/internal/backend"
	"github.com/writ/writ/core/internal/catalog"
	"github.com/writ/writ/core/internal/changelog"
	"github.com/writ/writ/core/internal/config"
	"github.com/writ/writ/core/internal/reconcile"
	"github.com/writ/writ/core/internal/registry"
	"github.com/writ/writ/core/internal/store"
	"github.com/writ/writ/manifests"
	"github.com/writ/writ/manifests/document"
)

// A Folder keeps a hub's systems in line with the manifests in its folder.
type Folder struct {
	Config      *config.Config
	Files       *Files
	Registry    *registry.Registry
	Catalog     *catalog.Catalog
	Planner     *catalog.Planner
	Reconcilers *reconcile.Set
	Log         *changelog.Log
	Tasks       *async.Tasks
	Logger      *slog.Logger
	// SharedState is set when replicas, each with a folder of its own, may be using the state.
	SharedState bool

	// problem is nil while all that the folder says is live.
	problem atomic.Pointer[error]
	// warnings are about the files as they were last read without an error. unread is about the files that are not read at all.
	warnings, unread atomic.Pointer[document.Problems]
	// orphaned has, as keys, the systems that stay registered although their files are gone.
	orphaned sync.Map

	// Once the hub is open, only the watcher uses the fields below. handled has the version
	// of each system that this hub last found in the folder and dealt with.
	handled map[string]string
	// skipped has the files that were ignored for not being manifests.
	skipped map[string]bool
}

// Contents is the folder as the hub first read it.
type Contents struct {
	Systems  []*manifests.System
	Problems document.Problems
	// before is nil unless the folder is to be watched.
	before dirSnapshot
}

// Read reads writ.yaml and the folder's manifests. With watch, the Folder that is opened on them reloads any later edit.
func Read(o config.Options, watch bool) (c *config.Config, settings document.Problems, read Contents) {
	// The scan comes first, so that an edit made while the files are read counts as a later one.
	if watch && o.Dir != "" {
		read.before = scanDir(o.Dir)
	}
	c, settings = config.Read(o)
	read.Systems, read.Problems = c.LoadManifests()
	return c, settings, read
}

// record returns the record which says that a version was loaded, or for "" that the system's files are gone.
func (f *Folder) record(system, version string) store.Record {
	r := store.Record{Kind: RecordKind, System: system}
	if version != "" {
		r.Value, _ = json.Marshal(loadedFile{version, f.Config.Dir}) // strings always marshal
	}
	return r
}

// Problem says why the manifests in the folder are not all live, or is nil.
// The last good ones go on deciding.
func (f *Folder) Problem() error {
	if problem := f.problem.Load(); problem != nil {
		return *problem
	}
	return nil
}

func (f *Folder) setProblem(err error) {
	if before := f.Problem(); err != nil && (before == nil || before.Error() != err.Error()) {
		f.Logger.Error("the folder's manifests are not all live", "cause", err)
	}
	f.problem.Store(&err)
}

// Open registers what is new in the folder. An edit that conflicts with the stored data
// does not stop the hub, since only a running hub can fix that data.
func (f *Folder) Open(ctx context.Context, read Contents) error {
	systems := read.Systems
	f.handled, f.skipped = map[string]string{}, skippedIn(read.Problems)
	f.setWarnings(read.Problems)
	for name, file := range f.Files.files.Range {
		system, file := name.(string), file.(loadedFile)
		registered := f.Catalog.Snapshot(system) != nil
		switch {
		// Another replica's folder may be newer than this one, even at the same path.
		case f.Config.Options.Dir != "" && file.Dir == f.Config.Dir && !f.SharedState:
			f.handled[system] = ""
		case registered && !hasSystem(systems, system):
			f.Logger.Warn("a system that came from a folder is not in this one, and stays registered", "system", system, "folder", file.Dir)
		}
	}
	var nonFatal, fatal []error
	for _, err := range f.apply(ctx, systems, true, true) {
		if errors.Is(err, registry.ErrOrphans) || errors.Is(err, registry.ErrConflict) || errors.Is(err, errKept) {
			nonFatal = append(nonFatal, err)
		} else {
			fatal = append(fatal, err)
		}
	}
	if len(fatal) > 0 {
		return errors.Join(fatal...)
	}
	f.setProblem(errors.Join(nonFatal...))
	if read.before != nil {
		f.Tasks.Go(func() { f.watch(read, len(nonFatal) > 0) })
	}
	return nil
}

func hasSystem(systems []*manifests.System, name string) bool {
	return slices.ContainsFunc(systems, func(s *manifests.System) bool { return s.Name == name })
}

// Unaccepted reports the manifests in the folder that the state had already, and that the current backends refuse.
func (f *Folder) Unaccepted(ctx context.Context, systems []*manifests.System) error {
	var errs []error
	for i := 0; i < len(systems) && f.Log.Store != nil; i++ {
		system := systems[i]
		entry := f.Catalog.Entry(system.Name)
		snap := entry.Snapshot()
		if snap == nil || snap.System.Version != system.Version {
			continue
		}
		if _, problems := f.Planner.Prepare(ctx, system); problems.Err() != nil {
			errs = append(errs, problems.Err())
			continue
		}
		for b := range snap.Deciders {
			if err := f.Reconcilers.For(entry, b).Err(); err != nil && !backend.IsFailure(err) {
				errs = append(errs, fmt.Errorf("backend %s did not take system %s: %w", b.Config.Name, entry.Name, err))
			}
		}
	}
	return errors.Join(errs...)
}

// apply registers the folder's systems that have changed, and deals with
// those that have left it. They are unregistered only with mayRemove.
func (f *Folder) apply(ctx context.Context, systems []*manifests.System, mayRemove, starting bool) (errs []error) {
	ctx, handled := audit.WithActor(ctx, audit.FolderActor), f.handled
	for _, system := range systems {
		f.orphaned.Delete(system.Name)
		// Only a change here counts: another replica's folder may be ahead of this one.
		if handled[system.Name] == system.Version || f.Files.Loaded(system.Name) == system.Version {
			handled[system.Name] = system.Version
			continue
		}
		receipt, err := f.load(ctx, system, starting)
		if errors.Is(err, registry.ErrOrphans) || errors.Is(err, registry.ErrConflict) {
			err = fmt.Errorf("system %s: %w", system.Name, err)
		}
		if err != nil {
			errs = append(errs, err)
			continue
		}
		handled[system.Name] = system.Version
		if !starting {
			f.Logger.Info("reloaded a manifest", "system", system.Name, "policy_version", system.Version, "revision", receipt.Revision)
		}
	}
	for name := range handled {
		if hasSystem(systems, name) {
			continue
		}
		if err := f.unload(ctx, name, mayRemove); err != nil {
			errs = append(errs, err)
		} else {
			delete(handled, name)
		}
	}
	return errs
}

// mayLoad keeps a file from undoing a manifest that was registered, or a removal that was made, through the API.
// After a rollback it may: the next edit of the file is how a rollback usually ends.
func (f *Folder) mayLoad(ctx context.Context, old *catalog.Snapshot, system *manifests.System) error {
	loaded := f.Files.Loaded(system.Name)
	if old == nil && loaded == "" || old != nil && (old.System.Version == system.Version || old.System.Version == loaded) {
		return nil
	}
	if fromFiles, err := f.cameFromFolder(ctx, old); err != nil || fromFiles {
		return err
	}
	return fmt.Errorf("%w: the system was registered or deleted there, so its file is not loaded: run writ apply to make the file live all the same", registry.ErrConflict)
}

// cameFromFolder reports whether the live manifest was ever loaded from a file, as it was if a rollback has brought it back.
func (f *Folder) cameFromFolder(ctx context.Context, live *catalog.Snapshot) (bool, error) {
	switch {
	case live == nil:
		return false, nil
	case live.System.Version == f.Files.Loaded(live.System.Name):
		return true, nil
	case f.Log.Store == nil:
		return false, nil
	}
	changes, err := f.Log.Store.History(ctx, live.System.Name, store.Span{Manifests: true, PolicyVersion: live.System.Version}, registry.MaxHistoryScan)
	if err != nil {
		return false, f.Log.Unavailable(err)
	}
	// The latest change that was not a rollback shows where the manifest came from.
	i := slices.IndexFunc(changes, func(c store.Summary) bool { return c.Kind != registry.RollbackKind })
	return i >= 0 && changes[i].Kind == "load", nil
}

var errKept = errors.New("it stays registered")

func keptAlthoughGone(name, why string) error {
	return fmt.Errorf("system %s has left the folder, but %s, so %w: put its file back, register it again to keep it, or DELETE /v1/systems/%s", name, why, errKept, name)
}

func (f *Folder) setWarnings(all document.Problems) {
	var unread document.Problems
	if f.Config.Options.Dir != "" && len(all) > 0 {
		unread = manifests.Unread(f.Config.Options.Dir, f.Config.NotManifests...)
	}
	f.unread.Store(&unread)
	f.warnings.Store(new(slices.DeleteFunc(slices.Clone(all), func(p document.Problem) bool { return slices.Contains(unread, p) })))
}

// unload unregisters a system whose files are gone, unless its manifest or some of its data came through the API.
func (f *Folder) unload(ctx context.Context, name string, mayRemove bool) error {
	return f.Registry.Unload(ctx, name, func(ctx context.Context, live *catalog.Snapshot) ([]store.Record, bool, error) {
		if f.Files.Loaded(name) == "" {
			return nil, false, nil
		}
		f.orphaned.Store(name, nil)
		fromFiles, err := f.cameFromFolder(ctx, live)
		switch {
		case err != nil, live == nil:
		case !mayRemove:
			err = fmt.Errorf("no file in the folder describes system %s any more, and %w: mend or remove its file", name, errKept)
		case !fromFiles:
			err = keptAlthoughGone(name, "its live manifest was registered through the API")
		case !catalog.SameData(live.System.Data, live.Data):
			err = keptAlthoughGone(name, "has data that was written to the hub")
		default:
			f.Logger.Info("unregistering a system that has left the folder", "system", name)
		}
		return []store.Record{f.record(name, "")}, fromFiles, err
	})
}

// load registers one of the folder's manifests.
func (f *Folder) load(ctx context.Context, system *manifests.System, starting bool) (registry.Receipt, error) {
	return f.Registry.Register(ctx, registry.Registration{
		Kind: "load", System: system, FromFolder: true, Starting: starting,
		Precondition: func(ctx context.Context, live *catalog.Snapshot) ([]store.Record, error) {
			// A file that the state has already loaded is skipped, whatever was done to its system since.
			if f.Files.Loaded(system.Name) == system.Version {
				return nil, registry.ErrSkip
			}
			return []store.Record{f.record(system.Name, system.Version)}, f.mayLoad(ctx, live, system)
		},
	})
}

// Registration returns a registration that comes through the API. If the system's files are
// gone, it also detaches the system from the folder, so that it stays.
func (f *Folder) Registration(o registry.Options, system string) registry.Registration {
	return registry.Registration{Options: o, Kind: "register", Precondition: func(context.Context, *catalog.Snapshot) ([]store.Record, error) {
		if _, orphaned := f.orphaned.Load(system); orphaned && f.Files.Loaded(system) != "" {
			return []store.Record{f.record(system, "")}, nil
		}
		return nil, nil
	}}
}

// FindUnread looks again for the files that are not read, since the watcher sees none in a subfolder.
func (f *Folder) FindUnread() {
	if dir := f.Config.Options.Dir; dir != "" {
		f.unread.Store(new(manifests.Unread(dir, f.Config.NotManifests...)))
	}
}

// Warnings returns the warnings about the folder's files, and about each file that is not its system's live manifest.
func (f *Folder) Warnings() document.Problems {
	var superseded document.Problems
	for name, file := range f.Files.files.Range {
		if live := f.Catalog.Snapshot(name.(string)); live == nil || live.System.Version != file.(loadedFile).Version {
			superseded.Warn(nil, "see the system's history", "a manifest in the folder is not the live one of system %s", name)
		}
	}
	slices.SortFunc(superseded, func(a, b document.Problem) int { return strings.Compare(a.Message, b.Message) })
	return slices.Concat(*f.warnings.Load(), *f.unread.Load(), superseded)
}
