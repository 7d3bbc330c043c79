package redisstore

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/caddysaml/caddy-saml/internal/store"
	"github.com/caddysaml/caddy-saml/internal/store/storetest"
	"github.com/caddysaml/caddy-saml/internal/testkit/redistest"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

// topologies start each kind of Redis, with the least permissions, and return its masters.
var topologies = map[string]func(*testing.T) (Config, []*redistest.Server){
	"standalone": func(t *testing.T) (Config, []*redistest.Server) {
		server := redistest.Start(t, redistest.Options{ACL: true})
		return serverConfig(server), []*redistest.Server{server}
	},
	"Sentinel": func(t *testing.T) (Config, []*redistest.Server) {
		group := redistest.StartSentinel(t, redistest.Plain)
		return sentinelConfig(group), []*redistest.Server{group.Master}
	},
	"Cluster": func(t *testing.T) (Config, []*redistest.Server) {
		cluster := redistest.StartCluster(t, redistest.Plain)
		return clusterConfig(cluster), cluster.Masters
	},
}

func TestFullRedisTakesEditsAndNoNewRecords(t *testing.T) {
	t.Parallel()
	for name, start := range topologies {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			cfg, masters := start(t)
			s, other := connected(t, cfg), connected(t, cfg)
			storetest.Write(t, s,
				store.Put(watched, value, forever),
				store.Put("head", value, forever),
				store.Put("session", value, forever),
				store.Add("sessions", "m", forever))
			cached := storetest.Cache(t, other, watched)
			for _, master := range masters {
				master.Fill()
			}

			login := []store.Op{store.Create("used", value, forever), store.Put("handoff", value, forever)}
			testenv.ErrorHas(t, s.Write(t.Context(), login...), "no new records")
			storetest.WantAbsent(t, s, "used")

			storetest.Write(t, s, store.Take("session"), store.Remove("sessions", "m"))
			storetest.Write(t, s, store.Add("denials", "m", forever), store.Create(store.Watched+"denial", value, forever))
			storetest.Write(t, s, store.Put("logout", value, time.Now().Add(time.Hour)))
			storetest.Write(t, s,
				store.Swap("head", value, []byte("next"), forever),
				store.Put(watched, []byte("inactive"), forever))
			testenv.Eventually(t, "the copy is outdated", cached.Outdated)
			storetest.WantAbsent(t, other, "session")
			storetest.WantMembers(t, other, "denials", "m")
			storetest.WantValue(t, other, store.Watched+"denial", "v")
			storetest.WantValue(t, other, "logout", "v")
			storetest.WantValue(t, other, watched, "inactive")

			err := s.Write(t.Context(), store.Add("denials", "n", forever), store.Swap("head", value, value, forever))
			if conflict, ok := errors.AsType[*store.Conflict](err); !ok || conflict.Index != 1 {
				t.Errorf("Write = %v; want a conflict at step 1", err)
			}

			for _, master := range masters {
				master.MakeRoom()
			}
			storetest.Write(t, s, login...)
		})
	}
}

func TestReserveIsBounded(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t, redistest.Options{})
	cfg := serverConfig(server)
	cfg.reserveSize = 256 << 10
	s := connected(t, cfg)
	storetest.Write(t, s, store.Put("session", value, forever))
	server.Fill()
	filler := []byte(strings.Repeat("x", 200))
	// createUntilRefused returns how many keys with that prefix it could add.
	createUntilRefused := func(prefix string) int {
		for n := range 10_000 {
			key := fmt.Sprint(prefix, n)
			err := s.Write(t.Context(), store.Add("set:"+key, key, forever), store.Create(key, filler, forever))
			if err != nil {
				testenv.ErrorHas(t, err, "used up its reserve")
				return n
			}
		}
		t.Fatal("the reserve has no end")
		return 0
	}

	if n := createUntilRefused("used:"); n < 100 {
		t.Errorf("the first half had room for %d keys", n)
	}
	if n := createUntilRefused(store.Watched); n < 100 {
		t.Errorf("the second half had room for %d keys", n)
	}
	const sumOfAllKeys = `local sum = 0
		for _, key in ipairs(redis.call('KEYS', '*')) do sum = sum + redis.call('MEMORY', 'USAGE', key) end
		return sum`
	held, err := strconv.ParseInt(server.Do("EVAL", sumOfAllKeys, "0"), 10, 64)
	testenv.Must(t, err)
	if held > cfg.reserveSize {
		t.Errorf("Redis holds %d bytes, with a reserve of %d", held, cfg.reserveSize)
	}
	storetest.Write(t, s, store.Take("session"))

	server.MakeRoom()
	testenv.Eventually(t, "the reserve is refilled", func() bool { return s.monitor.reserve.used.Load() == 0 })
	server.Fill()
	storetest.Write(t, s, store.Create(watched, value, forever))
}

func TestRefusedWritesAreReportedOnce(t *testing.T) {
	testenv.Slow(t)
	t.Parallel()
	for name, test := range map[string]struct {
		topology, setting, want string
	}{
		"full":                 {topology: "standalone", setting: "maxmemory", want: "it is full"},
		"one master is full":   {topology: "Cluster", setting: "maxmemory", want: "it is full"},
		"a replica is missing": {topology: "standalone", setting: "min-replicas-to-write", want: "NOREPLICAS"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			cfg, masters := topologies[test.topology](t)
			var reports, recoveries atomic.Int32
			cfg.OnError = func(err error) {
				if strings.Contains(err.Error(), test.want) {
					reports.Add(1)
				}
			}
			cfg.OnRecovery = func() { recoveries.Add(1) }
			s := connected(t, cfg)
			testenv.Must(t, s.Ping(t.Context()))

			master := masters[len(masters)-1]
			master.Do("CONFIG", "SET", test.setting, "1")
			testenv.Eventually(t, "the refusal is reported", func() bool { return reports.Load() > 0 })
			testenv.ErrorHas(t, s.Ping(t.Context()), test.want)
			storetest.Cache(t, s, watched)

			recoveries.Store(0)
			master.Do("CONFIG", "SET", test.setting, "0")
			testenv.Eventually(t, "the recovery is reported", func() bool { return recoveries.Load() > 0 })
			testenv.Must(t, s.Ping(t.Context()))
			testenv.Equal(t, "reports", reports.Load(), 1)
		})
	}
}
