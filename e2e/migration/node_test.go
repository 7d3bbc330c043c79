package migration

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/caddysaml/caddy-saml/internal/testkit/expect"
	"github.com/caddysaml/caddy-saml/internal/testkit/programs"
	"github.com/caddysaml/caddy-saml/internal/testkit/scimclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

const origin = "https://app.example.test"

// deployment is what the nodes of one test share: an IdP and a key pair.
type deployment struct {
	idp                *testidp.IdP
	metadata, keysFile string
}

func newDeployment(t *testing.T) deployment {
	idp := testidp.New("https://idp.example.test", "https://idp.example.test/sso")
	pem, err := testidp.SPKey().PEM()
	testenv.Must(t, err)
	return deployment{
		idp:      idp,
		metadata: testenv.WriteFile(t, filepath.Join(t.TempDir(), "idp.xml"), idp.MetadataXML()),
		keysFile: testenv.WriteFile(t, filepath.Join(t.TempDir(), "sp.pem"), pem),
	}
}

// hasSCIM is false for the first release, which also lacks lowercase_user and forget.
func hasSCIM(t *testing.T, release programs.Commit) bool {
	_, err := os.Stat(filepath.Join(release.Source(t), "docs/scim.md"))
	return err == nil
}

// node is a Caddy process that serves customers.
type node struct {
	*programs.Node
	deployment
	store store
}

// newNode returns a node that is configured, and not running yet.
func (d deployment) newNode(t *testing.T, binary string, db store, customers ...customer) *node {
	n := &node{Node: programs.NewNode(t), deployment: d, store: db}
	n.Binary = binary
	n.configure(customers...)
	return n
}

// start returns a new node once it answers from its store.
func (d deployment) start(t *testing.T, binary string, db store, customers ...customer) *node {
	n := d.newNode(t, binary, db, customers...)
	n.Start()
	n.awaitRecords()
	return n
}

// echo is the body of a protected page: the identity headers, one to a line.
const echo = `{header.X-Subject}
{header.X-User}
{header.X-Role}
{header.X-Roles}
org={header.X-Org} groups={header.X-Groups} email={header.X-Email}`

const siteBlock = `http://:PORT {
	saml_endpoints
	handle /org {
		saml {
			org {query.org}
		}
		respond "%[1]s"
	}
	handle /any {
		saml
		respond "%[1]s"
	}
	handle /landing {
		respond "signed in"
	}
}`

func (n *node) configure(customers ...customer) {
	options := fmt.Sprintf("url %s\nkey_pair %s %[2]s\nconsole\n%s\n", origin, n.keysFile, n.store.option())
	for _, c := range customers {
		options += c.options(n.metadata)
	}
	n.Configure("saml {\n"+options+"}", fmt.Sprintf(siteBlock, echo))
}

// launch starts the process, and does not wait for it.
func (n *node) launch() { n.Launch(n.Command("run", "--config", n.ConfigFile())) }

// load sends the node its Caddyfile.
func (n *node) load() (reply testclient.Reply) {
	caddyfile := strings.NewReader(testenv.ReadFile(n.T, n.ConfigFile()))
	n.ReloadBy(func() {
		reply = n.CallAdmin(http.MethodPost, "/load", caddyfile,
			"Content-Type", "text/caddyfile", "Cache-Control", "must-revalidate")
	})
	return reply
}

func (n *node) reload(customers ...customer) {
	n.configure(customers...)
	expect.Status(n.T, n.load(), http.StatusOK)
	testclient.Transport.CloseIdleConnections()
	n.awaitRecords()
}

// readsRecords reports whether the node can tell that a token does not exist. That takes a migrated store.
func (n *node) readsRecords() bool {
	return n.enter(bearer("samlpat1_"+strings.Repeat("A", 43)), customer{}, noOrg).Code() == "invalid_token"
}

func (n *node) awaitRecords() {
	testenv.Eventually(n.T, "the node to read its records", n.readsRecords)
}

// proof is the header by which a browser or a script is known.
type proof struct{ header, value string }

func bearer(secret string) proof { return proof{header: "Authorization", value: "Bearer " + secret} }

func (n *node) client(p proof) *testclient.Client {
	return &testclient.Client{Addr: n.Addr(), Header: http.Header{p.header: {p.value}}}
}

// enter asks for a protected page in one of a customer's organizations.
func (n *node) enter(p proof, c customer, org string) testclient.Reply {
	if org == noOrg {
		return n.client(p).Fetch(origin + "/any")
	}
	return n.client(p).Fetch(origin + "/org?org=" + c.org(org))
}

// claims are what the IdP says at a login.
type claims struct {
	name
	address string
	groups  []string
}

// signIn returns the cookies of a new browser, and the login's last reply.
func (n *node) signIn(c customer, said claims) (proof, testclient.Reply) {
	browser := testclient.New(n.Addr())
	address := origin + "/saml/login?return_to=/landing&connection=" + c.connection(said.side)
	request, err := browser.Start(address)
	if err != nil {
		return proof{}, browser.Open(address)
	}
	response := n.idp.Answer(request, time.Now())
	response.NameID = testidp.NameID{Value: said.user, Format: testidp.Persistent}
	response.With("mail", said.address).With("groups", said.groups...)
	reply := browser.Deliver(response, request.RelayState)
	return proof{header: "Cookie", value: browser.Cookie(origin)}, reply
}

// mustSignIn signs a user in at the customer's own connection, with an address of the same name.
func (n *node) mustSignIn(c customer, user string, groups ...string) proof {
	n.T.Helper()
	session, reply := n.signIn(c, claims{name: name{side: own, user: user}, address: c.address(user), groups: groups})
	expect.Status(n.T, reply, http.StatusOK)
	return session
}

// fields are the body of a request to the console's API.
type fields struct {
	Subject       string   `json:"subject,omitempty"`
	Email         string   `json:"email,omitempty"`
	Org           string   `json:"org,omitempty"`
	Role          string   `json:"role,omitempty"`
	Name          string   `json:"name,omitempty"`
	Organizations []string `json:"organizations,omitempty"`
}

// created is what the console's API, or SCIM, answers to a POST.
type created struct{ ID, Token string }

// createdBy is zero for a refusal.
func createdBy(reply testclient.Reply) (out created) {
	_ = json.Unmarshal([]byte(reply.Body), &out)
	return out
}

func (n *node) post(p proof, path string, in fields) (created, testclient.Reply) {
	body, _ := json.Marshal(in) // strings always encode
	reply := n.client(p).Do(http.MethodPost, origin+"/saml/api/"+path, strings.NewReader(string(body)),
		"Content-Type", "application/json")
	return createdBy(reply), reply
}

func (n *node) get(p proof, path string) testclient.Reply {
	return n.client(p).Fetch(origin + "/saml/api/" + path)
}

func (n *node) delete(p proof, path string) testclient.Reply {
	return n.client(p).Do(http.MethodDelete, origin+"/saml/api/"+path, nil)
}

// withdraw takes a stored role away or, for admin with noOrg, removes a site manager.
func (n *node) withdraw(p proof, c customer, from name, org, role string) testclient.Reply {
	query := url.Values{"subject": {c.subject(from)}, "org": {c.org(org)}, "role": {role}}
	return n.delete(p, "grants?"+query.Encode())
}

func (n *node) revoke(subject string) testclient.Reply {
	return n.CallAdmin(http.MethodDelete, "/saml/sessions?subject="+url.QueryEscape(subject), nil)
}

func (n *node) scim(c customer, s side) scimclient.Client {
	base := origin + "/saml/" + c.connection(s) + "/scim/v2"
	return scimclient.Client{T: n.T, Addr: n.Addr(), URL: base, Token: c.scimToken(s)}
}

// succeeded reports whether a request was acknowledged.
func succeeded(reply testclient.Reply) bool { return reply.Status/100 == 2 }
