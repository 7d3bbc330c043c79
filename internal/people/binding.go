package people

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"

	"go.uber.org/zap"

	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/store"
	"github.com/caddysaml/caddy-saml/internal/store/record"
)

// binding ties the people of a connection's name to one IdP.
type binding struct {
	// IdP is the entity ID. It is "" while the name is free.
	IdP string `json:"idp,omitempty"`
	// Source is where the metadata with that ID last came from.
	Source string `json:"source,omitempty"`
	// Unnamed marks people from a store of format 1, whose IdP is yet to be seen.
	Unnamed bool `json:"unnamed,omitempty"`

	Revoked Epoch `json:"revoked,omitempty"`
	Erased  Epoch `json:"erased,omitempty"`
	// Erasing is set until an erasure is complete, so that any node can finish one that was cut short.
	Erasing *erasure `json:"erasing,omitempty"`
}

// state is a binding as it stands under the present configuration.
type state struct {
	binding
	suspended error
}

// Bindings keeps each connection's IdP. Whatever is due to a connection's records is done before they are read.
type Bindings struct {
	setting

	// changing keeps the requests of one node from all doing the same work.
	changing *sync.Mutex
}

// watch follows changes to each connection's metadata. It reads nothing while there is none.
func (k *Bindings) watch(ctx context.Context) error {
	for _, c := range k.connections.snapshot.All() {
		if !holds(&c.Sightings.Latest, c.IdPEntityID()) {
			if _, err := k.state(ctx, c.Name, false); err != nil {
				return err
			}
		}
	}
	return nil
}

// holds reports whether sighting has been set to entityID.
func holds(sighting *atomic.Pointer[string], entityID string) bool {
	seen := sighting.Load()
	return seen != nil && *seen == entityID
}

func (k *Bindings) migrate(ctx context.Context) error {
	// This is asked first, so that requests do not queue up to learn that the store is out of reach.
	if _, done, err := record.Get[bool](ctx, k.store, migratedKey); done != nil || err != nil {
		return err
	}
	k.changing.Lock()
	defer k.changing.Unlock()
	return migrateStore(ctx, k.setting)
}

// Settle does whatever is due to a connection's records.
func (k *Bindings) Settle(ctx context.Context, connection string) error {
	_, err := k.state(ctx, connection, false)
	return err
}

// Check returns why a connection's people do not count, or nil.
func (k *Bindings) Check(ctx context.Context, connection string) error {
	s, err := k.state(ctx, connection, false)
	if err != nil {
		return err
	}
	return s.suspended
}

// Admit refuses a message from another IdP than the one that the connection's people came from. The first binds the name.
func (k *Bindings) Admit(ctx context.Context, connection, entityID string) error {
	c := k.connections.named(connection)
	b, err := k.settle(ctx, c, entityID)
	if err == nil && b.IdP == "" {
		b, err = changeBinding(ctx, k.setting, connection, func(b *binding) {
			if b.IdP == "" {
				b.IdP, b.Source, b.Unnamed = entityID, c.Source.Place(), false
			}
		})
	}
	if err != nil {
		return err
	}
	if b.IdP != entityID {
		_, _ = k.state(ctx, connection, false) // so that sessions stop no later than logins
		return IdPChanged(connection, b.IdP, entityID)
	}
	c.Sightings.Agreed.Store(&entityID)
	return nil
}

// IdPChanged is the refusal for a connection whose people came from known, and which now has current.
func IdPChanged(connection, known, current string) *refusal.Error {
	return refusal.New(refusal.IdPChanged, "the people of connection %q came from the IdP %.500q, and its IdP is now %.500q; their sessions, tokens and stored grants do not count", connection, known, current).
		Fix(fmt.Sprintf("Undo the change, or confirm it in the connection and reload: `accept_idp %[1]s same_people` if each user there is the same person as before, "+
			"or `accept_idp %[1]s new_people` to erase the earlier IdP's people.", caddyfileWord(current)))
}

// KnownIdP returns the entity ID of the IdP that a connection's people came from, or "". It changes nothing.
func KnownIdP(ctx context.Context, from store.Reader, connection string) (string, error) {
	b, _, err := record.Get[binding](ctx, from, bindingKey(connection))
	return b.IdP, err
}

// state takes wait to allow a moment for metadata that has moved and is yet to load.
func (k *Bindings) state(ctx context.Context, name string, wait bool) (state, error) {
	c := k.connections.named(name)
	current := c.IdPEntityID()
	b, err := k.settle(ctx, c, current)
	// An outage of the metadata's usual source signs nobody out. A new source may be another IdP's.
	unproven := current == "" && b.IdP != "" && b.Source != c.Source.Place()
	if err == nil && unproven && wait {
		if metadata, _ := c.Source.Get(ctx); metadata != nil { // the source logs why it has none
			return k.state(ctx, name, false)
		}
	}
	if err != nil {
		return state{}, err
	}
	s := state{binding: b}
	switch {
	case unproven:
		s.suspended = refusal.New(refusal.IdPUnavailable, "the metadata of connection %q has moved and has not loaded, so it is not known to be of the IdP %.500q", name, b.IdP)
	case current != "" && b.IdP != "" && b.IdP != current:
		s.suspended = IdPChanged(name, b.IdP, current)
	}
	return s, k.notice(ctx, c, s, current)
}

// notice acts once on each entity ID that a connection is found with.
func (k *Bindings) notice(ctx context.Context, c *connection.Connection, s state, current string) error {
	if current != "" && s.IdP == current && !holds(&c.Sightings.Agreed, current) {
		c.Sightings.Agreed.Store(new(current))
	}
	if holds(&c.Sightings.Latest, current) || !k.connections.has(c.Name) {
		return nil
	}
	if current != "" && s.IdP == current && s.Source != c.Source.Place() {
		_, err := changeBinding(ctx, k.setting, c.Name, func(b *binding) {
			if b.IdP == current {
				b.Source = c.Source.Place()
			}
		})
		if err != nil {
			return err
		}
	}
	before := c.Sightings.Latest.Swap(new(current))
	isNew := before == nil || *before != current
	if before != nil && isNew {
		k.store.Changes().Changed(bindingKey(c.Name)) // no record has changed, but copies are out of date
	}
	if isNew && refusal.CodeOf(s.suspended) == refusal.IdPChanged {
		k.audit.Error("idp_changed", zap.String("connection", c.Name), zap.String("known", s.IdP), zap.String("idp_entity_id", current),
			zap.String("remedy", refusal.From(s.suspended).Remedy()))
	}
	return nil
}

// settle returns a connection's binding once nothing more is due to it. current is its IdP, if that is known.
func (k *Bindings) settle(ctx context.Context, c *connection.Connection, current string) (binding, error) {
	b, raw, err := record.Get[binding](ctx, k.store, bindingKey(c.Name))
	if err != nil || raw != nil && b.Erasing == nil && k.rebound(c, b, current) == b {
		return b, err
	}
	k.changing.Lock()
	defer k.changing.Unlock()
	if raw == nil {
		if err := migrateStore(ctx, k.setting); err != nil {
			return b, err
		}
		// A connection that was not configured then is migrated when it is first used.
		if err := migrateConnections(ctx, k.setting, c.Name); err != nil {
			return b, err
		}
	}
	var before binding
	b, err = changeBinding(ctx, k.setting, c.Name, func(b *binding) { before, *b = *b, k.rebound(c, *b, current) })
	if err != nil {
		return b, err
	}
	if before.IdP != b.IdP && (before.IdP != "" || b.Erasing != nil) {
		k.audit.Warn("idp_accepted", zap.String("connection", c.Name), zap.String("known", before.IdP), zap.String("idp_entity_id", b.IdP), zap.Bool("same_people", c.Accept.SamePeople))
	}
	if b.Erasing != nil {
		b, err = eraseConnection(ctx, k.setting, c.Name, b, new(Tally))
	}
	return b, err
}

// rebound returns b as the configuration wants it.
func (k *Bindings) rebound(c *connection.Connection, b binding, current string) binding {
	// A node that is yet to be reloaded must not take a later change back with a line that was meant for an earlier one.
	accepted := c.Accept.IdP == current && !holds(&c.Sightings.Agreed, current)
	if current == "" || b.IdP == current || !b.Unnamed && (b.IdP == "" || !accepted) {
		return b
	}
	b.IdP, b.Source, b.Unnamed = current, c.Source.Place(), false
	if accepted && !c.Accept.SamePeople {
		b.Erased, b.Erasing = max(b.Erased, b.Revoked).next(k.now()), &erasure{All: true}
	}
	return b
}

// changeBinding writes only if edit changes something.
func changeBinding(ctx context.Context, at setting, connection string, edit func(*binding)) (b binding, err error) {
	err = record.Retry(ctx, at.store, func() ([]store.Op, error) {
		before, raw, err := record.Get[binding](ctx, at.store, bindingKey(connection))
		if err != nil {
			return nil, err
		}
		b = before
		if edit(&b); b == before {
			return nil, nil
		}
		return []store.Op{record.Replace(bindingKey(connection), raw, b, never)}, nil
	})
	return b, err
}

// hold returns a subject's Hold.
func (k *Bindings) hold(ctx context.Context, subject string) (Hold, error) {
	s, err := k.state(ctx, ConnectionOf(subject), true)
	if err != nil {
		return Hold{}, err
	}
	return readHold(ctx, k.setting, k.store, s, subject)
}
