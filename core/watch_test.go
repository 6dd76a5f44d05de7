package core_test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"testing"

	"github.com/writ/writ/core"
	"github.com/writ/writ/internal/testenv"
)

func watching(t *testing.T, files map[string]string) (kept, string) {
	t.Parallel()
	dir := t.TempDir()
	for name, text := range files {
		saveFile(t, dir, name, text)
	}
	return openKept(t, core.Options{Dir: dir, State: t.TempDir(), Watch: true}, ""), dir
}

func (k kept) awaitReaders(readers string) {
	k.t.Helper()
	testenv.Eventually(k.t, readers+" may read", func() bool { return k.readers() == readers && k.ReloadProblem() == nil })
}

func (k kept) awaitProblem(text string) {
	k.t.Helper()
	testenv.Eventually(k.t, "health says "+text, func() bool { return strings.Contains(fmt.Sprint(k.ReloadProblem()), text) })
}

func TestABrokenFileKeepsTheLastGoodManifest(t *testing.T) {
	hub, dir := watching(t, nil)
	saveFile(t, dir, "docs.yaml", staffed("ann"))
	hub.awaitReaders("ann")
	for problem, text := range map[string]string{
		"undefined policy": strings.Replace(staffed("bo"), "[staff]}", "[stuff]}", 1), "empty": "", "no longer a manifest": "hello: there",
	} {
		saveFile(t, dir, "docs.yaml", text)
		hub.awaitProblem(problem)
		hub.expect("ann")
	}
	saveFile(t, dir, "docs.yaml", staffed("bo"))
	hub.awaitReaders("bo")
}

func TestAFileIsNotReadWhileItIsBeingWritten(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("only Linux tells")
	}
	hub, dir := watching(t, map[string]string{"docs.yaml": staffed("ann")})
	file, err := os.Create(filepath.Join(dir, "docs.yaml"))
	hub.done(core.Receipt{}, err)
	// The first half is a manifest in itself.
	first, rest, _ := strings.Cut(staffed("bo"), "data:")
	fmt.Fprint(file, first)
	hub.awaitProblem("open for writing")
	hub.expect("ann")
	fmt.Fprint(file, "data:"+rest)
	hub.done(core.Receipt{}, file.Close())
	hub.awaitReaders("bo")
	if hub.Revision() != 2 {
		t.Errorf("it took %d revisions", hub.Revision())
	}
}

func TestARemovedFileUnregistersItsSystemUnlessThatWouldLoseData(t *testing.T) {
	hub, dir := watching(t, map[string]string{"docs.yaml": staffed("ann")})
	remove := func() { hub.done(core.Receipt{}, os.Remove(filepath.Join(dir, "docs.yaml"))) }
	remove()
	hub.awaitReaders("")
	saveFile(t, dir, "docs.yaml", staffed("ann"))
	hub.awaitReaders("ann")
	hub.hire("bo")
	remove()
	hub.awaitProblem("stays registered")
	hub.expect("ann bo")
	hub.done(hub.Remove(t.Context(), "docs"))
	hub.awaitReaders("")
}

// Each generation's policy wants the role that only its own data gives, so a mix denies.
func TestAConfigMapSwapIsNeverSeenAsAMix(t *testing.T) {
	t.Parallel()
	dir, versions := t.TempDir(), map[string]bool{}
	link := func(target, name string) {
		if err := errors.Join(os.Symlink(target, filepath.Join(dir, "..new")), os.Rename(filepath.Join(dir, "..new"), filepath.Join(dir, name))); err != nil {
			t.Fatal(err)
		}
	}
	const generations = 4
	var last string
	for n := range generations {
		text := strings.ReplaceAll(docsManifest, "roles: [staff]", fmt.Sprintf("roles: [r%d]", n))
		policy, data, _ := strings.Cut(text, "data:")
		saveFile(t, filepath.Join(dir, fmt.Sprint("..", n)), "policy.yaml", policy)
		saveFile(t, filepath.Join(dir, fmt.Sprint("..", n)), "data.yaml", "version: 1\nsystem: docs\ndata:"+data)
		last = mustParse(t, text).Version
		versions[last] = true
	}
	link("..0", "..data")
	link("..data/policy.yaml", "policy.yaml")
	link("..data/data.yaml", "data.yaml")
	hub := openKept(t, core.Options{Dir: dir, Watch: true}, "")
	var load sync.WaitGroup
	load.Go(func() {
		for version := ""; version != last && t.Context().Err() == nil; {
			e := decided(t, hub.Hub, onDoc("ann", "read"))
			version = e.Provenance.PolicyVersion
			if !e.Allowed() || !versions[version] {
				t.Errorf("got %+v, want an allow by one of the versions %v", e, versions)
				return
			}
		}
	})
	for n := 1; n < generations; n++ {
		link(fmt.Sprint("..", n), "..data")
		testenv.Eventually(t, "the swap is seen", func() bool { return hub.Revision() > uint64(n) })
	}
	load.Wait()
}
