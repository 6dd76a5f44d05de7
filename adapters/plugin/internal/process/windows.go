//go:build windows

package process

import (
	"os"
	"syscall"
)

// attributes keeps a console's Ctrl-C from the plugin.
func attributes() *syscall.SysProcAttr {
	return &syscall.SysProcAttr{CreationFlags: syscall.CREATE_NEW_PROCESS_GROUP}
}

func kill(p *os.Process) error { return p.Kill() }

func stateOf(string) State { return Unknown }
