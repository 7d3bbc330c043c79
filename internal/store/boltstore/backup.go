package boltstore

import (
	"fmt"
	"io"
	"os"
	"path/filepath"

	bolt "go.etcd.io/bbolt"
)

// Backup writes a consistent copy of the store, which Open accepts as it is. It is built
// anew from the records, so it has nothing of what was deleted and still lies in free pages.
//
// The copy passes through a temporary file beside the store, and needs room
// there. While a transaction is open bbolt can neither reuse pages nor grow
// its mapping, so a slow w would otherwise bloat the file and stall Writes.
func (s *Store) Backup(w io.Writer) error {
	if err := s.backUp(w); err != nil {
		return fmt.Errorf("backing up the store: %w", err)
	}
	return nil
}

func (s *Store) backUp(w io.Writer) error {
	spool, err := os.CreateTemp(filepath.Dir(s.file.path), ".backup-*")
	if err != nil {
		return err
	}
	// Where an open file can be removed, not even a crash leaves the copy behind.
	if os.Remove(spool.Name()) != nil {
		defer os.Remove(spool.Name())
	}
	defer spool.Close()

	openSpool := func(string, int, os.FileMode) (*os.File, error) { return spool, nil }
	copied, err := bolt.Open(spool.Name(), 0o600, &bolt.Options{NoSync: true, OpenFile: openSpool})
	if err != nil {
		return err
	}
	defer copied.Close()
	err = s.file.view(func(tx *bolt.Tx) error {
		return tx.ForEach(func(name []byte, from *bolt.Bucket) error { return copyBucket(copied, name, from) })
	})
	if err != nil {
		return err
	}
	return copied.View(func(tx *bolt.Tx) error {
		_, err := io.Copy(w, io.NewSectionReader(spool, 0, tx.Size()))
		return err
	})
}

// copyBatch bounds the bytes that one commit of a copy holds in memory.
const copyBatch = 4 << 20

// copyBucket creates the bucket called name in into, with the content of from.
func copyBucket(into *bolt.DB, name []byte, from *bolt.Bucket) error {
	c := from.Cursor()
	k, v := c.First()
	for {
		err := into.Update(func(tx *bolt.Tx) error {
			to, err := tx.CreateBucketIfNotExists(name)
			if err != nil {
				return err
			}
			for size := 0; k != nil && size < copyBatch; k, v = c.Next() {
				if err := to.Put(k, v); err != nil {
					return err
				}
				size += len(k) + len(v)
			}
			return nil
		})
		if k == nil || err != nil {
			return err
		}
	}
}
