package migration

import (
	"context"
	"encoding/binary"
	"flag"
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"sync"
	"testing"
	"time"

	"github.com/caddysaml/caddy-saml/internal/testkit/programs"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

var kills = flag.Int64("kills", 2, "at how many points of each migration to kill a node")

// TestInterruptedMigration compares a migration that ran alone and to its end with those that did not.
func TestInterruptedMigration(t *testing.T) {
	t.Parallel()
	small := size{customers: 2, peopleEach: 3}
	forEachHistory(t, small, func(t *testing.T, seed uint64, _ programs.Commit, h *history) {
		current := programs.Binary(t)
		db := h.store.clone(t)
		written := db.countWrites(t, math.MaxInt64)
		undisturbed := h.start(t, current, db, h.customers...)
		writes := written()
		want := h.ask(undisturbed)
		undisturbed.Kill()

		// A node mostly waits, for earlier nodes and for a lease, so these run at once whatever -parallel says.
		var trials sync.WaitGroup
		defer trials.Wait()
		random := rand.New(rand.NewPCG(seed, 1))
		points := min(*kills, writes)
		for i := range points {
			// There is one point in each of as many equal parts of the migration.
			first := writes * i / points
			limit := first + random.Int64N(writes*(i+1)/points-first)
			trials.Go(func() {
				t.Run(fmt.Sprintf("killed after %d of %d writes", limit, writes), func(t *testing.T) {
					db := h.store.clone(t)
					h.killAfter(t, current, db, limit)
					report(t, differences(want, h.ask(h.start(t, current, db, h.customers...))))
				})
			})
		}
		if h.store.redis != nil {
			t.Run("two nodes at once", func(t *testing.T) { h.startTwo(t, current, want) })
		}
	})
}

// countWrites returns a count of the writes to s from here on. For Redis it changes s to go through a relay,
// which holds back those past the limit.
func (s *store) countWrites(t *testing.T, limit int64) func() int64 {
	if s.redis != nil {
		s.relay = startRelay(t, s.redis.Addr, limit)
		return s.relay.writes.Load
	}
	file, err := os.Open(s.path)
	testenv.Must(t, err)
	t.Cleanup(func() { file.Close() })
	before := lastTransaction(t, file)
	return func() int64 { return lastTransaction(t, file) - before }
}

// lastTransaction reads the number of bbolt's latest commit from the file's two meta pages, without taking its lock.
func lastTransaction(t *testing.T, file *os.File) (last int64) {
	const offsetInPage = 64
	for page := range 2 {
		var number [8]byte
		_, err := file.ReadAt(number[:], int64(page*os.Getpagesize()+offsetInPage))
		testenv.Must(t, err)
		last = max(last, int64(binary.NativeEndian.Uint64(number[:])))
	}
	return last
}

// killAfter starts a node, and kills it at the write that follows the limit. With a file, a few more may slip through.
func (h *history) killAfter(t *testing.T, binary string, db store, limit int64) {
	written := db.countWrites(t, limit)
	n := h.newNode(t, binary, db, h.customers...)
	n.launch()
	defer n.Kill()
	// The number of writes varies a little, so this migration may be done sooner.
	done := make(chan struct{})
	go func() {
		defer close(done)
		ctx, cancel := context.WithTimeout(t.Context(), testenv.Patience)
		defer cancel()
		for ctx.Err() == nil && !n.readsRecords() {
			time.Sleep(50 * time.Millisecond)
		}
	}()
	// testenv.Eventually would look too seldom.
	for ticks := time.Tick(500 * time.Microsecond); written() <= limit; {
		select {
		case <-done:
			t.Logf("the migration took only %d writes", written())
			return
		case <-ticks:
		}
	}
}

// startTwo starts two nodes at once on one Redis. Each must answer rightly from the moment that it answers at all.
func (h *history) startTwo(t *testing.T, binary string, want answers) {
	db := h.store.clone(t)
	nodes := []*node{h.newNode(t, binary, db, h.customers...), h.newNode(t, binary, db, h.customers...)}
	for _, n := range nodes {
		n.launch()
	}
	var first *node
	testenv.Eventually(t, "one of the nodes to read its records", func() bool {
		nodes[0], nodes[1] = nodes[1], nodes[0]
		first = nodes[0]
		return first.readsRecords()
	})
	early := survey{history: h, node: first, stage: atUpgrade, answers: answers{}}
	early.askCredentials()
	for q, got := range early.answers {
		testenv.Equal(t, q.String(), got.String(), want[q].String())
	}
	nodes[1].awaitRecords()
	report(t, differences(want, h.ask(nodes[1])))
}
