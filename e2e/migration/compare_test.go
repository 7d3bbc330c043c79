// Package migration tests, with the built binaries alone, the step from a release's store to this commit's.
package migration

import (
	"flag"
	"fmt"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/testkit/programs"
)

var (
	histories = flag.Uint64("histories", 1, "how many random histories to play for each release and store")
	firstSeed = flag.Uint64("seed", 1, "the seed of the first history")
)

// forEachHistory runs test on random histories of each release, on each kind of store.
func forEachHistory(t *testing.T, s size, test func(*testing.T, uint64, programs.Commit, *history)) {
	forEachRelease(t, func(t *testing.T, release programs.Commit) {
		forEachStore(t, func(t *testing.T, newStore func(*testing.T) store) {
			for i := range *histories {
				db := newStore(t)
				seed := *firstSeed + i
				if db.redis != nil { // so that the two stores try other histories
					seed += 1000
				}
				t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
					test(t, seed, release, play(t, release, db, seed, s))
				})
			}
		})
	})
}

// open starts binary on a copy of the history's store.
func (h *history) open(t *testing.T, binary string) *node {
	return h.start(t, binary, h.store.clone(t), h.customers...)
}

// TestAnswersAreTheReleases compares what a release says of its own store with what this commit says of it.
func TestAnswersAreTheReleases(t *testing.T) {
	t.Parallel()
	large := size{customers: 5, peopleEach: 4}
	forEachHistory(t, large, func(t *testing.T, _ uint64, release programs.Commit, h *history) {
		upgraded := h.newNode(t, programs.Binary(t), h.store.clone(t), h.customers...)
		upgraded.Start()
		before := h.ask(h.open(t, release.Binary(t)))
		upgraded.awaitRecords()
		after := h.ask(upgraded)
		report(t, h.lawless(t, before, after))
		h.goOn(t, upgraded, after)
	})
}
