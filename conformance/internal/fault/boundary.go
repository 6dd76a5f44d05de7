package fault

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"

	"github.com/writ/writ/adapters"
)

// Boundary is the Site between the hub and an adapter.
type Boundary struct {
	injector
	// Calling, when set, is called as each Check goes to the adapter.
	Calling func()

	// applying is shared by each Apply, and held alone to set evacuated.
	applying  sync.RWMutex
	evacuated bool
	// holders maps the name of each system to the adapter that was given it.
	holders sync.Map
}

// Evacuate has the adapter remove every system from its engine, and take none
// until Readmit. A process that is then killed leaves no scratch copy behind.
func (b *Boundary) Evacuate(ctx context.Context) (err error) {
	b.applying.Lock()
	defer b.applying.Unlock()
	b.evacuated = true
	for name, holder := range b.holders.Range {
		_, failure := holder.(adapters.Adapter).Apply(ctx, adapters.Update{Name: name.(string)})
		err = errors.Join(err, failure)
	}
	return err
}

// Readmit lets the hub give the adapter its systems again.
func (b *Boundary) Readmit() {
	b.applying.Lock()
	defer b.applying.Unlock()
	b.evacuated = false
}

// Name returns "adapter".
func (*Boundary) Name() string { return "adapter" }

// Can is true for every fault that needs no process.
func (*Boundary) Can(k Kind) bool { return !k.NeedsProcess() }

// Wrap returns the adapter as the hub is to see it.
func (b *Boundary) Wrap(a adapters.Adapter) adapters.Adapter { return wrapped{a, b} }

type wrapped struct {
	adapters.Adapter
	site *Boundary
}

var errDown = fmt.Errorf("%w: an injected outage", adapters.Unavailable)

func (w wrapped) Apply(ctx context.Context, u adapters.Update) (adapters.Report, error) {
	w.site.applying.RLock()
	defer w.site.applying.RUnlock()
	switch kind := w.site.outage().kind; {
	case kind == Down || w.site.evacuated:
		return adapters.Report{}, errDown
	case kind == Deaf:
		return adapters.Report{}, nil
	}
	w.site.holders.Store(u.Name, w.Adapter)
	return w.Adapter.Apply(ctx, u)
}

func (w wrapped) Check(ctx context.Context, queries []adapters.Query) []adapters.Answer {
	if w.site.Calling != nil {
		w.site.Calling()
	}
	o := w.site.outage()
	answers := w.Adapter.Check(ctx, queries)
	o.delay()
	for i := range answers {
		switch a := &answers[i]; o.kind {
		case Down:
			*a = adapters.Failed(errDown)
		case Crashing:
			panic("an injected crash")
		case Garbage:
			a.Allow, a.Failure, a.Message = true, "\xff<html>", "\x00\xfe"
		case Empty:
			*a = adapters.Answer{}
		case Half:
			return answers[:len(answers)/2]
		case Surplus:
			return append(answers, *a)
		case OtherVersion:
			a.Version = "sha256:" + strings.Repeat("0", 64)
		case OldRevision:
			a.Revision--
		default:
		}
	}
	return answers
}
