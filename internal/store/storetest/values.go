package storetest

import (
	"context"
	"errors"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/caddysaml/caddy-saml/internal/store"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

func testValues(t *testing.T, a, b store.Store) {
	WantAbsent(t, a, "value")
	Write(t, a)
	for _, value := range []string{"one", "", "\x00\xff\r\n", strings.Repeat("large", 200_000)} {
		for _, expires := range []time.Time{never, later(), time.Date(9999, 12, 31, 0, 0, 0, 0, time.UTC)} {
			Write(t, a, store.Put("value", []byte(value), expires))
			WantValue(t, b, "value", value)
		}
	}

	given := []byte("mine")
	Write(t, a, store.Put("value", given, never))
	clear(given)
	got, _ := a.Get(t.Context(), "value")
	clear(got)
	WantValue(t, a, "value", "mine")

	Write(t, a, store.Delete("value"), store.Delete("value"))
	WantAbsent(t, b, "value")
}

func testConditions(t *testing.T, a, b store.Store) {
	one := []byte("one")
	two := []byte("two")
	wantConflict(t, a, 0, store.Take("cond"))
	wantConflict(t, a, 0, store.Swap("cond", nil, one, never))
	WantAbsent(t, b, "cond")

	Write(t, a, store.Create("cond", one, later()))
	wantConflict(t, b, 0, store.Create("cond", two, never))
	wantConflict(t, b, 0, store.Swap("cond", two, two, never))
	wantConflict(t, b, 0, store.Swap("cond", nil, two, never))
	WantValue(t, a, "cond", "one")

	// An empty value is a value.
	Write(t, b, store.Swap("cond", one, nil, never))
	wantConflict(t, a, 0, store.Create("cond", one, never))
	Write(t, a, store.Swap("cond", nil, two, never))
	WantValue(t, b, "cond", "two")

	Write(t, b, store.Take("cond"))
	WantAbsent(t, a, "cond")

	// Each op sees those before it.
	wantConflict(t, a, 3, store.Create("cond", one, never), store.Swap("cond", one, two, never),
		store.Take("cond"), store.Take("cond"))
}

func testPrefix(t *testing.T, a, b store.Store) {
	v := []byte("v")
	Write(t, a, store.Put("prefix-taken", v, never), store.Put("prefix-kept", v, never))
	wantConflict(t, a, 3,
		store.Put("prefix-1", v, later()),
		store.Add("prefix-set", "before", later()),
		store.Create("prefix-2", v, later()),
		store.Create("prefix-taken", []byte("other"), later()),
		store.Put("prefix-3", v, later()),
		store.Add("prefix-set", "after", later()),
		store.Delete("prefix-kept"))
	for _, key := range []string{"prefix-1", "prefix-2", "prefix-taken", "prefix-kept"} {
		WantValue(t, b, key, "v")
	}
	WantAbsent(t, b, "prefix-3")
	WantMembers(t, b, "prefix-set", "before")
}

func testLimits(t *testing.T, a, _ store.Store) {
	longest := strings.Repeat("k", store.MaxKey)
	for _, name := range []string{longest, "{}", "a{b}c", "* ?\r\n\xff", "format"} {
		Write(t, a, store.Create(name, []byte("v"), later()), store.Add(name, name, later()))
		WantValue(t, a, name, "v")
		WantMembers(t, a, name, name)
	}

	wantInvalid := func(call string, err error) {
		t.Helper()
		if !errors.Is(err, store.ErrInvalid) {
			t.Errorf("%s = %v; want ErrInvalid", call, err)
		}
	}
	bad := []store.Op{{Key: "no kind"}, {Kind: store.KindRemove + 1, Key: "unknown kind"}}
	for _, name := range []string{"", "a\x00b", longest + "k"} {
		bad = append(bad, store.Put(name, nil, never), store.Add(name, "m", never),
			store.Add("set", name, never), store.Remove("set", name))
		_, err := a.Get(t.Context(), name)
		wantInvalid("Get", err)
		_, _, err = a.Members(t.Context(), name, "", 1)
		wantInvalid("Members", err)
	}
	for _, op := range bad {
		wantInvalid("Write", a.Write(t.Context(), store.Put("limits", nil, never), op))
	}
	WantAbsent(t, a, "limits")

	_, _, err := a.Members(t.Context(), "set", "", 0)
	wantInvalid("Members with no room", err)
	_, _, err = a.Members(t.Context(), "set", "not a cursor", 1)
	wantInvalid("Members with a bad cursor", err)
}

func testExpiry(t *testing.T, a, b store.Store) {
	v := []byte("v")
	Write(t, a,
		store.Put("past", v, never), store.Put("past", v, earlier()),
		store.Create("epoch", v, time.Unix(0, 0)),
		store.Add("past", "m", never), store.Add("past", "m", earlier()))
	WantAbsent(t, b, "past")
	WantAbsent(t, b, "epoch")
	WantMembers(t, b, "past")

	soon := time.Now().Add(200 * time.Millisecond)
	Write(t, a,
		store.Put("extended", v, soon), store.Put("extended", v, later()),
		store.Put("immortal", v, soon), store.Put("immortal", v, never),
		store.Add("expiry", "extended", soon), store.Add("expiry", "extended", later()),
		store.Add("expiry", "shortened", never), store.Add("expiry", "shortened", soon),
		store.Add("forever", "brief", soon), store.Add("forever", "immortal", never),
		store.Put("shortened", v, never), store.Put("shortened", v, soon))
	testenv.Eventually(t, "the value and the members expire", func() bool {
		_, err := b.Get(t.Context(), "shortened")
		members := len(walk(t, b, "expiry", 9, nil)) + len(walk(t, b, "forever", 9, nil))
		return errors.Is(err, store.ErrNotFound) && members <= 2
	})
	if early := time.Until(soon); early > 5*time.Millisecond {
		t.Errorf("they expired %v early", early)
	}
	WantValue(t, b, "extended", "v")
	WantValue(t, b, "immortal", "v")
	WantMembers(t, b, "expiry", "extended")
	WantMembers(t, b, "forever", "immortal")

	wantConflict(t, b, 0, store.Take("shortened"))
	wantConflict(t, b, 0, store.Swap("shortened", v, v, never))
	Write(t, b, store.Create("shortened", v, never))
}

func testCanceledAndClosed(t *testing.T, a, _ store.Store) {
	wantFailures := func(ctx context.Context, want error) {
		t.Helper()
		_, errGet := a.Get(ctx, "canceled")
		_, _, errMembers := a.Members(ctx, "canceled", "", 1)
		for _, err := range []error{errGet, errMembers, a.Write(ctx, store.Put("canceled", nil, never))} {
			if !errors.Is(err, want) {
				t.Errorf("got %v; want %v", err, want)
			}
		}
	}
	cached := Cache(t, a, store.Watched+"closed")
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	wantFailures(ctx, context.Canceled)
	WantAbsent(t, a, "canceled")

	if err := a.Close(); err != nil {
		t.Fatal(err)
	}
	wantFailures(t.Context(), store.ErrClosed)
	if cached.Good() {
		t.Error("a copy outlives its store")
	}
}

func testCheck(t *testing.T, a, b store.Store) {
	const key = store.Watched + "check"
	one := []byte("one")
	wantConflict(t, a, 0, store.Check(key, one), store.Put("checked", one, never))
	WantAbsent(t, b, "checked")
	Write(t, a, store.Check(key, nil), store.Put("checked", one, never))
	WantValue(t, b, "checked", "one")
	WantAbsent(t, b, key)

	Write(t, a, store.Put(key, one, never))
	wantConflict(t, b, 0, store.Check(key, nil))
	wantConflict(t, b, 0, store.Check(key, []byte("two")))
	Write(t, b, store.Check(key, one))
	WantValue(t, a, key, "one")
}

func testTags(t *testing.T, a, b store.Store) {
	v := []byte("v")
	Write(t, a, store.Put("{tag}taken", v, never))
	ops := []store.Op{
		store.Put("before-tag", v, never),
		store.Put("{tag}1", v, never),
		store.Add("{tag}set", "m", never),
		store.Create("{tag}taken", v, never),
	}
	wantConflict(t, a, 3, ops...)
	WantValue(t, b, "before-tag", "v")
	WantAbsent(t, b, "{tag}1")
	WantMembers(t, b, "{tag}set")

	Write(t, a, store.Delete("{tag}taken"))
	Write(t, a, ops...)
	WantValue(t, b, "{tag}1", "v")
	WantMembers(t, b, "{tag}set", "m")
}

func testGetMany(t *testing.T, a, b store.Store) {
	Write(t, a,
		store.Put("many-1", []byte("one"), later()),
		store.Put("many-empty", nil, never),
		store.Put("many-past", []byte("past"), earlier()))
	got, err := b.GetMany(t.Context(), []string{"many-absent", "many-1", "many-empty", "many-past", "many-1"})
	testenv.Must(t, err)
	want := [][]byte{nil, []byte("one"), {}, nil, []byte("one")}
	if !reflect.DeepEqual(got, want) {
		t.Errorf("GetMany = %#v; want %#v", got, want)
	}
	if _, err := b.GetMany(t.Context(), []string{"many-1", ""}); !errors.Is(err, store.ErrInvalid) {
		t.Errorf("GetMany with an empty key = %v; want ErrInvalid", err)
	}
}
