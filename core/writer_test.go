package core_test

import (
	"sync/atomic"
	"testing"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/core"
	"github.com/writ/writ/internal/testenv"
)

// writerSeen opens a hub whose one backend is declared shared or not, and returns what gives the Writer of its last update.
func writerSeen(t *testing.T, place string, shared bool) (kept, func() adapters.Writer) {
	var last atomic.Pointer[adapters.Writer]
	p := newPuppet("remote")
	p.onApply.Store(new(func(u adapters.Update) error { last.Store(&u.Writer); return nil }))
	engine := p.engine()
	engine.Implicit, engine.Shared = shared, func(adapters.Config) bool { return shared }
	hub := openKept(t, core.Options{State: place, Deployed: true, Engines: []adapters.Engine{engine}}, "backends: {r: {adapter: remote}}\nroutes: [{backend: r}]")
	return hub, func() adapters.Writer { return *last.Load() }
}

func TestAnEngineDeclaresWhetherItIsShared(t *testing.T) {
	for _, shared := range []bool{true, false} {
		hub, writer := writerSeen(t, t.TempDir(), shared)
		hub.register(docsManifest)
		if (writer().State != "") != shared {
			t.Errorf("shared is %v, and the writer %+v", shared, writer())
		}
	}
}

func TestAStateKeepsItsNameAndInheritsNothingIfItIsNew(t *testing.T) {
	testenv.EachState(t, func(t *testing.T, newPlace func() string) {
		place := newPlace()
		// The system is first served with no shared engine.
		hub, _ := writerSeen(t, place, false)
		hub.register(docsManifest)
		names := map[string]bool{}
		for range 2 {
			hub.done(core.Receipt{}, hub.Close())
			var writer func() adapters.Writer
			hub, writer = writerSeen(t, place, true)
			if writer().Heir || writer().State == "" {
				t.Errorf("got %+v, want a writer with a state, and Heir unset", writer())
			}
			names[writer().State] = true
		}
		if len(names) != 1 {
			t.Errorf("the state had the names %v", names)
		}
	})
}
