//go:build unix

package process

import (
	"os"
	"syscall"
)

// kill ends a plugin and whatever it started. They are a process group of their
// own, which also keeps a terminal's Ctrl-C from them.
func kill(p *os.Process) error {
	_ = syscall.Kill(-p.Pid, syscall.SIGKILL) // the group may be empty
	return p.Kill()
}
