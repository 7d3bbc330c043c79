package people

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/caddysaml/caddy-saml/internal/people/legacy"
	"github.com/caddysaml/caddy-saml/internal/people/rights"
	"github.com/caddysaml/caddy-saml/internal/store"
	"github.com/caddysaml/caddy-saml/internal/store/record"
)

// Forget erases the person or the connection that f names. Removals and deactivations stay, unless all.
// It answers when the records are gone, and holds up no other connection meanwhile.
func (o *Operator) Forget(ctx context.Context, f Filter, all bool, tally *Tally) error {
	if f.Subject != "" {
		return o.forgetPerson(ctx, f.Subject, all, tally)
	}
	if _, err := o.binding(ctx, o.connection(f.Connection), false); err != nil {
		return err
	}
	return o.db.exclusively(ctx, sweepJob(f.Connection), func(ctx context.Context) error {
		_, err := o.changeBinding(ctx, f.Connection, func(b *binding) {
			b.erase(all, o.now())
			b.Revoked = b.Erased
			b.IdP = ""
			b.Source = ""
			b.Unnamed = false
		})
		if err != nil {
			return err
		}
		o.db.unswept.Store(f.Connection, true)
		return o.sweep(ctx, steady, f.Connection, tally)
	})
}

// forgetPerson erases the links last, so that a second run still finds all the names.
func (o *Operator) forgetPerson(ctx context.Context, subject string, all bool, tally *Tally) error {
	q := lookup{subject: subject}
	p, err := o.end(ctx, q, "", unchanged, tally)
	if err != nil {
		return err
	}
	for _, a := range p.Linked(subject) {
		if err := o.forgetProvisioned(ctx, a, all, tally); err != nil {
			return err
		}
		if err := o.eraseTraces(ctx, a.Names, o.now(), tally); err != nil {
			return err
		}
		if err := o.unsign(ctx, recipientsOf(a.ID), func(g rights.StoredGrant) bool {
			return rights.AccountID(g.By) == a.ID
		}); err != nil {
			return err
		}
		if !all {
			continue
		}
		for _, key := range a.FiledUnder {
			isTheirs := func(r rights.Removal) bool { return rights.HasRemoval(a.Removals, r) }
			if err := o.dropRemovals(ctx, key,
				func(_ *rights.Account, r rights.Removal) bool { return isTheirs(r) }); err != nil {
				return err
			}
		}
	}
	p, err = o.change(ctx, q, func(p *rights.Person) error {
		rights.Edit(p).Forget(subject, all, o.now(), o.outlastAll())
		return nil
	})
	if err == nil {
		tally.countErased(p.Retired)
	}
	return err
}

func (t *Tally) countErased(names []rights.Name) {
	for _, n := range names {
		t.add(&t.People, 1)
		t.add(&t.Grants, len(n.Grants))
	}
}

func (o *Operator) forgetProvisioned(ctx context.Context, a *rights.Account, all bool, tally *Tally) error {
	c := o.connection(a.Connection)
	b, err := o.binding(ctx, c, false)
	if err != nil {
		return err
	}
	found, err := o.ledger(c, b).Forget(ctx, rights.UserOf(a.ID), all)
	tally.Provisioned = tally.Provisioned || found
	return err
}

// eraseTraces erases the proposals of names, and the invitations of their addresses that their connection
// could claim or has made. It spares those that were made after before.
func (o *Operator) eraseTraces(ctx context.Context, names []*rights.Name, before time.Time, tally *Tally) error {
	for _, n := range names {
		if !n.SignedIn {
			continue
		}
		c := o.connection(n.Connection)
		waiting, err := o.waitlist().waitingIn(ctx, proposalsVia(c.Name), proposalPrefix)
		if err != nil {
			return err
		}
		for _, email := range n.Emails() {
			invitations, err := o.waitlist().waitingIn(ctx, invitationsTo(email), invitationPrefix)
			if err != nil {
				return err
			}
			waiting = append(waiting, invitations...)
		}
		count, err := o.waitlist().withdraw(ctx, waiting, func(w *Waiting) bool {
			if w.IsProposal() {
				return !w.Created.After(before) && rights.AccountID(w.Subject) == rights.AccountID(n.Subject())
			}
			return !w.Created.After(before) && (c.Rules.Reach.Has(w.Org) || rights.ConnectionOf(w.By) == c.Name)
		}, "operator")
		tally.add(&tally.Invitations, count)
		if err != nil {
			return err
		}
	}
	return nil
}

// unsign takes the giver's name off some of the grants of the accounts in a set. The grants stay.
func (o *Operator) unsign(ctx context.Context, set string, isErased func(rights.StoredGrant) bool) error {
	return o.changeListed(ctx, steady, set, accountSubjects, func(p *rights.Person) error {
		for _, n := range p.Accounts[0].Names {
			for i, g := range n.Grants {
				if isErased(g) {
					n.Grants[i].By = rights.Forgotten
				}
			}
		}
		return nil
	}, nil)
}

// dropRemovals erases some removals from the account or the address at key, whose names need not be known.
// For an address, goes gets an empty account.
func (o *Operator) dropRemovals(
	ctx context.Context, key string, goes func(*rights.Account, rights.Removal) bool,
) error {
	return record.Retry(ctx, o.store, func() ([]store.Op, error) {
		u := &update{batch: record.NewBatch(o.store)}
		if strings.HasPrefix(key, addressPrefix) {
			address, _, err := record.Read[rights.Address](ctx, u.batch, key)
			if err != nil {
				return nil, err
			}
			address.Removals = slices.DeleteFunc(address.Removals, func(r rights.Removal) bool {
				return goes(new(rights.Account), r)
			})
			stored, expires := address.Stored()
			put(u, key, stored, expires, func(a *rights.Address) []entry { return removalEntries(key, "", a.Removals) })
			return u.ops(), nil
		}
		a, raw, err := record.Read[legacy.Account](ctx, u.batch, key)
		if raw == nil {
			return nil, err
		}
		a.Removals = slices.DeleteFunc(a.Removals, func(r rights.Removal) bool { return goes(&a.Account, r) })
		var expires time.Time
		if len(a.Removals)+len(a.Names) == 0 {
			a.FiledUnder = nil
			expires = later(a.Keep, o.now())
		}
		put(u, key, a, expires, func(a *legacy.Account) []entry { return removalEntries(key, a.Connection, a.Removals) })
		return u.ops(), nil
	})
}
