package people

import (
	"context"
	"strings"

	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/grant"
	"github.com/caddysaml/caddy-saml/internal/store"
	"github.com/caddysaml/caddy-saml/internal/store/record"
)

const underWay = "under way: "

// indexing is all in the configuration that decides where a connection's people are listed, and
// with whom they are linked.
type indexing struct {
	Maps                    []grant.Map
	Reach, Governs, Domains []string
	Everywhere, Console     bool
	Provided, Match         string
}

// indexingOf returns a digest of c's indexing.
func (r *Roster) indexingOf(c *connection.Connection) string {
	return record.Digest(string(record.Encode(indexing{
		Maps:       c.Rules.Maps,
		Reach:      c.Rules.Reach.Listed(),
		Governs:    c.Governs,
		Domains:    c.Domains,
		Everywhere: c.Rules.Reach.All(),
		Console:    r.snapshot.Console,
		Provided:   c.Rules.Provided,
		Match:      c.SCIM.Match,
	})))
}

// outdateIndex has index run again if a login is about to be listed under other rules than the rest.
func (r *Roster) outdateIndex(ctx context.Context, batch *record.Batch, c *connection.Connection) error {
	digest, raw, err := record.Read[string](ctx, batch, indexedPrefix+c.Name)
	if raw == nil || strings.TrimPrefix(*digest, underWay) == r.indexingOf(c) {
		return err
	}
	return record.Apply(ctx, r.store, store.Delete(indexedPrefix+c.Name))
}

// index stores each of c's people as they read, if the configuration has changed since that was last done.
// So they are listed under the present rules, and the links that those make outlast them.
func (r *Roster) index(ctx context.Context, c *connection.Connection) error {
	key := indexedPrefix + c.Name
	wanted := r.indexingOf(c)
	unlock, err := r.db.lockJob(ctx, key)
	if err != nil {
		return err
	}
	defer unlock()
	if digest, _, err := record.Get[string](ctx, r.store, key); err != nil || digest == wanted {
		return err
	}
	b, err := r.binding(ctx, c, false)
	if err != nil || b.Layout != presentLayout { // without a binding there are no people
		return err
	}
	// A login under other rules deletes this mark, and the last write then leaves the work to be done again.
	mark := record.Encode(underWay + wanted)
	if err := record.Apply(ctx, r.store, store.Put(key, mark, never)); err != nil {
		return err
	}
	if err := r.provisioning().linkProvisioned(ctx, c, b); err != nil {
		return err
	}
	if err := r.changeEveryone(ctx, hurried, c.Name, unchanged, nil); err != nil {
		return err
	}
	_, err = record.Write(ctx, r.store, store.Swap(key, mark, record.Encode(wanted), never))
	return err
}
