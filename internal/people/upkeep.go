package people

import (
	"context"
	"time"

	"github.com/caddysaml/caddy-saml/internal/store/record"
)

// watchEvery keeps the promise that a change of IdP stops sessions within a second.
const watchEvery = 500 * time.Millisecond

// Upkeep does ahead of time what the first request would otherwise wait for.
type Upkeep struct {
	bindings  *Bindings
	lifetimes *lifetimes
	roster    *Roster
}

// Settle migrates the store, puts the limits on record, and compares each connection's IdP with its binding.
func (k *Upkeep) Settle(ctx context.Context) error {
	if _, err := k.lifetimes.get(ctx); err != nil {
		return err
	}
	return k.bindings.watch(ctx)
}

// Ping fails if the store does not answer.
func (k *Upkeep) Ping(ctx context.Context) error {
	_, _, err := record.Get[longest](ctx, k.bindings.store, lifetimesKey)
	return err
}

// Run settles until ctx ends, and once completes SCIM's changes and lists people for the console. It tells of the first failure in a row.
func (k *Upkeep) Run(ctx context.Context, failed func(error)) {
	indexed, failing := make(chan struct{}), false
	index := func() {
		defer close(indexed)
		for name, c := range k.bindings.connections {
			if c.SCIM.Match != "" {
				_ = k.bindings.ledger(name).Settle(ctx) // so does the next SCIM request, which says why it cannot
			}
			if c.Listed && k.roster.Index(ctx, name) != nil {
				return // the members page tries again, and says why it cannot
			}
		}
	}
	for ticks := time.Tick(watchEvery); ctx.Err() == nil; {
		err := k.Settle(ctx)
		if err != nil && !failing && ctx.Err() == nil {
			failed(err)
		}
		if failing = err != nil; !failing && index != nil {
			go index()
			index = nil
		}
		select {
		case <-ticks:
		case <-ctx.Done():
		}
	}
	if index == nil {
		<-indexed
	}
}
