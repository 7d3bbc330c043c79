package console

import (
	"context"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/caddysaml/caddy-saml/internal/people"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/store"
	"github.com/caddysaml/caddy-saml/internal/store/record"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

// room is how many more records fit when a race begins, and racers how many requests ask for one.
const (
	room   = 3
	racers = 12
)

// limitWorld has an owner whose connection serves every site, and who has a role at all of them.
func limitWorld(t *testing.T, kind string) (*world, browser) {
	w := newWorldOn(t, kind, tenant{name: "staff", orgs: "*", owners: "boss@staff.example"})
	return w, w.member("staff", "boss", "admin")
}

// race has racers requests made at once, spread over three nodes. Exactly room of them must succeed.
// On the file store the nodes are configurations that overlap in a reload.
func (b browser) race(kind string, ask func(b browser, i int) reply) {
	w := b.w
	w.t.Helper()
	var nodes []*world
	for range 3 {
		node := &world{t: w.t, store: w.store, tenants: w.tenants, mode: w.mode, limits: w.limits}
		node.elapsed.Store(w.elapsed.Load())
		if kind == "redis" {
			node.store = w.open()
			defer node.store.Close()
		}
		node.load()
		nodes = append(nodes, node)
	}
	replies := make([]reply, racers)
	var requests sync.WaitGroup
	for i := range replies {
		requests.Go(func() { replies[i] = ask(browser{w: nodes[i%len(nodes)], cookie: b.cookie}, i) })
	}
	requests.Wait()
	succeeded := 0
	for _, r := range replies {
		if r.status/100 == 2 {
			succeeded++
		} else {
			r.refused(refusal.BadRequest)
		}
	}
	testenv.Equal(w.t, "the requests that succeeded", succeeded, room)
}

// fillWaitlist stores records that b has made, until only room more fit.
func (b browser) fillWaitlist(describe func(w *people.Waiting, i int)) {
	maker := b.caller().Principals[0]
	var writes sync.WaitGroup
	for i := range maxWaiting - room {
		w := people.Waiting{ID: people.NewWaitingID(), By: maker.Subject, Epoch: maker.Person.Epoch()}
		w.Expires = b.w.now().Add(time.Hour)
		describe(&w, i)
		writes.Go(func() {
			if err := b.w.records.Waitlist.Put(b.w.t.Context(), w); err != nil {
				b.w.t.Error(err)
			}
		})
	}
	writes.Wait()
}

func TestTokenLimitHoldsInARace(t *testing.T) {
	onBothStores(t, func(t *testing.T, kind string) {
		_, boss := limitWorld(t, kind)
		for range maxTokens - room {
			boss.token("a")
		}
		boss.race(kind, func(b browser, _ int) reply { return b.api(http.MethodPost, "tokens", `{"name": "ci"}`) })
	})
}

func TestOrganizationsOfATokenAreLimitedInARace(t *testing.T) {
	onBothStores(t, func(t *testing.T, kind string) {
		_, boss := limitWorld(t, kind)
		var orgs []string
		for i := range maxTokenOrgs - room {
			orgs = append(orgs, fmt.Sprint("early", i))
		}
		id := people.TokenID(boss.token(orgs...).cookie)
		boss.race(kind, func(b browser, i int) reply {
			return b.api(http.MethodPost, "tokens/"+id+"/organizations", fmt.Sprintf(`{"org": "late%d"}`, i))
		})
		testenv.Equal(t, "the organizations", strings.Count(boss.api(http.MethodGet, "tokens", "").body, `"late`), room)
	})
}

func TestInvitationLimitHoldsInARace(t *testing.T) {
	onBothStores(t, func(t *testing.T, kind string) {
		_, boss := limitWorld(t, kind)
		boss.create("sites", `{"id": "a"}`)
		boss.fillWaitlist(func(w *people.Waiting, i int) {
			w.Email = fmt.Sprintf("early%d@staff.example", i)
			w.Org = "a"
			w.Role = "tester"
		})
		boss.race(kind, func(b browser, i int) reply {
			return b.invite(fmt.Sprintf("late%d@staff.example", i), "a", "tester")
		})
	})
}

func TestProposalLimitHoldsInARace(t *testing.T) {
	onBothStores(t, func(t *testing.T, kind string) {
		w, boss := limitWorld(t, kind)
		for i := range racers {
			w.member("staff", fmt.Sprint("late", i), "a:tester")
		}
		boss.fillWaitlist(func(w *people.Waiting, i int) { w.Subject = fmt.Sprint("staff|early", i) })
		boss.race(kind, func(b browser, i int) reply {
			return b.api(http.MethodPost, "proposals", fmt.Sprintf(`{"subject": "staff|late%d"}`, i))
		})
	})
}

func TestSiteLimitHoldsInARace(t *testing.T) {
	onBothStores(t, func(t *testing.T, kind string) {
		w, boss := limitWorld(t, kind)
		var early []store.Op
		for i := range people.MaxSites - room {
			early = append(early, store.Add("sites", fmt.Sprint("early", i), time.Time{}))
		}
		for batch := range slices.Chunk(early, 500) {
			testenv.Must(t, record.Apply(t.Context(), w.store, batch...))
		}
		boss.race(kind, func(b browser, i int) reply {
			return b.api(http.MethodPost, "sites", fmt.Sprintf(`{"id": "late%d"}`, i))
		})
	})
}

func TestLockOfADeadNodeLapses(t *testing.T) {
	w, boss := limitWorld(t, "file")
	left := new(atomic.Int64)
	left.Store(1)
	dead := people.NewDB(dying{Store: w.store, left: left}, people.Options{Now: w.now}).Records(w.directory.Snapshot)
	nothing := func(context.Context) error { return nil }
	testenv.Must(t, dead.Locks.With(t.Context(), nothing, people.SitesLock))

	impatient, cancel := context.WithCancel(t.Context())
	cancel()
	err := w.records.Locks.With(impatient, nothing, people.SitesLock)
	testenv.Equal(t, "the refusal while it is held", refusal.CodeOf(err), refusal.Busy)
	w.advance(time.Minute)
	boss.create("sites", `{"id": "a"}`)
}
