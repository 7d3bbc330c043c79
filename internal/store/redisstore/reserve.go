package redisstore

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"

	"github.com/caddysaml/caddy-saml/internal/store"
)

// Taking access away often takes a small write: a record that denies, or an edit of one that
// allows. A Redis at its maxmemory refuses those too. So a write that was refused for lack of
// memory is sent again in a way that Redis does not refuse (see write.lua), within a reserve.

// defaultReserve is how many bytes one Store may add to a Redis that is full.
const defaultReserve = 16 << 20

// reserve counts what a Store has added to Redis since Redis last had room.
type reserve struct {
	size int64
	used atomic.Int64
}

// refill is called when Redis is below its maxmemory, and so holds nothing beyond it.
func (r *reserve) refill() { r.used.Store(0) }

// isOutOfMemory reports whether Redis refused a command, or a script's first write, for its maxmemory.
// Redis 6.2 puts the script's name before the code.
func isOutOfMemory(err error) bool {
	return isRedisError(err, "") && strings.Contains(err.Error(), "OOM command not allowed")
}

// checkReserve returns nil if a Write of ops may use the reserve, and otherwise the reason.
//
// A Write that puts a new key beside other ops files something new, such as a login or a
// token. It never uses the reserve. One that adds any other key outside store.Watched may use
// the first half. That leaves the second to edits, and to the keys that requests are decided by.
func (s *Store) checkReserve(ctx context.Context, ops []store.Op) error {
	limit := s.monitor.reserve.size
	for _, op := range ops {
		adds, err := s.addsKey(ctx, op)
		if err != nil {
			return err
		}
		if adds && op.Kind == store.KindPut && len(ops) > 1 {
			return errors.New("it takes no new records until it has room")
		}
		if adds && !strings.HasPrefix(op.Key, store.Watched) {
			limit = s.monitor.reserve.size / 2
		}
	}
	if s.monitor.reserve.used.Load() >= limit {
		return fmt.Errorf("this node has used up its reserve of %d bytes beyond that", limit)
	}
	return nil
}

// addsKey reports whether op would store a value under a key that is absent.
func (s *Store) addsKey(ctx context.Context, op store.Op) (bool, error) {
	if op.Kind != store.KindPut {
		return op.Kind == store.KindCreate, nil
	}
	_, err := s.Get(ctx, op.Key)
	if errors.Is(err, store.ErrNotFound) {
		return true, nil
	}
	return false, err
}
