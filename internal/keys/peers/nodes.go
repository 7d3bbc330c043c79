package peers

import (
	"context"
	"slices"
	"time"

	"github.com/caddysaml/caddy-saml/internal/store"
	"github.com/caddysaml/caddy-saml/internal/store/record"
)

// Each running node has a record at nodePrefix and its ID, and its ID is in the set allNodes.
const (
	nodePrefix = "node:"
	allNodes   = "nodes"
)

// node is a process that uses a shared store.
type node struct {
	ID   string `json:"id"`
	Host string `json:"host"`
	// Keys are the fingerprints of its key pairs. The first signs.
	Keys []string `json:"keys"`
}

// sharesKeysWith reports whether each of the two nodes has the key that the other signs with.
func (n node) sharesKeysWith(other node) bool {
	if len(n.Keys) == 0 || len(other.Keys) == 0 {
		return false
	}
	return slices.Contains(n.Keys, other.Keys[0]) && slices.Contains(other.Keys, n.Keys[0])
}

// announce records that this node is running. The record expires at until.
func (p *Peers) announce(ctx context.Context, until time.Time) error {
	return record.Apply(ctx, p.store,
		store.Put(nodePrefix+p.self.ID, record.Encode(p.self), until),
		store.Add(allNodes, p.self.ID, until))
}

// withdraw removes what announce has stored.
func (p *Peers) withdraw(ctx context.Context) error {
	return record.Apply(ctx, p.store, store.Delete(nodePrefix+p.self.ID), store.Remove(allNodes, p.self.ID))
}

// mismatched returns the other running nodes that do not share this one's keys.
func (p *Peers) mismatched(ctx context.Context) ([]node, error) {
	nodes, err := record.All[node](ctx, p.store, allNodes, nodePrefix)
	if err != nil {
		return nil, err
	}
	return slices.DeleteFunc(nodes, func(n node) bool { return n.ID == p.self.ID || n.sharesKeysWith(p.self) }), nil
}
