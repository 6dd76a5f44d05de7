package fault

import (
	"errors"
	"fmt"
	"os"
	"sync/atomic"
	"time"
)

// Process is the Site of a plugin's process. It signals only the one that it was last given.
type Process struct {
	child atomic.Pointer[os.Process]
	// killOnCall is killed during the next call.
	killOnCall atomic.Pointer[os.Process]
}

// Started records a child that the plugin host has started.
func (p *Process) Started(child *os.Process) { p.child.Store(child) }

// Calling is told of each call to the plugin, just before it is sent.
func (p *Process) Calling() {
	// The child is frozen, so it dies with the call unanswered however long this is.
	const sent = 50 * time.Millisecond
	if child := p.killOnCall.Swap(nil); child != nil {
		time.AfterFunc(sent, func() { _ = child.Kill() })
	}
}

// Name returns "process".
func (*Process) Name() string { return "process" }

// Can is true for the faults of a process, where one can be frozen.
func (*Process) Can(k Kind) bool { return k.NeedsProcess() && canFreeze }

// Inject freezes the child, and for Killed has the next call kill it.
func (p *Process) Inject(kind Kind, _ time.Duration) (restore func(), err error) {
	child := p.child.Load()
	if child == nil {
		return nil, errors.New("the plugin has not been started")
	}
	if err := freeze(child); err != nil {
		thaw(child)
		return nil, fmt.Errorf("freeze the plugin: %w", err)
	}
	if kind == Killed {
		p.killOnCall.Store(child)
	}
	return func() {
		p.killOnCall.Store(nil)
		thaw(child)
	}, nil
}
