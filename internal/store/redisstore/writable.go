package redisstore

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/redis/rueidis"
)

// recoveryTime is how long Redis must refuse no write to count as writable again.
// A Redis that hovers around its maxmemory is thus reported once.
const recoveryTime = 2 * time.Second

var errFull = errors.New("it is full, so logins fail, while sessions can still be ended; " +
	"raise its maxmemory, or free some of its memory")

// writeHealth remembers the latest write that Redis refused. It is safe for concurrent use.
type writeHealth struct {
	mu        sync.Mutex
	refusal   error
	refusedAt time.Time
}

// noteRefusal records that Redis has just refused a write.
func (w *writeHealth) noteRefusal(err error) {
	if isOutOfMemory(err) {
		err = fmt.Errorf("%w (%w)", errFull, err)
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.refusal = fmt.Errorf("redis refuses writes: %w", err)
	w.refusedAt = time.Now()
}

// err returns the latest refusal, or nil if that is recoveryTime ago.
func (w *writeHealth) err() error {
	w.mu.Lock()
	defer w.mu.Unlock()
	if time.Since(w.refusedAt) >= recoveryTime {
		return nil
	}
	return w.refusal
}

// Ping implements store.Store. Writes fail while Redis is full, cannot save to its disk, or has too few replicas.
func (s *Store) Ping(ctx context.Context) error {
	if _, err := s.monitor.await(ctx); err != nil {
		return fmt.Errorf("redis: %w", err)
	}
	return s.monitor.writes.err()
}

// probeWrites asks each master whether it takes writes, and stores nothing: the key that it
// would replace never exists.
func (l *link) probeWrites(ctx context.Context) error {
	for _, key := range l.keyOnEachMaster(probeKey) {
		err := l.Do(ctx, l.B().Set().Key(key).Value("").Xx().Build()).Error()
		if err != nil && !rueidis.IsRedisNil(err) {
			return err
		}
	}
	return nil
}

// watchWrites updates m.writes and refills the reserve if Redis has room.
func (m *monitor) watchWrites(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, heartbeatInterval)
	defer cancel()
	err := m.link.probeWrites(ctx)
	switch {
	case err == nil:
		m.reserve.refill()
	case isRedisError(err, "") && !isRedirect(err):
		m.writes.noteRefusal(err)
	}
}
