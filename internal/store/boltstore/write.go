package boltstore

import (
	"bytes"
	"context"

	bolt "go.etcd.io/bbolt"

	"github.com/caddysaml/caddy-saml/internal/store"
)

// maxGroup bounds how many Writes share a commit, and so how long one takes.
const maxGroup = 128

// write is one call of Write. It shares no memory with its caller, who may give up waiting.
type write struct {
	// runs are the steps, in the groups that are all or nothing.
	runs     [][]step
	upgrade  bool
	conflict error
	done     chan error
}

// step is a store.Op, with its key and record as the file has them.
type step struct {
	kind store.Kind
	key  []byte
	old  []byte
	data []byte // the encoded record; nil to delete
}

func newStep(op store.Op) step {
	st := step{kind: op.Kind, key: valueKey(op.Key), old: bytes.Clone(op.Old)}
	if op.OnSet() {
		st.key = memberKey(op.Key, op.Member)
	}
	switch op.Kind {
	case store.KindPut, store.KindCreate, store.KindSwap, store.KindAdd:
		st.data = encode(st.key, op.Value, op.Expires)
	}
	return st
}

// Write implements store.Store. The ops that it applies are applied atomically.
func (s *Store) Write(ctx context.Context, ops ...store.Op) error {
	if err := store.CheckOps(ops); err != nil {
		return err
	}
	steps := make([]step, len(ops))
	for i, op := range ops {
		steps[i] = newStep(op)
	}
	w := &write{runs: make([][]step, 0, len(ops))}
	for start := 0; start < len(ops); {
		end := start + store.RunLength(ops[start:])
		w.runs = append(w.runs, steps[start:end])
		start = end
	}
	return s.submit(ctx, w)
}

// Upgrade implements store.Store.
func (s *Store) Upgrade(ctx context.Context) error { return s.submit(ctx, &write{upgrade: true}) }

// submit returns once w is committed. Writes that arrive during one commit share the next, which one
// of their callers makes. So a lone writer waits for nobody, and wakes no other goroutine.
func (s *Store) submit(ctx context.Context, w *write) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	w.done = make(chan error, 1)
	select {
	case s.writeLock <- struct{}{}:
		s.commit(s.gather(w))
		<-s.writeLock
	case s.writes <- w:
	case <-s.closing:
		return store.ErrClosed
	case <-s.file.damaged:
		return s.file.damage
	case <-ctx.Done():
		return ctx.Err()
	}
	select {
	case err := <-w.done:
		return err
	case <-s.file.damaged:
		return s.file.damage
	case <-ctx.Done():
		return ctx.Err()
	}
}

// gather returns first and the writes whose callers are waiting for writeLock.
func (s *Store) gather(first *write) []*write {
	group := []*write{first}
	for len(group) < maxGroup {
		select {
		case w := <-s.writes:
			group = append(group, w)
		default:
			return group
		}
	}
	return group
}

// commit applies a group of writes in one transaction, and sends each its result.
func (s *Store) commit(group []*write) {
	err := s.update(func(t *transaction) error {
		for _, w := range group {
			if err := t.apply(w); err != nil {
				return err
			}
		}
		return nil
	})
	for _, w := range group {
		// A conflict may be with another write of the group, so it stands only if the commit does.
		if err != nil {
			w.done <- err
		} else {
			w.done <- w.conflict
		}
	}
}

// transaction is a writing transaction in progress.
type transaction struct {
	records *bolt.Bucket
	now     int64    // in Unix microseconds
	dirty   bool     // whether there is anything to commit
	upgrade bool     // whether the commit raises the format to the last
	changed []string // the keys of the values that were set or deleted
}

// update commits what fn does, if it does anything, and outdates the copies of what changed.
// A commit also raises the file's format version. The caller holds writeLock.
func (s *Store) update(fn func(*transaction) error) error {
	t := transaction{now: s.now().UnixMicro()}
	err := s.file.update(func(tx *bolt.Tx) (bool, error) {
		t.records = tx.Bucket(recordsBucket)
		if err := fn(&t); err != nil || !t.dirty {
			return false, err
		}
		least := compressedFormat
		if t.upgrade {
			least = format
		}
		if about := tx.Bucket(formatBucket); string(about.Get(formatKey)) < least {
			return true, about.Put(formatKey, []byte(least))
		}
		return true, nil
	})
	if err != nil {
		s.commitFailed.Store(true)
	}
	// A commit that fails in its last fsync is visible all the same.
	for _, key := range t.changed {
		s.changes.Changed(key)
	}
	return err
}

// apply applies w's runs up to the first in which a condition fails, which it records in w.conflict.
func (t *transaction) apply(w *write) error {
	if w.upgrade && string(t.records.Tx().Bucket(formatBucket).Get(formatKey)) != format {
		t.upgrade = true
		t.dirty = true
	}
	applied := 0
	for _, run := range w.runs {
		for i, st := range run {
			holds, err := t.conditionHolds(st)
			if err != nil {
				return err
			}
			if !holds {
				w.conflict = &store.Conflict{Index: applied + i}
				return nil
			}
		}
		for _, st := range run {
			if err := t.applyStep(st); err != nil {
				return err
			}
		}
		applied += len(run)
	}
	return nil
}

func (t *transaction) applyStep(st step) error {
	isCheck := st.kind == store.KindCheck || st.kind == store.KindCheckAbsent
	if isCheck || st.data == nil && t.records.Get(st.key) == nil {
		return nil
	}
	return t.set(st.key, st.data)
}

// conditionHolds reports whether the step may be applied to the record that its key has. It fails for a damaged one.
func (t *transaction) conditionHolds(st step) (bool, error) {
	current, err := load(t.records, st.key)
	if err != nil {
		return false, err
	}
	switch st.kind {
	case store.KindCreate, store.KindCheckAbsent:
		return !current.liveAt(t.now), nil
	case store.KindSwap, store.KindCheck:
		value, err := current.value()
		return current.liveAt(t.now) && bytes.Equal(value, st.old), err
	case store.KindTake:
		return current.liveAt(t.now), nil
	}
	return true, nil
}

// set stores an encoded record. For nil it deletes the key.
func (t *transaction) set(key, data []byte) error {
	t.dirty = true
	if key[0] == valueTag {
		t.changed = append(t.changed, string(key[1:]))
	}
	if data == nil {
		return t.records.Delete(key)
	}
	return t.records.Put(key, data)
}
