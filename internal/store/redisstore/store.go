// Package redisstore keeps a store.Store in Redis 6.2 or later: one server,
// Sentinel or Cluster.
//
// rueidis connects, reconnects, and follows a cluster. This package adds what a cache needs
// in order to rely on its copies of values. Each master has one connection, which carries
// commands, Redis's own invalidations and a heartbeat. Its loss outdates every copy. So the
// answer to a heartbeat shows that no change was missed. Where Redis will not announce
// changes, copies last for less than a second.
package redisstore

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/redis/rueidis"

	"github.com/caddysaml/caddy-saml/internal/store"
)

// Trust is the longest that cached values may be used after a heartbeat was sent.
const Trust = 3 * time.Second

// timeout bounds every call, connection attempt and heartbeat.
const timeout = 2 * time.Second

// redirectPause gives a cluster whose slots are moving time to settle before the next attempt.
const redirectPause = 25 * time.Millisecond

// These are the keys, or their beginnings, after the prefix. A set is a sorted set, scored by
// expiry in Unix milliseconds on Redis's clock.
const (
	formatKey  = "format"
	probeKey   = "probe"  // never written
	markerKey  = "marker" // see lossDetector
	valueSpace = "v:"
	setSpace   = "s:"
)

// Store is a store.Store. It is as durable as its Redis is configured to be.
type Store struct {
	settings *settings
	changes  *store.Changes
	monitor  *monitor
}

var _ store.Store = (*Store)(nil)

// Open fails only for a bad Config. It connects in the background, now and
// whenever needed; the first calls wait briefly for that.
func Open(cfg Config) (*Store, error) {
	settings, err := cfg.resolve()
	if err != nil {
		return nil, err
	}
	changes := store.NewChanges()
	return &Store{settings: settings, changes: changes, monitor: startMonitor(settings, changes)}, nil
}

// Get implements store.Store.
func (s *Store) Get(ctx context.Context, key string) ([]byte, error) {
	if err := store.CheckKey(key); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	key = s.settings.Prefix + valueSpace + key
	reply, err := s.send(ctx, func(c *client) rueidis.RedisResult { return c.get(ctx, key) })
	if rueidis.IsRedisNil(err) {
		return nil, store.ErrNotFound
	}
	if err != nil {
		return nil, fmt.Errorf("redis: %w", err)
	}
	value, err := reply.ToString()
	return []byte(value), err
}

// GetMany implements store.Store. It sends one GET for each key, all at once, as the keys need not share a slot.
func (s *Store) GetMany(ctx context.Context, keys []string) ([][]byte, error) {
	for _, key := range keys {
		if err := store.CheckKey(key); err != nil {
			return nil, err
		}
	}
	values := make([][]byte, len(keys))
	if len(keys) == 0 {
		return values, nil
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	_, err := s.send(ctx, func(c *client) rueidis.RedisResult {
		commands := make(rueidis.Commands, len(keys))
		for i, key := range keys {
			commands[i] = c.B().Get().Key(s.settings.Prefix + valueSpace + key).Build()
		}
		results := c.DoMulti(ctx, commands...)
		for i, result := range results {
			value, err := result.ToString()
			switch {
			case rueidis.IsRedisNil(err):
				values[i] = nil
			case err != nil:
				return result
			default:
				values[i] = []byte(value)
			}
		}
		return results[0]
	})
	if err != nil && !rueidis.IsRedisNil(err) {
		return nil, fmt.Errorf("redis: %w", err)
	}
	return values, nil
}

// send runs a command on the current link. It repeats the command only if it was not sent, or
// a cluster has answered with a redirect. After a lost connection or a timeout it may have run,
// and a second try could conflict with the first.
func (s *Store) send(ctx context.Context, command func(*client) rueidis.RedisResult) (rueidis.RedisMessage, error) {
	for {
		st, err := s.monitor.await(ctx)
		if err != nil {
			return rueidis.RedisMessage{}, err
		}
		reply, err := command(st.link.client).ToMessage()
		var pause <-chan time.Time
		if isRedirect(err) {
			pause = time.After(redirectPause)
		} else if !errors.As(err, new(dialError)) && !refusesTracking(err) {
			return reply, err
		}
		select {
		case <-ctx.Done():
			return reply, fmt.Errorf("%w: %w", err, ctx.Err())
		case <-pause:
		case <-st.replaced:
		}
	}
}

// isRedirect reports whether a cluster did not run a command because its slot is moving or has moved.
func isRedirect(err error) bool {
	return isRedisError(err, "TRYAGAIN") || isRedisError(err, "MOVED") || isRedisError(err, "ASK")
}

// eval runs a script, whose keys must share a slot.
func (s *Store) eval(ctx context.Context, script *rueidis.Lua, keys, args []string) (rueidis.RedisMessage, error) {
	return s.send(ctx, func(c *client) rueidis.RedisResult { return script.Exec(ctx, c.Client, keys, args) })
}

// Changes implements store.Store.
func (s *Store) Changes() *store.Changes { return s.changes }

// Close drops the connections. Calls in progress fail.
func (s *Store) Close() error {
	s.monitor.close()
	return nil
}
