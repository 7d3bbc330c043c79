package storetest

import (
	"fmt"
	"math"
	"slices"
	"testing"
	"time"

	"github.com/caddysaml/caddy-saml/internal/store"
)

func testSets(t *testing.T, a, b store.Store) {
	WantMembers(t, a, "team")
	Write(t, a,
		store.Remove("team", "nobody"),
		store.Add("team", "ann", never), store.Add("team", "bob", later()), store.Add("team", "bob", never),
		store.Add("tea", "mann", never), store.Add("teams", "cy", never))
	WantMembers(t, b, "team", "ann", "bob")

	// A key of the same name is something else.
	WantAbsent(t, b, "team")
	Write(t, b, store.Create("team", nil, never), store.Take("team"), store.Remove("team", "ann"))
	WantMembers(t, a, "team", "bob")

	Write(t, b, store.Remove("team", "bob"))
	WantMembers(t, a, "team")
	WantMembers(t, a, "tea", "mann")
}

// fill adds n live members, many with the same expiry and in no locale's order, among expired ones.
func fill(t *testing.T, s store.Store, set string, n int) []string {
	expiries := []time.Time{never, later(), later().Add(time.Hour)}
	var members []string
	var ops []store.Op
	for i := range n {
		member := fmt.Sprint([]string{"a", "B", "_ ", "é", "\xff"}[i%5], i)
		members = append(members, member)
		ops = append(ops, store.Add(set, member, expiries[i%3]), store.Add(set, member+"-expired", earlier()))
	}
	Write(t, s, ops...)
	slices.Sort(members)
	return members
}

func testPaging(t *testing.T, a, b store.Store) {
	want := fill(t, a, "paged", 60)
	for _, limit := range []int{1, 7, 30, 59, 60, 61, math.MaxInt} {
		pages := 1
		got := walk(t, b, "paged", limit, func([]string) { pages++ })
		slices.Sort(got)
		if !slices.Equal(got, want) {
			t.Errorf("with a limit of %d, got %q", limit, got)
		}
		if wantPages := (len(want)-1)/limit + 1; pages != wantPages {
			t.Errorf("with a limit of %d, got %d pages; want %d", limit, pages, wantPages)
		}
	}
}

func testPagingUnderChange(t *testing.T, a, b store.Store) {
	members := fill(t, a, "changing", 90)
	added := 0
	got := walk(t, b, "changing", 7, func(page []string) {
		// Everything that a position could be counted from goes, and newcomers land on both sides.
		added++
		Write(t, a,
			store.Remove("changing", page[0]), store.Remove("changing", page[len(page)-1]),
			store.Add("changing", fmt.Sprint("!", added), never), store.Add("changing", fmt.Sprint("~", added), later()))
	})
	seen := map[string]int{}
	for _, member := range got {
		seen[member]++
	}
	for _, member := range members {
		if seen[member] != 1 {
			t.Errorf("%q was returned %d times", member, seen[member])
		}
	}
}
