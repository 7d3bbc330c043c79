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
	steps    []step
	upgrade  bool
	conflict error
	done     chan error
}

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
	w := &write{steps: make([]step, len(ops))}
	for i, op := range ops {
		w.steps[i] = newStep(op)
	}
	return s.submit(ctx, w)
}

// Upgrade implements store.Store.
func (s *Store) Upgrade(ctx context.Context) error { return s.submit(ctx, &write{upgrade: true}) }

// submit has w committed. Writes that arrive during one commit share the next, which one
// of their callers makes. So a lone writer waits for nobody, and wakes no other goroutine.
func (s *Store) submit(ctx context.Context, w *write) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	w.done = make(chan error, 1)
	select {
	case s.turn <- struct{}{}:
		s.commit(s.gather(w))
		<-s.turn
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

// gather takes the writes whose callers are waiting for the turn.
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

func (s *Store) commit(group []*write) {
	err := s.update(func(e *edit) error {
		for _, w := range group {
			if err := e.apply(w); err != nil {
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

// edit is a transaction in progress.
type edit struct {
	records *bolt.Bucket
	now     int64
	dirty   bool
	changed []string
}

// update commits what fn does, if it does anything, and announces the changes. Its caller has the turn.
func (s *Store) update(fn func(*edit) error) error {
	e := edit{now: s.now().UnixMicro()}
	err := s.file.update(func(tx *bolt.Tx) (bool, error) {
		e.records = tx.Bucket(recordsBucket)
		if err := fn(&e); err != nil || !e.dirty {
			return false, err
		}
		if about := tx.Bucket(formatBucket); string(about.Get(formatKey)) != format {
			return true, about.Put(formatKey, []byte(format))
		}
		return true, nil
	})
	if err != nil {
		s.commitFailed.Store(true)
	}
	// A commit that fails in its last fsync is visible all the same.
	for _, key := range e.changed {
		s.changes.Changed(key)
	}
	return err
}

func (e *edit) apply(w *write) error {
	e.dirty = e.dirty || w.upgrade
	for i, st := range w.steps {
		current, err := load(e.records, st.key)
		if err != nil {
			return err
		}
		allowed, err := st.allowed(current, e.now)
		if err != nil {
			return err
		}
		if !allowed {
			w.conflict = &store.Conflict{Index: i}
			return nil
		}
		if st.data == nil && !current.exists() {
			continue
		}
		if err := e.set(st.key, st.data); err != nil {
			return err
		}
	}
	return nil
}

func (st step) allowed(current record, now int64) (bool, error) {
	switch st.kind {
	case store.KindCreate:
		return !current.liveAt(now), nil
	case store.KindSwap:
		value, err := current.value()
		return current.liveAt(now) && bytes.Equal(value, st.old), err
	case store.KindTake:
		return current.liveAt(now), nil
	}
	return true, nil
}

// set stores an encoded record. For nil it deletes the key.
func (e *edit) set(key, data []byte) error {
	if e.dirty = true; key[0] == valueTag {
		e.changed = append(e.changed, string(key[1:]))
	}
	if data == nil {
		return e.records.Delete(key)
	}
	return e.records.Put(key, data)
}
