package laws

import (
	"sync/atomic"
	"time"
)

// clock moves only when it is told to. It stays ahead of the real one, by which Redis lets records expire.
type clock struct {
	start   time.Time
	elapsed atomic.Int64
}

func newClock() *clock { return &clock{start: time.Now().Add(time.Hour).Truncate(time.Second)} }

func (c *clock) now() time.Time { return c.start.Add(time.Duration(c.elapsed.Load())) }

func (c *clock) advance(d time.Duration) { c.elapsed.Add(int64(d)) }
