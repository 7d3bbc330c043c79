package people

import (
	"bytes"
	"context"
	"slices"
	"strings"

	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/people/ledger"
	"github.com/caddysaml/caddy-saml/internal/people/legacy"
	"github.com/caddysaml/caddy-saml/internal/people/rights"
	"github.com/caddysaml/caddy-saml/internal/store"
	"github.com/caddysaml/caddy-saml/internal/store/record"
)

// loader turns names into persons. It cannot write.
type loader struct {
	from     store.Reader
	snapshot *connection.Snapshot
	// reconciler is nil in a migration, which reads records that are not ready yet.
	reconciler reconciling
}

// reconciling is how a reader waits for what the configuration commands.
type reconciling interface {
	// ready returns once the store is in the present format, with the limits on record.
	ready(ctx context.Context) (*longest, error)
	// reconcile returns a connection's stored binding, once nothing is due to it. current is its IdP, if that is known.
	reconcile(ctx context.Context, c *connection.Connection, current string) (*binding, []byte, error)
}

// lookup names a person, and what a change is about to add to them.
type lookup struct {
	subject string
	// others are further subjects, and email an address at subject's connection.
	others []string
	email  string
	// remover is "", or the connection of an owner who removes them.
	remover string
}

// loaded is a person, and the records that they were read from.
type loaded struct {
	*rights.Person
	batch *record.Batch
	// bindings has those of Person.Connections.
	bindings map[string]*boundConnection
	// status is all that SCIM says of the name that was looked up.
	status ledger.Status
}

// boundConnection is a connection and its binding, as one look at the store found them.
type boundConnection struct {
	rights.Connection
	binding *binding
	raw     []byte
	// waiting is what follows the reading of the binding.
	waiting []func()
}

// person returns the person that a name leads to, even if nothing is on record.
func (l loader) person(ctx context.Context, q lookup) (*loaded, error) {
	persons, err := l.persons(ctx, record.NewBatch(l.from), q)
	if err != nil {
		return nil, err
	}
	return persons[0], nil
}

// subjects is persons for lookups that have only a subject.
func (l loader) subjects(ctx context.Context, batch *record.Batch, subjects []string) ([]*loaded, error) {
	lookups := make([]lookup, len(subjects))
	for i, subject := range subjects {
		lookups[i].subject = subject
	}
	return l.persons(ctx, batch, lookups...)
}

// persons returns the settled person for each lookup. It is the only way from a name to a person.
// The round trips that it takes depend on how far links lead, and not on the number of lookups.
func (l loader) persons(ctx context.Context, batch *record.Batch, lookups ...lookup) ([]*loaded, error) {
	if l.reconciler != nil {
		if _, err := l.reconciler.ready(ctx); err != nil {
			return nil, err
		}
	}
	var reconciled []string
	for {
		bindings := map[string]*boundConnection{}
		walks := make([]*walk, len(lookups))
		for i, q := range lookups {
			walks[i] = l.startWalk(batch, bindings, q)
		}
		if err := batch.Run(ctx); err != nil {
			return nil, err
		}
		isOutdated := false
		for name, bound := range bindings {
			if l.reconciler != nil && bound.isDue() && !slices.Contains(reconciled, name) {
				reconciled = append(reconciled, name)
				_, raw, err := l.reconciler.reconcile(ctx, bound.Connection.Connection, bound.awaitIdP(ctx))
				if err != nil {
					return nil, err
				}
				isOutdated = isOutdated || !bytes.Equal(raw, bound.raw)
			}
			bound.Suspended = bound.binding.check(bound.Connection.Connection)
		}
		if isOutdated {
			batch = record.NewBatch(l.from)
			continue
		}
		persons := make([]*loaded, len(walks))
		for i, w := range walks {
			persons[i] = w.finish()
		}
		return persons, nil
	}
}

// walk reads the records of one person: accounts lead to profiles, addresses and links, and those to other accounts.
type walk struct {
	loaded
	snapshot *connection.Snapshot
	subject  string
	// absent are the accounts that have no record, and followed the addresses that have been, as a connection's subjects.
	absent   []*rights.Account
	followed []string
}

func (l loader) startWalk(batch *record.Batch, bindings map[string]*boundConnection, q lookup) *walk {
	person := &rights.Person{Connections: map[string]*rights.Connection{}, Console: l.snapshot.Console}
	w := &walk{loaded: loaded{Person: person, batch: batch, bindings: bindings}, snapshot: l.snapshot, subject: q.subject}
	w.wantName(q.subject)
	for _, other := range q.others {
		w.wantName(other)
	}
	w.wantAddress(rights.ConnectionOf(q.subject), q.email)
	if q.remover != "" {
		w.wantConnection(q.remover)
	}
	return w
}

// wantConnection reads a binding once for all the walks of a batch.
func (w *walk) wantConnection(name string) *boundConnection {
	bound := w.bindings[name]
	if bound == nil {
		bound = new(boundConnection)
		bound.Connection.Connection, bound.IsConfigured = connectionNamed(w.snapshot, name)
		w.bindings[name] = bound
		record.Want(w.batch, bindingKey(name), func(b *binding, raw []byte) {
			bound.binding = b
			bound.raw = raw
			bound.Epochs = b.Epochs
			for _, then := range bound.waiting {
				then()
			}
			bound.waiting = nil
		})
	}
	w.Connections[name] = &bound.Connection
	return bound
}

func (w *walk) wantAccount(subject string) *rights.Account {
	if a := w.Account(subject); a != nil {
		return a
	}
	id := rights.AccountID(subject)
	a := &rights.Account{ID: id, Connection: rights.ConnectionOf(id)}
	w.Accounts = append(w.Accounts, a)
	w.wantConnection(a.Connection)
	record.Want(w.batch, accountKey(id), func(stored *legacy.Account, raw []byte) {
		if raw == nil {
			w.absent = append(w.absent, a)
			return
		}
		wanted := a.Names
		*a = stored.Upgrade(id)
		storedNames := a.Names
		a.Names = wanted
		for _, n := range storedNames {
			n.Connection = a.Connection
			*w.wantName(n.Subject()) = *n // its profile and its provision arrive later
			w.wantNeighbors(n)
		}
		w.wantRemovals(a.Removals)
	})
	w.wantName(id)
	return a
}

func (w *walk) wantName(subject string) *rights.Name {
	a := w.wantAccount(subject)
	user := rights.UserOf(subject)
	if n := a.Name(user); n != nil {
		return n
	}
	n := &rights.Name{Connection: a.Connection, User: user}
	a.Names = append(a.Names, n)
	record.Want(w.batch, profileKey(subject), func(profile *Profile, _ []byte) {
		n.Profile = *profile
		n.NoteProfile()
		w.wantAddress(n.Connection, n.Email)
	})
	bound := w.wantConnection(a.Connection)
	if spelled := bound.Person.Spell(user); spelled != user {
		w.wantName(rights.Subject(a.Connection, spelled))
	}
	switch {
	case !bound.SCIM.IsOn():
	case bound.binding == nil:
		bound.waiting = append(bound.waiting, func() { w.wantProvision(bound, n) })
	default:
		w.wantProvision(bound, n)
	}
	return n
}

func (w *walk) wantNeighbors(n *rights.Name) {
	for _, email := range n.Emails() {
		w.wantAddress(n.Connection, email)
	}
	for _, l := range n.Links {
		if !l.IsSpent() {
			w.wantName(l.Subject)
		}
	}
}

func (w *walk) wantRemovals(removals []rights.Removal) {
	for _, r := range removals {
		w.wantConnection(r.Connection)
	}
}

// wantAddress reads the record of an address, and those of its holders whom it links with a connection's users.
func (w *walk) wantAddress(connectionName, email string) {
	if email == "" || slices.Contains(w.followed, rights.Subject(connectionName, email)) {
		return
	}
	w.followed = append(w.followed, rights.Subject(connectionName, email))
	record.Want(w.batch, addressKey(email), func(address *rights.Address, _ []byte) {
		if w.Address(email) == nil {
			address.Email = rights.AnyCase(email)
			w.Addresses = append(w.Addresses, address)
			w.wantRemovals(address.Removals)
		}
		own := w.Connections[connectionName].Connection
		for _, h := range address.Holders {
			name := rights.ConnectionOf(h.Subject)
			if name == connectionName || !own.Vouches(email) || len(w.Accounts) >= rights.MaxAccounts {
				continue
			}
			if other := w.snapshot.Named(name); other != nil && len(rights.SharedOrgs(own, other, email)) > 0 {
				w.wantName(h.Subject)
			}
		}
	})
}

func (w *walk) wantProvision(bound *boundConnection, n *rights.Name) {
	c := bound.Connection.Connection
	ask := ledger.Ask{Name: c.Person.Spell(n.User), Spell: c.Person.Spell, Groups: c.Rules.Provided != ""}
	ledger.WantStatus(w.batch, bound.binding.ledgerName(c.Name), c.SCIM.Match, ask, func(status ledger.Status) {
		n.Provision = provisionOf(c, ask.Name, status)
		if n.Subject() == w.subject {
			w.status = status
		}
	})
}

func (w *walk) finish() *loaded {
	for _, a := range w.absent {
		a.Generation = w.Connections[a.Connection].Erased
	}
	for _, a := range w.Accounts {
		slices.SortFunc(a.Names, func(m, n *rights.Name) int { return strings.Compare(m.User, n.User) })
	}
	rights.Edit(w.Person).Settle()
	return &w.loaded
}
