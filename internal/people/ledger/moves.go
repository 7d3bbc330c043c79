package ledger

import (
	"context"
	"errors"
	"slices"

	"github.com/caddysaml/caddy-saml/internal/store"
	"github.com/caddysaml/caddy-saml/internal/store/record"
)

// These keep one write short: Redis serves nobody else during it, and it is all in memory.
const (
	movesPerWrite = 500
	bytesPerWrite = 512 << 10
)

// move is what a change to a group does to people's grants. It applies in the order of its fields,
// so nobody ever has a name that was not meant for them.
type move struct {
	Group   string   `json:"group"`
	Leaving []string `json:"leaving,omitempty"`
	// Name is the group's new name, or "".
	Name    string   `json:"name,omitempty"`
	Joining []string `json:"joining,omitempty"`
}

// planMove applies m or, if it is large, stores it as the backlog.
func (d *draft) planMove(ctx context.Context, m move) error {
	if len(m.Leaving)+len(m.Joining) <= movesPerWrite {
		return d.move(ctx, m)
	}
	var steps []move
	for users := range slices.Chunk(m.Leaving, movesPerWrite) {
		steps = append(steps, move{Group: m.Group, Leaving: users})
	}
	steps = append(steps, move{Group: m.Group, Name: m.Name})
	for users := range slices.Chunk(m.Joining, movesPerWrite) {
		steps = append(steps, move{Group: m.Group, Joining: users})
	}
	for _, step := range slices.Backward(steps) {
		d.postpone(step)
	}
	return nil
}

// postpone makes m the next step of the backlog.
func (d *draft) postpone(m move) {
	d.head.Backlog++
	put(d, d.keys.backlog(d.head.Backlog), m)
}

// advance applies the next step of the backlog.
func (d *draft) advance(ctx context.Context) error {
	key := d.keys.backlog(d.head.Backlog)
	m, _, err := record.Get[move](ctx, d.store, key)
	if err != nil {
		return err
	}
	d.head.Backlog--
	d.delete(key)
	return d.move(ctx, m)
}

// Settle completes a large change that is under way on another node, or that a crash cut short.
func (l *Ledger) Settle(ctx context.Context) error {
	h, _, err := record.Get[head](ctx, l.store, l.keys.head())
	if err != nil {
		return err
	}
	l.settled.note(h)
	if h.Backlog == 0 {
		return nil
	}
	return l.change(ctx, func(*draft) error { return nil })
}

// errWriteFull ends a walk over accounts.
var errWriteFull = errors.New("the write is full")

// move applies as much of m as fits in the write, which is at least one user, and postpones the rest.
func (d *draft) move(ctx context.Context, m move) error {
	moved := 0
	err := d.eachAccount(ctx, slices.Concat(m.Leaving, m.Joining), func(user string, a *account) error {
		if moved > 0 && d.written > bytesPerWrite {
			return errWriteFull
		}
		d.moveUser(m.Group, user, a, moved >= len(m.Leaving))
		moved++
		return nil
	})
	if err != nil && !errors.Is(err, errWriteFull) {
		return err
	}
	if moved < len(m.Leaving) {
		m.Leaving = m.Leaving[moved:]
		d.postpone(m)
		return nil
	}
	if m.Name != "" {
		put(d, d.keys.groupName(m.Group), m.Name)
	}
	if waiting := m.Joining[moved-len(m.Leaving):]; len(waiting) > 0 {
		d.postpone(move{Group: m.Group, Joining: waiting})
	}
	return nil
}

// moveUser puts a user in a group, or takes them out. Their account is nil if they have been deleted.
func (d *draft) moveUser(group, user string, a *account, joins bool) {
	if !joins {
		d.ops = append(d.ops, store.Remove(d.keys.members(group), user))
	}
	if a == nil {
		return
	}
	a.Groups = without(a.Groups, group)
	if joins {
		a.Groups = append(a.Groups, group)
		d.ops = append(d.ops, store.Add(d.keys.members(group), user, never))
	}
	put(d, d.keys.account(user), a)
}
