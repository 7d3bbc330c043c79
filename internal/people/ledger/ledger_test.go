package ledger

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/caddysaml/caddy-saml/internal/store"
	"github.com/caddysaml/caddy-saml/internal/store/boltstore"
	"github.com/caddysaml/caddy-saml/internal/store/record"
	"github.com/caddysaml/caddy-saml/internal/store/redisstore"
	"github.com/caddysaml/caddy-saml/internal/store/storetest"
	"github.com/caddysaml/caddy-saml/internal/testkit/redistest"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

// node is one process's ledger. It notes what it is asked to do to Holdings.
type node struct {
	*Ledger
	t     *testing.T
	asked []string
	fail  error
}

func (n *node) End(_ context.Context, names []string, _ string) error {
	n.asked = append(n.asked, "end "+strings.Join(names, ","))
	return n.fail
}

func (*node) Link(context.Context, []string, string) error { return nil }

func (n *node) status(from store.Reader, a Ask) (status Status, err error) {
	batch := record.NewBatch(from)
	WantStatus(batch, "corp", n.match, a, func(s Status) { status = s })
	err = batch.Run(n.t.Context())
	return status, err
}

func (n *node) Erase(_ context.Context, name string) error {
	n.asked = append(n.asked, "erase "+name)
	return n.fail
}

func newNode(t *testing.T, s store.Store, match string) *node {
	return &node{Ledger: New(s, "corp", match, time.Now), t: t}
}

func openFile(t *testing.T, path string) store.Store {
	s, err := boltstore.Open(path, boltstore.Options{})
	testenv.Must(t, err)
	t.Cleanup(func() { _ = s.Close() })
	return s
}

func newFile(t *testing.T) store.Store { return openFile(t, filepath.Join(t.TempDir(), "store.db")) }

// operation is a part of an edit.
type operation func(*Resource)

func set(attribute, value string) operation {
	return func(r *Resource) { r.Set(attribute, value) }
}

// members adds, removes or replaces members.
func members(verb string, ids ...string) operation {
	return func(r *Resource) {
		r.Members = slices.DeleteFunc(r.Members, func(id string) bool {
			return verb == "replace" || slices.Contains(ids, id)
		})
		if verb != "remove" {
			r.Members = append(r.Members, ids...)
		}
	}
}

func (n *node) try(kind Kind, id string, operations ...operation) (Change, error) {
	edit := Edit{
		Members: Part{All: true},
		Apply: func(r Resource) (Resource, error) {
			r = Resource{Attributes: r.Clone(), Members: slices.Clone(r.Members)}
			for _, apply := range operations {
				apply(&r)
			}
			return r, nil
		},
	}
	if kind == Group {
		return GroupEditor{Ledger: n.Ledger}.Save(n.t.Context(), id, edit)
	}
	return UserEditor{Ledger: n.Ledger, Holdings: n}.Save(n.t.Context(), id, edit)
}

func wantDuplicate(t *testing.T, what string, err error) {
	t.Helper()
	if e, _ := errors.AsType[*Error](err); e == nil || e.Reason != Duplicate {
		t.Errorf("%s: want a duplicate, got %v", what, err)
	}
}

func (n *node) save(kind Kind, id string, operations ...operation) string {
	n.t.Helper()
	c, err := n.try(kind, id, operations...)
	testenv.Must(n.t, err)
	return c.After.Text(ID)
}

func (n *node) user(name string, operations ...operation) string {
	n.t.Helper()
	return n.save(User, "", append(operations, set("userName", name))...)
}

func (n *node) group(name string, ids ...string) string {
	n.t.Helper()
	return n.save(Group, "", set("displayName", name), members("add", ids...))
}

func (n *node) set(id, path, value string) {
	n.t.Helper()
	n.save(User, id, set(path, value))
}

func (n *node) delete(id string) {
	n.t.Helper()
	_, err := UserEditor{Ledger: n.Ledger, Holdings: n}.Delete(n.t.Context(), id)
	testenv.Must(n.t, err)
}

// want takes a name and what it stands for, its state and then its groups, in turn.
func (n *node) want(pairs ...string) {
	n.t.Helper()
	for pair := range slices.Chunk(pairs, 2) {
		s, err := n.status(n.store, Ask{Name: pair[0], Spell: strings.Clone, Groups: true})
		if got := strings.Join(append([]string{string(s.State)}, s.Groups...), " "); err != nil || got != pair[1] {
			n.t.Errorf("%s is %q, %v; want %q", pair[0], got, err, pair[1])
		}
	}
}

func (n *node) wantAsked(want ...string) {
	n.t.Helper()
	if !slices.Equal(n.asked, want) {
		n.t.Errorf("asked to %q, want %q", n.asked, want)
	}
	n.asked = nil
}

func TestANameThroughItsLife(t *testing.T) {
	n := newNode(t, newFile(t), UserName)
	ada := n.user("ada")
	n.group("staff", ada)
	n.want("ada", "provisioned staff", "Ada", "", "bob", "")

	n.set(ada, "userName", "king")
	n.set(ada, "userName", "lovelace")
	n.want("ada", "provisioned staff", "lovelace", "provisioned staff")
	testenv.Must(t, n.Reuse(t.Context(), "king"))
	n.want("king", "")
	n.wantAsked()

	n.set(ada, "active", "false")
	n.want("ADA", "deactivated", "king", "deactivated", "lovelace", "deactivated")
	n.wantAsked("end lovelace,ada,king")

	n.user("ada")
	n.wantAsked("erase ada")
	n.set(ada, "active", "true")
	n.wantAsked()
	n.set(ada, "userName", "king")
	n.want("ada", "provisioned", "king", "provisioned staff")
	n.wantAsked()

	n.delete(ada)
	n.wantAsked("end king,lovelace")
	n.want("ada", "provisioned", "king", "deactivated", "lovelace", "deactivated")
	n.user("King")
	n.wantAsked("erase King")
	n.want("King", "provisioned", "lovelace", "deactivated")
}

func TestADenialStaysUntilTheHoldingsHaveEnded(t *testing.T) {
	n := newNode(t, newFile(t), UserName)
	ada := n.user("ada")
	bob := n.user("bob")
	n.delete(bob)
	n.fail = errors.New("the store is down")
	for i, step := range []struct{ id, attribute, value string }{
		{id: ada, attribute: Active, value: "false"},
		{id: ada, attribute: Active, value: "false"},
		{id: ada, attribute: Active, value: "true"},
		{attribute: UserName, value: "bob"},
	} {
		if _, err := n.try(User, step.id, set(step.attribute, step.value)); !errors.Is(err, n.fail) {
			t.Errorf("step %d: got %v", i, err)
		}
		n.want("ada", "deactivated", "bob", "deactivated")
	}
	n.fail = nil
	n.set(ada, "active", "true")
	n.user("bob")
	n.want("ada", "provisioned", "bob", "provisioned")
}

func TestTheOldestNameIsErasedWhenItIsDropped(t *testing.T) {
	n := newNode(t, newFile(t), UserName)
	id := n.user("name0")
	for i := range MaxFormer + 1 {
		n.set(id, "userName", fmt.Sprint("name", i+1))
	}
	n.wantAsked("erase name0")
	n.want("name0", "", "name1", "provisioned")
}

func TestMatchCanChange(t *testing.T) {
	s := newFile(t)
	byName := newNode(t, s, UserName)
	byEmail := newNode(t, s, Emails)
	byID := newNode(t, s, ExternalID)
	emails := func(r *Resource) { r.Attributes[Emails] = []Item{{Value: "home@x"}, {Value: "ada@x", "type": "work"}} }
	ada := byName.user("ada", emails, set("externalId", "1"))
	byEmail.want("ada@x", "provisioned", "home@x", "", "ada", "")
	byID.want("1", "provisioned")

	_, err := byEmail.try(User, "", emails, set("userName", "twin"))
	wantDuplicate(t, "a second user with the name at login", err)
	byName.user("twin", emails)
	byEmail.want("ada@x", "")
	byName.set(ada, "active", "false")
	byEmail.want("ada@x", "deactivated")
	byID.want("1", "deactivated")
}

func TestMismatchIsToldUntilANameMatches(t *testing.T) {
	n := newNode(t, newFile(t), UserName)
	for i, step := range []struct{ matched, warns bool }{
		{matched: false, warns: false},
		{matched: false, warns: true},
		{matched: true, warns: false},
		{matched: false, warns: false},
	} {
		noted, err := n.Note(t.Context(), step.matched)
		later, failed := n.Mismatch(t.Context())
		if errors.Join(err, failed) != nil || noted != later || (noted != "") != step.warns {
			t.Errorf("step %d: %q, %q, %v, %v", i, noted, later, err, failed)
		}
		n.user(fmt.Sprint("user", i))
	}
	if warning, err := newNode(t, n.store, ExternalID).Mismatch(t.Context()); !strings.Contains(warning, ExternalID) {
		t.Errorf("after a change of match: %q, %v", warning, err)
	}
}

func TestForgetting(t *testing.T) {
	path := filepath.Join(t.TempDir(), "store.db")
	n := newNode(t, openFile(t, path), UserName)
	ada := n.user("ada", set("title", "Countess"))
	bob := n.user("bob", set("active", "false"))
	cy := n.user("cy")
	n.user("di", set("active", "false"))
	n.delete(n.user("ed"))
	staff := n.group("staff", ada, bob, cy)
	forget := func(all bool, names ...string) {
		for _, name := range names {
			_, err := n.Forget(t.Context(), name, all)
			testenv.Must(t, err)
		}
	}
	forget(false, "ADA", "bob", "ed")
	n.want("ada", "provisioned", "bob", "deactivated", "cy", "provisioned staff", "ed", "deactivated")
	user, _ := n.Get(t.Context(), User, ada, true)
	group, _ := n.Get(t.Context(), Group, staff, true)
	if user.Text("userName") != "ada" || user.Attributes["title"] != nil || !slices.Equal(group.Members, []string{cy}) {
		t.Errorf("left: %v, %v", user, group)
	}
	forget(true, "bob", "ed")
	n.want("bob", "", "ed", "")

	testenv.Must(t, n.Ledger.Erase(t.Context(), false))
	n.want("ada", "", "cy", "", "di", "deactivated")
	testenv.Must(t, errors.Join(n.Ledger.Erase(t.Context(), true), n.store.Close()))
	testenv.Must(t, boltstore.Export(path, time.Now(), func(op store.Op) error {
		if op.Key != n.keys.head() {
			t.Errorf("left in the store: %s %s", op.Key, op.Value)
		}
		return nil
	}))
}

func TestNodesLoseNoChange(t *testing.T) {
	redis := func(t *testing.T, config redisstore.Config) store.Store {
		s, err := redisstore.Open(config)
		testenv.Must(t, err)
		t.Cleanup(func() { _ = s.Close() })
		storetest.Cache(t, s, store.Watched+"ready")
		return s
	}
	for name, open := range map[string]func(*testing.T) store.Store{
		"file": newFile,
		"Redis": func(t *testing.T) store.Store {
			return redis(t, redisstore.Config{URL: redistest.Start(t, redistest.Options{}).URL()})
		},
	} {
		t.Run(name, func(t *testing.T) {
			s := open(t)
			nodes := []*node{newNode(t, s, UserName), newNode(t, s, UserName)}
			leaver := nodes[0].user("leaver")
			group := nodes[0].group("staff", leaver)
			var writers sync.WaitGroup
			joined := make([]string, 40)
			for i := range joined {
				writers.Go(func() {
					n := nodes[i%2]
					_, _ = n.try(User, "", set("userName", "contested"))
					c, err := n.try(User, "", set("userName", fmt.Sprint("user", i)))
					joined[i] = c.After.Text(ID)
					_, failed := n.try(Group, group, members("add", joined[i]), members("remove", leaver))
					if err != nil || failed != nil {
						t.Error(err, failed)
					}
				})
			}
			writers.Wait()
			got, err := nodes[1].Get(t.Context(), Group, group, true)
			if err != nil || !slices.Equal(got.Members, distinct(joined)) {
				t.Errorf("the group has %d members, %v; want %d", len(got.Members), err, len(joined))
			}
			page, err := nodes[0].List(t.Context(), User, Query{Count: 100})
			if err != nil || page.Total != len(joined)+2 || len(page.Resources) != page.Total {
				t.Errorf("%d of %d users, %v; want %d", len(page.Resources), page.Total, err, len(joined)+2)
			}
		})
	}
}

// watching notes the keys that are read and written.
type watching struct {
	store.Store
	mu            sync.Mutex
	read, written []string
}

func (w *watching) Get(ctx context.Context, key string) ([]byte, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.read = append(w.read, key)
	return w.Store.Get(ctx, key)
}

func (w *watching) GetMany(ctx context.Context, keys []string) ([][]byte, error) {
	w.read = append(w.read, keys...)
	return w.Store.GetMany(ctx, keys)
}

func (w *watching) Write(ctx context.Context, ops ...store.Op) error {
	for _, op := range ops {
		w.written = append(w.written, op.Key)
	}
	return w.Store.Write(ctx, ops...)
}

func TestAChangeToOneMemberOutdatesNoOther(t *testing.T) {
	w := &watching{Store: newFile(t)}
	n := newNode(t, w, UserName)
	ada := n.user("ada")
	bob := n.user("bob")
	staff := n.group("staff", ada)
	w.read = nil
	w.written = nil
	n.want("ada", "provisioned staff")
	restsOn := slices.Clone(w.read)
	n.save(Group, staff, members("add", bob))
	n.set(ada, "title", "Countess")
	for _, key := range restsOn {
		if !strings.HasPrefix(key, store.Watched) || slices.Contains(w.written, key) {
			t.Errorf("ada's requests rest on %s", key)
		}
	}
	for _, key := range w.written {
		if !strings.Contains(key, string(n.keys)) {
			t.Errorf("%s could be on another node of a cluster", key)
		}
	}
}

// failing is a store that goes down after some writes.
type failing struct {
	store.Store
	writes int
}

func (f *failing) Write(ctx context.Context, ops ...store.Op) error {
	f.writes--
	if f.writes < 0 {
		return store.ErrClosed
	}
	return f.Store.Write(ctx, ops...)
}

func TestALargeChangeIsWholeOrAbsentWhereverItIsCut(t *testing.T) {
	s := newFile(t)
	n := newNode(t, s, UserName)
	ada := n.user("ada")
	joining := []string{n.user("bob")}
	var accounts []store.Op // which is all that a member needs
	for range movesPerWrite {
		joining = append(joining, record.NewID())
		accounts = append(accounts, store.Put(n.keys.account(joining[len(joining)-1]), record.Encode(account{}), never))
	}
	storetest.Write(t, s, accounts...)
	for writes, done := 0, false; !done; writes++ {
		id := n.group("testers", ada)
		failingNode := newNode(t, &failing{Store: s, writes: writes}, UserName)
		_, err := failingNode.try(Group, id, set("displayName", "admins"), members("replace", joining...))
		done = err == nil
		if done && writes < 3 {
			t.Errorf("it took only %d writes", writes)
		}
		for name, never := range map[string]string{"ada": "admins", "bob": "testers"} {
			status, err := n.status(s, Ask{Name: name, Spell: strings.Clone, Groups: true})
			if err != nil || slices.Contains(status.Groups, never) {
				t.Errorf("after %d writes %s is %v, %v", writes, name, status, err)
			}
		}
		testenv.Must(t, n.Settle(t.Context()))
		want := distinct(joining)
		if writes == 0 {
			want = []string{ada}
			n.want("ada", "provisioned testers", "bob", "provisioned")
		} else {
			n.want("ada", "provisioned", "bob", "provisioned admins")
		}
		if group, err := n.Get(t.Context(), Group, id, true); err != nil || !slices.Equal(group.Members, want) {
			t.Errorf("after %d writes: %d members, %v", writes, len(group.Members), err)
		}
		_, err = GroupEditor{Ledger: n.Ledger}.Delete(t.Context(), id)
		testenv.Must(t, err)
	}
}

// testdata/records1.jsonl holds records of version 1. Never write it again.
func TestRecordsOfVersion1Open(t *testing.T) {
	data, err := os.ReadFile("testdata/records1.jsonl")
	testenv.Must(t, err)
	n := newNode(t, newFile(t), UserName)
	for line := range strings.Lines(string(data)) {
		var stored struct{ Key, Member, Value string }
		testenv.Must(t, json.Unmarshal([]byte(line), &stored))
		op := store.Put(stored.Key, []byte(stored.Value), never)
		if stored.Member != "" {
			op = store.Add(stored.Key, stored.Member, never)
		}
		storetest.Write(t, n.store, op)
	}
	n.want("lovelace", "provisioned staff", "ada", "provisioned staff", "bob", "deactivated", "cy", "deactivated")
	users, err := n.List(t.Context(), User, Query{Count: 9})
	testenv.Must(t, err)
	groups, err := n.List(t.Context(), Group, Query{Count: 9, Related: true})
	testenv.Must(t, err)
	testenv.Equal(t, "the number of users", users.Total, 2)
	testenv.Equal(t, "the first one's address", users.Resources[0].Email(), "ada@example.com")
	testenv.Equal(t, "the group's member", groups.Resources[0].Members[0], users.Resources[0].Text(ID))
}
