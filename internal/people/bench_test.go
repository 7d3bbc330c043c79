package people_test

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
	"github.com/caddysaml/caddy-saml/internal/testkit/peopletest"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

// BenchmarkPeople shows that the cost of a page, a search and a removal does not grow with the people in a connection.
// Everyone is a site manager, and so on every page.
func BenchmarkPeople(b *testing.B) {
	for _, kind := range []string{"file", "redis"} {
		for _, size := range []int{1000, 100_000} {
			b.Run(fmt.Sprint(kind, "/", size), func(b *testing.B) {
				w := peopletest.NewWorldOn(b, kind, peopletest.One)
				owner := w.Member("one", "owner")
				populate(w, size)
				counted := &counting{Store: w.Store}
				w.Store = counted
				w.Load()
				cursor := peopletest.Decode[struct{ Next string }](owner.List("org=a&limit=500").Is(http.StatusOK)).Next
				n := 0
				next := func() string {
					n++
					return fmt.Sprintf("user%06d", n*7919%size)
				}
				for _, action := range []struct {
					name string
					take func()
				}{
					{name: "first_page", take: func() { owner.Send(http.MethodGet, "members?org=a", "").Contains("Next page") }},
					{
						name: "later_page",
						take: func() { owner.Send(http.MethodGet, "members?org=a&cursor="+cursor, "").Contains("Next page") },
					},
					{name: "search", take: func() { owner.List("org=a&q=" + next() + "@one.example").Contains("one|user") }},
					{name: "remove", take: func() { owner.Remove("one|" + next()).Is(http.StatusNoContent) }},
					{name: "revoke", take: func() { w.Revoke(people.Filter{Subject: "one|" + next()}) }},
				} {
					b.Run(action.name, func(b *testing.B) {
						counted.reads = 0
						counted.writes = 0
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

func populate(w *peopletest.World, size int) {
	const batch = 100
	var writers errgroup.Group
	writers.SetLimit(4)
	for first := 0; first < size; first += batch {
		held := &storetest.Batch{Store: w.Store}
		node := &peopletest.World{T: w.T, Store: held, Tenants: w.Tenants, Mode: w.Mode, Limits: w.Limits}
		node.Load()
		for i := first; i < first+batch; i++ {
			name := fmt.Sprintf("user%06d", i)
			l := node.Assert("one|"+name, name+"@one.example", "admin", "a:tester")
			accepted, err := node.Records.Logins.Accept(context.Background(), l)
			testenv.Must(w.T, err)
			_, _, err = node.Records.Sessions.Attach(context.Background(), accepted.Code,
				people.Browser{}, people.Tie{}, l.Handoff.Identity, "")
			testenv.Must(w.T, err)
		}
		writers.Go(func() error { return w.Store.Write(context.Background(), held.Ops...) })
	}
	testenv.Must(w.T, writers.Wait())
}

// BenchmarkMigration opens a store of format 1 in which everyone has a session, and then lists them for the console.
func BenchmarkMigration(b *testing.B) {
	for _, kind := range []string{"file", "redis"} {
		b.Run(kind+"/100000", func(b *testing.B) {
			for range b.N {
				b.StopTimer()
				w := peopletest.NewWorldOn(b, kind, peopletest.One)
				for batch := range 200 {
					f := &format1{w: w, ops: []store.Op{store.Delete("migrated")}}
					for i := range 500 {
						name := fmt.Sprintf("user%06d", batch*500+i)
						f.login("one|"+name, name+"@one.example", "a:tester")
					}
					testenv.Must(b, w.Store.Write(b.Context(), f.ops...))
				}
				b.StartTimer()
				w.Load()
				migrated := b.Elapsed()
				testenv.Must(b, w.Records.Roster.Refresh(b.Context(), "one"))
				b.ReportMetric(migrated.Seconds(), "s/migration")
				b.ReportMetric((b.Elapsed() - migrated).Seconds(), "s/listing")
			}
		})
	}
}

// BenchmarkUncachedCaller is what a request whose session is not cached does before its decision.
func BenchmarkUncachedCaller(b *testing.B) {
	w := peopletest.NewWorld(b, peopletest.One)
	browser := w.Member("one", "ada", "a:admin", "a:engineering", "a:everyone", "a:on-call", "a:vpn-users")
	b.ReportAllocs()
	for b.Loop() {
		view, err := w.Records.Views.ByCookie(b.Context(), browser.Cookie)
		if err != nil || len(w.Directory.Caller(view).Principals) != 1 {
			b.Fatal(view, err)
		}
	}
}
