package migration

import (
	"net"
	"path/filepath"
	"strings"
	"testing"

	bolt "go.etcd.io/bbolt"

	"github.com/caddysaml/caddy-saml/internal/testkit/programs"
	"github.com/caddysaml/caddy-saml/internal/testkit/redistest"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

// store is a file store or, if redis is set, that server.
type store struct {
	path  string
	redis *redistest.Server
	// relay, if set, stands between a node and redis.
	relay *relay
}

func newFile(t *testing.T) store { return store{path: filepath.Join(t.TempDir(), "sessions.db")} }

func newRedis(t *testing.T) store { return store{redis: redistest.Start(t, redistest.Options{})} }

// forEachRelease runs test for each release, in parallel.
func forEachRelease(t *testing.T, test func(*testing.T, programs.Commit)) {
	for _, release := range programs.Releases {
		t.Run(release.String(), func(t *testing.T) {
			t.Parallel()
			test(t, release)
		})
	}
}

// forEachStore runs test for each kind of store, in parallel.
func forEachStore(t *testing.T, test func(t *testing.T, newStore func(*testing.T) store)) {
	for name, newStore := range map[string]func(*testing.T) store{"file": newFile, "redis": newRedis} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, newStore)
		})
	}
}

// option is the store's line in the Caddyfile.
func (s store) option() string {
	switch {
	case s.relay != nil:
		return "store redis redis://" + s.relay.addr
	case s.redis != nil:
		return "store redis " + s.redis.URL()
	}
	return "store file " + s.path
}

// clone returns a new store with the same contents. No node may be running on s.
func (s store) clone(t *testing.T) store {
	if s.redis == nil {
		clone := newFile(t)
		testenv.WriteFile(t, clone.path, []byte(testenv.ReadFile(t, s.path)))
		return clone
	}
	clone := newRedis(t)
	host, port, err := net.SplitHostPort(clone.redis.Addr)
	testenv.Must(t, err)
	command := []string{"MIGRATE", host, port, "", "0", "60000", "COPY", "KEYS"}
	s.redis.Do(append(command, strings.Fields(s.redis.Do("KEYS", "*"))...)...)
	return clone
}

// format returns the version that the store is marked with. No node may have the file open.
func (s store) format(t *testing.T) string {
	if s.redis != nil {
		return s.redis.Do("GET", "saml:format")
	}
	db, err := bolt.Open(s.path, 0, &bolt.Options{ReadOnly: true})
	testenv.Must(t, err)
	defer db.Close()
	var version string
	testenv.Must(t, db.View(func(tx *bolt.Tx) error {
		version = string(tx.Bucket([]byte("caddy-saml")).Get([]byte("format")))
		return nil
	}))
	return version
}
