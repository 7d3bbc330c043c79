//go:build unix && !solaris && !aix

package boltstore

import (
	"os"
	"syscall"
)

// unlock drops bbolt's lock, which a mapping would keep alive after the file is closed.
func unlock(f *os.File) { _ = syscall.Flock(int(f.Fd()), syscall.LOCK_UN) }
