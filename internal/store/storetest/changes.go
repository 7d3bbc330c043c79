package storetest

import (
	"fmt"
	"strconv"
	"sync"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/store"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

func testChanges(t *testing.T, a, b store.Store) {
	v := []byte("v")
	// Several keys, so that every node of a cluster has one.
	for i := range 6 {
		key := fmt.Sprint(store.Watched, "changes-", i)
		for _, op := range []store.Op{
			store.Create(key, v, later()), store.Swap(key, v, []byte("w"), never), store.Take(key),
			store.Put(key, v, never), store.Put(key, v, earlier()), store.Put(key, v, later()), store.Delete(key),
		} {
			own := Cache(t, a, key)
			other := Cache(t, b, key)
			wantConflict(t, a, 1, op, store.Take("changes-absent"))
			if !own.Outdated() {
				t.Fatalf("kind %d: the writer's copy outlives Write", op.Kind)
			}
			testenv.Eventually(t, "the other node's copy is outdated", other.Outdated)
		}
	}

	// Keys share counters, so one bystander may suffer by chance.
	first := Cache(t, b, store.Watched+"bystander-1")
	second := Cache(t, b, store.Watched+"bystander-2")
	changed := Cache(t, b, store.Watched+"changed")
	Write(t, a, store.Put("unwatched", v, never), store.Put(store.Watched+"changed", v, never))
	testenv.Eventually(t, "the copy is outdated", changed.Outdated)
	if first.Outdated() && second.Outdated() {
		t.Error("a change to one key outdates the copies of others")
	}
}

// testCopiesUnderWrites fails if a change is announced before it can be read,
// which leaves a cache with an old value for good.
func testCopiesUnderWrites(t *testing.T, a, b store.Store) {
	const key, last = store.Watched + "busy", 100
	Write(t, a, store.Put(key, []byte("0"), never))
	var writer sync.WaitGroup
	defer writer.Wait()
	writer.Go(func() {
		for i := 1; i <= last; i++ {
			if err := a.Write(t.Context(), store.Put(key, []byte(strconv.Itoa(i)), never)); err != nil {
				t.Errorf("Write: %v", err)
				return
			}
		}
	})
	for {
		cached := mark(b, key)
		value, err := b.Get(t.Context(), key)
		if err != nil {
			t.Fatal(err)
		}
		if string(value) == strconv.Itoa(last) {
			return
		}
		testenv.Eventually(t, "the copy of "+string(value)+" is outdated", cached.Outdated)
	}
}
