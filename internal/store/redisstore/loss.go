package redisstore

import (
	"context"
	"crypto/rand"
	"time"

	"github.com/redis/rueidis"
)

// lossDetector notices that Redis has no data, or has lost what it had.
//
// The format version is absent only until the first node has connected, and lives on one master.
// So each master also holds a marker, whose value sorts by the time it was made. Whichever node replaces a
// lost marker, every other node that runs sees a later value. A restored snapshot brings back an earlier one.
type lossDetector struct {
	markers map[string]string // the values last seen, by key
}

// compareMarkers reports whether a marker was lost, and whether an earlier one is back.
// It writes those that are absent. What cannot be read or written is left to the next call.
func (l *lossDetector) compareMarkers(ctx context.Context, redis *link) (lost, restored bool) {
	fresh := time.Now().UTC().Format("20060102T150405.000000000 ") + rand.Text()
	for _, key := range redis.keyOnEachMaster(markerKey) {
		value, wasAbsent, err := redis.getOrCreate(ctx, key, fresh)
		if err != nil {
			continue
		}
		before, seen := l.markers[key]
		switch {
		case seen && (wasAbsent || value > before):
			lost = true
		case seen && value < before:
			restored = true
		}
		l.markers[key] = value
	}
	return lost, restored
}

// watchForLoss calls OnEmpty if the heartbeat before it found no format version, or a marker was lost.
// It calls OnRestore if an earlier marker is back.
func (m *monitor) watchForLoss(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, heartbeatInterval)
	defer cancel()
	if m.link.foundEmpty {
		clear(m.loss.markers) // one loss is reported once
	}
	lost, restored := m.loss.compareMarkers(ctx, m.link)
	if lost || m.link.foundEmpty {
		m.settings.OnEmpty()
	}
	if restored {
		m.settings.OnRestore()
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
