// Package process starts a plugin's process for go-plugin, in such a way that it
// cannot outlive the hub, and tells what the process is doing.
package process

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os/exec"
	"regexp"
	"runtime"
	"strconv"
	"strings"
	"sync/atomic"
	"time"
)

// State is what a process is doing at one moment.
type State int

// The states. On systems other than Linux the state is always Unknown.
const (
	Unknown State = iota
	// Working means that a thread is running, or waiting for a processor or a disk.
	Working
	Asleep
	Stopped
)

// Process is go-plugin's runner.Runner.
type Process struct {
	// Cmd's environment may be extended before Start.
	Cmd *exec.Cmd

	end       context.CancelCauseFunc
	logger    *slog.Logger
	pid       atomic.Int64
	handshake chan string
	exited    chan struct{}
	// lifeline is the child's standard input, which the system closes when the hub dies.
	lifeline io.Closer
}

// New prepares a process that is killed when life ends, and that ends life, with
// the reason, when it exits. What it prints goes to the logger only, as it may hold secrets.
func New(life context.Context, end context.CancelCauseFunc, logger *slog.Logger, path string, args []string) *Process {
	p := &Process{Cmd: exec.CommandContext(life, path, args...), end: end, logger: logger, handshake: make(chan string, 1), exited: make(chan struct{})}
	p.Cmd.SysProcAttr = attributes()
	p.Cmd.Cancel = func() error { return kill(p.Cmd.Process) }
	// The plugin's own children may hold its output open.
	p.Cmd.WaitDelay = 200 * time.Millisecond
	return p
}

var handshakeLine = regexp.MustCompile(`^\d+\|\d+\|`)

// Start starts the process.
func (p *Process) Start(context.Context) (err error) {
	if p.lifeline, err = p.Cmd.StdinPipe(); err != nil {
		return err
	}
	greeted := false
	stdout, stderr := Log(p.logger), Log(p.logger)
	log := stdout.each
	stdout.each = func(line string) {
		switch {
		case greeted:
			log(line)
		case handshakeLine.MatchString(line):
			p.handshake <- line
		default:
			log(line)
			p.end(errors.New("it printed to standard output before its handshake: print to standard error"))
		}
		greeted = true
	}
	p.Cmd.Stdout, p.Cmd.Stderr = stdout, stderr
	started := make(chan error)
	go func() {
		// Linux signals the child when the thread that started it ends.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		if err := p.Cmd.Start(); err != nil {
			started <- err
			return
		}
		p.pid.Store(int64(p.Cmd.Process.Pid))
		started <- nil
		_ = p.Cmd.Wait() // ProcessState says more
		_ = kill(p.Cmd.Process)
		stderr.flush()
		p.end(fmt.Errorf("it ended with %s, and what it printed is in the log", p.Cmd.ProcessState))
		close(p.handshake)
		close(p.exited)
	}()
	return <-started
}

// Release tells a started process to exit, and gives it some time to.
func (p *Process) Release(patience time.Duration) {
	_ = p.lifeline.Close() // it is closed already if the process is gone
	select {
	case <-p.exited:
	case <-time.After(patience):
	}
}

// State returns what the process is doing.
func (p *Process) State() State { return stateOf(p.ID()) }

// ID returns the process id, or "" if it has not started.
func (p *Process) ID() string {
	if pid := p.pid.Load(); pid != 0 {
		return strconv.FormatInt(pid, 10)
	}
	return ""
}

// Stdout returns only the handshake line.
func (p *Process) Stdout() io.ReadCloser {
	line, ok := <-p.handshake
	if ok {
		line += "\n"
	}
	return io.NopCloser(strings.NewReader(line))
}

// Stderr is empty.
func (*Process) Stderr() io.ReadCloser { return io.NopCloser(strings.NewReader("")) }

// Wait returns once the process has exited.
func (p *Process) Wait(context.Context) error { <-p.exited; return nil }

// Kill does nothing. The owner of the context kills the process, since it knows the reason.
func (*Process) Kill(context.Context) error { return nil }

// Name returns the program's path.
func (p *Process) Name() string { return p.Cmd.Path }

// Diagnose has nothing to add.
func (*Process) Diagnose(context.Context) string { return "" }

// PluginToHost changes nothing: both are on one machine.
func (*Process) PluginToHost(network, address string) (string, string, error) {
	return network, address, nil
}

// HostToPlugin changes nothing.
func (*Process) HostToPlugin(network, address string) (string, string, error) {
	return network, address, nil
}

// maxLine is the length at which a line is broken.
const maxLine = 8 << 10

// Lines is a writer that splits one stream of output into lines.
type Lines struct {
	each func(line string)
	rest []byte
}

// Log returns a writer that logs each line.
func Log(logger *slog.Logger) *Lines {
	return &Lines{each: func(line string) { logger.Info("plugin printed", "line", line) }}
}

func (l *Lines) Write(data []byte) (int, error) {
	for part := range bytes.Lines(data) {
		l.rest = append(l.rest, part...)
		if part[len(part)-1] == '\n' || len(l.rest) >= maxLine {
			l.flush()
		}
	}
	return len(data), nil
}

func (l *Lines) flush() {
	if line := bytes.TrimRight(l.rest, "\r\n"); len(line) > 0 {
		l.each(string(line))
	}
	l.rest = l.rest[:0]
}
