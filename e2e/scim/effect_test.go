package scim

import (
	"fmt"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/expect"
	"github.com/caddysaml/caddy-saml/internal/testkit/fleet"
	"github.com/caddysaml/caddy-saml/internal/testkit/programs"
	sc "github.com/caddysaml/caddy-saml/internal/testkit/scimclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

func clientOf(t *testing.T, n *programs.Node, connection string) sc.Client {
	return sc.Client{T: t, Addr: n.Addr(), URL: fleet.App + "/saml/" + connection + "/scim/v2", Token: sc.Token}
}

// scriptOf has a new access token of browser's user.
func scriptOf(t *testing.T, browser *testclient.Client) *testclient.Client {
	t.Helper()
	_, secret := fleet.NewAccessToken(t, browser, fleet.App)
	return &testclient.Client{Addr: browser.Addr, Header: http.Header{"Authorization": {"Bearer " + secret}}}
}

// site is one node on a file store, with the console, and with SCIM at corp.
type site struct {
	t    *testing.T
	f    *fleet.Fleet
	node *programs.Node
	sc.Client
}

func scimBlock(options string) string { return "scim {\ntoken " + sc.Token + "\n" + options + "\n}\n" }

func startSite(t *testing.T, corp string) site {
	t.Parallel()
	f := fleet.New(t)
	n := f.Start(fleet.Config{SAML: "console", Corp: corp})
	return site{t: t, f: f, node: n, Client: clientOf(t, n, "corp")}
}

func (s site) reload(global, corp string) {
	s.f.Configure(s.node, fleet.Config{SAML: "console\n" + global, Corp: corp}).Reload()
}

func (s site) signIn(user string, groups ...string) *testclient.Client {
	s.t.Helper()
	return s.f.SignIn(s.node, user, groups...)
}

func (s site) refused(user string, code refusal.Code) {
	s.t.Helper()
	expect.RefusedAs(s.t, s.f.TryLogin(testclient.New(s.node.Addr()), user), code)
}

// wantEnded takes browsers and scripts. One node knows of a change before it answers.
func (s site) wantEnded(clients ...*testclient.Client) {
	s.t.Helper()
	for _, c := range clients {
		code := refusal.LoginRequired
		if c.Jar == nil {
			code = refusal.InvalidToken
		}
		expect.RefusedAs(s.t, c.Fetch(fleet.Page), code)
	}
}

func (s site) give(manager *testclient.Client, subject, role string) {
	s.t.Helper()
	body := strings.NewReader(fmt.Sprintf(`{"subject": %q, "org": "acme", "role": %q}`, subject, role))
	expect.Status(s.t, manager.Do(http.MethodPost, fleet.App+"/saml/api/grants", body,
		"Content-Type", "application/json"), http.StatusCreated)
}

var deactivate, reactivate = sc.Set("active", "false"), sc.Set("active", "true")

func TestRenamesAndSuccessors(t *testing.T) {
	s := startSite(t, scimBlock(""))
	id := s.NewUser("ada")
	boss := s.signIn("boss", "admin")
	ada := s.signIn("ada")
	capital := s.signIn("ADA")
	partner := testclient.New(s.node.Addr())
	expect.ServedAs(t, partner.Login(s.f.IdP, fleet.LoginURL(fleet.App, "partner"),
		time.Now(), fleet.User("ada", "globex:tester")), "ada")
	script := scriptOf(t, ada)
	s.give(boss, "corp|ada", "admin")

	s.PatchUser(id, sc.Set("userName", "lovelace"))
	expect.ServedAs(t, script.Fetch(fleet.Page), "ada")
	renamed := s.signIn("lovelace")
	s.PatchUser(id, deactivate)
	s.wantEnded(ada, capital, script, renamed)
	s.refused("Ada", refusal.Deactivated)
	expect.ServedAs(t, partner.Fetch(fleet.Page), "ada")

	s.PatchUser(id, reactivate, sc.Set("userName", "ada"))
	ada = s.signIn("ada")
	expect.ServedAs(t, ada.Fetch(fleet.Page), "ada").Has(t, "X-Role", "admin")
	s.wantEnded(script)

	script = scriptOf(t, ada)
	s.Delete("/Users/" + id)
	s.refused("ada", refusal.Deactivated)
	s.NewUser("ada")
	expect.ServedAs(t, s.signIn("ada").Fetch(fleet.Page), "ada").Has(t, "X-Role", "tester")
	s.wantEnded(ada, script)
}

func TestWhoCountsAsProvisioned(t *testing.T) {
	s := startSite(t, scimBlock(""))
	id := s.Create("/Users", `{"userName": "u1", "externalId": "x1", "emails": [{"value": "Ada@example.test"}]}`)
	stranger := s.signIn("stranger")
	warnings := s.node.Health().Connections[0].Warnings
	if len(warnings) != 1 || !s.node.HasLogLine("scim_mismatch", "stranger", "`match`") {
		t.Errorf("names that never match: %q in\n%s", warnings, s.node.Log())
	}

	s.reload("", scimBlock("match email\nrequire_provisioned"))
	s.wantEnded(stranger)
	s.refused("u1", refusal.NotProvisioned)
	s.refused("ada@example.test", refusal.NotProvisioned)
	s.node.AwaitLog("Set `lowercase_user`", 1)
	s.reload("", "lowercase_user\n"+scimBlock("match email\nrequire_provisioned"))
	s.signIn("ada@example.test")

	s.reload("", scimBlock("match externalId\nrequire_provisioned"))
	before := s.signIn("x1")
	s.PatchUser(id, sc.Set("externalId", "x2"))
	s.refused("x1", refusal.NotProvisioned)
	s.signIn("x2")
	expect.ServedAs(t, before.Fetch(fleet.Page), "x1")
	if warnings := s.node.Health().Connections[0].Warnings; len(warnings) != 0 {
		t.Errorf("names that match: %q", warnings)
	}
}

func TestADeactivationThatMissesIsTold(t *testing.T) {
	s := startSite(t, scimBlock(""))
	ada := s.NewUser("ada")
	bob := s.NewUser("bob@example.test")
	s.signIn("ada")
	missed := testclient.New(s.node.Addr())
	missed.Login(s.f.IdP, fleet.LoginURL(fleet.App, "corp"), time.Now(), func(r *testidp.Response) {
		fleet.User("bob")(r)
		r.With("email", "bob@example.test")
	})
	s.PatchUser(ada, deactivate)
	s.PatchUser(bob, deactivate)
	s.node.AwaitLog("scim_mismatch", 1)
	if log := s.node.Log(); strings.Count(log, "scim_mismatch") != 1 || !s.node.HasLogLine("scim_mismatch", "corp|bob") {
		t.Errorf("want one warning, of bob, in\n%s", log)
	}
	expect.ServedAs(t, missed.Fetch(fleet.Page), "bob")
}

func TestGroupsGrantOnlyInReachAndCureOverage(t *testing.T) {
	s := startSite(t, scimBlock("groups"))
	id := s.NewUser("ada")
	s.NewGroup("globex:admin", id)
	s.refused("ada", refusal.NoGrants)
	s.NewGroup("acme:tester", id)
	ada := testclient.New(s.node.Addr())
	reply := ada.Login(s.f.IdP, fleet.LoginURL(fleet.App, "corp"), time.Now(), func(r *testidp.Response) {
		r.NameID = testidp.NameID{Value: "ada", Format: testidp.Persistent}
		r.With("http://schemas.microsoft.com/claims/groups.link", "https://graph.example.test")
	})
	expect.ServedAs(t, reply, "ada").Has(t, "X-Role", "tester", "X-Org", "acme")

	// Whoever signs in under a name that she has left may be someone else.
	s.PatchUser(id, sc.Set("userName", "lovelace"))
	expect.ServedAs(t, ada.Fetch(fleet.Page), "ada")
	s.refused("ada", refusal.NoGrants)
	s.signIn("lovelace")
}

func TestOrdinaryGroups(t *testing.T) {
	t.Parallel()
	f := fleet.New(t)
	n := f.Start(fleet.Config{
		SAML: "connection plain {\nidp_metadata " + f.Metadata +
			"\norganizations initech\ngroups {\nrole editor Staff\n}\n" + scimBlock("groups") + "}",
	})
	c := clientOf(t, n, "plain")
	ada := testclient.New(n.Addr())
	expect.ServedAs(t, ada.Login(f.IdP, fleet.LoginURL(fleet.App, "plain"), time.Now(), fleet.User("ada", "Staff")),
		"ada").Has(t, "X-Role", "", "X-Groups", "")
	id := c.NewUser("ada")
	c.NewGroup("Staff", id)
	c.NewGroup("acme:admin", id)
	expect.ServedAs(t, ada.Fetch(fleet.Page), "ada").Has(t, "X-Role", "editor", "X-Groups", "Staff,acme:admin")
}

func TestLoginsThatRaceADeactivation(t *testing.T) {
	s := startSite(t, scimBlock(""))
	id := s.NewUser("ada")
	slow, slower := testclient.New(s.node.Addr()), testclient.New(s.node.Addr())
	handoff := slow.Post(fleet.ACS, s.f.Tile("ada"))
	later := slower.Post(fleet.ACS, s.f.Tile("ada"))

	var racing sync.WaitGroup
	browsers := make([]*testclient.Client, 12)
	for i := range browsers {
		browsers[i] = testclient.New(s.node.Addr())
		racing.Go(func() { s.f.TryLogin(browsers[i], "ada") })
	}
	s.signIn("ada")
	s.PatchUser(id, deactivate)
	racing.Wait()
	s.wantEnded(browsers...)
	expect.RefusedAs(t, slow.Follow(handoff), refusal.Deactivated)

	s.PatchUser(id, reactivate)
	s.wantEnded(browsers...)
	expect.RefusedAs(t, slower.Follow(later), refusal.Expired)
	s.signIn("ada")
}

func TestAcrossTheEnterpriseSwitch(t *testing.T) {
	const corp = "email_domains example.test\n"
	s := startSite(t, corp+scimBlock(""))
	holding := clientOf(t, s.node, "holding")
	holding.Token += "-holding"
	mode := func(mode string) {
		s.reload(
			fmt.Sprintf("connection holding {\nidp_metadata %s\n%smap groups\nscim {\ntoken %s\n}\n}\nenterprise "+
				"holding {\nconnection holding\norganizations acme\nmode %s\n}",
				s.f.Metadata, corp, holding.Token, mode), corp+scimBlock(""))
	}
	heir := func(user string) testclient.Reply {
		return testclient.New(s.node.Addr()).Login(s.f.IdP, fleet.LoginURL(fleet.App, "holding"),
			time.Now(), fleet.User(user))
	}
	const dormant, moved, absent, stays = "dormant@example.test", "moved@example.test", "absent@example.test", "stays@example.test"
	scripts := map[string]*testclient.Client{}
	for _, user := range []string{dormant, moved, absent, stays} {
		scripts[user] = scriptOf(t, s.signIn(user))
	}
	s.give(s.signIn("boss", "admin"), "corp|"+moved, "admin")
	mode("enforced")
	expect.ServedAs(t, heir(moved), moved).Has(t, "X-Role", "admin")
	for user, script := range scripts {
		expect.ServedAs(t, script.Fetch(fleet.Page), user)
	}

	s.PatchUser(s.NewUser(dormant), deactivate)
	holding.Delete("/Users/" + holding.NewUser(moved))
	holding.PatchUser(holding.NewUser(absent), deactivate)
	s.wantEnded(scripts[dormant], scripts[moved], scripts[absent])
	expect.ServedAs(t, scripts[stays].Fetch(fleet.Page), stays)

	holding.NewUser(moved)
	expect.ServedAs(t, heir(moved), moved).Has(t, "X-Role", "tester")
	mode("disabled")
	s.refused(dormant, refusal.Deactivated)
	s.wantEnded(scripts[dormant], scripts[moved], scripts[absent])
}

func TestANewHireInheritsNothingOfALeaver(t *testing.T) {
	const ada = "ada@example.test"
	user := func(userName, externalID string) string {
		return fmt.Sprintf(`{"userName": %q, "externalId": %q, "emails": [%q], "active": true}`, userName, externalID, ada)
	}
	for name, hire := range map[string]func(s site, leaver string) string{
		"in the leaver's record": func(s site, leaver string) string {
			return s.Want(http.StatusOK, http.MethodPut, "/Users/"+leaver, user("ada", "2")).ID
		},
		"with the leaver's address": func(s site, _ string) string { return s.Create("/Users", user("ada2", "2")) },
	} {
		t.Run(name, func(t *testing.T) {
			s := startSite(t, scimBlock("match email\ngroups"))
			leaver := s.Create("/Users", user("ada", "1"))
			testers := s.NewGroup("acme:tester", leaver)
			s.NewGroup("admin", s.Create("/Users", `{"userName": "boss", "emails": ["boss@example.test"]}`))
			browser := s.signIn(ada)
			s.give(s.signIn("boss@example.test"), "corp|"+ada, "admin")
			expect.ServedAs(t, browser.Fetch(fleet.Page), ada).Has(t, "X-Role", "admin")
			s.PatchUser(leaver, deactivate)

			hired := hire(s, leaver)
			s.refused(ada, refusal.NoGrants)
			s.PatchGroup(testers, sc.Members("add", hired))
			expect.ServedAs(t, s.signIn(ada).Fetch(fleet.Page), ada).Has(t, "X-Role", "tester")
			s.wantEnded(browser)
		})
	}
}
