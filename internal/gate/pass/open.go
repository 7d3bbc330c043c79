package pass

import (
	"context"
	"time"

	"github.com/caddysaml/caddy-saml/internal/gate/caller"
)

// Open is the permission of a request that is still being served, such as a WebSocket.
// It implements stream.Pass, through which the request is ended once its caller's access changes.
type Open struct {
	pass *Pass
	// cache and lease are those that the request began with, until Renew replaces them.
	cache *Cache
	lease *caller.Lease
	// inForce returns the cache of the configuration in force, which a request can outlive, or nil.
	inForce func() *Cache
	now     func() time.Time
}

// Open returns the permission of a request that p let in, for stream.Watch. There is nothing to close.
func (c *Cache) Open(p *Pass, inForce func() *Cache, now func() time.Time) *Open {
	return &Open{pass: p, cache: c, lease: p.lease, inForce: inForce, now: now}
}

// Holds is a cheap check that nothing has changed: not the configuration, the caller's connections or their records.
func (o *Open) Holds() bool {
	if o.cache != o.inForce() {
		return false
	}
	config := &o.cache.config
	return config.Callers.Holds(o.lease, config.Connections.Snapshot(), o.now())
}

// Renew reads the caller again, and reports whether the request may go on. The app was told of certain
// roles and groups, so any change to them ends the request. Step-up is asked only at its start.
func (o *Open) Renew(ctx context.Context) bool {
	o.cache = o.inForce()
	if o.cache == nil {
		return false
	}
	config := &o.cache.config
	found, decision, _ := config.Callers.Recheck(ctx, config.Connections.Snapshot(), &o.pass.claims.Identity)
	if decision == nil { // also after an error: in doubt, the request ends
		return false
	}
	o.lease = found.Lease
	_, unmet := decision.Unmet(o.pass.require)
	return !unmet && digestOf(decision) == o.pass.granted
}
