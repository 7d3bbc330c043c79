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

// slots trades 1 MiB for how rarely a change to one key outdates copies of another.
const slots = 1 << 18

// Changes lets a cache check a copy with a few atomic loads. Keys share
// counters, so a copy can be outdated needlessly, but never kept wrongly.
type Changes struct {
	seed     maphash.Seed
	epoch    atomic.Uint32
	until    atomic.Int64
	counters [slots]atomic.Uint32
}

// Mark is the state of a key's counter. Take it before reading the key.
type Mark struct{ slot, count, epoch uint32 }

// NewChanges returns Changes that are current until TrustUntil says otherwise.
func NewChanges() *Changes {
	c := &Changes{seed: maphash.MakeSeed()}
	c.until.Store(math.MaxInt64)
	return c
}

func (c *Changes) slot(key string) uint32 { return uint32(maphash.String(c.seed, key) % slots) }

// Mark notes the state of a key.
func (c *Changes) Mark(key string) Mark {
	slot := c.slot(key)
	return Mark{slot, c.counters[slot].Load(), c.epoch.Load()}
}

// Unchanged reports whether what was read after marks were taken still holds at now.
func (c *Changes) Unchanged(marks []Mark, now time.Time) bool {
	epoch := c.epoch.Load()
	for _, m := range marks {
		if m.epoch != epoch || m.count != c.counters[m.slot].Load() {
			return false
		}
	}
	return now.UnixNano() < c.until.Load()
}

// Changed is called by the store once a new value of key can be read. For the
// store's own writes that is before Write returns.
func (c *Changes) Changed(key string) {
	if strings.HasPrefix(key, Watched) {
		c.counters[c.slot(key)].Add(1)
	}
}

// Reset is called by the store when it may have missed a change.
func (c *Changes) Reset() { c.epoch.Add(1) }

// TrustUntil is called by a shared store while it hears of other nodes'
// changes. Past t, no copy is good.
func (c *Changes) TrustUntil(t time.Time) { c.until.Store(t.UnixNano()) }
