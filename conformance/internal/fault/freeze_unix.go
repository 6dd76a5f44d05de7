//go:build unix

package fault

import (
	"errors"
	"os"
	"syscall"
)

const canFreeze = true

// freeze returns once every thread of a child has stopped. Until then one of
// them could still answer a call.
func freeze(child *os.Process) error {
	if err := child.Signal(syscall.SIGSTOP); err != nil {
		return err
	}
	for {
		var status syscall.WaitStatus
		switch _, err := syscall.Wait4(child.Pid, &status, syscall.WUNTRACED, nil); {
		case errors.Is(err, syscall.EINTR):
		case err == nil && !status.Stopped():
			return os.ErrProcessDone
		default:
			return err
		}
	}
}

// thaw has nothing to report: the host may well have killed a frozen child.
func thaw(child *os.Process) { _ = child.Signal(syscall.SIGCONT) }
