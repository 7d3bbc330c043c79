// Package boltstore keeps a store.Store in one bbolt file, for a single process.
package boltstore

import (
	"bytes"
	"context"
	"encoding/base64"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	bolt "go.etcd.io/bbolt"

	"github.com/caddysaml/caddy-saml/internal/store"
)

// Options are all optional.
type Options struct {
	// Now decides what has expired. The default is time.Now.
	Now func() time.Time

	// OnError is called with failures that no caller would see. It must not call Close.
	OnError func(error)
}

// Store is a store.Store. Once it finds its file damaged, every call fails and
// nothing more is written.
type Store struct {
	file    *file
	now     func() time.Time
	onError func(error)
	changes *store.Changes

	// commitFailed is set from a failed commit until Ping has seen one succeed.
	commitFailed atomic.Bool

	// writeLock is held, by sending to it, while the file is changed. Close never releases it.
	// It is a channel so that a caller can wait for it and for other events at once.
	writeLock chan struct{}
	// writes passes a Write to whoever holds writeLock, to share its commit.
	writes    chan *write
	closing   chan struct{}
	closeOnce sync.Once
}

var _ store.Store = (*Store)(nil)

// Open opens the store at path, creating it and its directory if need be. An
// empty file counts as none. A file that it refuses is left as it was.
func Open(path string, opts Options) (*Store, error) {
	return open(path, opts, sweepInterval)
}

func open(path string, opts Options, sweepEvery time.Duration) (*Store, error) {
	changes := store.NewChanges()
	// Sessions can no longer be ended in a damaged file, so copies must not outlive it.
	f, err := openFile(path, func() { changes.TrustUntil(time.Unix(0, 0)) })
	if err != nil {
		return nil, err
	}
	s := newStore(f, changes, opts)
	go s.runSweeper(sweepEvery)
	return s, nil
}

func newStore(f *file, changes *store.Changes, opts Options) *Store {
	s := &Store{
		file:      f,
		now:       opts.Now,
		onError:   opts.OnError,
		changes:   changes,
		writeLock: make(chan struct{}, 1),
		writes:    make(chan *write),
		closing:   make(chan struct{}),
	}
	if s.now == nil {
		s.now = time.Now
	}
	if s.onError == nil {
		s.onError = func(error) {}
	}
	return s
}

// Get implements store.Store.
func (s *Store) Get(ctx context.Context, key string) ([]byte, error) {
	if err := store.CheckKey(key); err != nil {
		return nil, err
	}
	var value []byte
	var found bool
	err := s.read(ctx, func(b *bolt.Bucket) error {
		r, err := load(b, valueKey(key))
		found = r.liveAt(s.now().UnixMicro())
		if found {
			value, err = r.value()
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	if !found {
		return nil, store.ErrNotFound
	}
	return value, nil
}

// GetMany implements store.Store.
func (s *Store) GetMany(ctx context.Context, keys []string) ([][]byte, error) {
	for _, key := range keys {
		if err := store.CheckKey(key); err != nil {
			return nil, err
		}
	}
	values := make([][]byte, len(keys))
	err := s.read(ctx, func(b *bolt.Bucket) error {
		now := s.now().UnixMicro()
		for i, key := range keys {
			r, err := load(b, valueKey(key))
			if err == nil && r.liveAt(now) {
				values[i], err = r.value()
			}
			if err != nil {
				return err
			}
		}
		return nil
	})
	return values, err
}

// Members implements store.Store. A cursor is the last member of the page before.
func (s *Store) Members(ctx context.Context, set, cursor string, limit int) (members []string, next string, err error) {
	if err := store.CheckPage(set, limit); err != nil {
		return nil, "", err
	}
	after, err := base64.RawURLEncoding.DecodeString(cursor)
	if err != nil {
		return nil, "", fmt.Errorf("%w: malformed cursor", store.ErrInvalid)
	}
	prefix := memberKey(set, "")
	err = s.read(ctx, func(b *bolt.Bucket) error {
		now := s.now().UnixMicro()
		c := b.Cursor()
		for k, v := c.Seek(memberKey(set, string(after)+"\x00")); bytes.HasPrefix(k, prefix); k, v = c.Next() {
			r, err := decode(k, v)
			if err != nil {
				return err
			}
			if !r.liveAt(now) {
				continue
			}
			if len(members) == limit {
				next = base64.RawURLEncoding.EncodeToString([]byte(members[limit-1]))
				break
			}
			members = append(members, string(k[len(prefix):]))
		}
		return nil
	})
	if err != nil {
		return nil, "", err
	}
	return members, next, nil
}

// read calls fn with the records in a read-only transaction. It does not if the file has none yet.
func (s *Store) read(ctx context.Context, fn func(*bolt.Bucket) error) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	return s.file.view(func(tx *bolt.Tx) error {
		if records := tx.Bucket(recordsBucket); records != nil { // see neverCommitted
			return fn(records)
		}
		return nil
	})
}

// Changes implements store.Store.
func (s *Store) Changes() *store.Changes { return s.changes }

// Close finishes the commit in progress and releases the file.
func (s *Store) Close() (err error) {
	s.closeOnce.Do(func() {
		close(s.closing)
		select {
		case s.writeLock <- struct{}{}:
		case <-s.file.damaged:
		}
		s.changes.TrustUntil(time.Unix(0, 0))
		err = s.file.close()
	})
	return err
}
