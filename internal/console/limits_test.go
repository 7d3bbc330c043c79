package console_test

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

	"github.com/caddysaml/caddy-saml/internal/console"
	"github.com/caddysaml/caddy-saml/internal/people"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/store"
	"github.com/caddysaml/caddy-saml/internal/store/record"
	"github.com/caddysaml/caddy-saml/internal/testkit/peopletest"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

// room is how many more records fit when a race begins, and racers how many requests ask for one.
const (
	room   = 3
	racers = 12
)

// limitWorld has an owner whose connection serves every site, and who has a role at all of them.
func limitWorld(t *testing.T, kind string) (*peopletest.World, peopletest.Browser) {
	w := peopletest.NewWorldOn(t, kind, peopletest.Tenant{Name: "staff", Orgs: "*", Owners: "boss@staff.example"})
	return w, w.Member("staff", "boss", "admin")
}

// race has racers requests made at once, spread over three nodes. Exactly room of them must succeed.
// On the file store the nodes are configurations that overlap in a reload.
func race(b peopletest.Browser, kind string, ask func(b peopletest.Browser, i int) peopletest.Reply) {
	w := b.W
	w.T.Helper()
	var nodes []*peopletest.World
	for range 3 {
		node := &peopletest.World{T: w.T, Store: w.Store, Tenants: w.Tenants, Mode: w.Mode, Limits: w.Limits}
		node.Advance(w.Now().Sub(node.Now()))
		if kind == "redis" {
			node.Store = w.Open()
			defer node.Store.Close()
		}
		node.Load()
		nodes = append(nodes, node)
	}
	replies := make([]peopletest.Reply, racers)
	var requests sync.WaitGroup
	for i := range replies {
		requests.Go(func() { replies[i] = ask(peopletest.Browser{W: nodes[i%len(nodes)], Cookie: b.Cookie}, i) })
	}
	requests.Wait()
	succeeded := 0
	for _, r := range replies {
		if r.Status/100 == 2 {
			succeeded++
		} else {
			r.Refused(refusal.BadRequest)
		}
	}
	testenv.Equal(w.T, "the requests that succeeded", succeeded, room)
}

// fillWaitlist stores records that b has made, until only room more fit.
func fillWaitlist(b peopletest.Browser, describe func(w *people.Waiting, i int)) {
	maker := b.Caller().Principals[0]
	var writes sync.WaitGroup
	for i := range console.MaxWaiting - room {
		w := people.Waiting{ID: people.NewWaitingID(), By: maker.Subject, Epoch: maker.Person.Epoch()}
		w.Expires = b.W.Now().Add(time.Hour)
		describe(&w, i)
		writes.Go(func() {
			if err := b.W.Records.Waitlist.Put(b.W.T.Context(), w); err != nil {
				b.W.T.Error(err)
			}
		})
	}
	writes.Wait()
}

func TestTokenLimitHoldsInARace(t *testing.T) {
	peopletest.OnBothStores(t, func(t *testing.T, kind string) {
		_, boss := limitWorld(t, kind)
		for range console.MaxTokens - room {
			boss.Token("a")
		}
		race(boss, kind, func(b peopletest.Browser, _ int) peopletest.Reply {
			return b.API(http.MethodPost, "tokens", `{"name": "ci"}`)
		})
	})
}

func TestOrganizationsOfATokenAreLimitedInARace(t *testing.T) {
	peopletest.OnBothStores(t, func(t *testing.T, kind string) {
		_, boss := limitWorld(t, kind)
		var orgs []string
		for i := range console.MaxTokenOrgs - room {
			orgs = append(orgs, fmt.Sprint("early", i))
		}
		id := people.TokenID(boss.Token(orgs...).Cookie)
		race(boss, kind, func(b peopletest.Browser, i int) peopletest.Reply {
			return b.API(http.MethodPost, "tokens/"+id+"/organizations", fmt.Sprintf(`{"org": "late%d"}`, i))
		})
		testenv.Equal(t, "the organizations", strings.Count(boss.API(http.MethodGet, "tokens", "").Body, `"late`), room)
	})
}

func TestInvitationLimitHoldsInARace(t *testing.T) {
	peopletest.OnBothStores(t, func(t *testing.T, kind string) {
		_, boss := limitWorld(t, kind)
		boss.Create("sites", `{"id": "a"}`)
		fillWaitlist(boss, func(w *people.Waiting, i int) {
			w.Email = fmt.Sprintf("early%d@staff.example", i)
			w.Org = "a"
			w.Role = "tester"
		})
		race(boss, kind, func(b peopletest.Browser, i int) peopletest.Reply {
			return b.Invite(fmt.Sprintf("late%d@staff.example", i), "a", "tester")
		})
	})
}

func TestProposalLimitHoldsInARace(t *testing.T) {
	peopletest.OnBothStores(t, func(t *testing.T, kind string) {
		w, boss := limitWorld(t, kind)
		for i := range racers {
			w.Member("staff", fmt.Sprint("late", i), "a:tester")
		}
		fillWaitlist(boss, func(w *people.Waiting, i int) { w.Subject = fmt.Sprint("staff|early", i) })
		race(boss, kind, func(b peopletest.Browser, i int) peopletest.Reply {
			return b.API(http.MethodPost, "proposals", fmt.Sprintf(`{"subject": "staff|late%d"}`, i))
		})
	})
}

func TestSiteLimitHoldsInARace(t *testing.T) {
	peopletest.OnBothStores(t, func(t *testing.T, kind string) {
		w, boss := limitWorld(t, kind)
		var early []store.Op
		for i := range people.MaxSites - room {
			early = append(early, store.Add("sites", fmt.Sprint("early", i), time.Time{}))
		}
		for batch := range slices.Chunk(early, 500) {
			testenv.Must(t, record.Apply(t.Context(), w.Store, batch...))
		}
		race(boss, kind, func(b peopletest.Browser, i int) peopletest.Reply {
			return b.API(http.MethodPost, "sites", fmt.Sprintf(`{"id": "late%d"}`, i))
		})
	})
}

func TestLockOfADeadNodeLapses(t *testing.T) {
	w, boss := limitWorld(t, "file")
	left := new(atomic.Int64)
	left.Store(1)
	dead := people.NewDB(peopletest.Dying{Store: w.Store, Left: left},
		people.Options{Now: w.Now}).Records(w.Directory.Snapshot)
	nothing := func(context.Context) error { return nil }
	testenv.Must(t, dead.Locks.With(t.Context(), nothing, people.SitesLock))

	impatient, cancel := context.WithCancel(t.Context())
	cancel()
	err := w.Records.Locks.With(impatient, nothing, people.SitesLock)
	testenv.Equal(t, "the refusal while it is held", refusal.CodeOf(err), refusal.Busy)
	w.Advance(time.Minute)
	boss.Create("sites", `{"id": "a"}`)
}
