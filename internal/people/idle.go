package people

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/caddysaml/caddy-saml/internal/store"
	"github.com/caddysaml/caddy-saml/internal/store/record"
)

// Activity ends sessions that make no request for a time. A zero timeout is off.
type Activity struct {
	store   store.Store
	now     func() time.Time
	timeout time.Duration

	mu      sync.Mutex
	touched map[string]store.Op
}

// Timeout is the idle timeout.
func (a *Activity) Timeout() time.Duration { return a.timeout }

// TouchEvery is how stale the record of a session's last activity may get.
// A session can end that much before its idle timeout.
func (a *Activity) TouchEvery() time.Duration { return min(a.timeout/20, time.Minute) }

// Touch notes in memory that a session, which lasts until then, was used. Run writes it.
func (a *Activity) Touch(id string, until, now time.Time) {
	op := seenOp(id, until, now)
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.touched == nil {
		a.touched = map[string]store.Op{}
	}
	a.touched[id] = op
}

func seenOp(id string, until, now time.Time) store.Op {
	return store.Put(seenPrefix+id, record.Encode(now), until)
}

// Run writes the activity of all sessions in batches until ctx ends, so that no request waits for it.
func (a *Activity) Run(ctx context.Context, failed func(error)) {
	for ticks := time.Tick(min(a.TouchEvery(), time.Second)); ctx.Err() == nil; {
		select {
		case <-ticks:
		case <-ctx.Done():
		}
		if err := a.flush(ctx); err != nil {
			failed(err)
		}
	}
}

// flush writes the activity noted since the last flush.
func (a *Activity) flush(ctx context.Context) error {
	a.mu.Lock()
	ops := slices.Collect(maps.Values(a.touched))
	a.touched = nil
	a.mu.Unlock()
	for batch := range slices.Chunk(ops, 500) {
		if err := record.Apply(ctx, a.store, batch...); err != nil {
			return err
		}
	}
	return nil
}

// active returns when s was last used, and ends it if that is too long ago.
func (a *Activity) active(ctx context.Context, s Session) (seen time.Time, ok bool, err error) {
	if a.timeout == 0 {
		return seen, true, nil
	}
	if err := a.flushOne(ctx, s.ID); err != nil {
		return seen, false, err
	}
	seen, raw, err := record.Get[time.Time](ctx, a.store, seenPrefix+s.ID)
	now := a.now()
	switch {
	case err != nil:
		return seen, false, err
	case raw == nil: // it began before the timeout was turned on
		a.Touch(s.ID, s.Expires, now)
		return now, true, nil
	case now.Sub(seen) >= a.timeout:
		return seen, false, end(ctx, a.store, s)
	}
	return seen, true, nil
}

func (a *Activity) flushOne(ctx context.Context, id string) error {
	a.mu.Lock()
	op, pending := a.touched[id]
	a.mu.Unlock()
	if !pending {
		return nil
	}
	return record.Apply(ctx, a.store, op)
}
