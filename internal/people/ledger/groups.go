package ledger

import (
	"context"
	"slices"

	"github.com/caddysaml/caddy-saml/internal/store/record"
)

// GroupEditor changes a ledger's groups.
type GroupEditor struct{ Ledger *Ledger }

// Save edits the group with that ID, or a new one for "". New members who are no users are skipped.
func (g GroupEditor) Save(ctx context.Context, id string, edit Edit) (Change, error) {
	var c Change
	err := g.Ledger.change(ctx, func(d *draft) (err error) {
		c, err = d.editGroup(ctx, id, edit)
		return err
	})
	if err != nil {
		return Change{}, err
	}
	return c, nil
}

func (d *draft) editGroup(ctx context.Context, id string, edit Edit) (c Change, err error) {
	var before *entry
	var had []string
	if id != "" {
		before, err = d.entry(ctx, Group, id)
		if err != nil {
			return Change{}, err
		}
		had, err = d.members(ctx, id, edit.Members, &d.allowance)
		if err != nil {
			return Change{}, err
		}
	}
	edited, err := edit.Apply(Resource{Attributes: before.attributes(), Members: had})
	if err != nil {
		return Change{}, err
	}
	has := distinct(edited.Members)
	after := d.revised(Group, before, edited.Attributes)
	c = Change{Before: before.attributes(), After: after.Attributes, Removed: missing(had, has)}
	joining := missing(has, had)
	if len(joining)+len(c.Removed) > MaxMoves {
		return Change{}, refuse(TooMany, "a request can add and remove %d members at most", MaxMoves)
	}
	if err := d.allowance.spend(memoryPerID * (len(joining) + len(c.Removed))); err != nil {
		return Change{}, err
	}
	c.Added, c.Skipped, err = d.admit(ctx, joining)
	if err != nil {
		return Change{}, err
	}
	if len(c.Changed())+len(c.Added)+len(c.Removed) == 0 {
		return Change{Skipped: c.Skipped}, nil
	}
	return c, d.putGroup(ctx, before, after, c)
}

// missing returns those of these that the sorted list lacks.
func missing(these, sorted []string) []string {
	var absent []string
	for _, id := range these {
		if _, found := slices.BinarySearch(sorted, id); !found {
			absent = append(absent, id)
		}
	}
	return absent
}

// admit divides the IDs of new members into those of users and the rest.
func (d *draft) admit(ctx context.Context, joining []string) (users, unknown []string, err error) {
	err = d.eachAccount(ctx, joining, func(id string, a *account) error {
		switch {
		case a == nil:
			unknown = append(unknown, id)
		case len(a.Groups) >= MaxGroups:
			return refuse(TooMany, "the User %q would be in more than %d groups", id, MaxGroups)
		default:
			users = append(users, id)
		}
		return nil
	})
	return users, unknown, err
}

func (d *draft) putGroup(ctx context.Context, before, after *entry, c Change) error {
	if before == nil {
		if err := d.enlist(ctx, Group, after); err != nil {
			return err
		}
	}
	if _, err := d.reclaim(ctx, reclaiming{kind: Group, before: before, after: after}); err != nil {
		return err
	}
	put(d, d.keys.entry(Group)(after.id()), after)
	m := move{Group: after.id(), Leaving: c.Removed, Joining: c.Added}
	if name := c.After.Text(DisplayName); name != c.Before.Text(DisplayName) {
		m.Name = name
	}
	return d.planMove(ctx, m)
}

// Delete deletes a group. It grants nothing once its name is gone; its members are cleared away after that.
func (g GroupEditor) Delete(ctx context.Context, id string) (Change, error) {
	var c Change
	err := g.Ledger.change(ctx, func(d *draft) error {
		e, err := d.entry(ctx, Group, id)
		if err != nil {
			return err
		}
		c.Before = e.Attributes
		if _, err := d.reclaim(ctx, reclaiming{kind: Group, before: e}); err != nil {
			return err
		}
		d.delete(d.keys.groupName(id))
		return d.delist(ctx, Group, e)
	})
	if err != nil {
		return Change{}, err
	}
	ctx = context.WithoutCancel(ctx)
	return c, g.Ledger.drain(ctx, g.Ledger.keys.members(id), func(d *draft, users []string) error {
		return d.move(ctx, move{Group: id, Leaving: users})
	})
}

// drain empties a set in short changes. take removes the members that it is given.
func (l *Ledger) drain(ctx context.Context, set string, take func(*draft, []string) error) error {
	for more := true; more; {
		err := l.change(ctx, func(d *draft) error {
			members, next, err := record.Page(ctx, d.store, set, "", movesPerWrite)
			if err != nil {
				return err
			}
			more = next != ""
			return take(d, members)
		})
		if err != nil {
			return err
		}
	}
	return nil
}
