// Package cluster tests several nodes that share Redis.
package cluster

import (
	"fmt"
	"net/http"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/expect"
	"github.com/caddysaml/caddy-saml/internal/testkit/fleet"
	"github.com/caddysaml/caddy-saml/internal/testkit/programs"
	"github.com/caddysaml/caddy-saml/internal/testkit/redistest"
	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

// splitLogin signs in on the second origin, with each hop at the other node than the hop before.
func splitLogin(f *fleet.Fleet, a, b *programs.Node, user string) *testclient.Client {
	f.T.Helper()
	c := testclient.New(a.Addr())
	request, err := c.Start(fleet.LoginURL(fleet.Wiki, "corp"))
	testenv.Must(f.T, err)
	response := f.IdP.Answer(request, time.Now())
	fleet.User(user)(response)
	reply := fleet.Via(b, c).Post(response.Recipient, response.Form(request.RelayState))
	for _, hop := range []string{
		fleet.Wiki + "/saml/finish/",
		fleet.App + "/saml/join?",
		fleet.Wiki + "/saml/finish/",
		fleet.Wiki + "/page",
	} {
		if !strings.HasPrefix(reply.Location(), hop) {
			f.T.Fatalf("want a redirect to %s, got %s", hop, reply)
		}
		reply = fleet.Via(a, c).Open(reply.Location())
		a, b = b, a
	}
	expect.ServedAs(f.T, reply, user)
	expect.ServedAs(f.T, fleet.Via(a, c).Fetch(fleet.Page), user)
	return c
}

// wantOneWinner sends a request to both nodes at once, several times each. All but one must be refused as replayed.
func wantOneWinner(t *testing.T, a, b *programs.Node, send func(*testclient.Client) testclient.Reply) {
	t.Helper()
	replies := make([]testclient.Reply, 12)
	start := make(chan struct{})
	var racers sync.WaitGroup
	for i := range replies {
		racers.Go(func() {
			<-start
			replies[i] = send(testclient.New([]*programs.Node{a, b}[i%2].Addr()))
		})
	}
	close(start)
	racers.Wait()
	winners := 0
	for _, reply := range replies {
		if reply.Status == http.StatusSeeOther {
			winners++
		} else {
			expect.RefusedAs(t, reply, refusal.Replayed)
		}
	}
	if winners != 1 {
		t.Fatalf("%d requests won, want 1", winners)
	}
}

func wantRacesDecided(t *testing.T, f *fleet.Fleet, a, b *programs.Node) {
	t.Helper()
	for i := range 5 {
		form := f.Tile(fmt.Sprint("replay", i))
		wantOneWinner(t, a, b, func(c *testclient.Client) testclient.Reply { return c.Post(fleet.ACS, form) })

		accepted := testclient.New(a.Addr()).Post(fleet.ACS, f.Tile(fmt.Sprint("code", i)))
		finish := expect.Status(t, accepted, http.StatusSeeOther).Location()
		wantOneWinner(t, a, b, func(c *testclient.Client) testclient.Reply { return c.Open(finish) })
	}
}

func wantRevocationToCross(f *fleet.Fleet, a, b *programs.Node, user string) {
	f.T.Helper()
	c := fleet.Via(b, f.SignIn(a, user))
	socket := fleet.OpenSocket(f.T, c, fleet.App)
	expect.Status(f.T, a.RevokeUser(user), http.StatusOK)
	socket.AwaitClosed()
	fleet.AwaitRefusedAs(f.T, c, refusal.LoginRequired)
}

func TestClusterOfTwoNodes(t *testing.T) {
	t.Run("Redis announces changes", func(t *testing.T) {
		testTwoNodes(t, redistest.Start(t, redistest.Options{}), true)
	})
	t.Run("Redis refuses CLIENT TRACKING", func(t *testing.T) {
		redis := redistest.Start(t, redistest.Options{ACL: true})
		redis.Do("ACL", "SETUSER", redistest.Username, "-client|tracking")
		testTwoNodes(t, redis, false)
	})
}

func testTwoNodes(t *testing.T, redis *redistest.Server, tracked bool) {
	shared := fleet.New(t)
	a, b := shared.Pair(fleet.RedisStore(redis) + "\nconsole")
	bystander := fleet.OpenSocket(t, fleet.Via(b, shared.SignIn(a, "bystander")), fleet.App)
	run := func(name string, test func(*testing.T, *fleet.Fleet)) {
		t.Run(name, func(t *testing.T) {
			f := *shared
			f.T = t
			test(t, &f)
		})
	}

	run("a login changes node at every hop", func(_ *testing.T, f *fleet.Fleet) {
		splitLogin(f, a, b, "alice")
		splitLogin(f, b, a, "bob")
	})

	run("an assertion and a hand-off code have one winner", func(t *testing.T, f *fleet.Fleet) {
		wantRacesDecided(t, f, a, b)
	})

	run("logout closes a WebSocket on the other node", func(t *testing.T, f *fleet.Fleet) {
		c := splitLogin(f, a, b, "carol")
		kept := fleet.Via(b, fleet.CookieCopy(c, fleet.App))
		socket := fleet.OpenSocket(t, fleet.Via(b, c), fleet.Wiki)
		expect.ServedAs(t, kept.Fetch(fleet.Page), "carol")
		expect.Status(t, c.Post(fleet.App+"/saml/logout", nil), http.StatusOK)
		socket.AwaitClosed()
		fleet.AwaitRefusedAs(t, kept, refusal.LoginRequired)
	})

	run("revocation closes a WebSocket on the other node", func(_ *testing.T, f *fleet.Fleet) {
		wantRevocationToCross(f, a, b, "dave")
	})

	run("changed grants close a WebSocket on the other node", func(t *testing.T, f *fleet.Fleet) {
		c := fleet.Via(b, f.SignIn(a, "erin", "acme:admin"))
		socket := fleet.OpenSocket(t, c, fleet.App)
		f.SignIn(a, "erin", "acme:tester")
		socket.AwaitClosed()
		expect.ServedAs(t, c.Fetch(fleet.Page), "erin").Has(t, "X-Roles", "tester")
	})

	run("signed-in requests make no round trip", func(t *testing.T, f *fleet.Fleet) {
		c := fleet.Via(b, f.SignIn(a, "frank"))
		commands := func() int {
			match := regexp.MustCompile(`total_commands_processed:(\d+)`).FindStringSubmatch(redis.Do("INFO", "stats"))
			count, err := strconv.Atoi(match[1])
			testenv.Must(t, err)
			return count
		}
		// Heartbeats, the count itself, and reading again without tracking take commands too, by the second.
		testenv.Eventually(t, "300 requests with few Redis commands", func() bool {
			before := commands()
			for range 300 {
				expect.ServedAs(t, c.Fetch(fleet.Page), "frank")
			}
			used := commands() - before
			return used < 30 || !tracked && used < 150
		})
	})

	run("a token works and ends on the other node", func(t *testing.T, f *fleet.Fleet) {
		c := f.SignIn(a, "grace")
		id, secret := fleet.NewAccessToken(t, c, fleet.App)
		script := &testclient.Client{Addr: b.Addr(), Header: http.Header{"Authorization": {"Bearer " + secret}}}
		expect.ServedAs(t, script.Fetch(fleet.Page), "grace").Has(t, "X-Org", "acme", "Authorization", "")
		socket := fleet.OpenSocket(t, script, fleet.App)
		expect.Status(t, c.Do(http.MethodDelete, fleet.App+"/saml/api/tokens/"+id, nil), http.StatusNoContent)
		socket.AwaitClosed()
		fleet.AwaitRefusedAs(t, script, refusal.InvalidToken)
	})

	run("a stored grant applies and ends on the other node", func(t *testing.T, f *fleet.Fleet) {
		admin := f.SignIn(a, "heidi", "acme:account_manager")
		member := f.SignIn(b, "ivan")
		awaitRole := func(role string) {
			testenv.Eventually(t, "the role "+role, func() bool {
				return expect.ServedAs(t, member.Fetch(fleet.Page), "ivan").Header.Get("X-Role") == role
			})
		}
		grant := strings.NewReader(`{"subject": "corp|ivan", "org": "acme", "role": "admin"}`)
		expect.Status(t, admin.Do(http.MethodPost, fleet.App+"/saml/api/grants", grant, "Content-Type", "application/json"),
			http.StatusCreated)
		awaitRole("admin")
		socket := fleet.OpenSocket(t, member, fleet.App)
		const grantURL = fleet.App + "/saml/api/grants?subject=corp%7Civan&org=acme&role=admin"
		expect.Status(t, admin.Do(http.MethodDelete, grantURL, nil), http.StatusNoContent)
		socket.AwaitClosed()
		awaitRole("tester")
	})

	bystander.WantOpen()
	if warned := strings.Contains(b.Log(), "refuses CLIENT TRACKING"); warned == tracked {
		t.Errorf("a warning about tracking: %t", warned)
	}
}

func TestClusterIdleTimeout(t *testing.T) {
	t.Parallel()
	const idle = 5 * time.Second
	f := fleet.New(t)
	a, b := f.Pair(fleet.RedisStore(redistest.Start(t, redistest.Options{})) + "\nsession {\nidle_timeout " +
		idle.String() + "\n}")
	busy := f.SignIn(a, "busy")
	quiet := f.SignIn(a, "quiet")
	load := fleet.StartTraffic(t, 1, 50*time.Millisecond, fleet.ServedStep(busy, "busy"))
	expect.ServedAs(t, fleet.Via(b, busy).Fetch(fleet.Page), "busy")
	expect.ServedAs(t, fleet.Via(b, quiet).Fetch(fleet.Page), "quiet")

	// Asking whether a session has ended would be activity.
	since := time.Now()
	testenv.Eventually(t, "the timeout to pass", func() bool { return time.Since(since) > idle })
	expect.ServedAs(t, fleet.Via(b, busy).Fetch(fleet.Page), "busy")
	load.Stop()
	for _, n := range []*programs.Node{a, b} {
		expect.RefusedAs(t, fleet.Via(n, quiet).Fetch(fleet.Page), refusal.LoginRequired)
	}
}
