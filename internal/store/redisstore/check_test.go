package redisstore

import (
	"strings"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/testkit/redistest"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

// wantCheck waits for a warning and an error with those texts, or for none where one is empty.
// A busy machine can add others.
func wantCheck(t *testing.T, cfg Config, warning, problem string) {
	t.Helper()
	var warned, failed string
	defer func() {
		if t.Failed() {
			t.Logf("the last check warned %q, and failed with %q", warned, failed)
		}
	}()
	fits := func(got, want string) bool { return (got == "") == (want == "") && strings.Contains(got, want) }
	testenv.Eventually(t, "the check says "+warning+problem, func() bool {
		s := open(t, cfg)
		defer s.Close()
		warnings, err := s.Check(t.Context())
		warned = strings.Join(warnings, "\n")
		failed = ""
		if err != nil {
			failed = err.Error()
		}
		return fits(warned, warning) && fits(failed, problem)
	})
}

func TestCheck(t *testing.T) {
	testenv.Slow(t)
	t.Parallel()
	server := redistest.Start(t, redistest.Options{ACL: true, TLS: true})
	cfg := serverConfig(server)
	cfg.Passive = true
	wantCheck(t, cfg, "", "")
	if keys := server.Do("KEYS", "*"); keys != "" {
		t.Errorf("the check left %q", keys)
	}
	for _, permission := range strings.Fields(redistest.Permissions)[1:] {
		server.Do("ACL", "SETUSER", redistest.Username, "-"+permission[1:])
		if permission == "+client|tracking" {
			wantCheck(t, cfg, permission, "")
		} else {
			wantCheck(t, cfg, "", "give the user the ACL")
		}
		server.Do("ACL", "SETUSER", redistest.Username, permission)
	}

	wrong := cfg
	wrong.Password = "wrong"
	wantCheck(t, wrong, "", "check username and password")
	wrong = cfg
	wrong.CAFile = ""
	wantCheck(t, wrong, "", "tls_ca")
	wantCheck(t, Config{URL: "redis://" + server.Addr}, "", "rediss://")

	server.Do("ACL", "SETUSER", redistest.Username, "+info")
	server.Do("CONFIG", "SET", "maxmemory-policy", "volatile-lru")
	wantCheck(t, cfg, "", "")
	server.Do("CONFIG", "SET", "maxmemory", "1gb")
	wantCheck(t, cfg, "noeviction", "")
	server.Do("CONFIG", "SET", "maxmemory-policy", "noeviction", "maxmemory", "1")
	wantCheck(t, cfg, "", "raise its maxmemory")
	server.Kill()
	wantCheck(t, cfg, "", "check the address")
}

func TestCheckOfSentinelsAndCluster(t *testing.T) {
	t.Parallel()
	g := redistest.StartSentinel(t, redistest.Plain)
	c := redistest.StartCluster(t, redistest.Plain)
	wantCheck(t, sentinelConfig(g), "", "")
	g.Sentinels[2].Kill()
	wantCheck(t, sentinelConfig(g), g.Sentinels[2].Addr, "")
	misled := sentinelConfig(g)
	misled.URL = g.Master.URL()
	wantCheck(t, misled, "", "runs in standalone mode")
	wantCheck(t, serverConfig(g.Sentinels[0]), "", "runs in sentinel mode")
	wantCheck(t, serverConfig(c.Masters[0]), "", "runs in cluster mode")

	wantCheck(t, clusterConfig(c), "+cluster|nodes", "")
	for _, m := range c.Masters {
		m.Do("ACL", "SETUSER", redistest.Username, "+cluster|nodes")
	}
	wantCheck(t, clusterConfig(c), "", "")
	layout := redistest.LayoutCommand(t)
	c.Masters[0].Do("ACL", "SETUSER", redistest.Username, "-"+layout)
	wantCheck(t, clusterConfig(c), "", "+"+layout)
}
