package boltstore

import (
	"context"
	"crypto/rand"
	"time"

	bolt "go.etcd.io/bbolt"

	"github.com/caddysaml/caddy-saml/internal/store"
)

const (
	probeKey = "probe"
	// probeSize is more than the few free pages in which a small write can succeed on a full disk.
	probeSize = 256 << 10
)

// Ping implements store.Store. After a commit has failed, it writes and deletes a record to
// find out whether writes still do.
func (s *Store) Ping(ctx context.Context) error {
	if !s.commitFailed.Load() {
		return s.read(ctx, func(*bolt.Bucket) error { return nil })
	}
	filler := make([]byte, probeSize)
	rand.Read(filler) // values are compressed
	if err := s.Write(ctx, store.Put(probeKey, filler, time.Unix(1, 0))); err != nil {
		return err
	}
	s.commitFailed.Store(false)
	return s.Write(ctx, store.Delete(probeKey))
}
