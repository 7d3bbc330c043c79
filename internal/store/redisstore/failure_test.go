//go:build unix

package redisstore

import (
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/caddysaml/caddy-saml/internal/store"
	"github.com/caddysaml/caddy-saml/internal/store/storetest"
	"github.com/caddysaml/caddy-saml/internal/testkit/redistest"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

// wantChangesToTravel checks that both stores work, and that b hears of a's writes.
func wantChangesToTravel(t *testing.T, a, b *Store, key string) {
	t.Helper()
	storetest.Cache(t, a, key)
	cached := storetest.Cache(t, b, key)
	storetest.Write(t, a, store.Put(key, []byte("new"), forever))
	testenv.Eventually(t, "the copy is outdated", cached.Outdated)
	storetest.WantValue(t, b, key, "new")
}

func TestDownAtOpen(t *testing.T) {
	testenv.Slow(t)
	t.Parallel()
	server := redistest.Start(t, redistest.Options{})
	server.Kill()
	s := open(t, serverConfig(server))
	if s.Changes().Unchanged(nil, time.Now()) {
		t.Error("copies are trusted before the first heartbeat")
	}
	awaitFailure(t, s, server.Addr)
	server.Restart()
	wantChangesToTravel(t, s, s, watched)
}

func TestKillAndRestart(t *testing.T) {
	testenv.Slow(t)
	t.Parallel()
	server := redistest.Start(t, redistest.Options{AOF: true})
	a, b := connected(t, serverConfig(server)), connected(t, serverConfig(server))
	storetest.Write(t, a, store.Put("kept", value, time.Now().Add(time.Hour)),
		store.Add("set", "m", time.Now().Add(time.Hour)))
	cached := storetest.Cache(t, b, watched)

	server.Kill()
	testenv.Eventually(t, "the copy is outdated", cached.Outdated)
	awaitFailure(t, b, server.Addr)

	server.Restart()
	wantChangesToTravel(t, a, b, watched)
	storetest.WantValue(t, b, "kept", "v")
	storetest.WantMembers(t, b, "set", "m")
}

func TestChangesThatNoNodeAnnounces(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t, redistest.Options{})
	s := connected(t, serverConfig(server))
	for _, command := range []string{
		"FLUSHALL", "FLUSHDB ASYNC", "CLIENT KILL TYPE normal",
		"DEL saml:v:" + watched, "PEXPIRE saml:v:" + watched + " 50",
		"CONFIG SET maxmemory-policy allkeys-random maxmemory 1",
	} {
		storetest.Cache(t, s, watched)
		storetest.Write(t, s, store.Put(watched, value, forever))
		storetest.WantValue(t, s, watched, "v") // its reply follows the echo of the write
		testenv.Eventually(t, "the format version is recorded", func() bool {
			return server.Do("GET", "saml:format") == Version
		})
		cached := storetest.Cache(t, s, watched)
		server.Do(strings.Fields(command)...)
		testenv.Eventually(t, command+" outdates the copy", cached.Outdated)
	}
}

func TestFreeze(t *testing.T) {
	testenv.Slow(t)
	t.Parallel()
	server := redistest.Start(t, redistest.Options{TLS: true})
	a, b := connected(t, serverConfig(server)), connected(t, serverConfig(server))
	doomed := connected(t, serverConfig(server))
	cached := storetest.Cache(t, b, watched)

	server.Freeze()
	frozen := time.Now()
	// More calls than rueidis's queue holds. None would return if it were not cut off.
	var calls sync.WaitGroup
	var failed atomic.Int32
	for i := range 1500 {
		calls.Go(func() {
			var conflict *store.Conflict
			err := a.Write(t.Context(), store.Create(fmt.Sprint(i), value, forever))
			if err != nil && !errors.As(err, &conflict) {
				failed.Add(1)
			}
		})
	}
	if cached.GoodAt(frozen.Add(Trust)) {
		t.Error("a copy is trusted for longer than Trust")
	}
	_ = doomed.Close()
	calls.Wait()
	// The signal takes a moment to arrive.
	if failed.Load() < 1100 {
		t.Errorf("only %d calls failed", failed.Load())
	}
	awaitFailure(t, b, "no answer")

	server.Thaw()
	wantChangesToTravel(t, a, b, watched)
	if !cached.Outdated() {
		t.Error("a copy from before the outage is good again")
	}
}

func TestTrustIsRenewed(t *testing.T) {
	testenv.Slow(t)
	t.Parallel()
	s := connected(t, serverConfig(redistest.Start(t, redistest.Options{})))
	cached := storetest.Cache(t, s, watched)
	laterDeadline := time.Now().Add(Trust + 2*heartbeatInterval)
	testenv.Eventually(t, "heartbeats extend the trust in a copy", func() bool { return cached.GoodAt(laterDeadline) })
}

func TestMasterTurnsReplica(t *testing.T) {
	testenv.Slow(t)
	t.Parallel()
	server := redistest.Start(t, redistest.Options{})
	other := redistest.Start(t, redistest.Options{})
	s := connected(t, serverConfig(server))
	server.Do(append([]string{"REPLICAOF"}, strings.Split(other.Addr, ":")...)...)
	awaitFailure(t, s, "replica")
	server.Do("REPLICAOF", "NO", "ONE")
	wantChangesToTravel(t, s, s, watched)
}

// Each key has one writer, so a conflict could only come from a command sent twice.
func TestLostConnectionsCauseNoConflict(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t, redistest.Options{})
	s := connected(t, serverConfig(server))
	var writers sync.WaitGroup
	var next, lost atomic.Int64
	var stop atomic.Bool
	defer writers.Wait()
	defer stop.Store(true)
	for range 8 {
		writers.Go(func() {
			for !stop.Load() {
				key := fmt.Sprint(next.Add(1))
				var conflict *store.Conflict
				if err := s.Write(t.Context(), store.Create(key, value, forever)); errors.As(err, &conflict) {
					t.Errorf("%s: %v", key, err)
				} else if err != nil {
					lost.Add(1)
				}
			}
		})
	}
	for range 4 {
		before := lost.Load()
		storetest.Cache(t, s, watched)
		// A connection may end while no Write is on it.
		testenv.Eventually(t, "a Write fails", func() bool {
			server.Do("CLIENT", "KILL", "TYPE", "normal")
			return lost.Load() > before
		})
	}
}

func TestSentinelFailover(t *testing.T) {
	t.Parallel()
	g := redistest.StartSentinel(t, redistest.Plain)
	a, b := connected(t, sentinelConfig(g)), connected(t, sentinelConfig(g))
	storetest.Write(t, a, store.Put("kept", value, forever))
	g.Replica.AwaitReplication(g.Master)
	cached := storetest.Cache(t, b, watched)

	g.Master.Kill()
	g.Failover()
	wantChangesToTravel(t, a, b, watched)
	storetest.WantValue(t, b, "kept", "v")
	if !cached.Outdated() {
		t.Error("a copy outlives the fail-over")
	}
}

func TestSentinelDeposedMasterStillAnswers(t *testing.T) {
	t.Parallel()
	g := redistest.StartSentinel(t, redistest.Plain)
	a, b := connected(t, sentinelConfig(g)), connected(t, sentinelConfig(g))
	cached := storetest.Cache(t, b, watched)

	// The sentinels can neither demote the master nor drop its clients, as if cut off from it.
	g.Master.Do("ACL", "SETUSER", "default", "-replicaof", "-slaveof", "-client|kill")
	g.Failover()
	g.Master.Do("SET", "saml:v:where", "new master")
	for _, s := range []*Store{a, b} {
		testenv.Eventually(t, "reads go to the new master", func() bool {
			got, _ := s.Get(t.Context(), "where")
			return string(got) == "new master"
		})
	}
	if role := g.Replica.Do("ROLE"); !strings.HasPrefix(role, "master") {
		t.Fatalf("the old master was demoted: %s", role)
	}
	if !cached.Outdated() {
		t.Error("a copy outlives the fail-over")
	}
	wantChangesToTravel(t, a, b, watched)
}

// answering counts the sentinels that a store hears from.
func answering(s *Store) (n int) {
	ss := s.monitor.sentinels
	ss.mu.Lock()
	defer ss.mu.Unlock()
	for _, v := range ss.votes {
		if v.err == nil {
			n++
		}
	}
	return n
}

func TestSentinelMajority(t *testing.T) {
	t.Parallel()
	g := redistest.StartSentinel(t, redistest.Plain)
	cfg := sentinelConfig(g)
	cfg.SentinelMaster = "misspelled"
	misspelled := open(t, cfg)

	s := connected(t, sentinelConfig(g))
	testenv.Eventually(t, "all sentinels have reported", func() bool { return answering(s) == 3 })
	awaitFailure(t, misspelled, `no master named "misspelled"`)
	cached := storetest.Cache(t, s, watched)
	g.Sentinels[0].Freeze()
	laterDeadline := time.Now().Add(Trust + heartbeatInterval)
	testenv.Eventually(t, "two sentinels extend the trust", func() bool { return cached.GoodAt(laterDeadline) })

	// The last one cannot know what the others have decided, even under two names.
	g.Sentinels[1].Kill()
	awaitFailure(t, s, "no majority")
	cfg = sentinelConfig(g)
	cfg.Addresses = append(g.Addresses(), strings.Replace(g.Sentinels[2].Addr, "127.0.0.1", "localhost", 1))
	late := open(t, cfg)
	awaitFailure(t, late, "no majority")

	g.Sentinels[1].Restart()
	wantChangesToTravel(t, late, s, watched)
}

// keyOn returns a watched key that the i'th of a cluster's first masters holds.
func keyOn(i int64) string {
	for n := 0; ; n++ {
		if key := fmt.Sprint(watched, n); int64(slotOf("saml:v:"+key))*3/16384 == i {
			return key
		}
	}
}

func TestClusterSlots(t *testing.T) {
	t.Parallel()
	c := redistest.StartCluster(t, redistest.Plain)
	a, b := connected(t, clusterConfig(c)), connected(t, clusterConfig(c))
	for _, key := range []string{"123456789", "a{b}c", "a{}{b}", "a{{b}}", "}a{", "\xff\xfe"} {
		if got, want := fmt.Sprint(slotOf(key)), c.Masters[0].Do("CLUSTER", "KEYSLOT", key); got != want {
			t.Errorf("slotOf(%q) = %s; want %s", key, got, want)
		}
	}
	for i, master := range c.Masters {
		key := keyOn(int64(i))
		wantChangesToTravel(t, a, b, key)
		if master.Do("GET", "saml:v:"+key) != "new" {
			t.Errorf("master %d lacks its key", i)
		}
		cached := storetest.Cache(t, b, watched)
		master.Do("FLUSHALL")
		testenv.Eventually(t, "the flush outdates every copy", cached.Outdated)
	}

	// A slot in mid-migration, then moved.
	key := keyOn(0)
	finish := c.Migrate(int(slotOf("saml:v:"+key)), c.Masters[0], c.Masters[1])
	wantChangesToTravel(t, a, b, key)
	cached := storetest.Cache(t, b, watched)
	finish()
	storetest.Write(t, a, store.Swap(key, []byte("new"), value, forever))
	storetest.WantValue(t, b, key, "v")
	testenv.Eventually(t, "the new layout outdates every copy", cached.Outdated)
}

func TestClusterFailover(t *testing.T) {
	t.Parallel()
	c := redistest.StartCluster(t, redistest.Plain)
	old := c.Masters[0]
	key := keyOn(0)
	replica := c.AddReplica(old)
	a, b := connected(t, clusterConfig(c)), connected(t, clusterConfig(c))
	storetest.Write(t, a, store.Put(key, value, forever))
	replica.AwaitReplication(old)
	cached := storetest.Cache(t, b, key)

	// The one node that the stores were told of goes silent, and its replica takes over once they have noticed.
	replica.Do("CONFIG", "SET", "cluster-replica-no-failover", "yes", "cluster-replica-validity-factor", "0")
	old.Freeze()
	frozen := time.Now()
	awaitFailure(t, b, "no answer")
	if cached.GoodAt(frozen.Add(Trust)) {
		t.Error("the other masters' heartbeats extended the trust")
	}
	replica.Do("CONFIG", "SET", "cluster-replica-no-failover", "no")
	testenv.Eventually(t, "the new master serves the key", func() bool {
		got, _ := b.Get(t.Context(), key)
		return string(got) == "v"
	})
	wantChangesToTravel(t, a, b, key)
	if !cached.Outdated() {
		t.Error("a copy outlives the fail-over")
	}
}

func TestRecoveryIsTold(t *testing.T) {
	testenv.Slow(t)
	t.Parallel()
	server := redistest.Start(t, redistest.Options{ACL: true})
	cfg := serverConfig(server)
	cfg.trackingRetry = heartbeatInterval
	var told sync.Map
	cfg.OnError = func(error) { told.Store("error", true) }
	cfg.OnWarning = func(error) { told.Store("warning", true) }
	cfg.OnRecovery = func() { told.Store("recovery", true) }
	connected(t, cfg)
	for _, step := range []struct{ permission, want string }{
		{permission: "-get", want: "error"},
		{permission: "+get", want: "recovery"},
		{permission: "-client|tracking", want: "warning"},
		{permission: "+client|tracking", want: "recovery"},
	} {
		told.Clear()
		server.Do("ACL", "SETUSER", redistest.Username, step.permission)
		if step.want == "warning" { // tracking is asked for once a connection
			server.Do("CLIENT", "KILL", "USER", redistest.Username)
		}
		testenv.Eventually(t, step.permission+" is reported as "+step.want, func() bool {
			_, ok := told.Load(step.want)
			return ok
		})
	}
}
