package core

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/writ/writ/core/internal/store"
	"github.com/writ/writ/manifests"
	"github.com/writ/writ/manifests/document"
)

const (
	fileKind = "file"
	// folderActor is who the log says made a change that came from a file.
	folderActor = "(folder)"
)

// folder is what the hub knows of the manifests in Options.Dir.
type folder struct {
	dir string
	// files maps a system's name to its loadedFile.
	files sync.Map
	// problem is nil while all that the folder says is live.
	problem atomic.Pointer[error]
	// warnings are about the files as they were last read without an error.
	// unread is the part of them that is about files which are not read at all.
	warnings, unread atomic.Pointer[document.Problems]

	// The rest is the watcher's alone, once the hub is open.
	// taken has the version of each system that this hub last found in the folder and dealt with.
	taken map[string]string
	// opened is the folder as it was before the hub first read it.
	opened generation
	// skipped has the files that were not taken for manifests.
	skipped map[string]bool
}

// A loadedFile is the last version of a system that any replica took from its folder.
type loadedFile struct {
	Version string `json:"policy_version"`
	Dir     string `json:"dir"`
}

func (f *folder) take(r store.Record) error {
	if r.Value == nil {
		f.files.Delete(r.System)
		return nil
	}
	var file loadedFile
	err := json.Unmarshal(r.Value, &file)
	f.files.Store(r.System, file)
	return err
}

func (f *folder) loaded(system string) loadedFile {
	found, _ := f.files.Load(system)
	file, _ := found.(loadedFile)
	return file
}

// record notes that a version was taken, or for "" that the system's files are gone.
func (f *folder) record(system, version string) store.Record {
	r := store.Record{Kind: fileKind, System: system}
	if version != "" {
		r.Value, _ = json.Marshal(loadedFile{version, f.dir}) // strings always marshal
	}
	return r
}

// ReloadProblem says why the manifests in the folder are not all live, or is nil.
// The last good ones go on deciding.
func (h *Hub) ReloadProblem() error {
	if problem := h.folder.problem.Load(); problem != nil {
		return *problem
	}
	return nil
}

func (h *Hub) setReloadProblem(err error) {
	if before := h.ReloadProblem(); err != nil && (before == nil || before.Error() != err.Error()) {
		h.options.Logger.Error("the folder's manifests are not all live", "cause", err)
	}
	h.folder.problem.Store(&err)
}

// openFolder registers what is new in the folder. An edit that the stored data
// rules out does not stop the hub, since only a running one can mend that data.
func (h *Hub) openFolder(ctx context.Context, systems []*manifests.System) error {
	f := &h.folder
	f.dir, f.taken = h.deployment.dir, map[string]string{}
	for name, file := range f.files.Range {
		system, file := name.(string), file.(loadedFile)
		_, registered := h.System(system)
		switch {
		// Another replica's folder may be newer than this one, even at the same path.
		case h.options.Dir != "" && file.Dir == f.dir && !store.Shared(h.options.State):
			f.taken[system] = ""
		case registered && !hasSystem(systems, system):
			h.options.Logger.Warn("a system that came from a folder is not in this one, and stays registered", "system", system, "folder", file.Dir)
		}
	}
	var passing, fatal []error
	for _, err := range h.takeFolder(ctx, systems, true, true) {
		if errors.Is(err, ErrOrphans) || errors.Is(err, ErrConflict) || errors.Is(err, errKept) {
			passing = append(passing, err)
		} else {
			fatal = append(fatal, err)
		}
	}
	if len(fatal) > 0 {
		return errors.Join(fatal...)
	}
	if h.setReloadProblem(errors.Join(passing...)); h.options.Watch && h.options.Dir != "" {
		h.workers.start(func() { h.watch(systems, len(passing) > 0) })
	}
	return nil
}

func hasSystem(systems []*manifests.System, name string) bool {
	return slices.ContainsFunc(systems, func(s *manifests.System) bool { return s.Name == name })
}

// refusedFiles reports the manifests in the folder that the state had already, and that today's backends refuse.
func (h *Hub) refusedFiles(ctx context.Context, systems []*manifests.System) error {
	var errs []error
	for i := 0; i < len(systems) && h.state.store != nil; i++ {
		system := systems[i]
		s := h.slot(system.Name)
		snap := s.current.Load()
		if snap == nil || snap.system.Version != system.Version {
			continue
		}
		if _, problems := h.prepare(ctx, system); problems.Err() != nil {
			errs = append(errs, problems.Err())
			continue
		}
		for b := range snap.deciders {
			if err := h.feed(s, b).progress.load().err; err != nil && !isFailure(err) {
				errs = append(errs, fmt.Errorf("backend %s did not take system %s: %w", b.config.Name, s.name, err))
			}
		}
	}
	return errors.Join(errs...)
}

// takeFolder registers the folder's systems that have changed, and deals with
// those that have left it. They are unregistered only with mayRemove.
func (h *Hub) takeFolder(ctx context.Context, systems []*manifests.System, mayRemove, starting bool) (errs []error) {
	ctx, taken := WithActor(ctx, folderActor), h.folder.taken
	for _, system := range systems {
		h.slot(system.Name).leftFolder.Store(false)
		// Only a change here counts: another replica's folder may be ahead of this one.
		if taken[system.Name] == system.Version || h.folder.loaded(system.Name).Version == system.Version {
			taken[system.Name] = system.Version
			continue
		}
		receipt, err := h.register(ctx, registration{kind: "load", system: system, fromFolder: true, starting: starting})
		if errors.Is(err, ErrOrphans) || errors.Is(err, ErrConflict) {
			err = fmt.Errorf("system %s: %w", system.Name, err)
		}
		if err != nil {
			errs = append(errs, err)
			continue
		}
		if taken[system.Name] = system.Version; !starting {
			h.options.Logger.Info("reloaded a manifest", "system", system.Name, "policy_version", system.Version, "revision", receipt.Revision)
		}
	}
	for name := range taken {
		if hasSystem(systems, name) {
			continue
		}
		if err := h.unload(ctx, name, mayRemove); err != nil {
			errs = append(errs, err)
		} else {
			delete(taken, name)
		}
	}
	return errs
}

// mayLoad keeps a file from undoing a manifest that was registered, or a removal that was made, through the API.
// After a rollback it may: the next edit of the file is how a rollback usually ends.
func (h *Hub) mayLoad(ctx context.Context, old *snapshot, system *manifests.System) error {
	loaded := h.folder.loaded(system.Name).Version
	if old == nil && loaded == "" || old != nil && (old.system.Version == system.Version || old.system.Version == loaded) {
		return nil
	}
	if fromFiles, err := h.cameFromFolder(ctx, old); err != nil || fromFiles {
		return err
	}
	return fmt.Errorf("%w: the system was registered or deleted there, so its file is not loaded: run writ apply to make the file live all the same", ErrConflict)
}

// cameFromFolder reports whether the live manifest was ever loaded from a file, as it was if a rollback has brought it back.
func (h *Hub) cameFromFolder(ctx context.Context, live *snapshot) (bool, error) {
	switch {
	case live == nil:
		return false, nil
	case live.system.Version == h.folder.loaded(live.system.Name).Version:
		return true, nil
	case h.state.store == nil:
		return false, nil
	}
	changes, err := h.state.store.History(ctx, live.system.Name, store.Span{Manifests: true, PolicyVersion: live.system.Version}, mostRetraced)
	if err != nil {
		return false, h.unavailable(err)
	}
	// The last that was not a rollback says who wrote it.
	i := slices.IndexFunc(changes, func(c store.Summary) bool { return c.Kind != rollbackKind })
	return i >= 0 && changes[i].Kind == "load", nil
}

var errKept = errors.New("it stays registered")

// unload unregisters a system whose files are gone, if those files are all that it is made of.
func (h *Hub) unload(ctx context.Context, name string, mayRemove bool) error {
	s := h.slot(name)
	_, err := h.holding(ctx, s, false, func(ctx context.Context) (Receipt, error) {
		old, file := s.current.Load(), h.folder.loaded(name)
		if file.Version == "" {
			return Receipt{}, nil
		}
		fromFiles, err := h.cameFromFolder(ctx, old)
		switch s.leftFolder.Store(true); {
		case err != nil:
			return Receipt{}, err
		case old == nil:
		case !mayRemove:
			return Receipt{}, fmt.Errorf("no file in the folder describes system %s any more, and %w: mend or remove its file", name, errKept)
		case !fromFiles:
			return Receipt{}, keptAlthoughGone(name, "its live manifest was registered through the API")
		case !sameData(old.system.Data, old.data):
			return Receipt{}, keptAlthoughGone(name, "has data that was written to the hub")
		}
		return h.propose(ctx, ChangeOptions{}, s, func(d *draft, now *snapshot) error {
			if now != old {
				return h.unavailable(errLockLost)
			}
			if d.Kind, d.Records = "unload", []store.Record{h.folder.record(name, "")}; fromFiles {
				h.options.Logger.Info("unregistering a system that has left the folder", "system", name)
				d.remove(old)
			}
			return nil
		})
	})
	return err
}

func keptAlthoughGone(name, why string) error {
	return fmt.Errorf("system %s has left the folder, but %s, so %w: put its file back, register it again to keep it, or DELETE /v1/systems/%s", name, why, errKept, name)
}

func sameData(a, b *manifests.Dataset) bool {
	return store.Items(a) == store.Items(b) && a.Diff(b).Write.Len() == 0
}

func (h *Hub) noteFolderWarnings(all document.Problems) {
	var unread document.Problems
	if h.options.Dir != "" && len(all) > 0 {
		unread = manifests.Unread(h.options.Dir, h.deployment.notManifests...)
	}
	h.folder.unread.Store(&unread)
	h.folder.warnings.Store(new(slices.DeleteFunc(slices.Clone(all), func(p document.Problem) bool { return slices.Contains(unread, p) })))
}
