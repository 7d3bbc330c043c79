package ledger

import (
	"context"
	"maps"
	"slices"

	"github.com/caddysaml/caddy-saml/internal/store/record"
)

// reclaiming is a resource's change, as its claims see it.
type reclaiming struct {
	kind Kind
	// before is nil for a new resource, and after for one that goes.
	before, after *entry
	// deny makes the names that it gives up go on denying.
	deny bool
}

func (r reclaiming) reactivates() bool {
	return r.before != nil && r.after != nil && !r.before.Attributes.IsActive() && r.after.Attributes.IsActive()
}

// reclaim drafts the claims of a resource as they are to be after its change.
// It returns the names at login that the resource takes over from a deleted, renamed or inactive user.
func (d *draft) reclaim(ctx context.Context, r reclaiming) (taken []string, err error) {
	had := d.holdings(r.kind, r.before)
	has := d.holdings(r.kind, r.after)
	all := maps.Clone(had)
	maps.Copy(all, has)
	for _, at := range slices.Sorted(maps.Keys(all)) {
		// A name may have passed to another while its user was inactive.
		mayHavePassed := r.reactivates() && has[at].isCurrent()
		if slices.Equal(had[at].holders, has[at].holders) && !mayHavePassed {
			continue
		}
		written := d.written
		edit := claimEdit{
			reclaiming: r,
			at:         at,
			key:        all[at].key,
			id:         all[at].holders[0].ID,
			had:        had[at],
			has:        has[at],
		}
		tookOver, err := d.editClaim(ctx, edit)
		if err != nil {
			return nil, err
		}
		if tookOver {
			taken = append(taken, edit.key.Value)
		}
		if err := d.allowance.spend(memoryPerByte * (d.written - written)); err != nil {
			return nil, err
		}
	}
	return taken, nil
}

// claimEdit is the part of a reclaiming that concerns one claim.
type claimEdit struct {
	reclaiming
	// at is where the claim for key is stored, and id is the resource's.
	at  string
	key Key
	id  string
	// had and has are the resource's part in the claim, as its entry tells it before and after.
	had, has holding
}

// editClaim drafts one claim, and reports whether the resource takes over a name at login.
func (d *draft) editClaim(ctx context.Context, e claimEdit) (tookOver bool, err error) {
	c, err := d.claim(ctx, e.at)
	if err != nil {
		return false, err
	}
	wasDeleted := c.Deleted
	wasName := c.names(e.id)
	wasReused := c.has(e.id, reused)
	wantsName := e.has.isCurrent() && !c.has(e.id, current)
	// An inactive user does not get back a name that has passed to another.
	staysPassed := wantsName && e.had.isCurrent() && !e.after.Attributes.IsActive()

	c.Holders = slices.DeleteFunc(c.Holders, func(h holder) bool { return h.ID == e.id })
	if wantsName && !staysPassed {
		tookOver, err = d.vacate(ctx, &c, e)
		if err != nil {
			return false, err
		}
	}
	isAnothers := slices.ContainsFunc(c.Holders, holder.isCurrent)
	if e.deny && wasName && !isAnothers {
		c.Deleted = true
	}
	for _, h := range e.has.holders {
		switch {
		case h.isPast() && (!wasName || isAnothers): // an earlier name may have gone to someone else
			continue
		case h.As == former && wasReused:
			h.As = reused
		case h.As == current && staysPassed:
			h.As = secondary
		}
		c.Holders = append(c.Holders, h)
	}
	if len(c.Holders) > MaxSharers && len(e.had.holders) == 0 {
		return false, refuse(Duplicate, "%d others have %.200q in %s", MaxSharers, e.key.Value, e.key.Attribute)
	}
	d.putClaim(e.at, c, wasDeleted)
	return tookOver, nil
}

// vacate takes from c what stands in the way of a new holder of the name, or refuses if the name is not free.
// It reports whether the name is one at login that was somebody else's.
func (d *draft) vacate(ctx context.Context, c *claim, e claimEdit) (tookOver bool, err error) {
	isLogin := e.kind == User && e.key.Attribute == d.match
	isUnique := e.key.Attribute == indexed(e.kind)[0]
	tookOver = c.Deleted || slices.ContainsFunc(c.Holders, holder.isPast)
	for i, h := range c.Holders {
		if !h.isCurrent() || !isLogin && !isUnique {
			continue
		}
		other, _, err := record.Get[account](ctx, d.store, d.keys.account(h.ID))
		if err != nil {
			return false, err
		}
		if isUnique || !other.Inactive {
			return false, refuse(Duplicate, "another %s has %.200q in %s", e.kind, e.key.Value, e.key.Attribute)
		}
		// Entra ID keeps a deleted user's record, inactive, for 30 days.
		c.Holders[i].As = secondary
		tookOver = true
	}
	c.Holders = slices.DeleteFunc(c.Holders, holder.isPast)
	c.Deleted = false
	return isLogin && tookOver, nil
}
