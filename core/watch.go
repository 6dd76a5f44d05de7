package core

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"time"

	"github.com/writ/writ/manifests"
	"github.com/writ/writ/manifests/document"
)

const (
	// The folder is polled, since no notification sees every way in which links are swapped and volumes mounted.
	lookInterval = 150 * time.Millisecond
	// quietTime is how long a folder must stay as it is before it is read.
	quietTime = 400 * time.Millisecond
	// retryInterval is the least time between attempts at manifests that were refused.
	retryInterval = 2 * time.Second
)

// A generation is the files of a folder at one moment, by path. A link that leads nowhere has nil.
type generation map[string]fs.FileInfo

// look follows links, and so sees a ConfigMap's swap. A folder that cannot be read is left for Load to report.
func look(dir string) generation {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return generation{dir: nil}
	}
	g := generation{}
	for _, entry := range entries {
		name := entry.Name()
		if slices.Contains([]string{".yaml", ".yml", ".json"}, strings.ToLower(filepath.Ext(name))) && !strings.HasPrefix(name, ".") {
			path := filepath.Join(dir, name)
			g[path], _ = os.Stat(path)
		}
	}
	return g
}

func (g generation) same(other generation) bool {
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
	hub *Hub
	// read is the generation that was last read, and good the last that had no problem.
	read, good generation
	systems    []*manifests.System
	// mayRemove is set once a file has gone or a system has come. A system that
	// vanishes otherwise is more likely a damaged file than a wish.
	mayRemove bool
	// retryAt is zero unless some of systems were refused.
	retryAt time.Time
	// broken is what is wrong with read, and refused what is wrong with systems.
	broken, refused error
}

func (h *Hub) watch(systems []*manifests.System, retry bool) {
	w := watcher{hub: h, read: h.folder.opened, good: h.folder.opened, systems: systems, mayRemove: true}
	if retry {
		w.retryAt = time.Now()
	}
	tick := time.NewTicker(lookInterval)
	defer tick.Stop()
	for last, since := w.read, time.Now(); ; {
		select {
		case <-h.life.Done():
			return
		case <-tick.C:
		}
		switch now := look(h.options.Dir); {
		case !now.same(last):
			last, since = now, time.Now()
		case !now.same(w.read) && time.Since(since) >= quietTime:
			w.reload(now)
		case now.same(w.read) && w.broken == nil && !w.retryAt.IsZero() && time.Now().After(w.retryAt):
			w.take()
		}
	}
}

func (w *watcher) reload(g generation) {
	h := w.hub
	for path, info := range g {
		if info != nil && info.Mode().IsRegular() && !unchanged(info, w.read[path]) && beingWritten(path) {
			h.setReloadProblem(fmt.Errorf("%s is open for writing, so the folder is not read until it is closed", path))
			return
		}
	}
	systems, problems := h.readManifests()
	// What was read may be of two generations.
	if !look(h.options.Dir).same(g) {
		return
	}
	if w.read, w.broken = g, w.damage(problems); w.broken != nil {
		h.setReloadProblem(w.broken)
		return
	}
	h.noteFolderWarnings(problems)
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

// damage returns a generation's problems. That a file is passed over is one, if
// it used not to be: what is left of its system could lack a ban.
func (w *watcher) damage(problems document.Problems) error {
	f, skipped := &w.hub.folder, skippedIn(problems)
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
	h, start := w.hub, time.Now()
	w.refused, w.retryAt = errors.Join(h.takeFolder(h.life, w.systems, w.mayRemove, false)...), time.Time{}
	if w.refused != nil {
		w.retryAt = time.Now().Add(max(retryInterval, 20*time.Since(start)))
	}
	if h.life.Err() == nil {
		h.setReloadProblem(errors.Join(w.refused, h.settingsChanged()))
	}
}

// settingsChanged reports an edit to writ.yaml, which only a new hub reads.
func (h *Hub) settingsChanged() error {
	now, problems := readDeployment(&h.options)
	if err := problems.Err(); err != nil {
		return err
	}
	if !reflect.DeepEqual(now.root.JSON(), h.deployment.root.JSON()) {
		return errors.New("writ.yaml has changed: restart the hub for that to take effect")
	}
	return nil
}
