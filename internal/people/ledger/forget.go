package ledger

import (
	"context"
	"slices"

	"github.com/caddysaml/caddy-saml/internal/store"
	"github.com/caddysaml/caddy-saml/internal/store/record"
)

// Forget erases the attributes and memberships of the user who signs in under a name, and reports whether there is one.
// It leaves what the IdP needs to deactivate them, and what denies them. With all, it leaves nothing.
func (l *Ledger) Forget(ctx context.Context, name string, all bool) (found bool, err error) {
	attributes := []string{l.match}
	if l.match == "" {
		attributes = indexed(User)
	}
	for _, attribute := range attributes {
		at := l.keys.claim(User, Key{Attribute: attribute, Value: name})
		c, _, err := record.Get[claim](ctx, l.store, at)
		if err != nil {
			return found, err
		}
		for _, h := range c.Holders {
			if h.As == secondary || h.As == reused {
				continue
			}
			found = true
			if err := l.forgetUser(ctx, h.ID, all); err != nil {
				return found, err
			}
		}
		if all && c.Deleted {
			if err := l.change(ctx, func(d *draft) error { return d.pardon(ctx, []string{at}) }); err != nil {
				return found, err
			}
		}
	}
	return found, nil
}

func (l *Ledger) forgetUser(ctx context.Context, id string, all bool) error {
	return l.change(ctx, func(d *draft) error {
		before, raw, err := record.Get[entry](ctx, d.store, d.keys.entry(User)(id))
		if raw == nil {
			return err
		}
		if all {
			return d.dropUser(ctx, &before, false)
		}
		kept := Attributes{Active: before.Attributes[Active]}
		for _, key := range names(User, before.Attributes) {
			if key.Attribute != Emails || d.match == Emails {
				kept.Set(key.Attribute, key.Value)
			}
		}
		after := d.revised(User, &before, kept)
		isNoLogin := func(key Key) bool { return key.Attribute != d.match }
		after.Former = slices.DeleteFunc(slices.Clone(before.Former), isNoLogin)
		if _, err := d.reclaim(ctx, reclaiming{kind: User, before: &before, after: after}); err != nil {
			return err
		}
		put(d, d.keys.entry(User)(id), after)
		put(d, d.keys.account(id), account{Inactive: !kept.IsActive()})
		return d.leaveGroups(ctx, id)
	})
}

// pardon stops claims from denying.
func (d *draft) pardon(ctx context.Context, claims []string) error {
	for _, at := range claims {
		c, _, err := record.Get[claim](ctx, d.store, at)
		if err != nil {
			return err
		}
		d.putClaim(at, claim{Holders: c.Holders}, true)
	}
	return nil
}

// Erase erases every user and group. The names of deactivated and deleted users go on denying, unless all.
// It can be cut short and run again.
func (l *Ledger) Erase(ctx context.Context, all bool) error {
	h, raw, err := record.Get[head](ctx, l.store, l.keys.head())
	if raw == nil {
		return err
	}
	for _, kind := range []Kind{User, Group} {
		for n := range *h.order(kind) {
			if err := l.change(ctx, func(d *draft) error { return d.eraseChunk(ctx, kind, n, all) }); err != nil {
				return err
			}
		}
	}
	if all {
		pardon := func(d *draft, claims []string) error { return d.pardon(ctx, claims) }
		if err := l.drain(ctx, l.keys.deleted(), pardon); err != nil {
			return err
		}
	}
	return record.Apply(ctx, l.store, store.Delete(l.keys.matching()))
}

// eraseChunk needs no care for others who share a claim, since they are about to go too.
func (d *draft) eraseChunk(ctx context.Context, kind Kind, n int, all bool) error {
	ids, err := d.chunk(ctx, kind, n)
	if err != nil || len(ids) == 0 {
		return err
	}
	entries, err := getAll[entry](ctx, d.store, ids, d.keys.entry(kind))
	if err != nil {
		return err
	}
	denying := map[string]bool{}
	for _, e := range without(entries, nil) {
		for at := range d.holdings(kind, e) {
			c, _, err := record.Get[claim](ctx, d.store, at)
			if err != nil {
				return err
			}
			denying[at] = denying[at] || c.Deleted || !all && !e.Attributes.IsActive() && c.names(e.id())
		}
		if err := d.leaveGroups(ctx, e.id()); err != nil {
			return err
		}
		d.delete(d.keys.entry(kind)(e.id()), d.keys.account(e.id()), d.keys.groupName(e.id()))
	}
	for at, denies := range denying {
		d.putClaim(at, claim{Deleted: denies}, false)
	}
	return d.editChunk(ctx, kind, n, func([]string) []string { return nil })
}
