package people

import (
	"context"
	"sync"
	"time"

	"github.com/caddysaml/caddy-saml/internal/connection"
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

// index completes SCIM's changes, and lists people for the console.
func (k *Upkeep) index(ctx context.Context) {
	connections := k.bindings.connections
	for _, c := range connections.snapshot.All() {
		if c.SCIM.IsOn() {
			_ = k.bindings.ledger(c.Name).Settle(ctx) // so does the next SCIM request, which says why it cannot
		}
		if connections.lists(c) && k.roster.Index(ctx, c.Name) != nil {
			return // the members page tries again, and says why it cannot
		}
	}
}

// RunUpkeep settles the records under the registry's newest snapshot until ctx ends, and indexes them once.
// It calls failed for the first failure in a row.
func (d *DB) RunUpkeep(ctx context.Context, registry *connection.Registry, failed func(error)) {
	var indexing sync.WaitGroup
	defer indexing.Wait()
	var indexBegun, wasFailing bool
	ticks := time.Tick(watchEvery)
	for ctx.Err() == nil {
		upkeep := d.Records(registry.Snapshot()).Upkeep
		err := upkeep.Settle(ctx)
		if err != nil && !wasFailing && ctx.Err() == nil {
			failed(err)
		}
		wasFailing = err != nil
		if err == nil && !indexBegun {
			indexBegun = true
			indexing.Go(func() { upkeep.index(ctx) })
		}
		select {
		case <-ticks:
		case <-ctx.Done():
		}
	}
}
