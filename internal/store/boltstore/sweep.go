package boltstore

import (
	"bytes"
	"fmt"
	"time"

	bolt "go.etcd.io/bbolt"
)

// The sweep walks the records in order, over and over. An index of expiries would
// take as much room as the keys, and would scatter the deletions over the file.
const (
	sweepInterval = 30 * time.Second
	// sweepStretch is how many live records it passes in one interval. Expired ones do not count, so it keeps up with any number.
	sweepStretch = 50_000

	// A Write waits for at most one batch, and the pause leaves the disk to Writes.
	sweepBatch = 1000
	sweepPause = 20 * time.Millisecond
)

// sweeper is how far the sweep has got.
type sweeper struct {
	next   []byte
	passed int
	// commit is the file's latest at the end of the last stretch.
	commit int
}

// rush is how many commits in one interval would soon map every page again, at a fault each.
const rush = 100

// rest ends a stretch. It lets the mapped pages go, unless there is a rush.
func (at *sweeper) rest(tx *bolt.Tx) error {
	before := at.commit
	if at.commit = tx.ID(); at.commit-before > rush {
		return nil
	}
	return unmapPages(tx)
}

// runSweeper sweeps until the store closes.
func (s *Store) runSweeper(every time.Duration) {
	var at sweeper
	for wait := every; ; {
		select {
		case <-time.After(wait):
		case <-s.closing:
			return
		}
		select {
		case s.turn <- struct{}{}:
		case <-s.closing:
			return
		}
		more, err := s.sweep(&at)
		if err == nil && !more {
			err = s.file.view(at.rest)
		}
		if err != nil {
			s.onError(err)
		}
		<-s.turn
		if wait = every; more {
			wait = sweepPause
		}
	}
}

// sweep looks at one batch of records and deletes the expired. It reports whether the stretch goes on.
func (s *Store) sweep(at *sweeper) (more bool, err error) {
	err = s.update(func(e *edit) error {
		var due [][]byte
		c := e.records.Cursor()
		k, v := c.Seek(at.next)
		for seen := 0; k != nil && seen < sweepBatch; seen++ {
			r, err := decode(k, v)
			if err != nil {
				return err
			}
			if r.liveAt(e.now) {
				at.passed++
			} else {
				due = append(due, bytes.Clone(k))
			}
			k, v = c.Next()
		}
		at.next = bytes.Clone(k)
		for _, key := range due {
			if err := e.set(key, nil); err != nil {
				return err
			}
		}
		return nil
	})
	if err != nil {
		return false, fmt.Errorf("removing expired records: %w", err)
	}
	if more = at.next != nil && at.passed < sweepStretch; !more {
		at.passed = 0
	}
	return more, nil
}
