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
	// quietTime is how long a folder must stay as it is before it is read.
	quietTime = 400 * time.Millisecond
	// retryInterval is the least time between attempts at manifests that were refused.
	retryInterval = 2 * time.Second
)

// A dirSnapshot is the files of a folder at one moment, by path. A link that leads nowhere has nil.
type dirSnapshot map[string]fs.FileInfo

// scanDir follows links, and so sees a ConfigMap's swap. A folder that cannot be read is left for Load to report.
func scanDir(dir string) dirSnapshot {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return dirSnapshot{dir: nil}
	}
	g := dirSnapshot{}
	for _, entry := range entries {
		name := entry.Name()
		if slices.Contains([]string{".yaml", ".yml", ".json"}, strings.ToLower(filepath.Ext(name))) && !strings.HasPrefix(name, ".") {
			path := filepath.Join(dir, name)
			g[path], _ = os.Stat(path)
		}
	}
	return g
}

func (g dirSnapshot) same(other dirSnapshot) bool {
	return maps.EqualFunc(g, other, unchanged)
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
	// mayRemove is set once a file has gone or a system has come. A system that
	// vanishes otherwise is more likely a damaged file than a wish.
	mayRemove bool
	// retryAt is zero unless some of systems were refused.
	retryAt time.Time
	// broken is what is wrong with read, and refused what is wrong with systems.
	broken, refused error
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
		case !now.same(w.read) && time.Since(since) >= quietTime:
			w.reload(now)
		case now.same(w.read) && w.broken == nil && !w.retryAt.IsZero() && time.Now().After(w.retryAt):
			w.take()
		}
	}
}

func (w *watcher) reload(g dirSnapshot) {
	f := w.folder
	for path, info := range g {
		if info != nil && info.Mode().IsRegular() && !unchanged(info, w.read[path]) && beingWritten(path) {
			f.setProblem(fmt.Errorf("%s is open for writing, so the folder is not read until it is closed", path))
			return
		}
	}
	systems, problems := f.Config.LoadManifests()
	// What was read may be of two moments.
	if !scanDir(f.Config.Options.Dir).same(g) {
		return
	}
	if w.read, w.broken = g, w.loadErrors(problems); w.broken != nil {
		f.setProblem(w.broken)
		return
	}
	f.setWarnings(problems)
	w.mayRemove = w.mayRemove && w.refused != nil ||
		slices.ContainsFunc(systems, func(s *manifests.System) bool { return !hasSystem(w.systems, s.Name) })
	for path := range w.good {
		if _, stays := g[path]; !stays {
			w.mayRemove = true
		}
	}
	w.good, w.systems = g, systems
	w.take()
}

// loadErrors returns a snapshot's problems. That a file is passed over is one, if
// it used not to be: what is left of its system could lack a ban.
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

func (w *watcher) take() {
	f, start := w.folder, time.Now()
	w.refused, w.retryAt = errors.Join(f.apply(f.Tasks.Context(), w.systems, w.mayRemove, false)...), time.Time{}
	if w.refused != nil {
		w.retryAt = time.Now().Add(max(retryInterval, 20*time.Since(start)))
	}
	if f.Tasks.Context().Err() == nil {
		f.setProblem(errors.Join(w.refused, f.Config.Changed()))
	}
}
