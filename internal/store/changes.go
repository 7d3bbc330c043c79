package store

import (
	"hash/maphash"
	"math"
	"strings"
	"sync/atomic"
	"time"
)

// Watched begins every key that may be cached. A store need report changes to no others.
const Watched = "w:"

// slots is the number of counters. They take 1 MiB; with fewer, more keys would share one.
const slots = 1 << 18

// Changes lets a cache check, with a few atomic loads, whether its copy of a value is still current.
// It counts the changes to each key. Keys share counters, so a copy can be called outdated
// needlessly, but never current wrongly. It is safe for concurrent use.
type Changes struct {
	seed         maphash.Seed
	epoch        atomic.Uint32 // counts the calls of Reset
	trustedUntil atomic.Int64  // in Unix nanoseconds
	counters     [slots]atomic.Uint32
}

// Mark is the state of a key's counter. Take it before reading the key.
type Mark struct{ slot, count, epoch uint32 }

// NewChanges returns Changes that are current until TrustUntil says otherwise.
func NewChanges() *Changes {
	c := &Changes{seed: maphash.MakeSeed()}
	c.trustedUntil.Store(math.MaxInt64)
	return c
}

func (c *Changes) slot(key string) uint32 { return uint32(maphash.String(c.seed, key) % slots) }

// Mark returns the present state of a key's counter.
func (c *Changes) Mark(key string) Mark {
	slot := c.slot(key)
	return Mark{slot: slot, count: c.counters[slot].Load(), epoch: c.epoch.Load()}
}

// Unchanged reports whether what was read after marks were taken still holds at now.
func (c *Changes) Unchanged(marks []Mark, now time.Time) bool {
	epoch := c.epoch.Load()
	for _, m := range marks {
		if m.epoch != epoch || m.count != c.counters[m.slot].Load() {
			return false
		}
	}
	return now.UnixNano() < c.trustedUntil.Load()
}

// Changed outdates the copies of key. The store calls it once the new value can be read.
// For its own writes, that is before Write returns.
func (c *Changes) Changed(key string) {
	if strings.HasPrefix(key, Watched) {
		c.counters[c.slot(key)].Add(1)
	}
}

// Reset outdates every copy. The store calls it when it may have missed a change.
func (c *Changes) Reset() { c.epoch.Add(1) }

// TrustUntil sets the time from which no copy counts as current. A shared store keeps
// moving it ahead for as long as it learns of other nodes' changes.
func (c *Changes) TrustUntil(t time.Time) { c.trustedUntil.Store(t.UnixNano()) }
