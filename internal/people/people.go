// Package people keeps what is known of people in the store: sessions, access tokens, stored grants,
// and what was taken away. Its errors are refusals.
//
// A browser has one Session, with one Identity per connection. Each host's cookie is a Handle on it.
// What the IdP last said about a name is kept once, in its Profile, so that each login updates
// all its sessions and tokens.
//
// Package rights has the rules. Here, load.go turns a name into the person, and save.go writes what has changed.
package people

import (
	"cmp"
	"context"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"
	"golang.org/x/sync/errgroup"

	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/people/ledger"
	"github.com/caddysaml/caddy-saml/internal/people/rights"
	"github.com/caddysaml/caddy-saml/internal/saml/idp"
	"github.com/caddysaml/caddy-saml/internal/store"
)

// These are the types of package rights that sessions and logins carry.
type (
	Profile = rights.Profile
	Epoch   = rights.Epoch
)

// Limits are the longest lives. They bind what was made under other limits too. Zero sets none.
type Limits struct{ Session, Token, Invitation time.Duration }

// Options are what the records need of the configuration.
type Options struct {
	Now    func() time.Time
	Limits Limits
	// IdleTimeout ends sessions that make no request. Zero is off.
	IdleTimeout time.Duration
	Audit       *zap.Logger
	// Shared is whether other nodes use the store too.
	Shared bool
}

// DB is a store of records, and what this node remembers of it under one configuration. It is safe for concurrent use.
type DB struct {
	Activity *Activity

	store   store.Store
	options Options
	locks   *Locks
	turns   ledger.Turns

	// longest is nil until the store has been migrated and the limits are on record.
	longest atomic.Pointer[longest]
	// jobs has a lock for each long job, by name.
	jobs sync.Map
	// unswept has the names of the connections whose erasure has been seen to be incomplete.
	unswept sync.Map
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

// Records is a DB as it reads under one snapshot of the connections. It has one part for each job.
type Records struct {
	Views        *Views
	Sessions     *Sessions
	Logins       *Logins
	Tokens       *Tokens
	Persons      *Persons
	Waitlist     *Waitlist
	Roster       *Roster
	Bindings     *Bindings
	Provisioning *Provisioning
	Operator     *Operator
	Locks        *Locks
	Upkeep       *Reconciler
}

// Records returns the records under a snapshot. It reads nothing, and is cheap enough to call for a request.
func (d *DB) Records(snapshot *connection.Snapshot) Records {
	s := d.scope(snapshot)
	return Records{
		Views:        s.views(),
		Sessions:     &Sessions{scope: s},
		Logins:       &Logins{scope: s},
		Tokens:       &Tokens{scope: s},
		Persons:      &Persons{scope: s},
		Waitlist:     &Waitlist{scope: s},
		Roster:       &Roster{scope: s},
		Bindings:     &Bindings{scope: s},
		Provisioning: &Provisioning{scope: s},
		Operator:     &Operator{scope: s},
		Locks:        d.locks,
		Upkeep:       &Reconciler{scope: s},
	}
}

// scope is the store, and the configuration that it is read under.
type scope struct {
	db       *DB
	store    store.Store
	now      func() time.Time
	audit    *zap.Logger
	snapshot *connection.Snapshot
	loader   loader
}

func (d *DB) scope(snapshot *connection.Snapshot) *scope {
	s := &scope{db: d, store: d.store, now: d.options.Now, audit: d.options.Audit, snapshot: snapshot}
	s.loader = loader{from: d.store, snapshot: snapshot, reconciler: &Reconciler{scope: s}}
	return s
}

// These return the parts by which one job calls on another.
func (s *scope) migrator() *migrator         { return &migrator{scope: s} }
func (s *scope) operator() *Operator         { return &Operator{scope: s} }
func (s *scope) tokenRecords() *Tokens       { return &Tokens{scope: s} }
func (s *scope) waitlist() *Waitlist         { return &Waitlist{scope: s} }
func (s *scope) provisioning() *Provisioning { return &Provisioning{scope: s} }
func (s *scope) roster() *Roster             { return &Roster{scope: s} }

// minKeep is longer than a proposal lives.
const minKeep = 31 * 24 * time.Hour

// outlastAll returns when every credential that exists now will have expired.
func (s *scope) outlastAll() time.Time {
	limits := s.db.options.Limits
	if l := s.db.longest.Load(); l != nil { // with the console off, only the record has the limit on tokens
		limits.Token = l.Token.Longest
	}
	return s.now().Add(max(minKeep, limits.Session, limits.Token, limits.Invitation))
}

var noIdP = idp.Fixed(nil)

// connectionNamed returns, for a name that is not configured, a connection that reaches nothing and has no IdP.
func connectionNamed(snapshot *connection.Snapshot, name string) (c *connection.Connection, isConfigured bool) {
	if c := snapshot.Named(name); c != nil {
		return c, true
	}
	return &connection.Connection{Name: name, Source: noIdP, Sightings: new(connection.Sightings)}, false
}

func (s *scope) connection(name string) *connection.Connection {
	c, _ := connectionNamed(s.snapshot, name)
	return c
}

// inParallel calls work for each of items, up to workers at a time. Writes that are made at once share a commit.
func inParallel[T any](ctx context.Context, workers int, items []T, work func(T) error) error {
	group, stop := errgroup.WithContext(ctx)
	group.SetLimit(workers)
	for _, item := range items {
		if stop.Err() != nil {
			break
		}
		group.Go(func() error { return work(item) })
	}
	return cmp.Or(group.Wait(), ctx.Err())
}
