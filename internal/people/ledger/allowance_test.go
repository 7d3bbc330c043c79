package ledger

import (
	"context"
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/store"
	"github.com/caddysaml/caddy-saml/internal/store/record"
	"github.com/caddysaml/caddy-saml/internal/store/storetest"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

// accounts stores all that so many members need, each of whom is in so many other groups.
func (n *node) accounts(count, groups int) (ids []string) {
	var ops []store.Op
	stored := record.Encode(account{Groups: slices.Repeat([]string{record.NewID()}, groups)})
	for i := range count {
		ids = append(ids, record.NewID())
		ops = append(ops, store.Put(n.keys.account(ids[i]), stored, never))
	}
	storetest.Write(n.t, n.store, ops...)
	return distinct(ids)
}

func (n *node) within(bytes int) *node {
	return &node{Ledger: n.Within(bytes), t: n.t}
}

func TestARequestPastItsAllowanceChangesNothing(t *testing.T) {
	n := newNode(t, newFile(t), UserName)
	ids := n.accounts(200, 0)
	group := n.group("staff", ids...)
	ada := n.user("ada", set("title", strings.Repeat("x", 10_000)))
	for allowed, want := range map[int]error{10_000: ErrAllowance, 100_000: nil} {
		_, readGroup := n.within(allowed).Get(t.Context(), Group, group, true)
		_, listUsers := n.within(allowed).List(t.Context(), User, Query{Count: 1, MayBeShort: true})
		if !errors.Is(readGroup, want) || !errors.Is(listUsers, want) {
			t.Errorf("within %d bytes: %v, %v", allowed, readGroup, listUsers)
		}
	}
	_, editUser := n.within(10_000).try(User, ada, set(Active, "false"))
	_, editGroup := n.within(10_000).try(Group, group, members("replace", ada))
	if !errors.Is(editUser, ErrAllowance) || !errors.Is(editGroup, ErrAllowance) {
		t.Errorf("got %v, %v", editUser, editGroup)
	}
	n.want("ada", "provisioned")
}

// measuring counts writes, and notes the size of the largest.
type measuring struct {
	store.Store
	writes, largest int
}

func (m *measuring) Write(ctx context.Context, ops ...store.Op) error {
	size := 0
	for _, op := range ops {
		size += len(op.Value)
	}
	m.writes++
	m.largest = max(m.largest, size)
	return m.Store.Write(ctx, ops...)
}

func TestUsersOfManyGroupsMoveInSmallWrites(t *testing.T) {
	m := &measuring{Store: newFile(t)}
	n := newNode(t, m, UserName)
	leaving, joining := n.accounts(15, MaxGroups-1), n.accounts(15, MaxGroups-1)
	m.largest = 0
	id := n.group("testers", leaving...)
	ada := n.user("ada")
	joining = distinct(append(joining, ada))
	n.save(Group, id, set(DisplayName, "admins"), members("replace", joining...))
	n.want("ada", "provisioned admins")
	group, err := n.Get(t.Context(), Group, id, true)
	testenv.Must(t, err)
	testenv.Equal(t, "the members", strings.Join(group.Members, " "), strings.Join(joining, " "))

	_, err = GroupEditor{Ledger: n.Ledger}.Delete(t.Context(), id)
	testenv.Must(t, err)
	left, err := n.members(t.Context(), id, Part{Values: slices.Concat(leaving, joining)}, new(allowance))
	testenv.Must(t, err)
	testenv.Equal(t, "accounts that still name the group", len(left), 0)
	if m.largest > 2*bytesPerWrite {
		t.Errorf("one write had %d bytes", m.largest)
	}
}
