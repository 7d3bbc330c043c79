package release

import (
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/caddysaml/caddy-saml/internal/testkit/expect"
	"github.com/caddysaml/caddy-saml/internal/testkit/fleet"
	"github.com/caddysaml/caddy-saml/internal/testkit/programs"
	"github.com/caddysaml/caddy-saml/internal/testkit/scimclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

const (
	api = fleet.App + "/saml/api/"

	scimURL    = fleet.App + "/saml/corp/scim/v2"
	scimOption = "scim {\ntoken " + scimclient.Token + "\n}"
)

// hasSCIM is false for the first release.
func hasSCIM(source string) bool {
	_, err := os.Stat(filepath.Join(source, "docs/scim.md"))
	return err == nil
}

func newNode(t *testing.T, binary string) *programs.Node {
	n := programs.NewNode(t)
	n.Binary = binary
	return n
}

// site is a node and its IdP.
type site struct {
	idp  *testidp.IdP
	node *programs.Node
}

func startSite(t *testing.T, binary string, config fleet.Config) site {
	f := fleet.New(t)
	s := site{idp: f.IdP, node: f.Configure(programs.NewNode(t), config)}
	s.run(binary)
	return s
}

// run kills the node if it is running, and starts binary with the same Caddyfile and data.
func (s site) run(binary string) {
	s.node.Kill()
	testclient.Transport.CloseIdleConnections()
	s.node.Binary = binary
	s.node.Start()
	s.node.AwaitStore()
}

func (s site) client() *testclient.Client { return testclient.New(s.node.Addr()) }

// bearer is a script that has an access token.
func (s site) bearer(secret string) *testclient.Client {
	return &testclient.Client{Addr: s.node.Addr(), Header: http.Header{"Authorization": {"Bearer " + secret}}}
}

// person makes a response one for NAME@acme.example, with just these groups.
func person(name string, groups ...string) func(*testidp.Response) {
	return func(r *testidp.Response) {
		r.NameID = testidp.NameID{Value: name, Format: testidp.Persistent}
		r.With("groups", groups...).With("mail", name+"@acme.example")
	}
}

func (s site) signIn(t *testing.T, name string, groups ...string) *testclient.Client {
	t.Helper()
	c := s.client()
	expect.ServedAs(t, c.Login(s.idp, fleet.LoginURL(fleet.App, "corp"), time.Now(), person(name, groups...)), name)
	return c
}

// create posts to the console's API, and returns the URL in its answer, if there is one.
func create(t *testing.T, c *testclient.Client, path, body string) string {
	t.Helper()
	reply := c.Do(http.MethodPost, api+path, strings.NewReader(body), "Content-Type", "application/json")
	return expect.JSON[struct{ URL string }](t, reply, http.StatusCreated).URL
}

func remove(t *testing.T, c *testclient.Client, path string) {
	t.Helper()
	expect.Status(t, c.Do(http.MethodDelete, api+path, nil), http.StatusNoContent)
}
