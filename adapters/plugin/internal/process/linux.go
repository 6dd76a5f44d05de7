//go:build linux

package process

import (
	"bytes"
	"os"
	"path/filepath"
	"syscall"
)

// attributes also ends, when the hub dies, a program that does not watch its standard input.
func attributes() *syscall.SysProcAttr {
	return &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGTERM}
}

func stateOf(pid string) State {
	state := Unknown
	threads, _ := filepath.Glob("/proc/" + pid + "/task/*/stat")
	for _, thread := range threads {
		// The state follows the program's name, which is in parentheses and may hold any.
		stat, _ := os.ReadFile(thread)
		at := bytes.LastIndexByte(stat, ')') + len(") ")
		if at >= len(stat) {
			continue
		}
		switch stat[at] {
		case 'T':
			return Stopped
		case 'R', 'D', 't':
			return Working
		case 'S':
			state = Asleep
		}
	}
	return state
}
