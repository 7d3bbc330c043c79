// Package people keeps what is known of a person: sessions, access tokens, stored grants, and what was taken away.
// Its errors are refusals.
//
// A browser has one Session, with one Identity per connection. Each host's
// cookie is a Handle on it. What the IdP last said about a person is kept once,
// in their Profile, so that each login updates all their sessions and tokens.
//
// A Person is all that is on record about a user of one IdP. Whatever they
// are given notes their Epoch, and Person.Holds says whether it is still theirs.
package people

import (
	"context"
	"time"

	"go.uber.org/zap"
	"golang.org/x/sync/errgroup"

	"github.com/caddysaml/caddy-saml/internal/people/ledger"
	"github.com/caddysaml/caddy-saml/internal/store"
)

// Options are what the records need of the configuration.
type Options struct {
	Now         func() time.Time
	Connections []*Connection
	Limits      Limits
	// IdleTimeout ends sessions that make no request. Zero is off.
	IdleTimeout time.Duration
	Audit       *zap.Logger
}

// Records has one part for each kind of record in a store.
type Records struct {
	Views    *Views
	Sessions *Sessions
	Activity *Activity
	Logins   *Logins
	Tokens   *Tokens
	Persons  *Persons
	Removals *Removals
	Waitlist *Waitlist
	Roster   *Roster
	Bindings *Bindings
	Operator *Operator
	Locks    *Locks
	Upkeep   *Upkeep
	// Ledger returns what SCIM has provisioned at a connection.
	Ledger func(connection string) *ledger.Ledger
}

// setting is the store and the configuration that it is read under.
type setting struct {
	store       store.Store
	now         func() time.Time
	audit       *zap.Logger
	connections connections
}

// In returns the records in s.
func In(s store.Store, o Options) Records {
	at := setting{s, o.Now, o.Audit, connections{}}
	for _, c := range o.Connections {
		at.connections[c.Name], c.listing = c, listingOf(c)
	}
	activity := &Activity{store: s, now: o.Now, timeout: o.IdleTimeout}
	bindings := &Bindings{setting: at}
	lifetimes := &lifetimes{setting: at, bindings: bindings, limits: o.Limits}
	persons := &Persons{at, bindings}
	tokens, roster := &Tokens{at, lifetimes}, &Roster{setting: at, persons: persons}
	return Records{
		Views: &Views{at, activity, persons, lifetimes}, Sessions: &Sessions{at, activity, bindings, lifetimes}, Activity: activity,
		Logins: &Logins{at, persons}, Tokens: tokens, Persons: persons, Removals: &Removals{at}, Waitlist: &Waitlist{at, persons, o.Limits.Invitation},
		Roster: roster, Bindings: bindings, Operator: &Operator{at, bindings, o.Limits}, Locks: &Locks{store: s, now: o.Now},
		Upkeep: &Upkeep{bindings, lifetimes, roster}, Ledger: at.ledger,
	}
}

// inParallel calls work for each of items. Writes that are made at once share a commit.
func inParallel[T any](ctx context.Context, items []T, work func(context.Context, T) error) error {
	group, stop := errgroup.WithContext(ctx)
	group.SetLimit(64)
	for _, item := range items {
		if stop.Err() != nil {
			break
		}
		group.Go(func() error { return work(ctx, item) })
	}
	if err := group.Wait(); err != nil {
		return err
	}
	return ctx.Err()
}
