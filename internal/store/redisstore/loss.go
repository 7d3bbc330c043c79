package redisstore

import (
	"context"
	"crypto/rand"

	"github.com/redis/rueidis"
)

// lossDetector notices that Redis has no data, or has lost what it had.
//
// The format version is absent only until the first node has connected, and lives on one master.
// So each master also holds a marker with a random value. Whichever node replaces a lost marker,
// every other node that runs sees the value change.
type lossDetector struct {
	markers map[string]string // the values last seen, by key
}

// markersChanged reports whether a marker is gone or has been replaced. It writes those that are absent.
// What cannot be read or written is left to the next call.
func (l *lossDetector) markersChanged(ctx context.Context, redis *link) bool {
	changed := false
	for _, key := range redis.keyOnEachMaster(markerKey) {
		value, _, err := redis.getOrCreate(ctx, key, rand.Text())
		if err != nil {
			continue
		}
		if before, seen := l.markers[key]; seen && before != value {
			changed = true
		}
		l.markers[key] = value
	}
	return changed
}

// watchForLoss calls OnEmpty if the heartbeat before it found no format version, or a marker has changed.
func (m *monitor) watchForLoss(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, heartbeatInterval)
	defer cancel()
	if m.link.foundEmpty {
		clear(m.loss.markers) // one loss is reported once
	}
	if m.loss.markersChanged(ctx, m.link) || m.link.foundEmpty {
		m.settings.OnEmpty()
	}
	m.link.foundEmpty = false
}

// getOrCreate returns the value of key, which it sets to initial if there is none. wasAbsent
// says that it found none, whichever node then set it.
func (c *client) getOrCreate(ctx context.Context, key, initial string) (value string, wasAbsent bool, err error) {
	value, err = c.get(ctx, key).ToString()
	if !rueidis.IsRedisNil(err) {
		return value, false, err
	}
	err = c.Do(ctx, c.B().Set().Key(key).Value(initial).Nx().Build()).Error()
	if err != nil && !rueidis.IsRedisNil(err) {
		return "", true, err
	}
	value, err = c.get(ctx, key).ToString()
	return value, true, err
}
