package cluster

import (
	"fmt"
	"net/http"
	"path/filepath"
	"strings"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/expect"
	"github.com/caddysaml/caddy-saml/internal/testkit/fleet"
	"github.com/caddysaml/caddy-saml/internal/testkit/programs"
	"github.com/caddysaml/caddy-saml/internal/testkit/redistest"
	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

func TestClusterOnRedisCluster(t *testing.T) {
	t.Parallel()
	redis := redistest.StartCluster(t, redistest.Plain)
	f := fleet.New(t)
	a, b := f.Pair(fmt.Sprintf("store redis %s {\ncluster\naddresses %s\n}",
		redis.URL(), strings.Join(redis.Addresses(), " ")))
	splitLogin(f, a, b, "alice")
	wantRacesDecided(t, f, a, b)
	wantRevocationToCross(f, a, b, "bob")
	for _, master := range redis.Masters {
		if master.Do("KEYS", "saml:v:*") == "" {
			t.Errorf("the master at %s holds no key", master.Addr)
		}
	}
}

func TestClusterSentinelFailover(t *testing.T) {
	t.Parallel()
	redis := redistest.StartSentinel(t, redistest.Plain)
	f := fleet.New(t)
	a, b := f.Pair(fmt.Sprintf("store redis %s {\nsentinel %s\n"+
		"sentinel_username %s\nsentinel_password %s\naddresses %s\n}",
		redis.URL(), redistest.MasterName, redistest.Username, redistest.Password, strings.Join(redis.Addresses(), " ")))
	alice := splitLogin(f, a, b, "alice")
	revoked := f.SignIn(b, "revoked")
	used := f.Tile("used")
	expect.Status(t, testclient.New(a.Addr()).Post(fleet.ACS, used), http.StatusSeeOther)
	expect.Status(t, a.RevokeUser("revoked"), http.StatusOK)
	redis.Replica.AwaitReplication(redis.Master)

	redis.Master.Kill()
	redis.Failover()
	for _, n := range []*programs.Node{a, b} {
		awaitLogin(f, n)
		expect.ServedAs(t, fleet.Via(n, alice).Fetch(fleet.Page), "alice")
		expect.RefusedAs(t, fleet.Via(n, revoked).Fetch(fleet.Page), refusal.LoginRequired)
		expect.RefusedAs(t, testclient.New(n.Addr()).Post(fleet.ACS, used), refusal.Replayed)
	}
	wantRevocationToCross(f, a, b, "bob")
}

func TestClusterRedisWithTLSAndACL(t *testing.T) {
	redis := redistest.Start(t, redistest.Options{TLS: true, ACL: true})
	f := fleet.New(t)
	config := fleet.Config{
		SAML: fmt.Sprintf("store redis rediss://%s {\nusername %s\n"+
			"password {env.SAML_REDIS_PASSWORD}\ntls_ca %s\ntls_client_auth %s %s\n}",
			redis.Addr, redistest.Username, redis.CAFile, redis.CertFile, redis.KeyFile),
	}
	t.Setenv("SAML_REDIS_PASSWORD", redistest.Password)
	a, b := f.Start(config), f.Start(config)
	splitLogin(f, a, b, "alice")
	wantRevocationToCross(f, a, b, "bob")
	shown := expect.Status(t, a.CallAdmin(http.MethodGet, "/config/", nil), http.StatusOK).Body
	if strings.Contains(shown+a.Log(), redistest.Password) {
		t.Error("the password is in the configuration or the log")
	}

	const mistyped = "not-the-password"
	t.Setenv("SAML_REDIS_PASSWORD", mistyped)
	wrong := f.Configure(programs.NewNode(t), config)
	wrong.Start()
	wrong.AwaitLog("WRONGPASS", 1)
	expect.RefusedAs(t, f.TryLogin(testclient.New(wrong.Addr()), "alice"), refusal.StoreUnavailable)
	health := wrong.Health()
	if !strings.Contains(health.StoreError, "WRONGPASS") || strings.Contains(health.StoreError+wrong.Log(), mistyped) {
		t.Errorf("want WRONGPASS and no password, got %q", health.StoreError)
	}
}

func TestReloadTakesUpRenewedRedisCredentials(t *testing.T) {
	t.Parallel()
	redis := redistest.Start(t, redistest.Options{TLS: true, ACL: true})
	passwordFile := testenv.WriteFile(t, filepath.Join(t.TempDir(), "password"), []byte(redistest.Password))
	f := fleet.New(t)
	node := f.Start(fleet.Config{SAML: fmt.Sprintf(`store redis rediss://%s {
		username %s
		password {file.%s}
		tls_ca %s
		tls_client_auth %s %s
	}`, redis.Addr, redistest.Username, passwordFile, redis.CAFile, redis.CertFile, redis.KeyFile)})
	alice := f.SignIn(node, "alice")

	redis.RenewTLS()
	fleet.AwaitRefusedAs(t, alice, refusal.StoreUnavailable)
	node.Reload()
	fleet.AwaitServed(t, alice)

	// A stream outlives the store that the reload replaces, and a revocation still ends it.
	socket := fleet.OpenSocket(t, alice, fleet.App)
	redis.Do("ACL", "SETUSER", redistest.Username, "resetpass", ">renewed")
	testenv.WriteFile(t, passwordFile, []byte("renewed"))
	node.Reload()
	expect.Status(t, node.RevokeUser("alice"), http.StatusOK)
	socket.AwaitClosed()
	redis.Do("CLIENT", "KILL", "USER", redistest.Username)
	awaitLogin(f, node)
}

const newStoreWarning = `"msg":"store is new"`

func TestEmptyRedisIsReported(t *testing.T) {
	t.Parallel()
	redis := redistest.Start(t, redistest.Options{})
	f := fleet.New(t)
	config := fleet.Config{SAML: fleet.RedisStore(redis)}
	first := f.Configure(programs.NewNode(t), config)
	first.MustRun("saml", "check")
	first.Start()
	first.AwaitLog(newStoreWarning, 1)
	second := f.Start(config)
	f.SignIn(second, "alice")
	first.Reload()

	redis.Restart()
	for node, want := range map[*programs.Node]int{first: 2, second: 1} {
		node.AwaitLog(newStoreWarning, want)
		awaitLogin(f, node)
		testenv.Equal(t, "warnings", strings.Count(node.Log(), newStoreWarning), want)
	}
	if !second.HasLogLine(`"level":"warn"`, newStoreWarning, "deactivated or removed can sign in again", "snapshot") {
		t.Error("the warning lacks its meaning or its remedy")
	}
}
