package folder

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/writ/writ/manifests"
	"github.com/writ/writ/manifests/document"
)

const (
	// The folder is polled, since no notification sees every way in which links are swapped and volumes mounted.
	scanInterval = 150 * time.Millisecond
	// debounceTime is how long a folder must stay as it is before it is read.
	debounceTime = 400 * time.Millisecond
	// retryInterval is the least time between attempts at manifests that were refused.
	retryInterval = 2 * time.Second
)

// A dirSnapshot is the files of a folder at one moment, by path. A dangling symlink has nil.
type dirSnapshot map[string]fs.FileInfo

// scanDir follows links, and so sees a ConfigMap's swap. A folder that cannot be read is left for Load to report.
func scanDir(dir string) dirSnapshot {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return dirSnapshot{dir: nil}
	}
	snapshot := dirSnapshot{}
	for _, entry := range entries {
		name := entry.Name()
		if slices.Contains([]string{".yaml", ".yml", ".json"}, strings.ToLower(filepath.Ext(name))) && !strings.HasPrefix(name, ".") {
			path := filepath.Join(dir, name)
			snapshot[path], _ = os.Stat(path)
		}
	}
	return snapshot
}

func (snapshot dirSnapshot) same(other dirSnapshot) bool {
	return maps.EqualFunc(snapshot, other, unchanged)
}

func unchanged(a, b fs.FileInfo) bool {
	if a == nil || b == nil {
		return a == b
	}
	return os.SameFile(a, b) && a.Size() == b.Size() && a.ModTime().Equal(b.ModTime()) && changeTime(a) == changeTime(b)
}

// A watcher reloads a folder.
type watcher struct {
	folder *Folder
	// read is the snapshot that was last read, and good the last that had no problem.
	read, good dirSnapshot
	systems    []*manifests.System
	// mayRemove is set once a file has gone or a system has come. A system that vanishes otherwise
	// is more likely to have a damaged file than to have been removed on purpose.
	mayRemove bool
	// retryAt is zero unless some of systems were refused.
	retryAt time.Time
	// loadErr is why read could not be loaded, and applyErr is why systems could not be applied.
	loadErr, applyErr error
}

func (f *Folder) watch(first Contents, retry bool) {
	w := watcher{folder: f, read: first.before, good: first.before, systems: first.Systems, mayRemove: true}
	if retry {
		w.retryAt = time.Now()
	}
	tick := time.NewTicker(scanInterval)
	defer tick.Stop()
	for last, since := w.read, time.Now(); ; {
		select {
		case <-f.Tasks.Context().Done():
			return
		case <-tick.C:
		}
		switch now := scanDir(f.Config.Options.Dir); {
		case !now.same(last):
			last, since = now, time.Now()
		case !now.same(w.read) && time.Since(since) >= debounceTime:
			w.reload(now)
		case now.same(w.read) && w.loadErr == nil && !w.retryAt.IsZero() && time.Now().After(w.retryAt):
			w.apply()
		}
	}
}

func (w *watcher) reload(snapshot dirSnapshot) {
	f := w.folder
	for path, info := range snapshot {
		if info != nil && info.Mode().IsRegular() && !unchanged(info, w.read[path]) && beingWritten(path) {
			f.setProblem(fmt.Errorf("%s is open for writing, so the folder is not read until it is closed", path))
			return
		}
	}
	systems, problems := f.Config.LoadManifests()
	// The folder may have changed while it was being read.
	if !scanDir(f.Config.Options.Dir).same(snapshot) {
		return
	}
	w.read, w.loadErr = snapshot, w.loadErrors(problems)
	if w.loadErr != nil {
		f.setProblem(w.loadErr)
		return
	}
	f.setWarnings(problems)
	w.mayRemove = w.mayRemove && w.applyErr != nil ||
		slices.ContainsFunc(systems, func(s *manifests.System) bool { return !hasSystem(w.systems, s.Name) })
	for path := range w.good {
		if _, stays := snapshot[path]; !stays {
			w.mayRemove = true
		}
	}
	w.good, w.systems = snapshot, systems
	w.apply()
}

// loadErrors returns a snapshot's problems. A file that used to be a manifest and is now
// skipped is a problem, since the rest of its system could lack a restriction.
func (w *watcher) loadErrors(problems document.Problems) error {
	f, skipped := w.folder, skippedIn(problems)
	for path := range skipped {
		if _, known := w.good[path]; known && !f.skipped[path] {
			problems = append(problems, document.Problem{File: path, Message: "the file is no longer a manifest", Suggestion: "mend or remove it"})
		}
	}
	if err := problems.Err(); err != nil {
		return err
	}
	f.skipped = skipped
	return nil
}

func skippedIn(problems document.Problems) map[string]bool {
	skipped := map[string]bool{}
	for _, p := range problems {
		if p.Skipped {
			skipped[p.File] = true
		}
	}
	return skipped
}

func (w *watcher) apply() {
	f, start := w.folder, time.Now()
	w.applyErr, w.retryAt = errors.Join(f.apply(f.Tasks.Context(), w.systems, w.mayRemove, false)...), time.Time{}
	if w.applyErr != nil {
		w.retryAt = time.Now().Add(max(retryInterval, 20*time.Since(start)))
	}
	if f.Tasks.Context().Err() == nil {
		f.setProblem(errors.Join(w.applyErr, f.Config.Changed()))
	}
}
