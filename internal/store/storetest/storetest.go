// Package storetest holds the tests that every store.Store must pass.
package storetest

import (
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/caddysaml/caddy-saml/internal/store"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

// Open returns two handles on one store, as two nodes would have. A store for a
// single process returns the same one twice. The suite closes them. Each test
// uses keys of its own, so the store need not be empty.
type Open func(t *testing.T) (a, b store.Store)

// Run runs the conformance suite.
func Run(t *testing.T, open Open) {
	for _, test := range []struct {
		name string
		run  func(t *testing.T, a, b store.Store)
	}{
		{name: "values", run: testValues},
		{name: "conditions", run: testConditions},
		{name: "a conflict keeps the ops before it", run: testPrefix},
		{name: "a check writes nothing", run: testCheck},
		{name: "all or nothing inside a tag", run: testTags},
		{name: "many values at once", run: testGetMany},
		{name: "limits", run: testLimits},
		{name: "expiry", run: testExpiry},
		{name: "sets", run: testSets},
		{name: "paging", run: testPaging},
		{name: "paging while the set changes", run: testPagingUnderChange},
		{name: "one winner", run: testOneWinner},
		{name: "no lost update", run: testNoLostUpdate},
		{name: "changes", run: testChanges},
		{name: "copies under concurrent writes", run: testCopiesUnderWrites},
		{name: "canceled and closed", run: testCanceledAndClosed},
	} {
		t.Run(test.name, func(t *testing.T) {
			a, b := open(t)
			t.Cleanup(func() {
				if err := errors.Join(a.Close(), b.Close()); err != nil {
					t.Error(err)
				}
			})
			// A store may connect in the background, and its calls wait only briefly for that.
			Cache(t, a, store.Watched+"ready")
			Cache(t, b, store.Watched+"ready")
			test.run(t, a, b)
		})
	}
}

var never time.Time

func later() time.Time   { return time.Now().Add(time.Hour) }
func earlier() time.Time { return time.Now().Add(-time.Hour) }

// Write fails the test unless every op is applied.
func Write(t testing.TB, s store.Store, ops ...store.Op) {
	t.Helper()
	if err := s.Write(t.Context(), ops...); err != nil {
		t.Fatalf("Write: %v", err)
	}
}

// WantValue fails the test unless key holds want.
func WantValue(t testing.TB, s store.Store, key, want string) {
	t.Helper()
	if got, err := s.Get(t.Context(), key); err != nil || string(got) != want {
		t.Fatalf("Get(%.40q) = %.40q, %v; want %.40q", key, got, err, want)
	}
}

// WantAbsent fails the test unless key is not found.
func WantAbsent(t testing.TB, s store.Store, key string) {
	t.Helper()
	if got, err := s.Get(t.Context(), key); !errors.Is(err, store.ErrNotFound) {
		t.Fatalf("Get(%.40q) = %.40q, %v; want ErrNotFound", key, got, err)
	}
}

// WantMembers fails the test unless the set has just these members.
func WantMembers(t testing.TB, s store.Store, set string, want ...string) {
	t.Helper()
	got := walk(t, s, set, 100, func([]string) {})
	slices.Sort(got)
	if !slices.Equal(got, slices.Sorted(slices.Values(want))) {
		t.Fatalf("the members of %.40q are %q; want %q", set, got, want)
	}
}

// Copy stands for a value that a cache has read from the store.
type Copy struct {
	changes *store.Changes
	marks   []store.Mark
}

// Cache waits until the store trusts copies, and returns one of key.
func Cache(t testing.TB, s store.Store, key string) (c Copy) {
	t.Helper()
	testenv.Eventually(t, "a copy is trusted", func() bool {
		c = mark(s, key)
		_, err := s.Get(t.Context(), key)
		return (err == nil || errors.Is(err, store.ErrNotFound)) && c.Good()
	})
	return c
}

func mark(s store.Store, key string) Copy {
	return Copy{changes: s.Changes(), marks: []store.Mark{s.Changes().Mark(key)}}
}

// Good reports whether the copy may be used now.
func (c Copy) Good() bool { return c.GoodAt(time.Now()) }

// GoodAt reports whether the copy could be used at a time, if the store heard nothing more.
func (c Copy) GoodAt(now time.Time) bool { return c.changes.Unchanged(c.marks, now) }

// Outdated reports whether a change or a reset has made the copy unusable, whatever the time.
func (c Copy) Outdated() bool { return !c.GoodAt(time.Unix(-1, 0)) }

func wantConflict(t *testing.T, s store.Store, index int, ops ...store.Op) {
	t.Helper()
	var conflict *store.Conflict
	if err := s.Write(t.Context(), ops...); !errors.As(err, &conflict) || conflict.Index != index {
		t.Fatalf("Write = %v; want a conflict at step %d", err, index)
	}
}

// walk returns all members of a set, and calls between after each page.
func walk(t testing.TB, s store.Store, set string, limit int, between func(page []string)) (all []string) {
	t.Helper()
	for cursor := ""; ; {
		page, next, err := s.Members(t.Context(), set, cursor, limit)
		if err != nil || len(page) > limit {
			t.Fatalf("Members = %d members, %v; want at most %d", len(page), err, limit)
		}
		all = append(all, page...)
		if next == "" {
			return all
		}
		if next == cursor {
			t.Fatal("the cursor does not advance")
		}
		between(page)
		cursor = next
	}
}
