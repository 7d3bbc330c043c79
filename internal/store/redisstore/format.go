package redisstore

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/redis/rueidis"
)

// Version is the format of the keys that this release writes.
const Version = "3"

// pendingVersion shuts earlier releases out while their nodes may not have noticed that yet.
const pendingVersion = Version + "-pending"

// fenceWait is how long a node of an earlier release can go on after the version has changed. It serves for Trust
// after a heartbeat that did not see the change, and may acknowledge a write that it began then for timeout more.
const fenceWait = Trust + timeout + 2*heartbeatInterval

func isReadable(version string) bool {
	return slices.Contains([]string{"1", "2", pendingVersion, Version}, version)
}

// Upgrade implements store.Store. Each node that finds the change pending waits on its own clock,
// so it makes no difference which of them began it, or whether that one has died.
func (s *Store) Upgrade(ctx context.Context) error {
	key := s.settings.Prefix + formatKey
	do := func(command func(context.Context, *client) rueidis.RedisResult) (string, error) {
		ctx, cancel := context.WithTimeout(ctx, timeout)
		defer cancel()
		reply, err := s.send(ctx, func(c *client) rueidis.RedisResult { return command(ctx, c) })
		if rueidis.IsRedisNil(err) {
			return "", nil
		}
		if err != nil {
			return "", fmt.Errorf("redis: %w", err)
		}
		return reply.ToString()
	}
	set := func(version string) error {
		_, err := do(func(ctx context.Context, c *client) rueidis.RedisResult {
			return c.Do(ctx, c.B().Set().Key(key).Value(version).Build())
		})
		return err
	}

	version, err := do(func(ctx context.Context, c *client) rueidis.RedisResult { return c.get(ctx, key) })
	switch {
	case err != nil || version == Version:
		return err
	case version == "": // no node has been here
		return set(Version)
	case !isReadable(version):
		return fmt.Errorf("redis: the key %s gives format version %.20q", key, version)
	}
	if err := set(pendingVersion); err != nil {
		return err
	}
	select {
	case <-time.After(fenceWait):
		return set(Version)
	case <-ctx.Done():
		return ctx.Err()
	}
}
