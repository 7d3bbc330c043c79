package boltstore

import (
	"fmt"
	"io"
	"os"
	"path/filepath"

	bolt "go.etcd.io/bbolt"
)

// Backup writes a consistent copy of the store, which Open accepts as it is.
//
// The copy passes through a temporary file beside the store, and needs room
// there. While a transaction is open bbolt can neither reuse pages nor grow
// its mapping, so a slow w would otherwise bloat the file and stall Writes.
func (s *Store) Backup(w io.Writer) error {
	spool, err := os.CreateTemp(filepath.Dir(s.file.path), ".backup-*")
	if err != nil {
		return fmt.Errorf("backing up the store: %w", err)
	}
	// Where an open file can be removed, not even a crash leaves the copy behind.
	if os.Remove(spool.Name()) != nil {
		defer os.Remove(spool.Name())
	}
	defer spool.Close()

	var size int64
	err = s.file.view(func(tx *bolt.Tx) (err error) {
		size, err = tx.WriteTo(spool)
		return err
	})
	if err == nil {
		_, err = io.Copy(w, io.NewSectionReader(spool, 0, size))
	}
	if err != nil {
		return fmt.Errorf("backing up the store: %w", err)
	}
	return nil
}
