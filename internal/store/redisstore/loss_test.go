package redisstore

import (
	"sync/atomic"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/testkit/redistest"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

// lossCounter is a connected store that counts its calls of OnEmpty.
type lossCounter struct {
	*Store
	calls atomic.Int32
}

func countLosses(t *testing.T, cfg Config) *lossCounter {
	l := new(lossCounter)
	cfg.OnEmpty = func() { l.calls.Add(1) }
	l.Store = connected(t, cfg)
	awaitHeartbeat(t, l.Store)
	return l
}

// want waits for so many calls since the last, and checks that a further heartbeat adds none.
func (l *lossCounter) want(t *testing.T, calls int32) {
	t.Helper()
	testenv.Eventually(t, "OnEmpty is called", func() bool { return l.calls.Load() >= calls })
	awaitHeartbeat(t, l.Store)
	awaitHeartbeat(t, l.Store)
	testenv.Equal(t, "calls of OnEmpty", l.calls.Swap(0), calls)
}

func TestEveryNodeReportsALoss(t *testing.T) {
	testenv.Slow(t)
	t.Parallel()
	for name, start := range topologies {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			cfg, masters := start(t)
			first := countLosses(t, cfg)
			first.want(t, 1)
			second := countLosses(t, cfg)
			second.want(t, 0)
			for _, master := range masters {
				master.Do("FLUSHALL")
				first.want(t, 1)
				second.want(t, 1)
			}
		})
	}
}

func TestOnlyARestartThatLosesDataIsReported(t *testing.T) {
	testenv.Slow(t)
	t.Parallel()
	for persistent, calls := range map[bool]int32{true: 0, false: 1} {
		server := redistest.Start(t, redistest.Options{AOF: persistent})
		node := countLosses(t, serverConfig(server))
		node.want(t, 1)
		server.Restart()
		node.want(t, calls)
	}
}

func TestPassiveStoreLeavesRedisNew(t *testing.T) {
	t.Parallel()
	cfg := serverConfig(redistest.Start(t, redistest.Options{}))
	passive := cfg
	passive.Passive = true
	countLosses(t, passive).want(t, 0)
	countLosses(t, cfg).want(t, 1)
}

func TestRedisWithAVersionAndNoMarkerIsNotNew(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t, redistest.Options{})
	server.Do("SET", "saml:format", Version)
	node := countLosses(t, serverConfig(server))
	node.want(t, 0)
}

func TestARestoredSnapshotIsNoLoss(t *testing.T) {
	testenv.Slow(t)
	t.Parallel()
	server := redistest.Start(t, redistest.Options{})
	var restores atomic.Int32
	cfg := serverConfig(server)
	cfg.OnRestore = func() { restores.Add(1) }
	node := countLosses(t, cfg)
	node.want(t, 1)

	server.Do("SAVE")
	server.Do("CONFIG", "SET", "save", "") // or FLUSHALL would overwrite the snapshot
	server.Do("FLUSHALL")
	node.want(t, 1)
	testenv.Equal(t, "calls of OnRestore after the loss", restores.Load(), 0)

	server.Restart()
	testenv.Eventually(t, "OnRestore is called", func() bool { return restores.Load() == 1 })
	node.want(t, 0)
}
