package redisstore

import (
	"bytes"
	"errors"
	"io"
	"net"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/caddysaml/caddy-saml/internal/store"
	"github.com/caddysaml/caddy-saml/internal/store/storetest"
	"github.com/caddysaml/caddy-saml/internal/testkit/redistest"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

func forbidTracking(servers ...*redistest.Server) {
	for _, s := range servers {
		s.Do("ACL", "SETUSER", redistest.Username, "-client|tracking")
	}
}

// withoutRESP3 relays to a server, but asks it for a protocol that it lacks in place of RESP3.
func withoutRESP3(t *testing.T, server *redistest.Server) Config {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	testenv.Must(t, err)
	t.Cleanup(func() { listener.Close() })
	relay := func(near net.Conn) {
		defer near.Close()
		far, err := net.Dial("tcp", server.Addr)
		if err != nil {
			return
		}
		defer far.Close()
		greeting := make([]byte, 1024)
		n, _ := near.Read(greeting)
		go func() { _, _ = io.Copy(near, far) }()
		_, _ = far.Write(bytes.Replace(greeting[:n], []byte("HELLO\r\n$1\r\n3"), []byte("HELLO\r\n$1\r\n9"), 1))
		_, _ = io.Copy(far, near)
	}
	go func() {
		for near, err := listener.Accept(); err == nil; near, err = listener.Accept() {
			go relay(near)
		}
	}()
	return Config{URL: strings.Replace(server.URL(), server.Addr, listener.Addr().String(), 1)}
}

// wantBriefCopies checks that b's copies are used, and for so short a time that a stream can end within a second.
func wantBriefCopies(t *testing.T, a, b *Store, key string) {
	t.Helper()
	storetest.Cache(t, a, key)
	cached := storetest.Cache(t, b, key)
	if cached.GoodAt(time.Now().Add(750*time.Millisecond)) && !cached.Outdated() {
		t.Error("a copy is trusted for too long")
	}
	storetest.Write(t, a, store.Put(key, value, forever))
	testenv.Eventually(t, "the copy is outdated", cached.Outdated)
	storetest.Cache(t, b, key)
	storetest.WantValue(t, b, key, "v")
}

func TestTrackingRefused(t *testing.T) {
	t.Parallel()
	without := func(command string) func(*testing.T) Config {
		return func(t *testing.T) Config {
			return serverConfig(redistest.Start(t, redistest.Options{ACL: true, Without: []string{command}}))
		}
	}
	for name, start := range map[string]func(*testing.T) Config{
		"by the ACL": func(t *testing.T) Config {
			server := redistest.Start(t, redistest.Options{ACL: true})
			forbidTracking(server)
			return serverConfig(server)
		},
		"no CLIENT": without("CLIENT"),
		"no HELLO":  without("HELLO"),
		"no RESP3":  func(t *testing.T) Config { return withoutRESP3(t, redistest.Start(t, redistest.Options{ACL: true})) },
		"Sentinel": func(t *testing.T) Config {
			g := redistest.StartSentinel(t, redistest.Plain)
			forbidTracking(g.Master)
			return sentinelConfig(g)
		},
		"one master of a cluster": func(t *testing.T) Config {
			c := redistest.StartCluster(t, redistest.Plain)
			forbidTracking(c.Masters[2])
			return clusterConfig(c)
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			cfg := start(t)
			var warned atomic.Bool
			cfg.OnWarning = func(err error) { warned.CompareAndSwap(false, errors.Is(err, errUntracked)) }
			a, b := connected(t, cfg), connected(t, cfg)
			wantBriefCopies(t, a, b, watched)
			storetest.Write(t, a, store.Add("set", "a", forever), store.Add("set", "b", time.Now().Add(time.Hour)))
			storetest.WantMembers(t, b, "set", "a", "b")
			if !warned.Load() {
				t.Error("there was no warning")
			}
		})
	}
}

func TestTrackingWithdrawnAndRestored(t *testing.T) {
	testenv.Slow(t)
	t.Parallel()
	server := redistest.Start(t, redistest.Options{ACL: true})
	cfg := serverConfig(server)
	cfg.trackingRetry = heartbeatInterval
	a, b := connected(t, cfg), connected(t, cfg)
	forbidTracking(server)
	server.Do("CLIENT", "KILL", "USER", redistest.Username)
	for _, s := range []*Store{a, b} {
		testenv.Eventually(t, "the store does without tracking", func() bool {
			return s.monitor.state.Load().mayMissChanges
		})
	}
	wantBriefCopies(t, a, b, watched)

	server.Do("ACL", "SETUSER", redistest.Username, "+client|tracking")
	var cached storetest.Copy
	testenv.Eventually(t, "copies last again", func() bool {
		cached = storetest.Cache(t, b, watched)
		return cached.GoodAt(time.Now().Add(time.Second))
	})
	storetest.Write(t, a, store.Delete(watched))
	testenv.Eventually(t, "the copy is outdated", cached.Outdated)
}

func TestUntrackedMasterTurnsReplica(t *testing.T) {
	testenv.Slow(t)
	t.Parallel()
	server := redistest.Start(t, redistest.Options{ACL: true, Without: []string{"HELLO"}})
	other := redistest.Start(t, redistest.Options{})
	s := connected(t, serverConfig(server))
	server.Do(append([]string{"REPLICAOF"}, strings.Split(other.Addr, ":")...)...)
	awaitFailure(t, s, "replica")
	server.Do("REPLICAOF", "NO", "ONE")
	wantBriefCopies(t, s, s, watched)
}
