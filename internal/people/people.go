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
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"
	"golang.org/x/sync/errgroup"

	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/people/ledger"
	"github.com/caddysaml/caddy-saml/internal/store"
)

// Options are what the records need of the configuration.
type Options struct {
	Now    func() time.Time
	Limits Limits
	// IdleTimeout ends sessions that make no request. Zero is off.
	IdleTimeout time.Duration
	Audit       *zap.Logger
}

// DB is a store of records, and what this node remembers of it under one configuration. It is safe for concurrent use.
type DB struct {
	Activity *Activity

	store   store.Store
	options Options
	locks   *Locks
	// These are shared by the Records of all snapshots. Bindings, lifetimes and Roster say what they are for.
	changing sync.Mutex
	longest  atomic.Pointer[longest]
	indexing sync.Map
}

// NewDB returns the DB in s. It reads nothing.
func NewDB(s store.Store, o Options) *DB {
	return &DB{
		Activity: &Activity{store: s, now: o.Now, timeout: o.IdleTimeout},
		store:    s,
		options:  o,
		locks:    &Locks{store: s, now: o.Now},
	}
}

// Unchanged reports whether a View with these marks still holds, without a look at the store.
func (d *DB) Unchanged(marks []store.Mark, now time.Time) bool {
	return d.store.Changes().Unchanged(marks, now)
}

// Records is a DB as it reads under one snapshot of the connections. It has one part for each kind of record.
type Records struct {
	Views    *Views
	Sessions *Sessions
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

// Records returns the records under a snapshot. It reads nothing, and is cheap enough to call for a request.
func (d *DB) Records(snapshot *connection.Snapshot) Records {
	limits := d.options.Limits
	at := setting{
		store:       d.store,
		now:         d.options.Now,
		audit:       d.options.Audit,
		connections: connections{snapshot: snapshot},
	}
	bindings := &Bindings{setting: at, changing: &d.changing}
	lifetimes := &lifetimes{setting: at, bindings: bindings, limits: limits, known: &d.longest}
	persons := &Persons{setting: at, bindings: bindings}
	roster := &Roster{setting: at, persons: persons, indexing: &d.indexing}
	return Records{
		Views:    &Views{setting: at, activity: d.Activity, persons: persons, lifetimes: lifetimes},
		Sessions: &Sessions{setting: at, activity: d.Activity, bindings: bindings, lifetimes: lifetimes},
		Logins:   &Logins{setting: at, persons: persons},
		Tokens:   &Tokens{setting: at, lifetimes: lifetimes},
		Persons:  persons,
		Removals: &Removals{setting: at},
		Waitlist: &Waitlist{setting: at, persons: persons, longest: limits.Invitation},
		Roster:   roster,
		Bindings: bindings,
		Operator: &Operator{setting: at, bindings: bindings, limits: limits},
		Locks:    d.locks,
		Upkeep:   &Upkeep{bindings: bindings, lifetimes: lifetimes, roster: roster},
		Ledger:   at.ledger,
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
