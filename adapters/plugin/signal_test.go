//go:build linux

package plugin_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/writ/writ/adapters"
)

// gone counts a zombie as gone: reaping an orphan is the business of process 1.
func gone(pid int) bool {
	stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	return err != nil || bytes.Contains(stat, []byte(") Z "))
}

func signal(t *testing.T, pid int, s syscall.Signal) {
	t.Helper()
	if pid == 0 {
		t.Fatal("there is no process to signal")
	}
	if err := syscall.Kill(pid, s); err != nil {
		t.Fatal(err)
	}
}

func TestAFrozenPluginKeepsNoCallerWaitingAndIsReplaced(t *testing.T) {
	t.Parallel()
	c, started := command("plugin"), make(chan int, 100)
	c.Started = func(p *os.Process) { started <- p.Pid }
	r := newRig(t, c)
	before := <-started
	signal(t, before, syscall.SIGSTOP)
	eventually(t, "a check fails", func() bool { return r.askWithin(10*time.Millisecond, "ann").Failure == adapters.Unavailable })
	ctx, cancel := context.WithTimeout(t.Context(), 10*time.Millisecond)
	defer cancel()
	if _, err := r.Apply(ctx, r.update(1)); err != nil && !errors.Is(err, adapters.Unavailable) {
		t.Errorf("Apply gave %v", err)
	}
	eventually(t, "the frozen process is gone", func() bool { return gone(before) })
	if r.pid() != <-started || !r.ask("ann").Allow {
		t.Error("the new process does not allow")
	}
}

func TestRestartsLeaveNoGoroutineDescriptorOrFile(t *testing.T) {
	temp := t.TempDir()
	t.Setenv("TMPDIR", temp)
	r := newRig(t, command("plugin"))
	usage := func() (goroutines, descriptors int) {
		open, _ := os.ReadDir("/proc/self/fd")
		return runtime.NumGoroutine(), len(open)
	}
	r.pid()
	goroutines, descriptors := usage()
	for i := range 12 {
		pid := r.pid()
		signal(t, pid, []syscall.Signal{syscall.SIGKILL, syscall.SIGTERM}[i%2])
		eventually(t, "another process decides", func() bool { return r.pid() != pid })
	}
	eventually(t, "as much is in use as before", func() bool {
		g, d := usage()
		return g <= goroutines+2 && d <= descriptors
	})
	if left, _ := os.ReadDir(temp); len(left) > 0 {
		t.Errorf("%v is left", left)
	}
}

func TestAPluginClosesItsAdapterAndEndsWithItsHub(t *testing.T) {
	t.Parallel()
	for name, end := range map[string]func(t *testing.T, hub, plugin int){
		"kill -9": func(t *testing.T, hub, _ int) { signal(t, hub, syscall.SIGKILL) },
		"Ctrl-C": func(t *testing.T, hub, plugin int) {
			signal(t, plugin, syscall.SIGINT)
			signal(t, -hub, syscall.SIGINT)
		},
		"kill -9 while the plugin is frozen": func(t *testing.T, hub, plugin int) {
			signal(t, hub, syscall.SIGSTOP)
			signal(t, plugin, syscall.SIGSTOP)
			// The kernel wakes an orphan only if every one of its threads had stopped.
			eventually(t, "the plugin has stopped", func() bool {
				threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/stat", plugin))
				return !slices.ContainsFunc(threads, func(thread string) bool {
					stat, _ := os.ReadFile(thread)
					return !bytes.Contains(stat, []byte(") T "))
				})
			})
			signal(t, hub, syscall.SIGKILL)
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c, temp, closed := command("hub"), t.TempDir(), filepath.Join(t.TempDir(), "closed")
			hub := exec.CommandContext(t.Context(), c.Path)
			hub.Env, hub.SysProcAttr = append(c.Env, "CLOSED="+closed, "TMPDIR="+temp), &syscall.SysProcAttr{Setsid: true}
			_, inErr := hub.StdinPipe()
			out, outErr := hub.StdoutPipe()
			if err := errors.Join(inErr, outErr, hub.Start()); err != nil {
				t.Fatal(err)
			}
			var pid int
			if _, err := fmt.Fscan(out, &pid); err != nil {
				t.Fatal(err)
			}
			end(t, hub.Process.Pid, pid)
			_ = hub.Wait()
			eventually(t, "the plugin is gone", func() bool { return gone(pid) })
			if _, err := os.Stat(closed); err != nil {
				t.Errorf("the adapter was not closed: %v", err)
			}
			if left, _ := os.ReadDir(temp); len(left) > 0 {
				t.Errorf("%v is left", left)
			}
		})
	}
}
