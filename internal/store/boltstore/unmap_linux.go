package boltstore

import (
	"syscall"

	bolt "go.etcd.io/bbolt"
)

// unmapPages leaves the pages that have been read to the kernel's cache alone. While mapped they count as
// resident, so in time the whole file would, to monitors and to the out-of-memory killer.
// The mapping is shared and read-only, so readers do not notice, and tx keeps it from moving.
func unmapPages(tx *bolt.Tx) error {
	_, _, _ = syscall.Syscall(syscall.SYS_MADVISE, tx.DB().Info().Data, uintptr(tx.Size()), syscall.MADV_DONTNEED) // only advice
	return nil
}
