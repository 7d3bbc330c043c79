package cluster

import (
	"fmt"
	"net"
	"net/http"
	"sync/atomic"
	"testing"
	"time"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/store/redisstore"
	"github.com/caddysaml/caddy-saml/internal/testkit/expect"
	"github.com/caddysaml/caddy-saml/internal/testkit/fleet"
	"github.com/caddysaml/caddy-saml/internal/testkit/programs"
	"github.com/caddysaml/caddy-saml/internal/testkit/redistest"
	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

// awaitLogin returns once n's store is back. Until then, logins may fail only for want of it.
func awaitLogin(f *fleet.Fleet, n *programs.Node) {
	f.T.Helper()
	testenv.Eventually(f.T, "a login", func() bool {
		reply := f.TryLogin(testclient.New(n.Addr()), "newcomer")
		if expect.IsRefusedAs(reply, refusal.StoreUnavailable) {
			return false
		}
		expect.ServedAs(f.T, reply, "newcomer")
		return true
	})
}

// trustWatch sends a session's requests, and fails if one that begins after the end of trust is served.
type trustWatch struct {
	*fleet.Traffic
	end atomic.Pointer[time.Time]
}

func watchTrust(t testing.TB, clients ...*testclient.Client) *trustWatch {
	w := new(trustWatch)
	w.Traffic = fleet.StartTraffic(t, 2, 10*time.Millisecond, func() error {
		for _, c := range clients {
			end := w.end.Load()
			late := end != nil && time.Now().After(*end)
			reply := c.Fetch(fleet.Page)
			refused := expect.IsRefusedAs(reply, refusal.StoreUnavailable) || expect.IsRefusedAs(reply, refusal.LoginRequired)
			if !refused && (late || reply.Status != http.StatusOK) {
				return fmt.Errorf("past the end of trust: %t; got %s", late, reply)
			}
		}
		return nil
	})
	w.Await(4)
	return w
}

// expire starts the stated time, and returns once some requests have followed it.
func (t *trustWatch) expire() {
	t.T.Helper()
	end := time.Now().Add(redisstore.Trust)
	t.end.Store(&end)
	testenv.Eventually(t.T, "trust to end", func() bool { return time.Now().After(end) })
	t.Await(3)
}

func TestClusterRedisKilledAndRestarted(t *testing.T) {
	t.Parallel()
	redis := redistest.Start(t, redistest.Options{AOF: true})
	f := fleet.New(t)
	a, b := f.Pair(fleet.RedisStore(redis))
	alice := f.SignIn(a, "alice")
	revoked := f.SignIn(a, "revoked")
	used := f.Tile("used")
	expect.Status(t, testclient.New(a.Addr()).Post(fleet.ACS, used), http.StatusSeeOther)
	socket := fleet.OpenSocket(t, fleet.Via(b, alice), fleet.App)
	live := watchTrust(t, alice, fleet.Via(b, alice))
	ended := watchTrust(t, revoked, fleet.Via(b, revoked))

	expect.Status(t, a.RevokeUser("revoked"), http.StatusOK)
	ended.end.Store(new(time.Now().Add(redisstore.Trust)))
	redis.Kill()
	live.expire()
	socket.AwaitClosed()
	for _, n := range []*programs.Node{a, b} {
		expect.RefusedAs(t, f.TryLogin(testclient.New(n.Addr()), "bob"), refusal.StoreUnavailable)
		expect.RefusedAs(t, fleet.Via(n, alice).Fetch(fleet.Page), refusal.StoreUnavailable)
		if n.Health().StoreError == "" || n.Scrape("caddy_saml_store_up") != 0 {
			t.Error("the node reports its store as up")
		}
	}
	live.Stop()
	late := f.Configure(programs.NewNode(t), fleet.Config{SAML: fleet.RedisStore(redis)})
	late.Start()

	redis.Restart()
	for _, n := range []*programs.Node{a, b, late} {
		awaitLogin(f, n)
		expect.ServedAs(t, fleet.Via(n, alice).Fetch(fleet.Page), "alice")
		expect.RefusedAs(t, fleet.Via(n, revoked).Fetch(fleet.Page), refusal.LoginRequired)
		expect.RefusedAs(t, testclient.New(n.Addr()).Post(fleet.ACS, used), refusal.Replayed)
	}
	ended.Await(10)
	ended.Stop()
	wantRevocationToCross(f, a, b, "carol")
}

// The node that is cut off hears of no revocation, and sees no connection close.
func TestClusterNodeCutOffFromRedis(t *testing.T) {
	t.Parallel()
	redis := redistest.Start(t, redistest.Options{})
	link := startRedisLink(t, redis.Addr)
	f := fleet.New(t)
	a := f.Start(fleet.Config{SAML: fleet.RedisStore(redis)})
	b := f.Start(fleet.Config{SAML: "store redis redis://" + link.addr})
	alice := f.SignIn(b, "alice")
	revoked := f.SignIn(b, "revoked")
	socket := fleet.OpenSocket(t, revoked, fleet.App)
	watch := watchTrust(t, revoked)

	link.cut.Store(true)
	expect.Status(t, a.RevokeUser("revoked"), http.StatusOK)
	watch.expire()
	socket.AwaitClosed()
	expect.ServedAs(t, fleet.Via(a, alice).Fetch(fleet.Page), "alice")

	link.cut.Store(false)
	fleet.AwaitServed(t, alice)
	fleet.AwaitRefusedAs(t, revoked, refusal.LoginRequired)
	watch.Await(10)
	watch.Stop()
}

// redisLink relays TCP. A connection that carries data while it is cut stays open and silent for good.
type redisLink struct {
	addr string
	cut  atomic.Bool
}

func startRedisLink(t testing.TB, target string) *redisLink {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	testenv.Must(t, err)
	t.Cleanup(func() { listener.Close() })
	link := &redisLink{addr: listener.Addr().String()}
	go func() {
		for {
			near, err := listener.Accept()
			if err != nil {
				return
			}
			far, err := net.Dial("tcp", target)
			if err != nil {
				near.Close()
				continue
			}
			lost := new(atomic.Bool)
			go link.relay(near, far, lost)
			go link.relay(far, near, lost)
		}
	}()
	return link
}

func (r *redisLink) relay(from, to net.Conn, lost *atomic.Bool) {
	defer to.Close()
	buffer := make([]byte, 32<<10)
	for {
		n, err := from.Read(buffer)
		if err != nil {
			return
		}
		if r.cut.Load() {
			lost.Store(true)
		}
		if !lost.Load() {
			_, _ = to.Write(buffer[:n])
		}
	}
}
