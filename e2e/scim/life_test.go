// Package scim tests what provisioning does to real nodes. The clients are modelled on their vendors' documentation.
package scim

import (
	"fmt"
	"html"
	"net/http"
	"net/url"
	"regexp"
	"strings"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/expect"
	"github.com/caddysaml/caddy-saml/internal/testkit/fleet"
	"github.com/caddysaml/caddy-saml/internal/testkit/programs"
	"github.com/caddysaml/caddy-saml/internal/testkit/redistest"
	sc "github.com/caddysaml/caddy-saml/internal/testkit/scimclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

// vendor is how one client says each thing.
type vendor struct {
	// user is the body that creates NAME.
	user string
	// hello tests the connection, and update changes the user's details.
	hello     func(c sc.Client)
	update    func(c sc.Client, id, name string)
	setActive func(c sc.Client, id, name string, active bool)
	// These are operations on a group, with USER, GROUP and NAME to fill in.
	join, leave, rename string
	deletes             bool
}

const enterpriseUser = "urn:ietf:params:scim:schemas:extension:enterprise:2.0:User"

var entra = vendor{
	user: `{"schemas": ["urn:ietf:params:scim:schemas:core:2.0:User", "` + enterpriseUser +
		`"], "externalId": "0a21f0f2", "userName": "NAME", "active": true,
		"meta": {"resourceType": "User"}, "name": {"formatted": "A B", "familyName": "B", "givenName": "A"}, "roles": []}`,
	hello: func(c sc.Client) {
		c.Get(sc.Filtered("/Users", `userName eq "c5f1c2a4-7a0e-4f43-9d6e-3b1f0c1d2e3f"`))
		c.Get("/Schemas")
	},
	update: func(c sc.Client, id, name string) {
		c.PatchUser(id, `{"op": "Add", "path": "emails[type eq \"work\"].value", "value": "`+name+`@example.org"}`,
			`{"op": "Replace", "value": {"name.familyName": "Changed", "`+enterpriseUser+`:department": "Engines"}}`)
	},
	setActive: func(c sc.Client, id, _ string, active bool) {
		c.PatchUser(id,
			`{"op": "Replace", "path": "active", "value": "`+map[bool]string{true: "True", false: "False"}[active]+`"}`)
	},
	join:    `{"op": "Add", "path": "members", "value": [{"$ref": null, "value": "USER"}]}`,
	leave:   `{"op": "Remove", "path": "members", "value": [{"$ref": null, "value": "USER"}]}`,
	rename:  `{"op": "Replace", "path": "displayName", "value": "NAME"}`,
	deletes: true,
}

const oktaUser = `{"schemas": ["urn:ietf:params:scim:schemas:core:2.0:User"], "userName": "NAME", "name": {"givenName": "A", "familyName": "B"},
	"emails": [{"primary": true, "value": "NAME@example.org", "type": "work"}], "locale": "en-US", "externalId": "00ujl29u", "groups": [], "password": "1mz050nq", "active": true}`

var okta = vendor{
	user: oktaUser,
	hello: func(c sc.Client) {
		c.Get("/Users?startIndex=1&count=2")
		c.Get("/Groups?startIndex=1&count=100")
	},
	update: func(c sc.Client, id, _ string) {
		c.Want(http.StatusOK, http.MethodPut, "/Users/"+id,
			strings.Replace(c.Get("/Users/"+id).JSON, `"B"`, `"Changed"`, 1))
	},
	setActive: func(c sc.Client, id, name string, active bool) {
		if active {
			c.Want(http.StatusOK, http.MethodPut, "/Users/"+id, strings.ReplaceAll(oktaUser, "NAME", name))
		} else {
			c.PatchUser(id, `{"op": "replace", "value": {"active": false}}`)
		}
	},
	join:   `{"op": "add", "path": "members", "value": [{"value": "USER", "display": "someone"}]}`,
	leave:  `{"op": "remove", "path": "members[value eq \"USER\"]"}`,
	rename: `{"op": "replace", "value": {"id": "GROUP", "displayName": "NAME"}}`,
}

var hiddenField = regexp.MustCompile(`name="(AuthState|SAMLResponse|RelayState)" value="([^"]*)"`)

func hiddenFields(page testclient.Reply) url.Values {
	form := url.Values{}
	for _, field := range hiddenField.FindAllStringSubmatch(page.Body, -1) {
		form.Set(field[1], html.UnescapeString(field[2]))
	}
	return form
}

// signIn takes c through SimpleSAMLphp's login form, and returns the last reply.
func signIn(t *testing.T, idp *programs.SimpleSAML, c *testclient.Client, user string) testclient.Reply {
	t.Helper()
	php, err := url.Parse(idp.MetadataURL)
	testenv.Must(t, err)
	atIdP := testclient.New(php.Host)
	page := expect.Status(t, atIdP.Follow(atIdP.Open(c.Follow(c.Open(fleet.Page)).Location())), http.StatusOK)
	form := hiddenFields(page)
	form.Set("username", user)
	form.Set("password", "secret")
	return c.Follow(c.Post(fleet.App+"/saml/holding/acs", hiddenFields(atIdP.Follow(atIdP.Post(page.URL, form)))))
}

func awaitRole(t *testing.T, role string, clients ...*testclient.Client) {
	t.Helper()
	for _, c := range clients {
		testenv.Eventually(t, "the role "+role, func() bool {
			reply := c.Fetch(fleet.Page) // one that is open as the role changes is ended
			return reply.Status == http.StatusOK && programs.ParseEcho(t, reply.Body).Header.Get("X-Role") == role
		})
	}
}

func TestTheLifeOfAUser(t *testing.T) {
	t.Parallel()
	idp := programs.StartSimpleSAML(t, programs.SimpleSAMLOptions{})
	redis := redistest.Start(t, redistest.Options{})
	f := fleet.New(t)
	a, b := f.Pair(fmt.Sprintf(`%s
		console
		connection holding {
			idp_metadata %s
			map groups
			scim {
				token %s
				require_provisioned
				groups
			}
		}
		enterprise holding {
			connection holding
			organizations acme globex
		}`, fleet.RedisStore(redis), idp.MetadataURL, sc.Token))
	idp.Register(a.MustRun("saml", "metadata", "--config", a.ConfigFile(), "--connection", "holding"))

	// The groups that SimpleSAMLphp sends for these users must count for nothing.
	for _, life := range []struct {
		client, name string
		vendor
	}{{client: "Entra ID", name: "alice", vendor: entra}, {client: "Okta", name: "bob", vendor: okta}} {
		t.Run(life.client, func(t *testing.T) {
			c := clientOf(t, a, "holding")
			name := life.name
			login := func() (*testclient.Client, testclient.Reply) {
				browser := testclient.New(b.Addr())
				return browser, signIn(t, idp, browser, name)
			}
			refused := func(code refusal.Code) {
				t.Helper()
				_, reply := login()
				expect.RefusedAs(t, reply, code)
			}
			lookUp := sc.Filtered("/Users", `userName eq "`+strings.ToUpper(name)+`"`)
			life.hello(c)
			refused(refusal.NotProvisioned)
			if found := c.Get(lookUp); found.TotalResults != 0 {
				t.Fatalf("found before she was created: %s", found.JSON)
			}
			id := c.Create("/Users", strings.ReplaceAll(life.user, "NAME", name))
			life.update(c, id, name)
			expect.Printed(t, c.Get(lookUp).JSON, id, "Changed", name+"@example.org")
			refused(refusal.NoGrants)

			colleague := c.NewUser(name + "'s colleague")
			testers := c.NewGroup("acme:tester")
			admins := c.NewGroup("acme:admin", colleague)
			send := func(operation, group, name string) {
				c.PatchGroup(group, strings.NewReplacer("USER", id, "GROUP", group, "NAME", name).Replace(operation))
			}
			send(life.join, testers, "")
			browser, reply := login()
			expect.ServedAs(t, reply, name).Has(t, "X-Role", "tester", "X-Org", "acme", "X-Groups", "")
			script := scriptOf(t, browser)
			everywhere := []*testclient.Client{browser, script, fleet.Via(a, browser)}
			awaitRole(t, "tester", everywhere...)

			send(life.join, admins, "")
			awaitRole(t, "admin", everywhere...)
			send(life.rename, admins, "acme:alumni")
			awaitRole(t, "tester", everywhere...)
			send(life.rename, admins, "acme:admin")
			awaitRole(t, "admin", everywhere...)
			send(life.leave, admins, "")
			awaitRole(t, "tester", everywhere...)
			if left := c.Get("/Groups/" + admins).IDs(); len(left) != 1 || left[0] != colleague {
				t.Errorf("the group has %q, want only her colleague", left)
			}

			socket := fleet.OpenSocket(t, browser, fleet.App)
			scriptSocket := fleet.OpenSocket(t, script, fleet.App)
			life.setActive(c, id, name, false)
			socket.AwaitClosed()
			scriptSocket.AwaitClosed()
			ended := func() {
				t.Helper()
				fleet.AwaitRefusedAs(t, browser, refusal.LoginRequired)
				fleet.AwaitRefusedAs(t, script, refusal.InvalidToken)
			}
			ended()
			refused(refusal.Deactivated)
			expect.Printed(t, c.Get(lookUp).JSON, `"active":false`)

			life.setActive(c, id, name, true)
			again, reply := login()
			expect.ServedAs(t, reply, name).Has(t, "X-Role", "tester")
			ended()

			if life.deletes {
				c.Delete("/Users/" + id)
				fleet.AwaitRefusedAs(t, again, refusal.LoginRequired)
				refused(refusal.Deactivated)
			}
			c.Delete("/Groups/" + admins)
			c.Delete("/Groups/" + testers)
			if !life.deletes {
				fleet.AwaitRefusedAs(t, again, refusal.NoAccess)
			}
		})
	}

	if log := a.Log() + b.Log(); strings.Contains(log, sc.Token) || strings.Contains(log, "1mz050nq") {
		t.Error("the token or the password is in the log")
	}
	for series, want := range map[string]float64{
		`caddy_saml_scim_changes_total{change="user_deactivated",connection="holding"}`: 2,
		`caddy_saml_sessions_ended_total{cause="scim"}`:                                 3,
	} {
		if got := a.Scrape(series); got != want {
			t.Errorf("%s is %v, want %v", series, got, want)
		}
	}
}
