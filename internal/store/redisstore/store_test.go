package redisstore

import (
	"fmt"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/caddysaml/caddy-saml/internal/store"
	"github.com/caddysaml/caddy-saml/internal/store/storetest"
	"github.com/caddysaml/caddy-saml/internal/testkit/redistest"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

const watched = store.Watched + "k"

var (
	forever time.Time
	value   = []byte("v")
)

func open(t testing.TB, cfg Config) *Store {
	t.Helper()
	s, err := Open(cfg)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = s.Close() })
	return s
}

// connected returns a store once it works.
func connected(t testing.TB, cfg Config) *Store {
	t.Helper()
	s := open(t, cfg)
	storetest.Cache(t, s, watched)
	return s
}

func serverConfig(s *redistest.Server) Config {
	return Config{URL: s.URL(), CAFile: s.CAFile, CertFile: s.CertFile, KeyFile: s.KeyFile}
}

// sentinelConfig and clusterConfig name one server, and leave the store to find the rest.
func sentinelConfig(g *redistest.Sentinel) Config {
	cfg := serverConfig(g.Sentinels[0])
	cfg.SentinelMaster = redistest.MasterName
	cfg.SentinelUsername = redistest.Username
	cfg.SentinelPassword = redistest.Password
	return cfg
}

func clusterConfig(c *redistest.Cluster) Config {
	cfg := serverConfig(c.Masters[0])
	cfg.Cluster = true
	return cfg
}

// awaitHeartbeat returns once a heartbeat that began after the call has succeeded.
func awaitHeartbeat(t *testing.T, s *Store) {
	t.Helper()
	laterDeadline := time.Now().Add(Trust)
	testenv.Eventually(t, "a new heartbeat", func() bool {
		st := s.monitor.state.Load()
		return st.err == nil && st.deadline.After(laterDeadline)
	})
}

// awaitFailure waits until reads fail with an error that contains want, and checks that nothing is trusted.
func awaitFailure(t *testing.T, s *Store, want string) {
	t.Helper()
	var err error
	defer func() {
		if t.Failed() {
			t.Logf("the last error was: %v", err)
		}
	}()
	testenv.Eventually(t, "Get fails with "+want, func() bool {
		_, err = s.Get(t.Context(), watched)
		return err != nil && strings.Contains(err.Error(), want)
	})
	if s.Changes().Unchanged(nil, time.Now()) {
		t.Error("copies are still trusted")
	}
}

// Every deployment but the first has a user with only the least permissions.
var deployments = map[string]func(*testing.T) Config{
	"standalone": func(t *testing.T) Config { return serverConfig(redistest.Start(t, redistest.Options{})) },
	"TLS and ACL": func(t *testing.T) Config {
		return serverConfig(redistest.Start(t, redistest.Options{TLS: true, ACL: true}))
	},
	"Sentinel":          func(t *testing.T) Config { return sentinelConfig(redistest.StartSentinel(t, redistest.Plain)) },
	"Cluster":           func(t *testing.T) Config { return clusterConfig(redistest.StartCluster(t, redistest.Plain)) },
	"Sentinel over TLS": func(t *testing.T) Config { return sentinelConfig(redistest.StartSentinel(t, redistest.TLS)) },
	"Cluster over TLS":  func(t *testing.T) Config { return clusterConfig(redistest.StartCluster(t, redistest.TLS)) },
}

func TestConformance(t *testing.T) {
	for name, start := range deployments {
		t.Run(name, func(t *testing.T) {
			cfg := start(t)
			storetest.Run(t, func(t *testing.T) (a, b store.Store) { return open(t, cfg), open(t, cfg) })

			testenv.Eventually(t, "the closed stores have no goroutine left", func() bool {
				stacks := make([]byte, 1<<20)
				text := string(stacks[:runtime.Stack(stacks, true)])
				return !strings.Contains(text, "redis/rueidis") && !strings.Contains(text, "redisstore.(*")
			})
		})
	}
}

func TestEveryPermissionIsNeeded(t *testing.T) {
	testenv.Slow(t)
	t.Parallel()
	server := redistest.Start(t, redistest.Options{ACL: true})
	works := func() bool {
		server.Do("FLUSHALL")
		server.Do("SCRIPT", "FLUSH")
		cfg := serverConfig(server)
		refused := make(chan error, 8)
		cfg.OnError = func(err error) { refused <- err }
		cfg.OnWarning = cfg.OnError
		s := open(t, cfg)
		defer s.Close()
		testenv.Eventually(t, "the store connects or is refused", func() bool {
			return len(refused) > 0 || s.Changes().Unchanged(nil, time.Now())
		})
		server.Do("ZADD", "saml:s:set", "1", "expired")
		return len(refused) == 0 && s.Write(t.Context(),
			store.Create("k", value, forever), store.Take("k"),
			store.Add("set", "brief", time.Now().Add(time.Hour)),
			store.Add("set", "lasting", forever), store.Remove("set", "brief"),
		) == nil
	}
	for _, permission := range strings.Fields(redistest.Permissions)[1:] {
		server.Do("ACL", "SETUSER", redistest.Username, "-"+permission[1:])
		if works() {
			t.Errorf("%s is not needed", permission)
		}
		server.Do("ACL", "SETUSER", redistest.Username, permission)
	}
	if !works() {
		t.Error("the permissions are not enough")
	}

	other := open(t, Config{URL: server.URL() + "/1"})
	awaitFailure(t, other, "NOPERM")
	server.Do("ACL", "SETUSER", redistest.Username, "+select")
	storetest.Cache(t, other, watched)
}

func TestCertificateForTheURLsHost(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t, redistest.Options{TLS: true})
	unlisted := strings.Replace(server.Addr, "127.0.0.1", "localhost", 1)
	for addr, accepted := range map[string]bool{server.Addr: true, unlisted: false} {
		cfg := serverConfig(server)
		cfg.URL = "rediss://" + addr
		s, err := cfg.resolve()
		if err != nil {
			t.Fatal(err)
		}
		stream, err := s.dial(t.Context(), unlisted)
		if err == nil {
			_ = stream.Close()
		}
		if (err == nil) != accepted {
			t.Errorf("with the URL %s, dial = %v", cfg.URL, err)
		}
	}
}

func TestPrefixesAndDatabasesAreSeparate(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t, redistest.Options{})
	for i, cfg := range []Config{{URL: server.URL()}, {URL: server.URL(), Prefix: "other:"}, {URL: server.URL() + "/3"}} {
		a, b := connected(t, cfg), connected(t, cfg)
		cached := storetest.Cache(t, b, watched)
		storetest.Write(t, a, store.Create(watched, []byte(strconv.Itoa(i)), forever))
		testenv.Eventually(t, "the copy is outdated", cached.Outdated)
	}
	if got := server.Do("MGET", "saml:v:w:k", "other:v:w:k", "saml:format"); got != "0 1 "+Version {
		t.Errorf("Redis holds %q", got)
	}
}

func TestSetsShedExpiredMembers(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t, redistest.Options{})
	s := connected(t, serverConfig(server))
	soon := time.Now().Add(300 * time.Millisecond)
	ops := []store.Op{
		store.Add("busy", "lasting", forever),
		store.Add("idle", "lasting", forever), store.Add("idle", "brief", soon), store.Remove("idle", "lasting"),
	}
	for i := range 150 {
		ops = append(ops, store.Add("busy", fmt.Sprint(i), soon))
	}
	storetest.Write(t, s, ops...)
	testenv.Eventually(t, "the idle set vanishes and the busy one's members expire", func() bool {
		members, _, err := s.Members(t.Context(), "busy", "", 2)
		return err == nil && len(members) == 1 && server.Do("EXISTS", "saml:s:idle") == "0"
	})
	storetest.Write(t, s, store.Add("busy", "a", forever), store.Add("busy", "b", forever))
	if got := server.Do("ZCARD", "saml:s:busy"); got != "3" {
		t.Errorf("Redis holds %s members; want 3", got)
	}
}

func TestNewerFormat(t *testing.T) {
	testenv.Slow(t)
	t.Parallel()
	server := redistest.Start(t, redistest.Options{})
	running := connected(t, serverConfig(server))
	server.Do("SET", "saml:format", "4")
	for _, s := range []*Store{running, open(t, serverConfig(server))} {
		awaitFailure(t, s, `format version "4"`)
		if s.Write(t.Context(), store.Put("k", value, forever)) == nil {
			t.Error("Write succeeded")
		}
	}
	if got := server.Do("MGET", "saml:format", "saml:v:k"); got != "4 " {
		t.Errorf("Redis holds %q", got)
	}
}

func TestWrongServerOrCredentials(t *testing.T) {
	testenv.Slow(t)
	t.Parallel()
	server := redistest.Start(t, redistest.Options{TLS: true, ACL: true})
	stranger := redistest.Start(t, redistest.Options{TLS: true})
	const secret = "wrong-secret"
	var mu sync.Mutex
	replies := map[string]string{}
	stores := map[string]*Store{}
	for want, spoil := range map[string]func(*Config){
		"WRONGPASS":               func(c *Config) { c.Password = secret },
		"unknown authority":       func(c *Config) { c.CAFile = stranger.CAFile },
		"NOPERM":                  func(c *Config) { c.Prefix = "forbidden:" },
		"runs in standalone mode": func(c *Config) { c.Cluster = true },
	} {
		cfg := serverConfig(server)
		spoil(&cfg)
		cfg.OnError = func(err error) {
			mu.Lock()
			defer mu.Unlock()
			replies[want] += err.Error()
		}
		stores[want] = open(t, cfg)
	}
	for want, s := range stores {
		awaitFailure(t, s, want)
		_ = s.Close()
	}
	for want := range stores {
		if got := replies[want]; strings.Count(got, want) != 1 || strings.Contains(got, secret) {
			t.Errorf("OnError heard %q; want %q once, and no password", got, want)
		}
	}
}

// BenchmarkChange measures from the start of a Write until another node knows of it.
func BenchmarkChange(b *testing.B) {
	cfg := serverConfig(redistest.Start(b, redistest.Options{}))
	writer, reader := connected(b, cfg), connected(b, cfg)
	for b.Loop() {
		marks := []store.Mark{reader.Changes().Mark(watched)}
		storetest.Write(b, writer, store.Put(watched, value, forever))
		for reader.Changes().Unchanged(marks, time.Now()) {
			runtime.Gosched()
		}
	}
}
