package console

import (
	"context"
	"fmt"
	"net/http"
	"sync"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/caddysaml/caddy-saml/internal/people"
	"github.com/caddysaml/caddy-saml/internal/store"
	"github.com/caddysaml/caddy-saml/internal/store/storetest"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

// BenchmarkPeople shows that the cost of a page, a search and a removal does not grow with the people in a connection.
// Everyone is a site manager, and so on every page.
func BenchmarkPeople(b *testing.B) {
	for _, kind := range []string{"file", "redis"} {
		for _, size := range []int{1000, 100_000} {
			b.Run(fmt.Sprint(kind, "/", size), func(b *testing.B) {
				w := newWorldOn(b, kind, one)
				owner := w.member("one", "owner")
				w.populate(size)
				counted := &counting{Store: w.store}
				w.store = counted
				w.load()
				cursor := decode[roster](owner.list("org=a&limit=500").is(http.StatusOK)).Next
				n := 0
				next := func() string {
					n++
					return fmt.Sprintf("user%06d", n*7919%size)
				}
				for _, action := range []struct {
					name string
					take func()
				}{
					{"first_page", func() { owner.send(http.MethodGet, "members?org=a", "").contains("Next page") }},
					{"later_page", func() { owner.send(http.MethodGet, "members?org=a&cursor="+cursor, "").contains("Next page") }},
					{"search", func() { owner.list("org=a&q=" + next() + "@one.example").contains("one|user") }},
					{"remove", func() { owner.remove("one|" + next()).is(http.StatusNoContent) }},
					{"revoke", func() { w.revoke(people.Filter{Subject: "one|" + next()}) }},
				} {
					b.Run(action.name, func(b *testing.B) {
						counted.reads, counted.writes = 0, 0
						for b.Loop() {
							action.take()
						}
						b.ReportMetric(float64(counted.reads)/float64(b.N), "reads/op")
						b.ReportMetric(float64(counted.writes)/float64(b.N), "writes/op")
					})
				}
			})
		}
	}
}

// counting counts the calls to a store.
type counting struct {
	store.Store
	mu            sync.Mutex
	reads, writes int
}

func (c *counting) count(calls *int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	*calls++
}

func (c *counting) Get(ctx context.Context, key string) ([]byte, error) {
	c.count(&c.reads)
	return c.Store.Get(ctx, key)
}

func (c *counting) GetMany(ctx context.Context, keys []string) ([][]byte, error) {
	c.count(&c.reads)
	return c.Store.GetMany(ctx, keys)
}

func (c *counting) Members(ctx context.Context, set, cursor string, limit int) ([]string, string, error) {
	c.count(&c.reads)
	return c.Store.Members(ctx, set, cursor, limit)
}

func (c *counting) Write(ctx context.Context, ops ...store.Op) error {
	c.count(&c.writes)
	return c.Store.Write(ctx, ops...)
}

func (w *world) populate(size int) {
	const batch = 100
	var writers errgroup.Group
	writers.SetLimit(4)
	for first := 0; first < size; first += batch {
		held := &storetest.Batch{Store: w.store}
		node := &world{t: w.t, store: held, tenants: w.tenants, mode: w.mode, limits: w.limits}
		node.load()
		for i := first; i < first+batch; i++ {
			name := fmt.Sprintf("user%06d", i)
			l := node.assert("one|"+name, name+"@one.example", "admin", "a:tester")
			accepted, err := node.records.Logins.Accept(context.Background(), l)
			testenv.Must(w.t, err)
			_, _, err = node.records.Sessions.Attach(context.Background(), accepted.Code, people.Browser{}, people.Tie{}, l.Handoff.Identity, "")
			testenv.Must(w.t, err)
		}
		writers.Go(func() error { return w.store.Write(context.Background(), held.Ops...) })
	}
	testenv.Must(w.t, writers.Wait())
}

// BenchmarkMigration opens a store of format 1 in which everyone has a session, and then lists them for the console.
func BenchmarkMigration(b *testing.B) {
	for _, kind := range []string{"file", "redis"} {
		b.Run(kind+"/100000", func(b *testing.B) {
			for range b.N {
				b.StopTimer()
				w := newWorldOn(b, kind, one)
				for batch := range 200 {
					f := &format1{w: w, ops: []store.Op{store.Delete("migrated")}}
					for i := range 500 {
						name := fmt.Sprintf("user%06d", batch*500+i)
						f.login("one|"+name, name+"@one.example", "a:tester")
					}
					testenv.Must(b, w.store.Write(b.Context(), f.ops...))
				}
				b.StartTimer()
				w.load()
				migrated := b.Elapsed()
				testenv.Must(b, w.records.Roster.Refresh(b.Context(), "one"))
				b.ReportMetric(migrated.Seconds(), "s/migration")
				b.ReportMetric((b.Elapsed() - migrated).Seconds(), "s/listing")
			}
		})
	}
}
