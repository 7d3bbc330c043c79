// Package peers notices nodes that share a store but not their keys, and so cannot finish each other's logins.
package peers

import (
	"cmp"
	"context"
	"os"
	"time"

	"github.com/caddyserver/caddy/v2"
	"go.uber.org/zap"

	"github.com/caddysaml/caddy-saml/internal/keys"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/store"
	"github.com/caddysaml/caddy-saml/internal/store/record"
)

const (
	announceEvery = 5 * time.Second
	remindEvery   = time.Minute
)

// processID names this process among those that share a store.
var processID = record.NewID()

// Peers compares this node's keys with the others'. A nil Peers is a node that shares nothing.
type Peers struct {
	store store.Store
	self  node
}

// New returns the peers of a node that uses s and has the keys of ring.
func New(s store.Store, ring *keys.Ring) *Peers {
	host, _ := os.Hostname() // only a hint for the operator
	return &Peers{store: s, self: node{ID: processID, Host: host, Keys: ring.Fingerprints()}}
}

// Run announces this node in the store and logs a mismatch, until ctx ends. The store reports its own failures.
func (p *Peers) Run(ctx context.Context, now func() time.Time, log *zap.Logger) {
	var loggedAt time.Time
	ticks := time.Tick(announceEvery)
	for ctx.Err() == nil {
		if p.announce(ctx, now().Add(3*announceEvery)) == nil {
			if mismatch := p.Mismatch(ctx); mismatch != nil && now().Sub(loggedAt) >= remindEvery {
				loggedAt = now()
				log.Error("nodes share a store but not their keys", zap.String("code", string(mismatch.Code)),
					zap.String("detail", mismatch.Detail), zap.String("remedy", mismatch.Remedy()))
			}
		}
		select {
		case <-ticks:
		case <-ctx.Done():
		}
	}
	if caddy.Exiting() {
		_ = p.withdraw(ctx) // or the record expires
	}
}

// Mismatch returns nil unless a running node is known to have other keys.
func (p *Peers) Mismatch(ctx context.Context) *refusal.Error {
	if p == nil {
		return nil
	}
	others, err := p.mismatched(ctx)
	if err != nil || len(others) == 0 {
		return nil
	}
	return refusal.New(refusal.KeyMismatch, "this node has the keys %s, but the node on %q has %s",
		p.self.Keys, others[0].Host, others[0].Keys)
}

// Blame returns the refusal for a seal that did not open: the Mismatch if there is one, and otherwise the one given.
func (p *Peers) Blame(ctx context.Context, otherwise *refusal.Error) *refusal.Error {
	return cmp.Or(p.Mismatch(ctx), otherwise)
}
