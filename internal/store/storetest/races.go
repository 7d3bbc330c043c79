package storetest

import (
	"errors"
	"fmt"
	"strconv"
	"sync"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/store"
)

const racers = 16

// race starts all racers at once, half of them on each handle.
func race(a, b store.Store, run func(s store.Store, name string)) {
	var wg sync.WaitGroup
	start := make(chan struct{})
	for i := range racers {
		wg.Go(func() {
			<-start
			run([]store.Store{a, b}[i%2], strconv.Itoa(i))
		})
	}
	close(start)
	wg.Wait()
}

// won reports whether a Write got past its conditions.
func won(t *testing.T, err error) bool {
	var conflict *store.Conflict
	if err != nil && !errors.As(err, &conflict) {
		t.Errorf("Write: %v", err)
	}
	return err == nil
}

func testOneWinner(t *testing.T, a, b store.Store) {
	for round := range 10 {
		key := fmt.Sprint("race-", round)
		contest := func(kind string, op func(name string) store.Op) string {
			winners := make(chan string, racers)
			race(a, b, func(s store.Store, name string) {
				if won(t, s.Write(t.Context(), op(name), store.Add(key+kind, name, later()))) {
					winners <- name
				}
			})
			if len(winners) != 1 {
				t.Fatalf("%s had %d winners", kind, len(winners))
			}
			winner := <-winners
			WantMembers(t, a, key+kind, winner)
			return winner
		}
		first := contest("Create", func(name string) store.Op { return store.Create(key, []byte(name), later()) })
		WantValue(t, b, key, first)
		second := contest("Swap", func(name string) store.Op {
			return store.Swap(key, []byte(first), []byte(name+"'"), later())
		})
		WantValue(t, b, key, second+"'")
		contest("Take", func(string) store.Op { return store.Take(key) })
		WantAbsent(t, b, key)
	}
}

func testNoLostUpdate(t *testing.T, a, b store.Store) {
	const each = 5
	Write(t, a, store.Put("tally", nil, never))
	race(a, b, func(s store.Store, _ string) {
		for done := 0; done < each && !t.Failed(); {
			old, err := s.Get(t.Context(), "tally")
			if err != nil {
				t.Errorf("Get: %v", err)
			} else if won(t, s.Write(t.Context(), store.Swap("tally", old, append([]byte("|"), old...), never))) {
				done++
			}
		}
	})
	if got, err := a.Get(t.Context(), "tally"); err != nil || len(got) != racers*each {
		t.Errorf("the tally is %d, %v; want %d", len(got), err, racers*each)
	}
}
