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
	// sweepRound is how many live records the sweep passes before it waits for sweepInterval.
	// Expired ones do not count, so it keeps up with any number.
	sweepRound = 50_000

	// A Write waits for at most one batch, and the pause leaves the disk to Writes.
	sweepBatch = 1000
	sweepPause = 20 * time.Millisecond
)

// sweeper is how far the sweep has got.
type sweeper struct {
	next   []byte // the key to go on from; nil for the first
	passed int    // the live records of this round so far
	commit int    // the file's latest transaction at the end of the last round
}

// busyCommits is how many commits in one interval would soon map every page again, at a page fault each.
const busyCommits = 100

// endRound unmaps the file's pages, unless the store has been busy since the last round.
func (s *sweeper) endRound(tx *bolt.Tx) error {
	commits := tx.ID() - s.commit
	s.commit = tx.ID()
	if commits > busyCommits {
		return nil
	}
	return unmapPages(tx)
}

// runSweeper sweeps until the store closes.
func (s *Store) runSweeper(every time.Duration) {
	var progress sweeper
	for wait := every; ; {
		select {
		case <-time.After(wait):
		case <-s.closing:
			return
		}
		select {
		case s.writeLock <- struct{}{}:
		case <-s.closing:
			return
		}
		more, err := s.sweep(&progress)
		if err == nil && !more {
			err = s.file.view(progress.endRound)
		}
		if err != nil {
			s.onError(err)
		}
		<-s.writeLock
		wait = every
		if more {
			wait = sweepPause
		}
	}
}

// sweep deletes the expired records in one batch, and advances progress. It reports whether the round goes on.
func (s *Store) sweep(progress *sweeper) (more bool, err error) {
	err = s.update(func(t *transaction) error {
		var expired [][]byte
		c := t.records.Cursor()
		k, v := c.Seek(progress.next)
		for seen := 0; k != nil && seen < sweepBatch; seen++ {
			r, err := decode(k, v)
			if err != nil {
				return err
			}
			if r.liveAt(t.now) {
				progress.passed++
			} else {
				expired = append(expired, bytes.Clone(k))
			}
			k, v = c.Next()
		}
		progress.next = bytes.Clone(k)
		for _, key := range expired {
			if err := t.set(key, nil); err != nil {
				return err
			}
		}
		return nil
	})
	if err != nil {
		return false, fmt.Errorf("removing expired records: %w", err)
	}
	more = progress.next != nil && progress.passed < sweepRound
	if !more {
		progress.passed = 0
	}
	return more, nil
}
