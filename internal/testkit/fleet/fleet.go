// Package fleet runs nodes that serve the same two origins for one scripted IdP.
package fleet

import (
	"fmt"
	"net/http"
	"net/url"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/expect"
	"github.com/caddysaml/caddy-saml/internal/testkit/programs"
	"github.com/caddysaml/caddy-saml/internal/testkit/redistest"
	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

const (
	App  = "https://app.example.test"
	Wiki = "https://wiki.example.test"
	Page = App + "/page"
)

// Fleet is what the nodes of one test share: an IdP, an upstream and a key pair.
// Their connection corp serves the organization acme, and partner serves globex.
type Fleet struct {
	T   testing.TB
	IdP *testidp.IdP
	// Metadata is the path of the IdP's metadata.
	Metadata string

	upstream, keysFile string
}

func New(t testing.TB) *Fleet {
	f := &Fleet{
		T:        t,
		IdP:      testidp.New("https://idp.example.test", "https://idp.example.test/sso"),
		upstream: programs.StartUpstream(t),
	}
	f.Metadata = testenv.WriteFile(t, filepath.Join(t.TempDir(), "idp.xml"), f.IdP.MetadataXML())
	pem, err := testidp.SPKey().PEM()
	testenv.Must(t, err)
	f.keysFile = testenv.WriteFile(t, filepath.Join(t.TempDir(), "sp.pem"), pem)
	return f
}

// Config is what differs between nodes.
type Config struct {
	// Global holds Caddy's options, SAML the module's, Corp that connection's, and Site the directives beside saml.
	Global, SAML, Corp, Site string
	// Transport holds the options of reverse_proxy's HTTP transport.
	Transport string
	// GeneratedKeys leaves key_pair out.
	GeneratedKeys bool
}

const connectionBlock = `
connection %s {
	idp_metadata %s
	organizations %s
	map groups
	%s
}`

const siteBlock = `http://:PORT {
	%s
	saml
	reverse_proxy %s {
		transport http {
			%s
		}
	}
}`

// Configure writes n's Caddyfile, and returns n.
func (f *Fleet) Configure(n *programs.Node, c Config) *programs.Node {
	if !c.GeneratedKeys {
		c.SAML += "\nkey_pair " + f.keysFile + " " + f.keysFile
	}
	c.SAML += fmt.Sprintf(connectionBlock, "corp", f.Metadata, "acme", c.Corp)
	c.SAML += fmt.Sprintf(connectionBlock, "partner", f.Metadata, "globex", "")
	global := fmt.Sprintf("%s\nsaml {\nurl %s\norigins %s\n%s\n}", c.Global, App, Wiki, c.SAML)
	n.Configure(global, fmt.Sprintf(siteBlock, c.Site, f.upstream, c.Transport))
	return n
}

// Start returns a new node once it reaches its store.
func (f *Fleet) Start(c Config) *programs.Node {
	n := f.Configure(programs.NewNode(f.T), c)
	n.Start()
	n.AwaitStore()
	return n
}

// Pair starts two nodes with the same options.
func (f *Fleet) Pair(saml string) (a, b *programs.Node) {
	return f.Start(Config{SAML: saml}), f.Start(Config{SAML: saml})
}

// RedisStore is the option that makes s the store.
func RedisStore(s *redistest.Server) string { return "store redis " + s.URL() }

// User makes a response one for user, by default as a tester of acme.
func User(user string, groups ...string) func(*testidp.Response) {
	if groups == nil {
		groups = []string{"acme:tester"}
	}
	return func(r *testidp.Response) {
		r.NameID = testidp.NameID{Value: user, Format: testidp.Persistent}
		r.With("groups", groups...)
	}
}

// LoginURL begins a login that ends at /page.
func LoginURL(origin, connection string) string {
	return origin + "/saml/login?return_to=/page&connection=" + connection
}

// TryLogin signs c in through corp, and returns the last reply.
func (f *Fleet) TryLogin(c *testclient.Client, user string, groups ...string) testclient.Reply {
	return c.Login(f.IdP, LoginURL(App, "corp"), time.Now(), User(user, groups...))
}

// SignIn returns a new client of n that has signed in through corp.
func (f *Fleet) SignIn(n *programs.Node, user string, groups ...string) *testclient.Client {
	f.T.Helper()
	c := testclient.New(n.Addr())
	expect.ServedAs(f.T, f.TryLogin(c, user, groups...), user)
	return c
}

// Tile is the form of a login that the IdP begins at corp.
func (f *Fleet) Tile(user string) url.Values {
	response := f.IdP.Response(App+"/saml/corp/metadata", ACS, time.Now())
	User(user)(response)
	return response.Form("/page")
}

const ACS = App + "/saml/corp/acs"

// Via is the same browser, sent to n by the load balancer.
func Via(n *programs.Node, c *testclient.Client) *testclient.Client {
	return &testclient.Client{Addr: n.Addr(), Header: c.Header, Jar: c.Jar}
}

// CookieCopy goes on sending c's present cookies, whatever it is told.
func CookieCopy(c *testclient.Client, address string) *testclient.Client {
	return &testclient.Client{Addr: c.Addr, Header: http.Header{"Cookie": {c.Cookie(address)}}}
}

// AwaitRefusedAs returns once c is refused at Page with this code.
func AwaitRefusedAs(t testing.TB, c *testclient.Client, code refusal.Code) {
	t.Helper()
	testenv.Eventually(t, string(code), func() bool { return expect.IsRefusedAs(c.Fetch(Page), code) })
}

// AwaitServed returns once c is let in at Page.
func AwaitServed(t testing.TB, c *testclient.Client) {
	t.Helper()
	testenv.Eventually(t, "a request to be served", func() bool { return c.Fetch(Page).Status == http.StatusOK })
}

// NewAccessToken returns the secret of a token for acme that c's user makes in the console.
func NewAccessToken(t testing.TB, c *testclient.Client, origin string) (id, secret string) {
	t.Helper()
	const request = `{"name": "ci", "organizations": ["acme"]}`
	reply := c.Do(http.MethodPost, origin+"/saml/api/tokens", strings.NewReader(request),
		"Content-Type", "application/json")
	made := expect.JSON[struct{ ID, Token string }](t, reply, http.StatusCreated)
	return made.ID, made.Token
}
