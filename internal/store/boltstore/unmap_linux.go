package boltstore

import (
	"syscall"

	bolt "go.etcd.io/bbolt"
)

// unmapPages tells the kernel that the pages read so far need not stay mapped. They stay in its cache.
// While mapped they count as resident, so in time the whole file would, to monitors and to the out-of-memory killer.
// The mapping is shared and read-only, so readers do not notice, and tx keeps it from moving.
func unmapPages(tx *bolt.Tx) error {
	// It is only advice, so a failure does not matter.
	_, _, _ = syscall.Syscall(syscall.SYS_MADVISE, tx.DB().Info().Data, uintptr(tx.Size()), syscall.MADV_DONTNEED)
	return nil
}
