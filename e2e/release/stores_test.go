package release

import (
	"path/filepath"
	"testing"

	bolt "go.etcd.io/bbolt"

	"github.com/caddysaml/caddy-saml/internal/testkit/fleet"
	"github.com/caddysaml/caddy-saml/internal/testkit/programs"
	"github.com/caddysaml/caddy-saml/internal/testkit/redistest"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

// store is the file store of a node or, if redis is set, that server.
type store struct {
	redis *redistest.Server
}

// onEachStore runs test on the file store and on Redis.
func onEachStore(t *testing.T, test func(*testing.T, store)) {
	t.Run("file", func(t *testing.T) {
		t.Parallel()
		test(t, store{})
	})
	t.Run("redis", func(t *testing.T) {
		t.Parallel()
		test(t, store{redis: redistest.Start(t, redistest.Options{})})
	})
}

// option is the store's line in the Caddyfile.
func (s store) option() string {
	if s.redis == nil {
		return "store file"
	}
	return fleet.RedisStore(s.redis)
}

// format returns the version that the store is marked with. The node must not be running.
func (s store) format(t *testing.T, n *programs.Node) string {
	if s.redis != nil {
		return s.redis.Do("GET", s.redis.Do("KEYS", "*:format"))
	}
	db, err := bolt.Open(filepath.Join(n.Dir, "data/caddy/saml/sessions.db"), 0, &bolt.Options{ReadOnly: true})
	testenv.Must(t, err)
	defer db.Close()
	var version string
	testenv.Must(t, db.View(func(tx *bolt.Tx) error {
		version = string(tx.Bucket([]byte("caddy-saml")).Get([]byte("format")))
		return nil
	}))
	return version
}
