package session

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/caddysaml/caddy-saml/internal/record"
	"github.com/caddysaml/caddy-saml/internal/store"
)

// TouchEvery is how stale the record of a session's last activity may get.
// A session can end that much before its idle timeout.
func (k *Keeper) TouchEvery() time.Duration { return min(k.IdleTimeout/20, time.Minute) }

// Touch notes in memory that a session, which lasts until end, was used. Flush writes it.
func (k *Keeper) Touch(id string, end, now time.Time) {
	op := seenOp(id, end, now)
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.touched == nil {
		k.touched = map[string]store.Op{}
	}
	k.touched[id] = op
}

func seenOp(id string, end, now time.Time) store.Op {
	return store.Put(seenPrefix+id, record.Encode(now), end)
}

// Flush writes the activity noted since the last Flush.
func (k *Keeper) Flush(ctx context.Context) error {
	k.mu.Lock()
	ops := slices.Collect(maps.Values(k.touched))
	k.touched = nil
	k.mu.Unlock()
	for batch := range slices.Chunk(ops, 500) {
		if err := record.Apply(ctx, k.Store, batch...); err != nil {
			return err
		}
	}
	return nil
}

// active returns when s was last used, and ends it if that is too long ago.
func (k *Keeper) active(ctx context.Context, s Session) (seen time.Time, ok bool, err error) {
	if k.IdleTimeout == 0 {
		return seen, true, nil
	}
	if err := k.flushOne(ctx, s.ID); err != nil {
		return seen, false, err
	}
	seen, raw, err := record.Get[time.Time](ctx, k.Store, seenPrefix+s.ID)
	now := k.Now()
	switch {
	case err != nil:
		return seen, false, err
	case raw == nil: // it began before the timeout was turned on
		k.Touch(s.ID, s.Expires, now)
		return now, true, nil
	case now.Sub(seen) >= k.IdleTimeout:
		return seen, false, k.End(ctx, s)
	}
	return seen, true, nil
}

func (k *Keeper) flushOne(ctx context.Context, id string) error {
	k.mu.Lock()
	op, pending := k.touched[id]
	k.mu.Unlock()
	if !pending {
		return nil
	}
	return record.Apply(ctx, k.Store, op)
}
