//go:build unix

package redisstore

import (
	"strings"
	"testing"
	"time"

	"github.com/caddysaml/caddy-saml/internal/store"
	"github.com/caddysaml/caddy-saml/internal/store/storetest"
	"github.com/caddysaml/caddy-saml/internal/testkit/redistest"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

// Nobody runs SENTINEL RESET, so in the end half of those that a sentinel knows can be gone.
func TestSentinelsAreReplaced(t *testing.T) {
	t.Parallel()
	for name, ahead := range map[string]int{
		"each after it stops":  0,
		"each before it stops": 1,
		"all before any stops": 3,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			g := redistest.StartSentinel(t, redistest.Plain)
			a, b := connected(t, sentinelConfig(g)), connected(t, sentinelConfig(g))
			for i := range 3 {
				for len(g.Sentinels) < min(3+i+ahead, 6) {
					g.AddSentinel()
				}
				testenv.Eventually(t, "the stores hear every sentinel", func() bool {
					return answering(a) == len(g.Sentinels)-i && answering(b) == len(g.Sentinels)-i
				})
				g.Sentinels[i].Kill()
				awaitHeartbeat(t, a)
				awaitHeartbeat(t, b)
				wantChangesToTravel(t, a, b, watched)
			}

			g.Failover()
			g.Master.Do("SET", "saml:v:where", "new master")
			for _, s := range []*Store{a, b} {
				testenv.Eventually(t, "reads go to the new master", func() bool {
					got, _ := s.Get(t.Context(), "where")
					return string(got) == "new master"
				})
			}
		})
	}
}

func TestElect(t *testing.T) {
	// says is the vote of a sentinel that knows of so many, itself included.
	says := func(id, master string, knows int) vote {
		return vote{id: id, master: master, others: make([]string, knows-1), sent: time.Now()}
	}
	for name, test := range map[string]struct {
		votes []vote
		want  string
	}{
		"two of three":            {votes: []vote{says("a", "m", 3), says("b", "m", 3)}, want: "m"},
		"one of three":            {votes: []vote{says("a", "m", 3)}, want: ""},
		"one at two addresses":    {votes: []vote{says("a", "m", 3), says("a", "m", 3)}, want: ""},
		"two of five":             {votes: []vote{says("a", "m", 5), says("b", "m", 5)}, want: ""},
		"three of six":            {votes: []vote{says("a", "m", 6), says("b", "m", 6), says("c", "m", 6)}, want: "m"},
		"one remembers many":      {votes: []vote{says("a", "m", 9), says("b", "m", 3)}, want: "m"},
		"one is behind":           {votes: []vote{says("a", "old", 3), says("b", "m", 3), says("c", "m", 3)}, want: "m"},
		"one is behind and alone": {votes: []vote{says("a", "old", 1), says("b", "m", 3), says("c", "m", 3)}, want: "m"},
		"a tie":                   {votes: []vote{says("a", "old", 2), says("b", "m", 2)}, want: ""},
	} {
		got, _, err := elect(test.votes)
		if got != test.want || got == "" && !strings.Contains(err.Error(), "no majority") {
			t.Errorf("%s: got %q, %v; want %q", name, got, err, test.want)
		}
	}
}

func TestClusterGrowsAndShrinks(t *testing.T) {
	t.Parallel()
	c := redistest.StartCluster(t, redistest.Plain)
	a, b := connected(t, clusterConfig(c)), connected(t, clusterConfig(c))
	old := c.Masters[1]
	added := c.AddMaster()
	key := keyOn(1)
	slot := int(slotOf("saml:v:" + key))

	finish := c.Migrate(slot, old, added)
	wantChangesToTravel(t, a, b, key)
	finish()
	wantChangesToTravel(t, a, b, key)
	if added.Do("GET", "saml:v:"+key) != "new" {
		t.Error("the new master lacks its key")
	}

	// Trust now rests on it too.
	testenv.Eventually(t, "four masters are heard", func() bool {
		return len(b.monitor.state.Load().layout.masters()) == 4
	})
	added.Freeze()
	awaitFailure(t, b, "no answer")
	added.Thaw()
	for _, m := range c.Masters {
		testenv.Eventually(t, "the cluster is up", func() bool {
			return strings.Contains(m.Do("CLUSTER", "INFO"), "cluster_state:ok")
		})
	}

	c.Migrate(slot, added, old)()
	for _, s := range []*Store{a, b} {
		testenv.Eventually(t, "three masters are heard", func() bool {
			return len(s.monitor.state.Load().layout.masters()) == 3
		})
	}
	added.Kill()
	awaitHeartbeat(t, a)
	awaitHeartbeat(t, b)
	storetest.WantValue(t, b, key, "new")
	wantChangesToTravel(t, a, b, key)
}

// The reader has no connection to the master that takes the write, and the one that it listens to sees nothing.
func TestWriteToAMasterWithNoSlot(t *testing.T) {
	t.Parallel()
	c := redistest.StartCluster(t, redistest.Plain)
	added := c.AddMaster()
	key := keyOn(1)
	for _, m := range c.Masters {
		m.Do("ACL", "SETUSER", redistest.Username, "+cluster|nodes")
	}
	a, b := connected(t, clusterConfig(c)), connected(t, clusterConfig(c))
	cached := storetest.Cache(t, b, key)
	c.Migrate(int(slotOf("saml:v:"+key)), c.Masters[1], added)
	storetest.Write(t, a, store.Create(key, value, forever))
	testenv.Eventually(t, "the copy is outdated", cached.Outdated)
	storetest.WantValue(t, b, key, "v")
}

func TestEveryConfiguredNodeIsReplaced(t *testing.T) {
	t.Parallel()
	c := redistest.StartCluster(t, redistest.Plain)
	seed := c.Masters[0]
	key := keyOn(0)
	a, b := connected(t, clusterConfig(c)), connected(t, clusterConfig(c))
	successor := c.AddReplica(seed)
	cached := storetest.Cache(t, b, key)
	testenv.Eventually(t, "the replica takes over", func() bool {
		if strings.HasPrefix(successor.Do("ROLE"), "master") {
			return true
		}
		successor.Do("CLUSTER", "FAILOVER", "TAKEOVER")
		return false
	})
	testenv.Eventually(t, "the copy is outdated", cached.Outdated)
	seed.Kill()
	awaitHeartbeat(t, a)
	awaitHeartbeat(t, b)
	wantChangesToTravel(t, a, b, key)
}

func TestSentinelsAndClusterDownAtOpen(t *testing.T) {
	t.Parallel()
	g := redistest.StartSentinel(t, redistest.Plain)
	c := redistest.StartCluster(t, redistest.Plain)
	for server, cfg := range map[*redistest.Server]Config{
		g.Sentinels[0]: sentinelConfig(g),
		c.Masters[0]:   clusterConfig(c),
	} {
		server.Kill()
		s := open(t, cfg)
		awaitFailure(t, s, server.Addr)
		server.Restart()
		wantChangesToTravel(t, s, s, watched)
	}
}
