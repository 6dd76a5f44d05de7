package testenv

import (
	"fmt"
	"os"
)

// Stolen returns a function that gives the share of the processors' time, from now
// on, that a virtual machine's host has given to others. It is always 0 except on Linux.
func Stolen() func() float64 {
	read := func() (stolen, all float64) {
		text, _ := os.ReadFile("/proc/stat")
		var t [8]float64
		_, _ = fmt.Sscanf(string(text), "cpu %f %f %f %f %f %f %f %f", &t[0], &t[1], &t[2], &t[3], &t[4], &t[5], &t[6], &t[7])
		for _, ticks := range t {
			all += ticks
		}
		return t[7], all
	}
	stolenBefore, allBefore := read()
	return func() float64 {
		stolen, all := read()
		return (stolen - stolenBefore) / max(all-allBefore, 1)
	}
}
