package cluster

import (
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/caddysaml/caddy-saml/internal/keys"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/expect"
	"github.com/caddysaml/caddy-saml/internal/testkit/fleet"
	"github.com/caddysaml/caddy-saml/internal/testkit/programs"
	"github.com/caddysaml/caddy-saml/internal/testkit/redistest"
	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

func wantSameKeys(t *testing.T, a, b *programs.Node) {
	t.Helper()
	for _, path := range []string{"/saml/jwks.json", "/saml/corp/metadata"} {
		fetch := func(n *programs.Node) string {
			return expect.Status(t, testclient.New(n.Addr()).Fetch(fleet.App+path), http.StatusOK).Body
		}
		// The two reads can straddle a rotation.
		testenv.Eventually(t, "the nodes to agree on "+path, func() bool { return fetch(a) == fetch(b) })
	}
}

func TestClusterKeysFromSharedStorage(t *testing.T) {
	t.Parallel()
	f := fleet.New(t)
	storage := t.TempDir()
	config := fleet.Config{
		Global:        "storage file_system " + storage,
		SAML:          fleet.RedisStore(redistest.Start(t, redistest.Options{})),
		GeneratedKeys: true,
	}
	nodes := []*programs.Node{f.Configure(programs.NewNode(t), config), f.Configure(programs.NewNode(t), config)}
	// Caddy makes its local CA without a lock. It is made first, so that the nodes race for our key alone.
	nodes[0].MustRun("validate", "--config", nodes[0].ConfigFile())
	for path, want := range map[string]bool{"pki/authorities/local/intermediate.key": true, keys.StorageKey: false} {
		if _, err := os.Stat(filepath.Join(storage, path)); (err == nil) != want {
			t.Fatalf("before the start, %s should exist: %t; got %v", path, want, err)
		}
	}
	for _, n := range nodes {
		n.Launch(n.Command("run", "--config", n.ConfigFile()))
	}
	for _, n := range nodes {
		n.AwaitLog(programs.Started, 1)
		n.AwaitStore()
	}
	wantSameKeys(t, nodes[0], nodes[1])
	splitLogin(f, nodes[0], nodes[1], "alice")
}

func TestClusterKeysThatDiffer(t *testing.T) {
	t.Parallel()
	f := fleet.New(t)
	config := fleet.Config{SAML: fleet.RedisStore(redistest.Start(t, redistest.Options{}))}
	a := f.Start(config)
	b := f.Start(fleet.Config{SAML: config.SAML, GeneratedKeys: true})
	for _, n := range []*programs.Node{a, b} {
		testenv.Eventually(t, "the mismatch in the log", func() bool {
			return n.HasLogLine(`"level":"error"`, `"code":"key_mismatch"`, "key_pair")
		})
		if !strings.Contains(n.Health().KeyMismatch, "key_pair") || n.Scrape("caddy_saml_key_mismatch") != 1 {
			t.Errorf("the mismatch is not reported: %+v", n.Health())
		}
	}
	c := testclient.New(a.Addr())
	request, err := c.Start(fleet.LoginURL(fleet.App, "corp"))
	testenv.Must(t, err)
	response := f.IdP.Answer(request, time.Now())
	fleet.User("alice")(response)
	expect.RefusedAs(t, fleet.Via(b, c).Deliver(response, request.RelayState), refusal.KeyMismatch)
	expect.ServedAs(t, c.Deliver(response, request.RelayState), "alice")

	f.Configure(b, config).Reload()
	for _, n := range []*programs.Node{a, b} {
		testenv.Eventually(t, "the mismatch to end", func() bool { return n.Health().KeyMismatch == "" })
	}
	wantSameKeys(t, a, b)
	splitLogin(f, a, b, "bob")
}
