package boltstore

import (
	"bytes"
	"fmt"
	"time"
)

const (
	sweepInterval = 30 * time.Second

	// A Write waits for at most one batch, and the pause leaves the disk to Writes during a backlog.
	sweepBatch = 200
	sweepPause = 20 * time.Millisecond
)

// sweep deletes one batch of expired records and reports whether more may wait.
func (s *Store) sweep() (more bool, err error) {
	var due [][]byte
	err = s.update(func(e *edit) error {
		c := e.records.Cursor()
		for k, _ := c.Seek([]byte{indexTag}); k != nil && len(due) < sweepBatch; k, _ = c.Next() {
			if expiry, _ := splitIndexKey(k); expiry > e.now {
				break
			}
			due = append(due, bytes.Clone(k))
		}
		for _, k := range due {
			expiry, key := splitIndexKey(k)
			current, err := load(e.records, key)
			if err != nil {
				return err
			}
			if current.expiry != expiry {
				return fmt.Errorf("%w: the expiry index disagrees with a record", errDamaged)
			}
			st := step{key: key}
			if key[0] == valueTag {
				st.name = string(key[1:])
			}
			if err := e.replace(current, st); err != nil {
				return err
			}
		}
		return nil
	})
	if err != nil {
		return false, fmt.Errorf("removing expired records: %w", err)
	}
	return len(due) == sweepBatch, nil
}
