//go:build !linux

package folder

import "io/fs"

// Only Linux tells these. Elsewhere the folder's staying quiet has to do.

func changeTime(fs.FileInfo) int64 { return 0 }

func beingWritten(string) bool { return false }
