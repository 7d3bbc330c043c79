package ledger

import (
	"cmp"
	"context"
	"slices"
	"strings"

	"github.com/caddysaml/caddy-saml/internal/store"
	"github.com/caddysaml/caddy-saml/internal/store/record"
)

// Holdings are what the connection's people have been given, by their names at login.
type Holdings interface {
	// Link records that one user has these names, the present one first, and that address, which may be "".
	Link(ctx context.Context, names []string, email string) error
	// End ends for good the sessions and tokens of such a user.
	End(ctx context.Context, names []string, email string) error
	// Erase leaves nothing under a name for the next user to inherit.
	Erase(ctx context.Context, name string) error
}

// UserEditor changes a ledger's users. What denies a person is the record, from the moment that it is stored.
// Their Holdings are ended once, and before it is ever lifted, so neither a crash nor a racing
// login leaves them anything.
type UserEditor struct {
	Ledger   *Ledger
	Holdings Holdings
}

// Save edits the user with that ID, or a new one for "". If that deactivates them, it ends their holdings.
func (u UserEditor) Save(ctx context.Context, id string, edit Edit) (Change, error) {
	var c Change
	var after *entry
	err := u.Ledger.change(ctx, func(d *draft) (err error) {
		var before *entry
		if id != "" {
			before, err = d.entry(ctx, User, id)
			if err != nil {
				return err
			}
		}
		edited, err := edit.Apply(Resource{Attributes: before.attributes()})
		if err != nil {
			return err
		}
		// Saying nothing of active reactivates nobody.
		edited.Set(Active, cmp.Or(edited.Text(Active), before.attributes().Text(Active), "true"))
		after = d.revised(User, before, edited.Attributes)
		c = Change{Before: before.attributes(), After: after.Attributes, NewPerson: isNewPerson(before, after)}
		switch {
		case len(c.Changed()) == 0:
			c = Change{}
			return nil
		case before == nil:
			return u.create(ctx, d, after)
		case c.NewPerson:
			return u.recreate(ctx, d, before, after)
		}
		return u.update(ctx, d, before, after)
	})
	if err != nil {
		return Change{}, err
	}
	ctx = context.WithoutCancel(ctx)
	if after.Ending {
		return c, u.finishEnding(ctx, after)
	}
	// A request that changes nothing may be the repeat of one that failed here.
	isRepeat := c.After == nil
	if isRepeat || c.NewPerson || !slices.Equal(names(User, c.Before), names(User, c.After)) {
		return c, u.tell(ctx, after, u.Holdings.Link)
	}
	return c, nil
}

// finishEnding ends the holdings of a user who has been deactivated, and notes that it has.
func (u UserEditor) finishEnding(ctx context.Context, e *entry) error {
	if err := u.end(ctx, e); err != nil {
		return err
	}
	return u.Ledger.change(ctx, func(d *draft) error {
		key := d.keys.entry(User)(e.id())
		latest, _, err := record.Get[entry](ctx, d.store, key)
		if latest.Ending {
			latest.Ending = false
			put(d, key, latest)
		}
		return err
	})
}

// isNewPerson reports whether an inactive user is given another externalId than the last that they had.
// Some IdPs so reuse a leaver's record for a new hire of the same name.
func isNewPerson(before, after *entry) bool {
	if before == nil || before.Attributes.IsActive() {
		return false
	}
	last := before.Attributes.Text(ExternalID)
	for _, key := range slices.Backward(before.Former) {
		if last == "" && key.Attribute == ExternalID {
			last = key.Value
		}
	}
	next := after.Attributes.Text(ExternalID)
	return last != "" && next != "" && Fold(next) != Fold(strings.TrimSpace(last))
}

func (u UserEditor) create(ctx context.Context, d *draft, e *entry) error {
	if err := d.enlist(ctx, User, e); err != nil {
		return err
	}
	e.Ending = !e.Attributes.IsActive()
	put(d, d.keys.account(e.id()), account{Inactive: !e.Attributes.IsActive()})
	return u.putUser(ctx, d, nil, e)
}

// recreate does what deleting a user and creating another would, but keeps the ID and the place in the order.
func (u UserEditor) recreate(ctx context.Context, d *draft, before, after *entry) error {
	u.endFirst(ctx, d, before)
	after.Ending = false
	if _, err := d.reclaim(ctx, reclaiming{kind: User, before: before, deny: true}); err != nil {
		return err
	}
	if err := d.leaveGroups(ctx, before.id()); err != nil {
		return err
	}
	after.Former = nil
	put(d, d.keys.account(after.id()), account{Inactive: !after.Attributes.IsActive()})
	return u.putUser(ctx, d, nil, after)
}

func (u UserEditor) update(ctx context.Context, d *draft, before, after *entry) error {
	u.rename(ctx, d, before, after)
	active := after.Attributes.IsActive()
	after.Ending = !active && (before.Ending || before.Attributes.IsActive())
	if err := u.putUser(ctx, d, before, after); err != nil {
		return err
	}
	if before.Attributes.IsActive() == active {
		return nil
	}
	if active {
		u.endFirst(ctx, d, before)
	}
	a, _, err := record.Get[account](ctx, d.store, d.keys.account(after.id()))
	a.Inactive = !active
	put(d, d.keys.account(after.id()), a)
	return err
}

// putUser drafts a user's entry and claims, and the erasure of the names that they take over from others.
func (u UserEditor) putUser(ctx context.Context, d *draft, before, after *entry) error {
	taken, err := d.reclaim(ctx, reclaiming{kind: User, before: before, after: after})
	if err != nil {
		return err
	}
	for _, name := range taken {
		d.first = append(d.first, func() error { return u.Holdings.Erase(ctx, name) })
	}
	put(d, d.keys.entry(User)(after.id()), after)
	return nil
}

// rename notes in after the names that the user leaves. It drafts the erasure of those that no longer fit.
func (u UserEditor) rename(ctx context.Context, d *draft, before, after *entry) {
	present := names(User, after.Attributes)
	known := slices.Concat(before.Former, names(User, before.Attributes))
	after.Former = slices.DeleteFunc(known, func(key Key) bool { return slices.Contains(present, key) })
	if excess := len(after.Former) - MaxFormer; excess > 0 {
		dropped := &entry{Attributes: Attributes{ID: after.Attributes[ID]}, Former: after.Former[:excess]}
		d.first = append(d.first, func() error {
			names, err := logins(ctx, u.Ledger, dropped)
			for _, name := range names {
				err = cmp.Or(err, u.Holdings.Erase(ctx, name))
			}
			return err
		})
		after.Former = after.Former[excess:]
	}
}

// endFirst drafts the end of a user's holdings, unless their deactivation has seen to that.
func (u UserEditor) endFirst(ctx context.Context, d *draft, e *entry) {
	if e.Ending || e.Attributes.IsActive() {
		d.first = append(d.first, func() error { return u.end(ctx, e) })
	}
}

func (u UserEditor) end(ctx context.Context, e *entry) error { return u.tell(ctx, e, u.Holdings.End) }

// tell calls a method of Holdings with the names of e.
func (u UserEditor) tell(ctx context.Context, e *entry, method func(context.Context, []string, string) error) error {
	n, err := namesOf(ctx, u.Ledger, e)
	if err != nil {
		return err
	}
	return method(ctx, n.Logins, n.Email)
}

// Names are what a user is known by, leaving out what has gone to somebody else.
type Names struct {
	// Logins are their names at login, the present one first.
	Logins []string
	Email  string
}

func namesOf(ctx context.Context, l *Ledger, e *entry) (Names, error) {
	n := Names{Email: e.Attributes.Email()}
	if e.Attributes.IsActive() && len(e.Former) == 0 { // nobody can have taken an active user's name
		for _, key := range names(User, e.Attributes) {
			if key.Attribute == l.match {
				n.Logins = []string{key.Value}
			}
		}
		return n, nil
	}
	var err error
	n.Logins, err = logins(ctx, l, e)
	if l.match == Emails && !slices.Contains(n.Logins, n.Email) {
		n.Email = ""
	}
	return n, err
}

// IsUsed reports whether there is a user or a group.
func (l *Ledger) IsUsed(ctx context.Context) (bool, error) {
	h, _, err := record.Get[head](ctx, l.store, l.keys.head())
	return h.Users.total()+h.Groups.total() > 0, err
}

// EachUser calls work with the names of the users who have been renamed or, with all, of every user, some at a time.
func (l *Ledger) EachUser(ctx context.Context, all bool, work func([]Names) error) error {
	h, _, err := record.Get[head](ctx, l.store, l.keys.head())
	if err != nil {
		return err
	}
	for n := range h.Users {
		ids, err := l.chunk(ctx, User, n)
		if err != nil {
			return err
		}
		batch := record.NewBatch(l.store)
		var entries []*entry
		for _, id := range ids {
			key := l.keys.entry(User)(id)
			record.Want(batch, key, func(brief *struct{ Former []Key }, raw []byte) {
				if raw != nil && (all || len(brief.Former) > 0) {
					record.Want(batch, key, func(e *entry, _ []byte) { entries = append(entries, e) })
				}
			})
		}
		if err := batch.Run(ctx); err != nil {
			return err
		}
		users := make([]Names, len(entries))
		for i, e := range entries {
			users[i], err = namesOf(ctx, l, e)
			if err != nil {
				return err
			}
		}
		if err := work(users); err != nil {
			return err
		}
	}
	return nil
}

// Delete deletes a user, and ends their holdings. Their names go on denying.
func (u UserEditor) Delete(ctx context.Context, id string) (Change, error) {
	var c Change
	err := u.Ledger.change(ctx, func(d *draft) error {
		e, err := d.entry(ctx, User, id)
		if err != nil {
			return err
		}
		c.Before = e.Attributes
		u.endFirst(ctx, d, e)
		if err := u.denyTrimmedName(ctx, d, e); err != nil {
			return err
		}
		return d.dropUser(ctx, e, true)
	})
	if err != nil {
		return Change{}, err
	}
	return c, nil
}

// denyTrimmedName drafts the denial and the end of the name that a user signs in under, if an earlier release
// stored it with blanks around it and no other user has it. Logins have no such blanks.
func (u UserEditor) denyTrimmedName(ctx context.Context, d *draft, e *entry) error {
	for _, key := range names(User, e.Attributes) {
		name := strings.TrimSpace(key.Value)
		if key.Attribute != d.match || name == key.Value {
			continue
		}
		c, err := d.claim(ctx, d.loginKey(name))
		if err != nil || slices.ContainsFunc(c.Holders, holder.isCurrent) {
			return err
		}
		d.putClaim(d.loginKey(name), claim{Holders: c.Holders, Deleted: true}, c.Deleted)
		d.first = append(d.first, func() error { return u.Holdings.End(ctx, []string{name}, "") })
	}
	return nil
}

// dropUser deletes a user's records. With deny, their names go on denying.
func (d *draft) dropUser(ctx context.Context, e *entry, deny bool) error {
	if _, err := d.reclaim(ctx, reclaiming{kind: User, before: e, deny: deny}); err != nil {
		return err
	}
	if err := d.leaveGroups(ctx, e.id()); err != nil {
		return err
	}
	d.delete(d.keys.account(e.id()))
	return d.delist(ctx, User, e)
}

// leaveGroups takes a user off the lists of members. The account is left to the caller.
func (d *draft) leaveGroups(ctx context.Context, id string) error {
	a, _, err := record.Get[account](ctx, d.store, d.keys.account(id))
	for _, group := range a.Groups {
		d.ops = append(d.ops, store.Remove(d.keys.members(group), id))
	}
	return err
}
