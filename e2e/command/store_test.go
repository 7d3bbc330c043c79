package command

import (
	"path/filepath"
	"strings"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/testkit/expect"
	"github.com/caddysaml/caddy-saml/internal/testkit/programs"
	"github.com/caddysaml/caddy-saml/internal/testkit/redistest"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

func nodeWithStore(t *testing.T, store string) *programs.Node {
	n := programs.NewNode(t)
	writeMetadata(n)
	n.Configure("saml {\nurl https://app.test\nstore "+store+"\nconnection corp {\nidp_metadata DIR/idp.xml\n}\n}", "")
	return n
}

func TestCommandCheckTriesRedis(t *testing.T) {
	redis := redistest.Start(t, redistest.Options{ACL: true})
	n := nodeWithStore(t, "redis "+redis.URL())
	result := commandJSON[checkOutput](t, n, 0, "check")
	if !result.OK || strings.Contains(strings.Join(result.Warnings, " "), "Redis") {
		t.Errorf("got %+v, want nothing about Redis", result)
	}

	redis.Do("ACL", "SETUSER", redistest.Username, "-client|tracking")
	expect.Printed(t, n.MustRun("saml", "check"), "refuses CLIENT TRACKING", "+client|tracking")

	redis.Do("ACL", "SETUSER", redistest.Username, "-evalsha")
	result = commandJSON[checkOutput](t, n, 1, "check")
	expect.Printed(t, result.Error, "the store cannot be used", "NOPERM", "evalsha", "ACL")

	redis.Kill()
	stdout, stderr, status := n.Run("saml", "check")
	expect.Printed(t, stdout, "Connection corp: ok")
	expect.Printed(t, stderr, redis.Addr, "check the address")
	if status != 1 || strings.Contains(stdout+stderr, "w0rd") {
		t.Errorf("exit status %d, want 1 and no password:\n%s", status, stderr)
	}
}

func TestCommandCheckTriesTheFile(t *testing.T) {
	n := nodeWithStore(t, "file DIR/sessions.db")
	path := filepath.Join(n.Dir, "sessions.db")
	n.MustRun("saml", "check")
	testenv.WriteFile(t, path, nil)
	n.MustRun("saml", "check")
	testenv.WriteFile(t, path, []byte(strings.Repeat("not a store", 1000)))
	expect.Printed(t, commandJSON[checkOutput](t, n, 1, "check").Error, "the store cannot be used", path, "damaged")
}
