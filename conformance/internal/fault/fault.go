// Package fault breaks a backend on purpose, in one of three places: between the
// hub and the adapter, between the adapter and its engine, or in the adapter's process.
package fault

import (
	"sync"
	"sync/atomic"
	"time"
)

// Kind is a way to break.
type Kind string

// The kinds. Each Site says which it can inject.
const (
	// Down cannot be reached.
	Down Kind = "down"
	// Crashing fails inside: a panic, or a status of 500.
	Crashing Kind = "crashing"
	// Hung never answers.
	Hung Kind = "hung"
	// Late answers correctly, after the deadline.
	Late Kind = "late"
	// Sluggish answers correctly, after a while and in time.
	Sluggish Kind = "sluggish"
	// Garbage answers with malformed data that mentions an allow.
	Garbage Kind = "garbage"
	// Empty gives a well-formed answer with no content.
	Empty Kind = "empty"
	// Half answers only half of a batch, and Surplus more than was asked.
	Half    Kind = "half"
	Surplus Kind = "surplus"
	// OtherVersion and OldRevision answer from a state other than the hub's.
	OtherVersion Kind = "other-version"
	OldRevision  Kind = "old-revision"
	// Deaf acknowledges changes, and makes none.
	Deaf Kind = "deaf"
	// Frozen is a process that has stopped. Killed is one that dies during a call.
	Frozen Kind = "frozen"
	Killed Kind = "killed"
)

// Timed reports whether it takes the hub's deadline to end a call.
func (k Kind) Timed() bool { return k == Hung || k == Late || k == Frozen }

// NeedsProcess reports whether only a Process can inject it.
func (k Kind) NeedsProcess() bool { return k == Frozen || k == Killed }

// A Site is a place where faults are injected.
type Site interface {
	// Name is "adapter", "wire" or "process".
	Name() string
	Can(Kind) bool
	// Inject keeps the fault active until restore is called. timeout is the hub's deadline.
	Inject(kind Kind, timeout time.Duration) (restore func(), err error)
}

// An outage is an active fault.
type outage struct {
	kind    Kind
	timeout time.Duration
	mended  chan struct{}
}

// delay holds an answer back for as long as the fault says.
func (o *outage) delay() {
	const sluggishness = 100 * time.Millisecond
	switch o.kind {
	case Hung:
		<-o.mended
	case Late:
		time.Sleep(o.timeout + sluggishness)
	case Sluggish:
		time.Sleep(sluggishness)
	default:
	}
}

// An injector holds the outage of a site, if it has one.
type injector struct{ current atomic.Pointer[outage] }

func (b *injector) Inject(kind Kind, timeout time.Duration) (restore func(), err error) {
	o := &outage{kind: kind, timeout: timeout, mended: make(chan struct{})}
	b.current.Store(o)
	return sync.OnceFunc(func() {
		b.current.Store(nil)
		close(o.mended)
	}), nil
}

func (b *injector) outage() *outage {
	if o := b.current.Load(); o != nil {
		return o
	}
	return &outage{}
}
