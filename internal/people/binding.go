package people

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/people/rights"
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
	// Unnamed marks people from an earlier format, whose IdP is yet to be seen.
	Unnamed bool `json:"unnamed,omitempty"`
	// Naming is what has named its people, as from namingOf.
	Naming string `json:"naming,omitempty"`
	rights.Epochs
	// Providing is false once someone has signed in with the assertion's groups, since ProvidedSince.
	Providing bool `json:"providing,omitempty"`
	// Ledger is the generation of SCIM's records.
	Ledger Epoch `json:"ledger,omitempty"`
	// Erasing is set until the records of earlier generations are gone, so that any node can finish that.
	Erasing *erasure `json:"erasing,omitempty"`
	// Layout says how far the connection's records have been migrated.
	Layout layout `json:"layout,omitempty"`
}

// erasure is that of a whole connection. All takes its removals and deactivations too.
type erasure struct {
	All bool `json:"all,omitempty"`
	// Ledgers are the generations of SCIM's records that are to go.
	Ledgers []Epoch `json:"ledgers,omitempty"`
}

// erase begins a generation. Nothing of the earlier ones counts from then on.
func (b *binding) erase(all bool, now time.Time) {
	next := erasure{All: all, Ledgers: []Epoch{b.Ledger}}
	if b.Erasing != nil {
		next = erasure{All: all || b.Erasing.All, Ledgers: union(b.Erasing.Ledgers, b.Ledger)}
	}
	b.Erasing = &next
	b.Naming = ""
	b.Erased = b.Latest().Next(now)
	if all {
		b.Cleared = b.Erased
		b.Ledger = b.Erased
	}
}

// ledgerName is the name under which the connection's SCIM records are kept.
func (b *binding) ledgerName(connection string) string {
	if b.Ledger == 0 {
		return connection
	}
	return fmt.Sprintf("%s|%d", connection, b.Ledger)
}

// isUnproven reports whether c's metadata has moved and is yet to load. An outage of the usual source
// signs nobody out, but a new source may be another IdP's.
func (b *binding) isUnproven(c *connection.Connection) bool {
	return b.IdP != "" && b.Source != c.Source.Place() && c.IdPEntityID() == ""
}

// check returns why the connection's people do not count under the present configuration, or nil.
func (b *binding) check(c *connection.Connection) error {
	current := c.IdPEntityID()
	switch {
	case b.isUnproven(c):
		return refusal.New(refusal.IdPUnavailable,
			"the metadata of connection %q has moved and has not loaded, so it is not known to be of the IdP %.500q",
			c.Name, b.IdP)
	case current != "" && b.IdP != "" && b.IdP != current:
		return IdPChanged(c.Name, b.IdP, current)
	case c.SCIM.IsOn() && b.Erasing != nil && slices.Contains(b.Erasing.Ledgers, b.Ledger):
		return refusal.New(refusal.Busy, "the provisioned users of connection %q are being erased", c.Name)
	}
	return nil
}

// isDue reports whether the reconciler may have something to do before the connection's people are read.
func (b *boundConnection) isDue() bool {
	c := b.Connection.Connection
	current := c.IdPEntityID()
	return b.binding.Layout != presentLayout || b.binding.isToRebind(c, current) ||
		b.IsConfigured && (b.binding.isUnproven(c) || !isSighted(&c.Sightings.Latest, current))
}

// awaitIdP returns the connection's entity ID, or "". It allows a moment for metadata that has moved.
func (b *boundConnection) awaitIdP(ctx context.Context) string {
	if b.binding.isUnproven(b.Connection.Connection) {
		_, _ = b.Source.Get(ctx) // the source logs why it has none
	}
	return b.IdPEntityID()
}

// isToRebind reports whether the configuration commands that current be the connection's IdP.
func (b *binding) isToRebind(c *connection.Connection, current string) bool {
	return current != "" && b.IdP != current && (b.Unnamed || b.IdP != "" && accepts(c, current))
}

// accepts reports whether accept_idp confirms a change to current.
// A node that is yet to be reloaded must not take a later change back with a line that was meant for an earlier one.
func accepts(c *connection.Connection, current string) bool {
	return c.Accept.IdP == current && !isSighted(&c.Sightings.Agreed, current)
}

func isSighted(sighting *atomic.Pointer[string], entityID string) bool {
	seen := sighting.Load()
	return seen != nil && *seen == entityID
}

// changeBinding stores what edit changes. The binding must have been reconciled, or its people would pass for migrated.
// If edit erases the people, what the connection remembers of their names goes too.
func (s *scope) changeBinding(ctx context.Context, name string, edit func(*binding)) (*binding, error) {
	var b binding
	key := bindingKey(name)
	err := record.Retry(ctx, s.store, func() ([]store.Op, error) {
		before, raw, err := record.Get[binding](ctx, s.store, key)
		if err != nil {
			return nil, err
		}
		if raw == nil {
			before.Layout = presentLayout
		}
		b = before
		edit(&b)
		if b == before {
			return nil, nil
		}
		replace := record.Replace(key, raw, b, never)
		if b.Erased == before.Erased {
			return []store.Op{replace}, nil
		}
		return []store.Op{
			store.Check(key, raw), store.Delete(formatPrefix + name), store.Delete(qualifiersPrefix + name), replace,
		}, nil
	})
	return &b, err
}

// binding returns a connection's binding, once the reconciler has done what is due to it.
// With wait, it allows a moment for metadata that has moved.
func (s *scope) binding(ctx context.Context, c *connection.Connection, wait bool) (*binding, error) {
	if _, err := s.reconciler().ready(ctx); err != nil {
		return nil, err
	}
	b, _, err := s.reconciler().reconcile(ctx, c, c.IdPEntityID())
	if err != nil || !wait || !b.isUnproven(c) {
		return b, err
	}
	_, _ = c.Source.Get(ctx) // the source logs why it has none
	return s.binding(ctx, c, false)
}

// Bindings keeps each connection's IdP.
type Bindings struct{ *scope }

// Check returns why a connection's people do not count, or nil.
func (b *Bindings) Check(ctx context.Context, name string) error {
	c := b.connection(name)
	bound, err := b.binding(ctx, c, false)
	if err != nil {
		return err
	}
	return bound.check(c)
}

// admit refuses a message from another IdP than the one that c's people came from. The first binds the name.
func (s *scope) admit(ctx context.Context, c *connection.Connection, entityID string) (*binding, error) {
	if _, err := s.reconciler().ready(ctx); err != nil {
		return nil, err
	}
	b, _, err := s.reconciler().reconcile(ctx, c, entityID)
	if err == nil && b.IdP == "" {
		b, err = s.changeBinding(ctx, c.Name, func(b *binding) {
			if b.IdP == "" {
				b.bind(c, entityID)
			}
		})
	}
	if err != nil {
		return nil, err
	}
	if b.IdP != entityID {
		return nil, IdPChanged(c.Name, b.IdP, entityID)
	}
	c.Sightings.Agreed.Store(&entityID)
	return b, nil
}

func (b *binding) bind(c *connection.Connection, entityID string) {
	b.IdP = entityID
	b.Source = c.Source.Place()
	b.Unnamed = false
	b.Naming = cmp.Or(b.Naming, namingOf(c))
}

// IdPChanged is the refusal for a connection whose people came from known, and which now has current.
func IdPChanged(connection, known, current string) *refusal.Error {
	return refusal.New(refusal.IdPChanged,
		"the people of connection %q came from the IdP %.500q, and its IdP is now %.500q; "+
			"their sessions, tokens and stored grants do not count", connection, known, current).
		Fix(fmt.Sprintf("Undo the change, or confirm it in the connection and reload: "+
			"`accept_idp %[1]s same_people` if each user there is the same person as before, "+
			"or `accept_idp %[1]s new_people` to erase the earlier IdP's people.", caddyfileWord(current)))
}

// KnownIdP returns the entity ID of the IdP that a connection's people came from, or "". It changes nothing.
func KnownIdP(ctx context.Context, from store.Reader, connection string) (string, error) {
	b, _, err := record.Get[binding](ctx, from, bindingKey(connection))
	return b.IdP, err
}

// caddyfileWord quotes an entity ID that a Caddyfile would not read as one word.
func caddyfileWord(text string) string {
	needsQuotes := func(r rune) bool { return r <= ' ' || r == '"' || r == '`' }
	if strings.ContainsFunc(text, needsQuotes) || strings.HasPrefix(text, "#") {
		return strconv.Quote(text)
	}
	return text
}
