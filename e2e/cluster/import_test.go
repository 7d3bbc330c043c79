package cluster

import (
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
)

func wantFailedImport(t *testing.T, n *programs.Node, file, want string) {
	t.Helper()
	if _, stderr, status := n.Run("saml", "import", file); status != 1 || !strings.Contains(stderr, want) {
		t.Errorf("want exit status 1 and %q, got %d: %s", want, status, stderr)
	}
}

func TestFromOneNodeToMany(t *testing.T) {
	redis := redistest.Start(t, redistest.Options{ACL: true})
	f := fleet.New(t)
	single := f.Start(fleet.Config{SAML: "store file DIR/sessions.db\nconsole"})
	file := filepath.Join(single.Dir, "sessions.db")
	admin := f.SignIn(single, "admin", "admin")
	ivan := f.SignIn(single, "ivan")
	revoked := f.SignIn(single, "revoked")
	used := f.Tile("used")
	_, token := fleet.NewAccessToken(t, ivan, fleet.App)
	grant := strings.NewReader(`{"subject": "corp|ivan", "org": "acme", "role": "admin"}`)
	expect.Status(t, admin.Do(http.MethodPost, fleet.App+"/saml/api/grants", grant, "Content-Type", "application/json"),
		http.StatusCreated)
	expect.Status(t, testclient.New(single.Addr()).Post(fleet.ACS, used), http.StatusSeeOther)
	expect.Status(t, single.RevokeUser("revoked"), http.StatusOK)

	shared := fleet.Config{SAML: fleet.RedisStore(redis) + "\nconsole"}
	a := f.Configure(programs.NewNode(t), shared)
	wantFailedImport(t, single, file, "no `store redis`")
	wantFailedImport(t, a, file, "locked by another process")
	wantFailedImport(t, a, f.Metadata, "not a store")
	single.Kill()
	redis.Do("ACL", "SETUSER", redistest.Username, "-zadd")
	wantFailedImport(t, a, file, "give the user the ACL in docs/operations.md")
	redis.Do("ACL", "SETUSER", redistest.Username, "+zadd")
	expect.Printed(t, a.MustRun("saml", "import", file), "sessions: 2. Access tokens: 1. People with stored grants: 1.")

	a.Start()
	a.AwaitStore()
	b := f.Start(shared)
	withToken := func(n *programs.Node) testclient.Reply {
		return testclient.New(n.Addr()).Fetch(fleet.Page, "Authorization", "Bearer "+token)
	}
	for _, n := range []*programs.Node{a, b} {
		expect.ServedAs(t, fleet.Via(n, ivan).Fetch(fleet.Page), "ivan").Has(t, "X-Roles", "admin,tester")
		expect.ServedAs(t, withToken(n), "ivan").Has(t, "X-Roles", "admin,tester")
		expect.RefusedAs(t, fleet.Via(n, revoked).Fetch(fleet.Page), refusal.LoginRequired)
		expect.RefusedAs(t, testclient.New(n.Addr()).Post(fleet.ACS, used), refusal.Replayed)
	}

	if a.HasLogLine(newStoreWarning) {
		t.Error("the imported store is called new")
	}

	// A second import must not bring back what was revoked.
	expect.Printed(t, a.MustRun("saml", "revoke", "--connection", "corp"), "Sessions ended: 2. Access tokens deleted: 1.")
	wantFailedImport(t, a, file, "imported into, before")
	expect.RefusedAs(t, fleet.Via(a, ivan).Fetch(fleet.Page), refusal.LoginRequired)
	expect.RefusedAs(t, withToken(a), refusal.InvalidToken)

	redis.Do("FLUSHALL")
	awaitLogin(f, a)
	wantFailedImport(t, a, file, "has been used")
	expect.RefusedAs(t, withToken(a), refusal.InvalidToken)
}
